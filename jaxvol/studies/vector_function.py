"""A user's function of one vector, compiled once for as long as it computes the same thing."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from types import FunctionType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, as_operand
from jaxvol.errors import InputError, shown
from jaxvol.runtime.capture import Captured
from jaxvol.runtime.programs import Program
from jaxvol.runtime.snapshot import snapshot
from jaxvol.runtime.xla import Effort
from jaxvol.studies.function_results import is_bare_number, labelled_scalars


@dataclass(frozen=True)
class VectorFunction:
    """A user's function from m numbers to k numbers, as it was when it was read.

    Attributes
    ----------
    key
        Equal for functions that compute the same thing, which then share compiled code.
    traced
        The computation, as JAX recorded it.
    labels
        The names of the k results, or None if the function gives one bare number.
    """

    key: Hashable
    traced: Captured = field(compare=False)
    labels: list[str] | None = field(compare=False)

    def __call__(self, x: Array) -> Array:
        return self.traced(x)[0]

    def linearize(self, x: Floats) -> tuple[Array, Array]:
        """Return the results at ``x``, of shape (k,), and their Jacobian, of shape (k, m)."""
        return Program(_linearize, static=1)(self, x)

    def of_rows(self, rows: Floats) -> Array:
        """Apply the function to each row of an array (n, m), giving an array (n, k)."""
        return Program(_of_rows, static=1, effort=Effort.FULL)(self, rows)


def _linearize(function: VectorFunction, x: Array) -> tuple[Array, Array]:
    return function(x), jax.jacfwd(function)(x)


def _of_rows(function: VectorFunction, rows: Array) -> Array:
    return jax.vmap(function)(rows)


def read_vector_function(function: Callable[[Array], object], size: int) -> VectorFunction:
    """Check and trace a user's function of ``size`` numbers. The caller has enabled float64."""
    if not callable(function):
        raise InputError(
            f"function must be a function of the vector of moments; got {shown(function)}."
        )
    # Tracing costs more than a thousand draws, so it is skipped where nothing has changed.
    function = snapshot(function)
    if isinstance(function, FunctionType):
        return _trace_once(function, size)
    return _trace(function, size)


def _trace(function: Callable[[Array], object], size: int) -> VectorFunction:
    """Record what a function computes, and refuse one that fails on a vector of this size."""
    labels: list[str] | None = None

    def as_vector(x: Array) -> Array:
        nonlocal labels
        result = function(x)
        items = labelled_scalars("function", result)
        labels = None if is_bare_number(result) else list(items)
        return jnp.array(list(items.values()), float)

    try:
        traced = Captured(as_vector, np.zeros(size))
        # JAX reads the last entry for an index past the end, where NumPy raises.
        with suppress(AttributeError, TypeError), np.errstate(all="ignore"):
            function(as_operand(np.ones(size)))
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        raise InputError(
            f"function must take one vector of {size} moments, and use arithmetic and jax.numpy "
            f"only. It raised: {str(error).splitlines()[0]}"
        ) from error
    return VectorFunction(traced.key, traced, labels)


_trace_once = lru_cache(maxsize=128)(_trace)
