"""Array functions and loops that run on NumPy or on JAX, whichever their arguments belong to.

The solver is written against this module, imported as ``xp``. Given NumPy arrays it runs at once,
with nothing to compile. Given traced arrays the same source becomes part of a compiled program.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Carry = TypeVar("Carry")
Result = TypeVar("Result")

_HOST_TYPES = {np.ndarray, bool, int, float, *np.sctypeDict.values()}


def on_host(*values: Any) -> bool:
    """Whether these arrays, and any lists of arrays among them, are all NumPy's."""
    for value in values:
        kind = type(value)
        if kind not in _HOST_TYPES and not (kind in (list, tuple) and on_host(*value)):
            return False
    return True


def _either(name: str) -> Callable[..., Any]:
    for_numpy, for_jax = getattr(np, name), getattr(jnp, name)

    def function(*arguments: Any, **options: Any) -> Any:
        if _HOST_TYPES.issuperset(map(type, arguments)) or on_host(*arguments):
            return for_numpy(*arguments, **options)
        return for_jax(*arguments, **options)

    return function


if TYPE_CHECKING:
    abs = jnp.abs
    argmin = jnp.argmin
    argsort = jnp.argsort
    broadcast_to = jnp.broadcast_to
    concatenate = jnp.concatenate
    full_like = jnp.full_like
    isfinite = jnp.isfinite
    isinf = jnp.isinf
    isnan = jnp.isnan
    log = jnp.log
    maximum = jnp.maximum
    minimum = jnp.minimum
    moveaxis = jnp.moveaxis
    sign = jnp.sign
    spacing = jnp.spacing
    sqrt = jnp.sqrt
    stack = jnp.stack
    take_along_axis = jnp.take_along_axis
    where = jnp.where
    zeros_like = jnp.zeros_like
else:
    abs = _either("abs")
    argmin = _either("argmin")
    argsort = _either("argsort")
    broadcast_to = _either("broadcast_to")
    concatenate = _either("concatenate")
    full_like = _either("full_like")
    isfinite = _either("isfinite")
    isinf = _either("isinf")
    isnan = _either("isnan")
    log = _either("log")
    maximum = _either("maximum")
    minimum = _either("minimum")
    moveaxis = _either("moveaxis")
    sign = _either("sign")
    spacing = _either("spacing")
    sqrt = _either("sqrt")
    stack = _either("stack")
    take_along_axis = _either("take_along_axis")
    where = _either("where")
    zeros_like = _either("zeros_like")


def library(like: Array) -> Any:
    """``numpy`` or ``jax.numpy``, for making a new array of the same kind as ``like``."""
    return np if on_host(like) else jnp


def arange(size: int, like: Array) -> Array:
    """The numbers from 0 up to ``size``."""
    numbers: Array = library(like).arange(size)
    return numbers


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    """Zeros of ``like``'s dtype."""
    nothing: Array = library(like).zeros(shape, like.dtype)
    return nothing


def clip(x: Array, lower: Array | float, upper: Array | float) -> Array:
    """``x`` moved into a range. ``numpy.clip`` is several times slower on small arrays."""
    return minimum(maximum(x, lower), upper)


def pad(x: Array, *after: int, value: float = 0.0) -> Array:
    """``x`` with so many more entries at the end of each leading axis."""
    extra = (*after, *[0] * (x.ndim - len(after)))
    if not on_host(x):
        return jnp.pad(x, [(0, more) for more in extra], constant_values=value)
    padded: Any = np.full(np.add(x.shape, extra), value, x.dtype)
    padded[tuple(map(slice, x.shape))] = x
    return padded  # type: ignore[no-any-return]


def rsqrt(x: Array) -> Array:
    """One over the square root."""
    return 1 / sqrt(x) if on_host(x) else jax.lax.rsqrt(x)


def row(array: Array, index: Array | int) -> Array:
    """``array[index]``, for an index that is known to be in range."""
    if on_host(array, index):
        return array[index]
    return jnp.asarray(jax.lax.dynamic_index_in_dim(array, index, keepdims=False))


def while_loop(
    goes_on: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """``jax.lax.while_loop``, for a carry that is a tuple of arrays."""
    if not on_host(*carry):  # type: ignore[misc]
        return jax.lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def repeat(count: int, body: Callable[[Any, Array], Array], carry: Array) -> Array:
    """``body(i, carry)`` for i from 0 up to ``count``, as ``jax.lax.fori_loop``."""
    if not on_host(carry):
        last: Array = jax.lax.fori_loop(0, count, body, carry)
        return last
    for i in range(count):
        carry = body(i, carry)
    return carry


def map_rows(function: Callable[[Array], Array], rows: Array) -> Array:
    """``function`` of each row in turn, stacked, as ``jax.lax.map``."""
    if on_host(rows):
        return stack([function(one) for one in rows])
    mapped: Array = jax.lax.map(function, rows)
    return mapped


def cond(holds: Array, then: Callable[[], Result], otherwise: Callable[[], Result]) -> Result:
    """The result of one of two functions, as ``jax.lax.cond``. The other is not run."""
    if on_host(holds):
        return then() if holds else otherwise()
    chosen: Result = jax.lax.cond(holds, then, otherwise)
    return chosen
