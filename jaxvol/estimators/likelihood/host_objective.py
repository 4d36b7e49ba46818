"""The likelihood as an objective for a search that runs on NumPy: the small and medium routes.

The solver asks for all its lanes at once, however many there are. ``HostObjective`` cuts them into
blocks of the fixed shapes that the programs of ``host_programs`` are compiled for, and joins the
results.
"""

import copy
import operator
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, Positions, as_operand
from jaxvol.data.series import Series
from jaxvol.estimators.likelihood import host_programs, reverse_search
from jaxvol.estimators.likelihood.host_programs import Geometry
from jaxvol.estimators.likelihood.likelihood_objective import (
    LikelihoodObjective,
    with_weights_of_mean_one,
)
from jaxvol.filter import evaluation
from jaxvol.filter.batch_pass import PassTotals
from jaxvol.filter.passes import has_large_state
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime import lanes, schedule
from jaxvol.runtime.blocks import head
from jaxvol.runtime.padding import close_length, rounded_length, with_capacity
from jaxvol.runtime.programs import Program, to_device, to_numpy
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.runtime.xla import Effort
from jaxvol.solver.host_search import maximize
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution

Result = TypeVar("Result")

# The lanes in one call of a program that does not read the series. Only the real ones are computed.
_POINTS = 64
# A shorter series would save less time than compiling for its length takes.
_FEWEST_ROWS = 2048


def solve(
    problem: Problem, settings: Settings, plan: Schedule, batch: Series, count: int
) -> Solution:
    """Maximise the likelihoods of the first ``count`` series of a batch of shape (series, time).

    ``queue.solve`` runs the same search as one compiled program.
    """
    with np.errstate(all="ignore"):
        batch, mean_weight = with_weights_of_mean_one(head(batch, count))
        if plan.width == 1:
            batch = without_idle_rows(problem, batch)
        solution = maximize(HostObjective(problem, settings, plan, batch, count))
    return solution._replace(loglik=solution.loglik * mean_weight)


def without_idle_rows(problem: Problem, batch: Series) -> Series:
    """Cut most of the padding off a batch, if the model has no loop that could stop before it."""
    if not problem.model.observes_all_rows:
        return batch
    capacity = rounded_length(int(batch.length.max()), _FEWEST_ROWS)
    return with_capacity(batch, min(capacity, batch.rows.y.shape[1]))


class _PointBlock(NamedTuple):
    """The lanes of one call to a program that does not read the series.

    Attributes
    ----------
    real
        How many of the lanes are wanted. The others repeat the last.
    chosen
        The lanes' numbers, of shape (points,).
    summary
        Their sample statistics.
    """

    real: np.int32
    chosen: Positions
    summary: SampleStatistics


class HostObjective(LikelihoodObjective):
    """Minus the log-likelihood of each series of a batch, computed for a solver on NumPy.

    Parameters
    ----------
    plan
        The schedule, whose ``width`` is the number of series in one pass.
    batch
        The series in NumPy arrays, of shape (series, time).
    count
        How many of them to take, one a lane.
    """

    def __init__(
        self, problem: Problem, settings: Settings, plan: Schedule, batch: Series, count: int
    ) -> None:
        # No program is given a start for every series, or it would depend on their number.
        super().__init__(problem, settings.of_series(0))
        own = settings.of_series(np.arange(count)).start
        self._users_starts = np.broadcast_to(own, (count, len(problem.names)))
        self._plan, self._batch = plan, batch
        # The row of the batch that each lane holds.
        self._rows = as_operand(np.arange(count))
        self._latest: tuple[Array, Geometry] | None = None
        function = (
            evaluation.sample_statistics if plan.width == 1 else host_programs.summary_in_lanes
        )
        summarize = Program(function, static=1)
        summaries = [summarize(problem.likelihood, block) for block in self._series_blocks]
        self._summary: SampleStatistics = self._join_passes(summaries)
        self.length, self.scale = batch.length[:count], self._summary.scale
        self.equality = self.space.equality
        # The box and the starts are the same at every point.
        ones = as_operand(np.ones((len(problem.names), count)))
        geometry = self._geometry(ones)
        self._box, self._candidates = geometry.box, geometry.candidates
        # Only a large state runs faster for full optimisation, and only many series repay it.
        self._effort = Effort.SOME
        if plan.width > 1 and has_large_state(problem, ones, *self._data_blocks[0]):
            self._effort = Effort.FULL

    def take(self, chosen: Positions) -> Self:
        taken = copy.copy(self)
        for name in ("_rows", "_summary", "_candidates", "_box", "length", "scale"):
            setattr(taken, name, lanes.take(getattr(self, name), chosen))
        taken._latest = None
        for name in ("_pass_lanes", "_series_blocks", "_data_blocks", "_point_blocks"):
            vars(taken).pop(name, None)
        return taken

    def for_further_runs(self, chosen: Positions) -> Self:
        taken, count = self.take(chosen), len(self._rows)
        if self._plan.width == 1 and schedule.further_runs_go_in_lanes(count):
            taken._plan = schedule.plan(count, int(self.length.max()), route=Route.MEDIUM)
            taken._batch = with_capacity(self._batch, taken._plan.capacity)
        return taken

    @property
    def regroups_freely(self) -> bool:
        return self._plan.width == 1 or len(self._rows) <= self._plan.width

    def candidates(self) -> Array:
        return self._candidates

    def with_users_start(self, x: Array) -> Array:
        if np.isnan(self.settings.start).all():
            return x
        start = as_operand(self._users_starts[self._rows].T)
        return self._at_points(host_programs.users_starts, self.problem.likelihood, x, start)

    def box(self) -> tuple[Array, Array]:
        return self._box[0], self._box[1]

    def to_params(self, x: Array) -> Array:
        return self._geometry(x).theta

    def params_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        geometry = self._geometry(x)
        return geometry.theta, geometry.theta_jacobian

    def constraints_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        geometry = self._geometry(x)
        return geometry.constraints, geometry.constraint_jacobian

    def collapsed(self, x: Array, lowest_variance: Array) -> Array:
        return self._at_points(host_programs.geometry, self.problem, x, lowest_variance).collapsed

    def loss_at(self, theta: Array) -> Array:
        return self._pass(theta, complete=False).loss

    def pass_at(self, theta: Array) -> PassTotals:
        return self._pass(theta, complete=True)

    def approach(self, x: Array) -> tuple[Array, Array | int]:
        if not self.problem.uses_reverse_mode:
            return x, 0
        run = Program(reverse_search.approach, static=2, effort=Effort.MOST, libraries=("optax",))
        parts = []
        for lane, row in enumerate(self._rows):
            rows, length = self._series(row)
            # Reverse mode runs through the padding too.
            kept = operator.itemgetter(slice(close_length(int(length))))
            series, summary = (
                Series(jax.tree.map(kept, rows), length),
                lanes.take(self._summary, lane),
            )
            parts.append(
                run(self.problem, self._plan.cpu, self.settings, series, summary, x[:, lane])
            )
        found: tuple[Array, Array] = jax.tree.map(_stacked, *to_numpy(parts))
        return found

    def nearest_cusp(self, value: Array) -> Array:
        run, problem = Program(host_programs.nearest_cusp, static=1), self.problem.likelihood
        pairs = zip(value, self._rows, strict=True)
        return as_operand(np.array([run(problem, x, self._series(row)) for x, row in pairs]))

    # The programs that pass over the data.

    def _pass(self, theta: Array, *, complete: bool) -> PassTotals:
        """Pass over each lane's series at ``theta``, of shape (k, lanes).

        Unless ``complete``, only the loss of the result is meaningful.
        """
        plan, problem = self._plan, self.problem.likelihood
        function = host_programs.pass_of_one if plan.width == 1 else host_programs.pass_in_lanes
        run, parts = Program(function, static=2, effort=self._effort), []
        for chosen, (block, summary) in zip(self._pass_lanes, self._data_blocks, strict=True):
            length = _in_lanes(self.length, chosen)
            if plan.width > 1:
                # With no length, the lanes that only repeat the last are skipped as idle ones are.
                length *= np.diff(chosen, prepend=-1) > 0
            point, series = _in_lanes(theta, chosen), Series(block.rows, length)
            parts.append(run(problem, plan.cpu, np.bool_(complete), point, series, summary))
        return self._join_passes(parts)

    @cached_property
    def _pass_lanes(self) -> Sequence[int | Positions]:
        """The lanes of each pass: one number, or ``width`` of them, filled up with the last."""
        width, count = self._plan.width, len(self._rows)
        if width == 1:
            return range(count)
        return list(np.minimum(np.arange(count + -count % width), count - 1).reshape(-1, width))

    @cached_property
    def _series_blocks(self) -> list[Series]:
        """The series of each pass, of shape (time,) if alone and otherwise (time, width)."""
        blocks = [self._series(_in_lanes(self._rows, chosen)) for chosen in self._pass_lanes]
        if self._plan.width == 1:
            return blocks
        return [jax.tree.map(lambda x: to_device(x.T.copy()), block) for block in blocks]

    @cached_property
    def _data_blocks(self) -> list[tuple[Series, SampleStatistics]]:
        """The series of each pass, with their sample statistics."""
        return [
            (block, jax.tree.map(partial(_in_lanes, chosen=chosen), self._summary))
            for block, chosen in zip(self._series_blocks, self._pass_lanes, strict=True)
        ]

    def _series(self, rows: Array) -> Series:
        """Return these rows of the batch. One number drops the axis of the series."""
        series: Series = jax.tree.map(lambda x: x[rows], self._batch)
        return series

    def _join_passes(self, parts: list[Result]) -> Result:
        """Join the results of the passes into NumPy arrays that have the lanes last."""
        whole: Result
        if self._plan.width == 1:
            whole = jax.tree.map(_stacked, *to_numpy(parts))
        else:
            whole = jax.tree.map(lambda *x: _joined(x, len(self._rows)), *to_numpy(parts))
        return whole

    # The programs that do not read the series.

    def _geometry(self, x: Array) -> Geometry:
        """Return the ``Geometry`` at coordinates ``x``, of shape (k, lanes).

        An iteration asks for the same point several times over, so the latest is kept.
        """
        if self._latest is None or not np.array_equal(self._latest[0], x):
            self._latest = x, self._at_points(host_programs.geometry, self.problem, x, self.scale)
        return self._latest[1]

    def _at_points(
        self, function: Callable[..., Result], problem: Problem, *arrays: Array
    ) -> Result:
        """Run ``function(problem, settings, count, summaries, *arrays)`` on each block of lanes.

        The arrays and the result have the lanes last.
        """
        run, count, parts = Program(function, static=1, effort=Effort.SOME), len(self._rows), []
        for block in self._point_blocks:
            points = (array.take(block.chosen, axis=-1) for array in arrays)
            parts.append(run(problem, self.settings, block.real, block.summary, *points))
        whole: Result = jax.tree.map(lambda *x: _joined(x, count), *parts)
        return whole

    @cached_property
    def _point_blocks(self) -> list[_PointBlock]:
        """The lanes of each call that ``_at_points`` makes."""
        count, blocks = len(self._rows), []
        # A point's Jacobian grows with the square of the number of parameters.
        points = 1 if self.problem.has_many_parameters else _POINTS
        for first in range(0, count, points):
            chosen = np.minimum(np.arange(first, first + points), count - 1)
            real = np.int32(min(count - first, points))
            blocks.append(_PointBlock(real, chosen, lanes.take(self._summary, chosen)))
        return blocks


def _in_lanes(array: Array, chosen: int | Positions) -> Array:
    """Return these lanes of a NumPy array. One number drops the axis of the lanes."""
    return array[..., chosen] if isinstance(chosen, int) else array.take(chosen, axis=-1)


def _stacked(*parts: Floats) -> Floats:
    """Stack one array for each lane along a new last axis. Most fits have a single lane."""
    return parts[0][..., None] if len(parts) == 1 else np.stack(parts, axis=-1)


def _joined(parts: Sequence[Floats], count: int) -> Floats:
    """Join blocks along their last axis, and return the first ``count`` lanes."""
    whole = np.asarray(parts[0]) if len(parts) == 1 else np.concatenate(parts, axis=-1)
    return np.ascontiguousarray(whole[..., :count])
