"""Elementary functions for the inner loop of a filter, which act element by element.

They are written so that XLA keeps them in the vector registers, and their gradients stay finite.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.models.parameter import Scalar

_FRACTION_BITS = 52
_BIAS = 1023
# ln 2 in two parts. The first ends in so many zero bits that its multiples are exact.
_LOG_TWO_HEAD = 0.693145751953125
_LOG_TWO_TAIL = 1.4286068203094173e-06
# Around this number, one unit in the last bit is 1.
_WHOLE = 1.5 * 2**_FRACTION_BITS
_WHOLE_BITS = int(np.float64(_WHOLE).view(np.int64))
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# ln((1 + r) / (1 - r)) = 2 (r + r³/3 + ...). For |r| < 0.172 ten terms reach rounding error.
_ODD_TERMS = tuple(2 / (2 * n + 1) for n in reversed(range(10)))

# Within ``in_lanes``, the function that has the compiler store a value. Elsewhere it is None.
_store: ContextVar[Callable[[Array], Array] | None] = ContextVar("store", default=None)


def log(x: Array) -> Array:
    """Return the logarithm of each positive number below 1e307, and NaN for any other.

    XLA calls the C library once for each float64 logarithm, whereas this is plain arithmetic.
    Other precisions go to ``jnp.log``.
    """
    # A density and the score of its shape both read the logarithm, and would each compute it.
    return stored(_written_log(x))


def stored(x: Array) -> Array:
    """Return ``x``. Within ``in_lanes`` it is computed only once, however many results read it."""
    store = _store.get()
    return store(x) if store else x


@jax.custom_jvp
def _written_log(x: Array) -> Array:
    """Compute ``log`` from the bits of its argument and a short series."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = m 2^k with m between 1/sqrt(2) and sqrt(2).
    word = x.view(jnp.int64)
    k = (word - _ROOT_HALF) >> _FRACTION_BITS
    # m is a product, not a bit pattern, so that this body has the right derivative too: JAX drops
    # the rule below when it differentiates a scan's gradient again.
    m = x * ((_BIAS - k) << _FRACTION_BITS).view(jnp.float64)
    r = (m - 1) / (m + 1)
    square = r * r
    total: Scalar = _ODD_TERMS[0]
    for term in _ODD_TERMS[1:]:
        total = total * square + term
    # Before AVX-512, a processor converts integers of 64 bits one at a time.
    exponent = (k + _WHOLE_BITS).view(jnp.float64) - _WHOLE
    return jnp.where((x > 0) & (x < 1e307), exponent * math.log(2) + r * total, jnp.nan)


@_written_log.defjvp
def _written_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # One reciprocal serves every direction of differentiation.
    return _written_log(primals[0]), tangents[0] * (1 / primals[0])


@contextmanager
def in_lanes(store: Callable[[Array], Array]) -> Iterator[None]:
    """Trace code that will run over many series, where speed matters more than compiling.

    ``store`` returns its argument, and has the compiler compute that only once.
    """
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)


def exp(x: Array) -> Array:
    """Return the exponential of each number: by ``written_exp`` within ``in_lanes``, in float64."""
    return written_exp(x) if _store.get() and x.dtype == jnp.float64 else jnp.exp(x)


def variance_from_log(x: Array) -> Array:
    """Return exp(x). Within ``in_lanes`` it comes from exp(−x / 2), which a filter needs too."""
    return reciprocal(exp(-0.5 * x) ** 2) if _store.get() else jnp.exp(x)


@jax.custom_jvp
def written_exp(x: Array) -> Array:
    """Return the exponential of each float64 number, taken as at least −708 and at most 709.

    It has half the instructions of XLA's own, and takes longer to compile.
    """
    x = jnp.where(x < -708, -708.0, jnp.where(x > 709, 709.0, x))
    # x = k ln 2 + r with |r| <= ln 2 / 2, where Padé's approximant of order 6 is exact to rounding.
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = x - k * _LOG_TWO_HEAD - k * _LOG_TWO_TAIL
    square = r * r
    even = 1 + square * (5 / 44 + square * (1 / 792 + square * (1 / 665280)))
    odd = r * (1 / 2 + square * (1 / 66 + square * (1 / 15840)))
    power = (k + (2.0**_FRACTION_BITS + _BIAS)).view(jnp.int64) << _FRACTION_BITS
    # XLA repeats cheap arithmetic wherever its result is read, but never a division.
    return (even + odd) * power.view(jnp.float64) / (even - odd)


@written_exp.defjvp
def _written_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = written_exp(primals[0])
    return value, tangents[0] * value


class Product(NamedTuple):
    """A running product of positive float64 numbers, whose logarithm is the sum of theirs.

    Against overflow it is held as a ``fraction`` of moderate size, and the sum of the factors'
    binary exponents as they are stored. Both have the factors' shape. It has no derivative.
    """

    fraction: Array
    exponent: Array

    def times(self, factors: Sequence[Array]) -> "Product":
        """Multiply by each of a few finite factors. A zero is passed over."""
        # Split first and not last, or the exponent's loop would repeat the multiplications.
        fraction, carried = _split(self.fraction)
        exponent = self.exponent + (carried - _BIAS)
        for factor in factors:
            own_fraction, own_exponent = _split(factor)
            fraction, exponent = fraction * own_fraction, exponent + own_exponent
        return Product(fraction, exponent)

    def log(self, count: Array) -> Array:
        """Return the logarithm of the product, which has ``count`` factors other than zero."""
        return jnp.log(self.fraction) + (self.exponent - _BIAS * count.astype(int)) * math.log(2)


def _split(x: Array) -> tuple[Array, Array]:
    """Return m between 1 and 2, and e, such that x = m 2^(e − 1023). Zero gives 1 and 0."""
    word = jax.lax.bitcast_convert_type(x, jnp.int64)
    fraction = jax.lax.bitwise_and(word, np.int64(2**_FRACTION_BITS - 1))
    fraction = jax.lax.bitwise_or(fraction, np.int64(_BIAS << _FRACTION_BITS))
    exponent = jax.lax.shift_right_logical(word, np.int64(_FRACTION_BITS))
    return jax.lax.bitcast_convert_type(fraction, jnp.float64), exponent


@jax.custom_jvp
def inverse_root(x: Array) -> Array:
    """Return 1 / √x, in a form that shares its division with the derivative of ``log``."""
    return jnp.sqrt(1 / x)


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_root(primals[0])
    return root, (tangents[0] * (1 / primals[0])) * (-0.5 * root)


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """Return 1 / x, in a form whose derivative needs no further division."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = reciprocal(primals[0])
    return inverse, -(tangents[0] * inverse) * inverse


def absolute_power(x: Array, power: Scalar) -> Array:
    """Return ``|x| ** power``, with zero derivatives at x = 0 where the plain form has NaN."""
    zero = x == 0
    return jnp.where(zero, 0.0, jnp.exp(power * log(jnp.where(zero, 1.0, jnp.abs(x)))))
