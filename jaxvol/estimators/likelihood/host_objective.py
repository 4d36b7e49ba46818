"""The objective for a search that runs on NumPy, from a few small compiled programs.

A model needs two of its own, ``_geometry`` and a pass over the data, and shares the summary with
all models that have its mean. Only ``_geometry`` knows of the user's constraints, so new ones
compile no new pass.
"""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data.series import Series
from jaxvol.estimators.likelihood import likelihood_objective
from jaxvol.estimators.likelihood.coordinates import Coordinates
from jaxvol.estimators.likelihood.likelihood_objective import LikelihoodObjective
from jaxvol.filter import batch_pass, evaluation, single_pass
from jaxvol.filter.passes import has_large_state, scan_lanes
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime import lanes, schedule
from jaxvol.runtime.blocks import head
from jaxvol.runtime.padding import with_capacity
from jaxvol.runtime.programs import Program, to_device, to_numpy
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.runtime.xla import Effort, native
from jaxvol.solver.host_search import maximize
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution

# Points in one call of a program that does not read the series. It loops over the real ones only.
_POINTS = 64


class _Geometry(NamedTuple):
    """All that the search needs of a series at a point, apart from a pass over the data."""

    theta: Array
    of_theta: Array
    constraints: Array
    of_constraints: Array
    collapsed: Array
    box: Array
    candidates: Array


class HostObjective(LikelihoodObjective):
    """The problem on each series of a batch in NumPy arrays, which has the series first.

    Args:
        plan: Its ``width`` is the number of series in one pass.
        count: How many of the batch's series to take.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        plan: schedule.Schedule,
        batch: Series,
        count: int,
    ) -> None:
        super().__init__(problem, settings)
        self._plan, self._batch = plan, batch
        self._numbers = np.arange(count)
        self._latest: tuple[Any, _Geometry] | None = None
        summarize = Program(evaluation.summary if plan.width == 1 else _summary_in_lanes, static=1)
        self._summary = self._by_blocks(
            lambda series, _: summarize(problem.likelihood, series), self._series_blocks
        )
        self.length, self.scale = batch.length[:count], self._summary.scale
        self.equality = self.space.equality
        ones: Any = np.ones((len(problem.names), count))
        *_, self._box, self._candidates = self._geometry(ones)
        # Only a large state runs faster for full optimisation, and only many series repay it.
        self._effort = Effort.SOME
        if plan.width > 1 and has_large_state(problem, ones, *self._data_blocks[0]):
            self._effort = Effort.FULL

    def take(self, chosen: Any) -> Self:
        taken = copy.copy(self)
        for name in ("_numbers", "_summary", "_candidates", "_box", "length", "scale"):
            setattr(taken, name, lanes.take(getattr(self, name), chosen))
        taken._latest = None
        for name in ("_series_blocks", "_data_blocks", "_point_blocks"):
            vars(taken).pop(name, None)
        return taken

    def for_further_runs(self, chosen: Any) -> Self:
        taken, count = self.take(chosen), len(self._numbers)
        if self._plan.width == 1 and schedule.further_runs_go_in_lanes(count):
            taken._plan = schedule.plan(count, int(self.length.max()), route=Route.MEDIUM)
            taken._batch = with_capacity(self._batch, taken._plan.capacity)
        return taken

    @property
    def regroups_freely(self) -> bool:
        return self._plan.width == 1

    def candidates(self) -> Array:
        return self._candidates

    def with_users_start(self, x: Array) -> Array:
        if np.isnan(self.settings.start).all():
            return x
        return self._at_points(_users_starts, self.problem.likelihood, x)  # type: ignore[no-any-return]

    def box(self) -> tuple[Array, Array]:
        return self._box[0], self._box[1]

    def to_params(self, x: Array) -> Array:
        return self._geometry(x).theta

    def params_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        return self._geometry(x)[:2]

    def constraints_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        return self._geometry(x)[2:4]

    def collapsed(self, x: Array, lowest_variance: Array) -> Array:
        found: _Geometry = self._at_points(_geometry, self.problem, x, lowest_variance)
        return found.collapsed

    def loss_at(self, theta: Array) -> Array:
        return self._pass(theta, complete=False).loss

    def pass_at(self, theta: Array) -> batch_pass.PassTotals:
        return self._pass(theta, complete=True)

    def _pass(self, theta: Array, *, complete: bool) -> batch_pass.PassTotals:
        plan, problem = self._plan, self.problem.likelihood
        run = Program(
            _pass_of_one if plan.width == 1 else _pass_in_lanes, static=2, effort=self._effort
        )

        def of_block(
            data: tuple[Series, SampleStatistics], cut: Callable[[Any], Any]
        ) -> batch_pass.PassTotals:
            # Blanks repeat the last lane. With no length, they and idle lanes can be skipped.
            length = cut(self.length)
            if plan.width > 1:
                length *= np.diff(cut(np.arange(len(self._numbers))), prepend=-1) > 0
            series = Series(data[0].rows, length)
            return run(problem, plan.cpu, np.bool_(complete), cut(theta), series, data[1])

        found: batch_pass.PassTotals = self._by_blocks(of_block, self._data_blocks)
        return found

    def nearest_cusp(self, value: Array) -> Array:
        run = Program(_nearest_cusp, static=1)
        pairs = zip(value, self._numbers, strict=True)
        found: Any = np.array([run(self.problem.likelihood, x, self._series(i)) for x, i in pairs])
        return found  # type: ignore[no-any-return]

    def _geometry(self, x: Any) -> _Geometry:
        """An iteration asks for the same point several times over, so the latest is kept."""
        if self._latest is None or not np.array_equal(self._latest[0], x):
            self._latest = x, self._at_points(_geometry, self.problem, x, self.scale)
        return self._latest[1]

    def _at_points(self, function: Callable[..., Any], problem: Problem, *arrays: Any) -> Any:
        """A program of the coordinates alone, at each lane's point."""
        run, count, parts = Program(function, static=1, effort=Effort.SOME), len(self._numbers), []
        for real, chosen, summary in self._point_blocks:
            points = (array.take(chosen, axis=-1) for array in arrays)
            parts.append(run(problem, self.settings, real, summary, *points))
        return jax.tree.map(lambda *x: _joined(x, count), *parts)

    @cached_property
    def _point_blocks(self) -> list[tuple[Any, Any, SampleStatistics]]:
        """For each call of such a program: how many lanes are real, the lanes, their summaries."""
        count, blocks = len(self._numbers), []
        for first in range(0, count, _POINTS):
            chosen = np.minimum(np.arange(first, first + _POINTS), count - 1)
            real = np.int32(min(count - first, _POINTS))
            blocks.append((real, chosen, lanes.take(self._summary, chosen)))
        return blocks

    def _series(self, number: Any) -> Series:
        series: Series = jax.tree.map(lambda x: x[number], self._batch)
        return series

    def _cutters(self) -> list[Callable[[Any], Any]]:
        """For each pass, a function that takes its lanes from an array. Blanks repeat the last."""
        width, count = self._plan.width, len(self._numbers)
        if width == 1:
            return [lambda x, i=i: x[..., i] for i in range(count)]  # type: ignore[misc]
        spans = np.minimum(np.arange(count + -count % width), count - 1).reshape(-1, width)
        return [lambda x, span=span: x.take(span, axis=-1) for span in spans]  # type: ignore[misc]

    @cached_property
    def _series_blocks(self) -> list[Series]:
        """The series of each pass, with time first."""
        blocks = [self._series(cut(self._numbers)) for cut in self._cutters()]
        if self._plan.width == 1:
            return blocks
        return [jax.tree.map(lambda x: to_device(x.T.copy()), block) for block in blocks]

    @cached_property
    def _data_blocks(self) -> list[tuple[Series, SampleStatistics]]:
        summaries = (jax.tree.map(cut, self._summary) for cut in self._cutters())
        return list(zip(self._series_blocks, summaries, strict=True))

    def _by_blocks(self, run: Callable[[Any, Any], Any], blocks: list[Any]) -> Any:
        """``run(block, cutter)`` for each pass, with the results joined along the lanes."""
        parts = to_numpy([run(*pair) for pair in zip(blocks, self._cutters(), strict=True)])
        if self._plan.width == 1:
            return jax.tree.map(_stacked, *parts)
        return jax.tree.map(lambda *x: _joined(x, len(self._numbers)), *parts)


def _stacked(*parts: Any) -> Any:
    """One array for each lane, as one that runs along the lanes. Most fits have a single lane."""
    return parts[0][..., None] if len(parts) == 1 else np.stack(parts, axis=-1)


def _joined(parts: Any, count: int) -> Any:
    """The first ``count`` lanes of these blocks, in an array that runs along the lanes."""
    whole = np.asarray(parts[0]) if len(parts) == 1 else np.concatenate(parts, axis=-1)
    return np.ascontiguousarray(whole[..., :count])


def _summary_in_lanes(problem: Problem, series: Series) -> SampleStatistics:
    return lanes.over_lanes(problem.model.summarize)(series)


def _pass_of_one(
    problem: Problem, cpu: bool, complete: Array, *arguments: Any
) -> batch_pass.PassTotals:
    """``_pass_in_lanes`` with no axis for the lanes."""
    in_lane = jax.tree.map(lambda x: x[..., None], arguments)
    if not has_large_state(problem, *in_lane):
        return single_pass.sweep(problem, cpu, *arguments)
    # Stacking would multiply large arrays by tangents that are known to be zero.
    found = _pass_in_lanes(problem, cpu, complete, *in_lane)
    return batch_pass.PassTotals._make(x[..., 0] for x in found)


def _pass_in_lanes(
    problem: Problem, cpu: bool, complete: Array, *arguments: Any
) -> batch_pass.PassTotals:
    """A pass at ``(theta, series, summary)``. Unless ``complete``, only its loss is needed.

    A pass for the loss alone earns back its compiling only where the state is large.
    """
    if not has_large_state(problem, *arguments):
        return scan_lanes(batch_pass.sweep, problem, *arguments, cpu=cpu)

    def loss_alone() -> batch_pass.PassTotals:
        loss, zeros = scan_lanes(batch_pass.loss, problem, *arguments, cpu=cpu), 0 * arguments[0]
        return batch_pass.PassTotals(loss, zeros, lanes.outer(zeros, zeros), zeros[0], zeros[0])

    whole = partial(scan_lanes, batch_pass.sweep, problem, *arguments, cpu=cpu)
    found: batch_pass.PassTotals = jax.lax.cond(complete, whole, loss_alone)
    return found


def _nearest_cusp(problem: Problem, value: Array, series: Series) -> Array:
    return problem.model.nearest_cusp(value, series)


def _geometry(
    problem: Problem, settings: Settings, count: Array, summaries: SampleStatistics, *points: Array
) -> _Geometry:
    """At each of the first ``count`` points, given with the lowest variance there."""

    def one(summary: SampleStatistics, x: Array, lowest_variance: Array) -> _Geometry:
        coordinates = Coordinates(problem, settings, summary)

        def both(x: Array) -> tuple[Any, Any]:
            theta = coordinates.to_params(x)
            return ((theta, problem.constraint_values(theta)),) * 2

        (of_theta, of_constraints), (theta, constraints) = jax.jacfwd(both, has_aux=True)(x)
        collapsed, box = coordinates.collapsed(theta, lowest_variance), jnp.stack(coordinates.box())
        return _Geometry(
            theta, of_theta, constraints, of_constraints, collapsed, box, coordinates.candidates()
        )

    found: _Geometry = _one_by_one(one, count, summaries, *points)
    return found


def _users_starts(
    problem: Problem, settings: Settings, count: Array, summaries: SampleStatistics, x: Array
) -> Array:
    def one(summary: SampleStatistics, x: Array) -> Array:
        return Coordinates(problem, settings, summary).with_users_start(x)

    found: Array = _one_by_one(one, count, summaries, x)
    return found


def _one_by_one(function: Callable[..., Any], count: Array, *arguments: Any) -> Any:
    """``function`` of each of the first ``count`` lanes. A loop traces faster than ``vmap``."""

    def loop(count: Array, arguments: Any) -> Any:
        @jax.jit
        def at(lane: Array, arguments: Any) -> Any:
            cut = partial(
                jax.lax.dynamic_index_in_dim, axis=-1, keepdims=False, allow_negative_indices=False
            )
            return function(*jax.tree.map(lambda x: cut(x, lane), arguments))

        def fill(lane: Array, results: Any) -> Any:
            put = partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
            return jax.tree.map(lambda x, new: put(x, new, lane, -1), results, at(lane, arguments))

        like = at.eval_shape(count, arguments)
        room = jax.tree.map(lambda x: jax.lax.full((*x.shape, _POINTS), 0, x.dtype), like)
        return jax.lax.fori_loop(np.int32(0), count, fill, room)

    return native(loop, count, arguments, cpu=True)


def solve(
    problem: Problem, settings: Settings, plan: Schedule, batch: Series, count: int
) -> Solution:
    """Fit the first ``count`` series of a batch that has the series first, as ``queue.solve``."""
    with np.errstate(all="ignore"):
        batch, weight = likelihood_objective.with_unit_weights(head(batch, count))
        objective = HostObjective(problem, settings, plan, batch, count)
        solution = maximize(objective)
    return solution._replace(loglik=solution.loglik * weight)
