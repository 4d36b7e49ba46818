"""Run a compiled program over a batch that is larger than the program's own width."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Series
from jaxvol.filter.problem import Problem
from jaxvol.runtime.blocks import narrow_width, with_capacity
from jaxvol.runtime.programs import Program, to_numpy
from jaxvol.runtime.schedule import Route, Schedule, single_capacity


def in_blocks(
    function: Callable[..., Any], problem: Problem, plan: Schedule, series: Series, params: Floats
) -> list[Floats]:
    """The arrays of ``function(problem, cpu, batch, theta)``, a block of lanes at a time."""
    run, parts = Program(function, static=2, effort=plan.effort), []
    for first in range(0, len(params), plan.width):
        theta = params[first : first + plan.width]
        block = _block(series, first, plan.width)
        found = run(problem, plan.cpu, block, np.resize(theta, (plan.width, theta.shape[1])))
        parts.append([np.asarray(x)[: len(theta)] for x in found])
    return list(map(np.concatenate, zip(*parts, strict=True)))


def on_batch(run: Callable[..., Any], plan: Schedule, count: int, *batches: Any) -> Any:
    """``run(*batches)``, for pytrees that have the series first, as does the result.

    The large route has one shape of batch, and takes it whole. The others take the first ``count``
    series a block at a time, so that no program depends on their number.
    """
    if plan.route is Route.LARGE:
        return run(*batches)
    blocks = (_block(batches, first, plan.width) for first in range(0, count, plan.width))
    parts = [to_numpy(run(*block)) for block in blocks]
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)


def one_at_a_time(plan: Schedule, series: Series) -> tuple[Schedule, Series]:
    """A plan and a batch in the shape that the programs for a single series have."""
    series = to_numpy(series)
    capacity = single_capacity(int(series.length.max()))
    single = replace(plan, width=1, capacity=capacity, route=Route.SMALL)
    return single, with_capacity(series, capacity)


def narrowed(plan: Schedule, arrays: int) -> Schedule:
    """The plan for ``in_blocks`` with a function that stores so many arrays along time."""
    return replace(plan, width=narrow_width(plan.width, plan.capacity, arrays, plan.cpu))


def _block(batch: Any, first: int, width: int) -> Any:
    leaf = jax.tree.leaves(batch)[0]
    if len(leaf) == width:
        return batch
    # A view, since a compiled slice would copy the whole of a NumPy array for each block.
    if isinstance(leaf, np.ndarray):
        return jax.tree.map(lambda x: x[first : first + width], batch)
    return Program(_cut, static=1)(width, batch, first)


def _cut(width: int, batch: Any, first: Array) -> Any:
    return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, width), batch)
