"""Elementary functions for the inner loop of a filter, which act element by element.

They are written so that XLA keeps them in the vector registers, and their gradients stay finite.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.models.parameter import Scalar

_FRACTION_BITS = 52
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# ln((1 + r) / (1 - r)) = 2 (r + r³/3 + ...). For |r| < 0.172 ten terms reach rounding error.
_ODD_TERMS = tuple(2 / (2 * n + 1) for n in reversed(range(10)))


@jax.custom_jvp
def log(x: Array) -> Array:
    """Return the logarithm of each positive number below 1e307, and NaN for any other.

    XLA calls the C library once for each float64 logarithm, whereas this is plain arithmetic.
    Other precisions go to ``jnp.log``.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = m 2^k with m between 1/sqrt(2) and sqrt(2).
    word = x.view(jnp.int64)
    k = (word - _ROOT_HALF) >> _FRACTION_BITS
    # m is a product, not a bit pattern, so that this body has the right derivative too: JAX drops
    # the rule below when it differentiates a scan's gradient again.
    m = x * ((1023 - k) << _FRACTION_BITS).view(jnp.float64)
    r = (m - 1) / (m + 1)
    square = r * r
    total: Scalar = _ODD_TERMS[0]
    for term in _ODD_TERMS[1:]:
        total = total * square + term
    return jnp.where((x > 0) & (x < 1e307), k * math.log(2) + r * total, jnp.nan)


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # One reciprocal serves every direction of differentiation.
    return log(primals[0]), tangents[0] * (1 / primals[0])


class Product(NamedTuple):
    """A running product of float64 numbers, held as ``fraction * 2 ** exponent`` against overflow.

    With it, a sum of logarithms needs only one logarithm. Both fields have the factors' shape.
    """

    fraction: Array
    exponent: Array

    def times(self, x: Array) -> "Product":
        """Multiply by ``x``. A factor that is not between 0 and 1e307 makes the product NaN."""
        whole = self.fraction * jnp.where((x > 0) & (x < 1e307), x, jnp.nan)
        k = (whole.view(jnp.int64) >> _FRACTION_BITS) - 1023
        return Product(whole * ((1023 - k) << _FRACTION_BITS).view(jnp.float64), self.exponent + k)

    def log(self) -> Array:
        """Return the logarithm of the product."""
        return jnp.log(self.fraction) + self.exponent * math.log(2)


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
