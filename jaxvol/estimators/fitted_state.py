"""All that a fit leaves behind, from which every result computes what it shows."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from jaxvol.array_types import Bools, Floats, Positions, PyTree
from jaxvol.data.panel import Panel
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators.batch import Batch, SeriesFacts, has_changed
from jaxvol.estimators.convergence import active_constraints
from jaxvol.filter import evaluation
from jaxvol.filter.forecast_origin import Origin, resamples, standardised
from jaxvol.models.base import Output, State
from jaxvol.runtime import threads
from jaxvol.runtime.devices import precision
from jaxvol.runtime.programs import call
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.runtime.xla import Effort
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import MESSAGES, Status

# Enough blocks to hide the host's work on each chunk, and few enough to stay in the cache.
_BLOCKS_AT_ONCE = 4


class FittedState:
    """A batch of n series with its solution. A ``Fit`` shows one with n = 1, a ``PanelFit`` any.

    Whatever costs a pass over the data is computed when first read, and then kept.

    Attributes
    ----------
    batch, estimator, problem
        The data, the method and the model.
    model
        The problem's model: a private copy of the user's, as it stood at the call.
    solution, facts
        How each series' estimation ended, and what was noted of its data.
    seen
        The batch's panel, followed by any rows that ``Fit.update`` has added.
    """

    def __init__(
        self,
        batch: Batch,
        solution: Solution,
        facts: SeriesFacts,
        covariances: Floats | None = None,
    ) -> None:
        self.batch, self.solution, self.facts = batch, solution, facts
        self.estimator, self.problem = batch.estimator, batch.problem
        self.model, self.seen = batch.problem.model, batch.panel
        if covariances is not None:
            self.covariances = covariances

    # For any number of series.

    def messages(self) -> list[str]:
        """Return each series' status in words."""
        status = self.solution.status
        words = [MESSAGES[code] for code in status.tolist()]
        if self.solution.converged.all():
            return words
        for i in np.flatnonzero(status == Status.BAD_INPUT):
            words[i] += f": {self.facts.fault[i]}"
        for i in np.flatnonzero(status == Status.COLLAPSED):
            if (share := self.facts.zeros[i]) > 0.005:
                words[i] += f", which are {share:.0%} of the series"
            else:
                words[i] += ", or onto residuals that the mean equation makes zero"
        return words

    def single(self, column: int) -> "FittedState":
        """Return the state of one of the series, with a private copy of its data."""
        known = self.covariances[[column]] if "covariances" in vars(self) else None
        solution, facts = self.solution.rows([column]), self.facts.rows([column])
        return FittedState(self.batch.single(column), solution, facts, known)

    @cached_property
    def covariances(self) -> Floats:
        """The covariance matrix of each series' estimates, of shape (n, k, k)."""
        if self.estimator.fixed.all():
            count, size = self.solution.params.shape
            return np.full((count, size, size), np.nan)
        return self._revisit(self.estimator.covariances)

    @cached_property
    def log_statistics(self) -> Floats:
        """A log model's E ln z², its standard error and the count of zeros, of shape (n, 3)."""
        if not self.estimator.has_log_statistics:
            raise AttributeError(f"Only log models have this, and not {self.model!r}.")
        return self._revisit(self.estimator.log_statistics)

    @cached_property
    def unidentified(self) -> Bools:
        """The free parameters of which each series says nothing, of shape (n, k)."""
        return self.estimator.unidentified(self.solution.theta)

    def require_unchanged(self) -> None:
        """Refuse a panel that has been changed in place since it was fitted."""
        self._revisit(lambda *_: np.empty(0))

    def _revisit(self, read: Callable[[Schedule, Series, Solution], Floats]) -> Floats:
        """Pad the data again in small chunks, check them, and stack what ``read`` returns."""
        batch, count = self.batch, len(self.solution.status)
        plan = batch.single_plan if count == 1 else batch.plan
        if plan.route is Route.LARGE:
            plan = replace(plan, size=min(plan.size, _BLOCKS_AT_ONCE * plan.width))

        def work(columns: range) -> Floats:
            chosen = slice(columns.start, columns.stop)
            padded = batch.pad(columns, plan.rows(len(columns)), plan.capacity)
            if has_changed(padded, self.facts.checksum[chosen]):
                raise InputError(
                    "The panel has been changed in place since it was fitted. Fit it again, or "
                    "pass a copy."
                )
            with plan.placed():
                return read(plan, padded.series, self.solution.rows(chosen))

        return np.concatenate(list(threads.run_chunks(work, plan.chunks(count), plan.workers)))

    # For a state of one series.

    @property
    def theta(self) -> Floats:
        """The estimates, of shape (k,)."""
        return np.asarray(self.solution.params[0])

    @cached_property
    def active_constraints(self) -> list[str]:
        """The labels of the bounds and constraints that hold with equality."""
        with precision():
            return active_constraints(self.problem, self.estimator.settings, self.solution.rows(0))

    @cached_property
    def binding_inequalities(self) -> list[str]:
        """The active constraints that are not equalities, where the usual inference fails."""
        with precision():
            equalities = {label for label, equality in self.problem.constraint_kinds() if equality}
        return [label for label in self.active_constraints if label not in equalities]

    @property
    def filtered_rows(self) -> Positions:
        """The rows of ``seen`` that the filter's outputs belong to, in order."""
        return self.seen.positions(0)[self.model.skip :]

    @property
    def lead(self) -> int:
        """How many of ``filtered_rows`` have no variance, as their periods only serve as lags."""
        return self.batch.panel.lead(0, self.model.skip)

    def seen_series(self) -> Series:
        """Return ``seen`` as the filter takes it, of shape (capacity,)."""
        updated = self.seen is not self.batch.panel
        return (replace(self.batch, panel=self.seen) if updated else self.batch).first_series()

    @cached_property
    def filtered(self) -> tuple[State, Output]:
        """The filter's last state, and its outputs for ``filtered_rows``, followed by padding."""
        sample = self.batch.first_series()
        return self.filter(sample if self.seen is self.batch.panel else self.seen_series(), sample)

    def filter(self, series: Series, sample: Series) -> tuple[State, Output]:
        """Run the filter at the estimates along ``series``, with the start-up of ``sample``."""
        arguments = self.problem.likelihood, sample, series, self.theta
        found: tuple[State, Output] = call(evaluation.filter_series, *arguments, static=1)
        return found

    def extended(self, seen: Panel) -> Self:
        """Return a copy whose filter goes on through later rows, which ``seen`` ends with."""
        state = copy.copy(self)
        state.seen = seen
        vars(state).pop("filtered", None)
        return state

    def inspect(self, function: Callable[..., PyTree], *, all_seen: bool = False) -> PyTree:
        """Compile ``function(problem, series, theta)``, and return its result in NumPy arrays.

        The series is the fitted sample, or with ``all_seen`` includes the later rows.
        """
        series = self.seen_series() if all_seen else self.batch.first_series()
        problem = self.problem.likelihood
        return call(function, problem, series, self.theta, static=1, effort=Effort.SOME)

    def components(self) -> dict[str, Floats]:
        """Return the model's components along ``filtered_rows``, each followed by padding."""
        arguments = self.problem.likelihood, self.batch.first_series(), self.seen_series()
        found = call(evaluation.components, *arguments, self.theta, static=1, effort=Effort.SOME)
        return dict(found)

    def standardized_residuals(self) -> Floats:
        """Return the standardised residuals of the fitted rows that have any weight."""
        panel, output = self.batch.panel, self.filtered[1]
        rows = panel.positions(0)[self.model.skip :]
        resid, variance = (np.asarray(x[: len(rows)]) for x in (output.resid, output.variance))
        with np.errstate(all="ignore"):
            z = resid / np.sqrt(np.where(variance > 0, variance, np.nan))
        counted = np.arange(len(rows)) >= self.lead
        if panel.weights:
            counted &= panel.weights.values[rows, 0] > 0
        return np.asarray(z[counted])

    def forecast_origin(self, coming: Row, method: str) -> Origin:
        """Return the origin from which to forecast rows, by a method of ``Fit.forecast``."""
        pool = None
        if resamples(self.model, self.estimator.rests_on_distribution, method):
            pool = standardised(self.standardized_residuals())
        return Origin(self.problem.likelihood, self.theta, self.filtered[0], coming, pool)
