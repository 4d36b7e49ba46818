"""Array functions and loops that run on NumPy or on JAX, whichever their arguments belong to.

The solver is written against this module, imported as ``xp``. Given NumPy arrays it runs at once,
with nothing to compile. Given traced arrays the same source becomes part of a compiled program.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import PyTree
from jaxvol.runtime import xla

Carry = TypeVar("Carry")
Result = TypeVar("Result")

_HOST_TYPES = {np.ndarray, bool, int, float, *np.sctypeDict.values()}


def on_host(*values: PyTree) -> bool:
    """Whether all the values are NumPy arrays, plain numbers, or lists and tuples of those."""
    for value in values:
        kind = type(value)
        if kind not in _HOST_TYPES and not (kind in (list, tuple) and on_host(*value)):
            return False
    return True


def _numpy_or_jax(name: str) -> Callable[..., object]:
    """Make a function that calls ``numpy.<name>`` on NumPy arguments, else ``jax.numpy.<name>``."""
    for_numpy, for_jax = getattr(np, name), getattr(jnp, name)

    def function(*arguments: object, **options: object) -> object:
        # The first test is a shortcut for the usual case, in which no argument is a list.
        if _HOST_TYPES.issuperset(map(type, arguments)) or on_host(*arguments):
            return for_numpy(*arguments, **options)
        return for_jax(*arguments, **options)

    return function


# The type checker sees JAX's signatures, which the dispatching functions lack.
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
    abs = _numpy_or_jax("abs")
    argmin = _numpy_or_jax("argmin")
    argsort = _numpy_or_jax("argsort")
    broadcast_to = _numpy_or_jax("broadcast_to")
    concatenate = _numpy_or_jax("concatenate")
    full_like = _numpy_or_jax("full_like")
    isfinite = _numpy_or_jax("isfinite")
    isinf = _numpy_or_jax("isinf")
    isnan = _numpy_or_jax("isnan")
    log = _numpy_or_jax("log")
    maximum = _numpy_or_jax("maximum")
    minimum = _numpy_or_jax("minimum")
    moveaxis = _numpy_or_jax("moveaxis")
    sign = _numpy_or_jax("sign")
    spacing = _numpy_or_jax("spacing")
    sqrt = _numpy_or_jax("sqrt")
    stack = _numpy_or_jax("stack")
    take_along_axis = _numpy_or_jax("take_along_axis")
    where = _numpy_or_jax("where")
    zeros_like = _numpy_or_jax("zeros_like")


def library(like: Array) -> ModuleType:
    """Return ``numpy`` or ``jax.numpy``, for making a new array of the same kind as ``like``."""
    return np if on_host(like) else jnp


def arange(size: int, like: Array) -> Array:
    """Return the integers 0 to ``size - 1``, in a NumPy or a JAX array as ``like`` is."""
    numbers: Array = library(like).arange(size)
    return numbers


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    """Return zeros of this shape, with the library and the dtype of ``like``."""
    filled: Array = library(like).zeros(shape, like.dtype)
    return filled


def clip(x: Array, lower: Array | float, upper: Array | float) -> Array:
    """Limit ``x`` to [lower, upper]. ``numpy.clip`` is several times slower on small arrays."""
    return minimum(maximum(x, lower), upper)


def pad(x: Array, *after: int, value: float = 0.0) -> Array:
    """Append ``after[i]`` entries of ``value`` to axis i of ``x``, for each leading axis i."""
    extra = (*after, *[0] * (x.ndim - len(after)))
    if not on_host(x):
        return jnp.pad(x, [(0, more) for more in extra], constant_values=value)
    padded = np.full(np.add(x.shape, extra), value, x.dtype)
    padded[tuple(map(slice, x.shape))] = x
    return padded  # type: ignore[return-value]


def rsqrt(x: Array) -> Array:
    """Return 1/√x, element by element."""
    return 1 / sqrt(x) if on_host(x) else jax.lax.rsqrt(x)


def once(x: Array) -> Array:
    """Return ``x``. A compiled program stores it, where it would repeat its arithmetic."""
    return x if on_host(x) else xla.once(x)


def row(array: Array, index: Array | int) -> Array:
    """Return ``array[index]`` for a scalar index, which may be traced and must be in range."""
    if on_host(array, index):
        return array[index]
    return jnp.asarray(jax.lax.dynamic_index_in_dim(array, index, keepdims=False))


def while_loop(
    condition: Callable[[Carry], object], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """Apply ``body`` to a tuple of arrays while ``condition`` holds, as ``jax.lax.while_loop``."""
    if not on_host(*carry):  # type: ignore[misc]
        return jax.lax.while_loop(condition, body, carry)
    while condition(carry):
        carry = body(carry)
    return carry


def repeat(count: int, body: Callable[..., Array], carry: Array) -> Array:
    """Run ``carry = body(i, carry)`` for i from 0 to ``count - 1``, as ``jax.lax.fori_loop``."""
    if not on_host(carry):
        last: Array = jax.lax.fori_loop(0, count, body, carry)
        return last
    for i in range(count):
        carry = body(i, carry)
    return carry


def map_rows(function: Callable[[Array], Array], rows: Array) -> Array:
    """Apply ``function`` to each row in turn and stack the results, as ``jax.lax.map``."""
    if on_host(rows):
        return stack([function(one) for one in rows])
    mapped: Array = jax.lax.map(function, rows)
    return mapped


def cond(holds: Array, then: Callable[[], Result], otherwise: Callable[[], Result]) -> Result:
    """Call ``then`` if the scalar ``holds`` is true, or else ``otherwise``, as ``jax.lax.cond``."""
    if on_host(holds):
        return then() if holds else otherwise()
    chosen: Result = jax.lax.cond(holds, then, otherwise)
    return chosen
