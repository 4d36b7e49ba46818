"""The first step over univariate margins in many tables: one batch of tables × series."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, PyTree, as_operand
from jaxvol.data import checks
from jaxvol.data.buffers import aligned_zeros
from jaxvol.data.series import Series
from jaxvol.errors import InputError
from jaxvol.estimators.batch import Batch
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.likelihood.maximum_likelihood import MaximumLikelihood
from jaxvol.filter import evaluation
from jaxvol.filter.problem import Problem
from jaxvol.multivariate import margins
from jaxvol.multivariate.batched.stacked_tables import (
    FirstSteps,
    Outcomes,
    OwnRows,
    Sensitivities,
    StackedTables,
)
from jaxvol.runtime import devices, lanes
from jaxvol.runtime.programs import call
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.runtime.xla import Effort, native
from jaxvol.solver.solution import Solution

# The margins are planned as if there were always so many, so that no digit depends on a chunk.
_PLANNED_SERIES = 512
# The blocks of lanes in a batch of the large route, as in a bootstrap of one series.
_BLOCKS = 8
# The series that go side by side through the filter, once they have been fitted.
_FILTER_LANES = 40


@dataclass(frozen=True, eq=False)
class MarginGroup:
    """Series that share a model and the options of its fit.

    Attributes
    ----------
    estimator
        The method, with that model and those options.
    names
        For the number of each series, the full names of its parameters in the estimator's order.
    route
        How much of the fits is compiled.
    """

    estimator: Estimator
    names: Mapping[int, Sequence[str]]
    route: Route = Route.SMALL


@dataclass(frozen=True, eq=False)
class MarginEstimator:
    """The first step of CCC or DCC over univariate models."""

    groups: Sequence[MarginGroup]

    @property
    def estimators(self) -> list[Estimator]:
        """The estimator of each group."""
        return [group.estimator for group in self.groups]

    @property
    def has_own_code(self) -> bool:
        """Whether a model or a constraint is the user's own."""
        return any(estimator.has_own_code for estimator in self.estimators)

    def routed(self, count: int, nobs: int, weighted: bool, data: Floats, seed: int) -> Self:
        """Choose the routes for ``count`` tables, with the arguments of ``Estimator.route``."""
        # Groups that differ only in their settings share their compiled code, and so its cost.
        series: dict[Problem, int] = {}
        for group in self.groups:
            problem = group.estimator.problem
            series[problem] = series.get(problem, 0) + len(group.names)
        one_of_each = {estimator.problem: estimator for estimator in self.estimators}
        routes = {
            problem: estimator.route(count * series[problem], nobs, weighted, data, seed)
            for problem, estimator in one_of_each.items()
        }
        groups = [replace(group, route=routes[group.estimator.problem]) for group in self.groups]
        return replace(self, groups=groups)

    def solve(self, tables: StackedTables, outcomes: Outcomes) -> FirstSteps:
        """Fit every margin of every table, and record any failure in ``outcomes``."""
        return self._solve(tables, outcomes, {})[0]

    def _solve(
        self, tables: StackedTables, outcomes: Outcomes, more_x: Mapping[int, Mapping[str, Floats]]
    ) -> tuple[FirstSteps, list["FittedGroup"]]:
        """Do as ``solve``, with further variance regressors for the series in ``more_x``."""
        for group in self.groups:
            refuse_unusable(group, tables, outcomes)
        fitted = [FittedGroup(group, tables, outcomes, more_x) for group in self.groups]
        params: dict[str, Floats] = {}
        z, solutions = np.empty(tables.y.shape), {}
        for found in fitted:
            standardised = in_lanes(_standardised, found.estimator.problem, *found.filtered)
            for margin in found.margins:
                solutions[margin.column] = solution = found.solution.rows(margin.place)
                params |= dict(zip(margin.names, solution.estimates.T, strict=True))
                z[..., margin.column] = margin.rows.scatter(standardised[margin.place])
        for column, solution in sorted(solutions.items()):
            subject = tables.table(tables.y[0]).subject(column)
            outcomes.add(subject, solution, range(len(z)))

        def sensitivities() -> list[Sensitivities]:
            return [each for found in fitted for each in found.sensitivities()]

        return FirstSteps(params, z, sensitivities), fitted


class _Margin(NamedTuple):
    """One series of a group: its number, its parameters, its place in the batch and its rows."""

    column: int
    names: Sequence[str]
    place: slice
    rows: OwnRows


class FittedGroup:
    """The fits of a group's series in every table, which are made when the object is.

    Attributes
    ----------
    margins
        Where each of the group's series lies in the batch.
    batch, solution
        The data, of shape (series × tables, time), and how each fit ended.
    """

    def __init__(
        self,
        group: MarginGroup,
        tables: StackedTables,
        outcomes: Outcomes,
        more_x: Mapping[int, Mapping[str, Floats]],
    ) -> None:
        self.estimator, self.margins, parts = group.estimator, [], []
        count, time, _ = tables.y.shape
        for i, (column, names) in enumerate(group.names.items()):
            series, rows = tables.series(column, more_x.get(column, {}))
            self.margins.append(_Margin(column, names, slice(i * count, (i + 1) * count), rows))
            parts.append(blanked(series, outcomes))
        self.batch: Series = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
        arrays = len(jax.tree.leaves(self.batch.rows))
        plan = self.estimator.plan(_PLANNED_SERIES, time, arrays, group.route)
        if plan.route is Route.LARGE:
            plan = replace(plan, size=min(plan.size, _BLOCKS * plan.width))
        self._plan, solutions = plan, []
        for chosen, series in self._chunks():
            with plan.placed():
                solutions.append(self.estimator.solve(plan, series, chosen.stop - chosen.start))
        self.solution: Solution = jax.tree.map(lambda *x: np.concatenate(x), *solutions)

    @property
    def filtered(self) -> tuple[Series, Floats]:
        """The batch and its estimates, as ``in_lanes`` takes them."""
        return self.batch, self.solution.estimates

    def revisit(self, read: Callable[[Schedule, Series, Solution], Floats]) -> Floats:
        """Stack what a method of the estimator, such as ``covariances``, gives for the batch."""
        parts = []
        for chosen, series in self._chunks():
            with self._plan.placed():
                parts.append(read(self._plan, series, self.solution.rows(chosen)))
        return np.concatenate(parts)

    def sensitivities(self) -> list[Sensitivities]:
        """Return what ``margins.sensitivity_of`` gives for one fit, for each of the series."""
        estimator, weight = self.estimator, self.batch.rows.weight
        scores, slopes = in_lanes(_derivatives, estimator.problem, *self.filtered)
        if estimator.fixed.all():
            size = len(estimator.fixed)
            covariance, influence = np.full((len(scores), size, size), np.nan), scores
        elif isinstance(estimator, MaximumLikelihood):
            covariance = self.revisit(replace(estimator, covariance="hessian").covariances)
            influence = scores @ np.nan_to_num(covariance)
            if estimator.covariance == "robust":
                weighted = (
                    influence if weight is None else influence * np.asarray(weight)[..., None]
                )
                covariance = np.where(np.isnan(covariance), np.nan, weighted.mT @ influence)
            elif estimator.covariance != "hessian":
                covariance = self.revisit(estimator.covariances)
        else:
            covariance, influence = self.revisit(estimator.covariances), self._by_weights()
        held = np.isnan(np.diagonal(covariance, axis1=1, axis2=2))
        influence.mT[held], slopes.mT[held] = 0.0, 0.0
        return [
            Sensitivities(
                names,
                [column],
                covariance[place],
                rows.scatter(influence[place]),
                rows.scatter(slopes[place])[:, :, None],
            )
            for column, names, place, rows in self.margins
        ]

    def _by_weights(self) -> Floats:
        """Return the influence functions of any estimator, of shape (series, time, k)."""
        theta = self.solution.estimates
        influence = np.zeros((*self.batch.rows.y.shape, theta.shape[1]))
        for i in np.flatnonzero(np.isfinite(theta).all(axis=1)):
            own = np.s_[i, : self.batch.length[i]]
            rows = jax.tree.map(lambda x, own=own: x[own], self.batch.rows)
            influence[own] = margins.influence_by_weights(self.estimator, rows, theta[i])
        return influence

    def _chunks(self) -> Iterator[tuple[slice, Series]]:
        """Yield parts of the batch in the shape of the schedule, each with its place."""
        plan, total = self._plan, len(self.batch.length)
        for first in range(0, total, plan.size):
            chosen = slice(first, min(first + plan.size, total))
            count = chosen.stop - first

            def padded(values: Floats, chosen: slice = chosen, count: int = count) -> Floats:
                full = aligned_zeros(plan.rows(count), plan.capacity)
                full[:count, : values.shape[1]] = values[chosen]
                return full

            length = np.pad(self.batch.length[chosen], (0, plan.rows(count) - count))
            yield chosen, Series(jax.tree.map(padded, self.batch.rows), as_operand(length))


def blanked(series: Series, outcomes: Outcomes) -> Series:
    """Empty, in place, the series of a batch whose tables have been refused."""
    for leaf in jax.tree.leaves(series):
        leaf[outcomes.void] = 0
    return series


def refuse_unusable(group: MarginGroup, tables: StackedTables, outcomes: Outcomes) -> None:
    """Make the checks of ``fit`` on a group's series, in the tables that could fail them."""
    estimator, shared, (low, high) = group.estimator, tables.shared, checks.SCALE_RANGE
    fewest = checks.fewest(estimator.skip, int((~estimator.fixed).sum())) + estimator.skip
    plain = np.full(len(tables.y), not (shared.mean_x or shared.variance_x) and shared.dt is None)
    weight = tables.weight
    plain &= (weight >= 0).all(axis=1)
    for column in group.names:
        y = np.ascontiguousarray(tables.y[..., column])
        with np.errstate(all="ignore"):
            spread = np.fmax.reduce(y, axis=1) - np.fmin.reduce(y, axis=1)
        telling = np.count_nonzero((np.abs(y) > 0) & (weight > 0), axis=1)
        plain &= (low <= spread) & (spread <= high) & (telling >= fewest)
    for table in np.flatnonzero(~plain & ~outcomes.void).tolist():
        batch = Batch(estimator, tables.panel(table))
        try:
            for column in group.names:
                batch.pad(range(column, column + 1), 1, tables.y.shape[1], strict=True)
        except InputError as error:
            outcomes.refuse_input(table, error)


def in_lanes(
    function: Callable[[Problem, Series, Array], PyTree],
    problem: Problem,
    batch: Series,
    theta: Floats,
) -> PyTree:
    """Apply a function of one series to a batch at ``theta``, of shape (series, k), by blocks.

    The results are NumPy arrays with the series first.
    """
    static, count = (problem.likelihood, function, devices.on_cpu()), len(theta)
    whole = None
    for first in range(0, count, _FILTER_LANES):
        chosen = np.minimum(np.arange(first, first + _FILTER_LANES), count - 1)
        block = jax.tree.map(lambda x, chosen=chosen: x[chosen], (batch, theta))
        found = call(_over_block, *static, *block, static=3, effort=Effort.SOME)
        if whole is None:
            whole = jax.tree.map(lambda x: np.empty((count, *x.shape[1:])), found)
        for target, part in zip(jax.tree.leaves(whole), jax.tree.leaves(found), strict=True):
            target[first : first + _FILTER_LANES] = part[: count - first]
    return whole


def _over_block(
    problem: Problem,
    function: Callable[[Problem, Series, Array], PyTree],
    cpu: bool,
    batch: Series,
    theta: Array,
) -> PyTree:
    """Run ``function`` on a block of series side by side."""
    run = lanes.over_lanes(lambda series, theta: function(problem, series, theta))
    return lanes.series_first(native(run, *lanes.series_last((batch, theta)), cpu=cpu))


def _standardised(problem: Problem, series: Series, theta: Array) -> Array:
    """Return one series' z, of shape (time,), with NaN in the rows that have none."""
    output, skip = evaluation.filter_outputs(problem, series, theta)[0], problem.model.skip
    z = jnp.pad(output.resid / jnp.sqrt(output.variance), (skip, 0))
    return jnp.where(series.used(skip), z, jnp.nan)


def _derivatives(problem: Problem, series: Series, theta: Array) -> tuple[Array, Array]:
    """Return each row's score at a weight of one, and the slopes of its z, both as (time, k)."""
    skip, weight = problem.model.skip, series.rows.weight
    scores, slopes = (
        jnp.where(series.used(skip)[:, None], jnp.pad(x, ((skip, 0), (0, 0))), 0.0)
        for x in margins.row_derivatives(problem, series, theta)
    )
    if weight is not None:
        scores /= jnp.where(weight > 0, weight, 1.0)[:, None]
    return scores, slopes
