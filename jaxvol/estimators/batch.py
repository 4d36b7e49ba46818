"""Run an estimator over a panel, a padded chunk at a time. One series is a panel of one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxvol.array_types import Bools, Floats, Ints
from jaxvol.data import checks
from jaxvol.data.data_warnings import looks_like_prices, warn_of_prices
from jaxvol.data.panel import PaddedBatch, Panel, Requirements, regressors_of
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.methods import read_estimator
from jaxvol.estimators.options import FitOptions
from jaxvol.filter.problem import Problem
from jaxvol.filter.validation import panel_for
from jaxvol.models.base import Model
from jaxvol.runtime import schedule, threads
from jaxvol.runtime.devices import precision
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import Status


class SeriesFacts(NamedTuple):
    """What was noted of each of n series while it was fitted. Each field has n rows.

    Attributes
    ----------
    nobs
        The observations in the likelihood.
    zeros
        The share of exact zeros, if the fit collapsed onto them, and otherwise 0.
    checksum
        Two sums that reveal a change in the data after the fit, of shape (n, 2). A private
        panel needs none, and has zeros.
    like_prices
        Whether the series looks like prices.
    fault
        Why the series was refused, or an empty string.
    """

    nobs: Ints
    zeros: Floats
    checksum: Floats
    like_prices: Bools
    fault: NDArray[np.object_]

    def rows(self, chosen: Sequence[int]) -> "SeriesFacts":
        """Return the facts of some of the series."""
        return SeriesFacts._make(field[chosen] for field in self)


@dataclass(frozen=True)
class Batch:
    """An estimator, with the checked panel on which to run it."""

    estimator: Estimator
    panel: Panel

    @property
    def problem(self) -> Problem:
        """The estimator's model, regressors and constraints."""
        return self.estimator.problem

    @cached_property
    def route(self) -> Route:
        """The route by which a CPU fits this panel, which is chosen once."""
        values, weighted = self.panel.y.values, self.panel.weights is not None
        nobs, count = values.shape
        return self.estimator.route(count, nobs, weighted, values[:, 0])

    @property
    def plan(self) -> Schedule:
        """The schedule for fitting this panel on the devices that are at hand."""
        nobs, count = self.panel.y.values.shape
        return self.estimator.plan(count, nobs, self.panel.arrays, self.route)

    @property
    def single_plan(self) -> Schedule:
        """The schedule for a look at one fitted series, which needs no solver."""
        if "route" in vars(self) and (plan := self.plan).size == 1:
            return plan
        # A series that came out of a panel is one of many to be looked at.
        return replace(schedule.plan(1, len(self.panel.y.index), route=Route.SMALL), brief=False)

    @cached_property
    def requirements(self) -> Requirements:
        """What the estimator asks of each series."""
        estimator, intercepts = self.estimator, {"mean_x": "mu", "variance_x": "omega"}
        pairs = zip(self.problem.names, estimator.fixed, strict=True)
        free = {name for name, fixed in pairs if not fixed}
        spanned = {argument: name in free for argument, name in intercepts.items()}
        return Requirements(estimator.skip, len(free), spanned, self.problem.model.equal_gaps)

    def single(self, column: int) -> "Batch":
        """Return the same estimator with a private copy of one of the series."""
        return replace(self, panel=self.panel.single(column))

    def pad(self, columns: range, size: int, capacity: int, *, strict: bool = False) -> PaddedBatch:
        """Return some of the series in arrays of shape (size, capacity).

        A series that cannot be used gets length zero, or with ``strict`` raises ``InputError``.
        """
        padded = self.panel.pad(columns, size, capacity, self.requirements)
        if self.estimator.drops_zeros:
            self._refuse_sparse(padded, columns)
        if strict and padded.faults:
            raise InputError(next(iter(padded.faults.values())))
        return padded

    def first_series(self) -> Series:
        """Return the first series as the filter takes one alone, of shape (capacity,)."""
        padded = self.pad(range(1), 1, self.single_plan.capacity, strict=True)
        series: Series = jax.tree.map(lambda x: x[0], padded.series)
        return series

    def first_rows(self) -> Row:
        """Return the first series with no padding, of shape (nobs,)."""
        series = self.first_series()
        rows: Row = jax.tree.map(lambda x: x[: series.length], series.rows)
        return rows

    def solve(
        self, advance: Callable[[int], None] = lambda _: None, *, strict: bool = False
    ) -> tuple[Solution, SeriesFacts]:
        """Fit every series, and report the size of each finished chunk to ``advance``.

        With ``strict``, a series that cannot be used raises before its chunk is compiled or fitted.
        """
        plan, parts = self.plan, []

        def work(columns: range) -> tuple[Solution, SeriesFacts]:
            padded = self.pad(columns, plan.rows(len(columns)), plan.capacity, strict=strict)
            with plan.placed():
                solution = self.estimator.solve(plan, padded.series, len(columns))
            for i in padded.faults:
                solution.status[i], solution.iterations[i] = Status.BAD_INPUT, 0
                solution.params[i] = solution.loglik[i] = np.nan
            return solution, self._facts(padded, solution)

        for part in threads.run_chunks(work, plan.chunks(len(self.panel.y.columns)), plan.workers):
            parts.append(part)
            advance(len(part[0].status))
        if len(parts) == 1:
            return parts[0]
        whole: tuple[Solution, SeriesFacts] = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        return whole

    def _refuse_sparse(self, padded: PaddedBatch, columns: range) -> None:
        """Add the faults of series that have too few observations once their zeros are gone."""
        counts, free = _count_nonzero(padded, len(columns)), self.requirements.free
        for i in np.flatnonzero(counts < checks.fewest(0, free)).tolist():
            try:
                subject = self.panel.y.subject(columns[i])
                checks.enough(subject, counts[i], 0, free, "observations other than zero")
            except InputError as error:
                padded.faults.setdefault(i, str(error))
                padded.y[i], padded.length[i] = 0.0, 0

    def _facts(self, padded: PaddedBatch, solution: Solution) -> SeriesFacts:
        """Note what a result needs to know of a chunk's series, while they are at hand."""
        count, skip = len(solution.status), self.problem.model.skip
        length = padded.length[:count].astype(np.int64)
        if self.estimator.drops_zeros:
            nobs = _count_nonzero(padded, count)
        elif padded.weight is not None:
            nobs = np.count_nonzero(padded.weight[:count, skip:], axis=1)
        else:
            nobs = np.maximum(length - skip, 0)
        if (periods := self.panel.periods) and (numbers := padded.series.rows.period) is not None:
            for i in np.flatnonzero(length).tolist():
                lags = slice(skip, skip + periods.lead(np.asarray(numbers[i, skip : length[i]])))
                weights = None if padded.weight is None else padded.weight[i, lags]
                nobs[i] -= lags.stop - skip if weights is None else np.count_nonzero(weights)
        zeros, like_prices = np.zeros(count), np.zeros(count, bool)
        fault = np.full(count, "", object)
        like_prices[looks_like_prices(padded)] = True
        for i, text in padded.faults.items():
            fault[i] = text
        for i in np.flatnonzero(solution.status == Status.COLLAPSED.value).tolist():
            zeros[i] = np.mean(padded.y[i, : length[i]] == 0)
        checksum = np.zeros((count, 2)) if self.panel.is_private else _checksums(padded, count)
        return SeriesFacts(nobs, zeros, checksum, like_prices, fault)


def read_batch(model: Model, panel: Panel, options: FitOptions) -> Batch:
    """Check a model and the options of its fit against a panel."""
    panel = panel_for(model, panel)
    with precision():
        estimator = read_estimator(model, regressors_of(panel), panel.dt is not None, options)
    return Batch(estimator, panel)


def read_single(model: Model, panel: Panel, options: FitOptions) -> Batch:
    """Do as ``read_batch`` for a panel of one series, and check that series at once.

    This is for work that takes long before it would come upon bad data, such as sampling.
    """
    batch = read_batch(model, panel.single(0), options)
    padded = batch.pad(range(1), 1, len(panel.y.index), strict=True)
    warn_of_prices([panel.y.subject(i) for i in looks_like_prices(padded)])
    return batch


def has_changed(padded: PaddedBatch, earlier: Floats) -> bool:
    """Whether any of a batch's first series no longer has its ``SeriesFacts.checksum``."""
    if not earlier.any():
        return False
    allowed = 1e-6 * np.abs(earlier)
    # The second sum is nothing but rounding error for a detrended series. By the Cauchy-Schwarz
    # inequality, its terms together are smaller than the root of Σ y² times the length cubed.
    allowed[:, 1] += 1e-13 * np.sqrt(earlier[:, 0]) * padded.length[: len(earlier)] ** 1.5
    return not (np.abs(_checksums(padded, len(earlier)) - earlier) <= allowed).all()


def _checksums(padded: PaddedBatch, count: int) -> Floats:
    """Return two sums for each series, which between them see a change of values, sign or order."""
    y = padded.y[:count]
    ramp = np.einsum("it,t->i", y, np.arange(y.shape[1], dtype=float))
    return np.stack([np.einsum("it,it->i", y, y), ramp], axis=1)


def _count_nonzero(padded: PaddedBatch, count: int) -> Ints:
    """Count, for each of the first series, the rows that are not zero and have some weight."""
    present = padded.y[:count] != 0
    if padded.weight is not None:
        present &= padded.weight[:count] != 0
    return np.asarray(np.count_nonzero(present, axis=1))
