"""A user's function of one vector, compiled once for as long as it computes the same thing."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.errors import InputError, shown
from jaxvol.runtime import programs
from jaxvol.runtime.capture import Captured
from jaxvol.runtime.snapshot import snapshot
from jaxvol.runtime.xla import Effort
from jaxvol.studies.simulated_statistics import labelled


@dataclass(frozen=True)
class VectorFunction:
    """What a function computed when it was read. Equal keys share compiled code.

    Attributes:
        labels: The names of its results, or None if it gives one bare number.
    """

    key: Hashable
    traced: Captured = field(compare=False)
    labels: list[str] | None = field(compare=False)

    def __call__(self, x: Any) -> Array:
        return self.traced(x)[0]

    def linearize(self, x: Floats) -> tuple[Array, Array]:
        """The results and their Jacobian."""
        return programs.Program(_linearize, static=1)(self, x)

    def each(self, rows: Floats) -> Array:
        """The results for each row."""
        return programs.Program(_each, static=1, effort=Effort.FULL)(self, rows)


def _linearize(program: VectorFunction, x: Array) -> tuple[Array, Array]:
    return program(x), jax.jacfwd(program)(x)


def _each(program: VectorFunction, rows: Array) -> Array:
    return jax.vmap(program)(rows)


def read_vector_function(function: Any, size: int) -> VectorFunction:
    """``function`` of a vector of this size. The caller provides float64."""
    if not callable(function):
        raise InputError(
            f"function must be a function of the vector of moments; got {shown(function)}."
        )
    # Tracing costs more than a thousand draws, so it is skipped where nothing has changed.
    function = snapshot(function)
    return (_traced_once if isinstance(function, FunctionType) else _traced)(function, size)


def _traced(function: Any, size: int) -> VectorFunction:
    labels = []

    def flat(x: Array) -> Array:
        result = function(x)
        items = labelled("function", result)
        is_number = np.isscalar(result) or getattr(result, "ndim", None) == 0
        labels.append(None if is_number else list(items))
        return jnp.array(list(items.values()), float)

    try:
        traced = Captured(flat, np.zeros(size))
        # JAX reads the last entry for an index past the end, where NumPy raises.
        with suppress(AttributeError, TypeError), np.errstate(all="ignore"):
            function(np.ones(size))
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        raise InputError(
            f"function must take one vector of {size} moments, and use arithmetic and jax.numpy "
            f"only. It raised: {str(error).splitlines()[0]}"
        ) from error
    return VectorFunction(traced.key, traced, labels[0])


_traced_once = lru_cache(maxsize=128)(_traced)
