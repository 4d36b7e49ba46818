"""Run the engine over a panel, chunk by chunk. One series is a panel of one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.data.data_warnings import looks_like_prices, warn_of_prices
from jaxvol.data.panel import (
    PaddedBatch,
    Panel,
    Requirements,
    read_panel,
    regressors_of,
)
from jaxvol.data.series import Series
from jaxvol.data.tables import one_series
from jaxvol.errors import InputError
from jaxvol.estimators.estimation import Estimation, read_estimation
from jaxvol.estimators.log.mean_step import mean_size
from jaxvol.filter.problem import Problem
from jaxvol.filter.validation import require_model
from jaxvol.models.base import Model
from jaxvol.models.log.log_model import LogModel
from jaxvol.runtime import schedule, threads
from jaxvol.runtime.devices import precision
from jaxvol.runtime.schedule import Route
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import LAST_CERTIFIED, MESSAGES, Status


class Outcome(NamedTuple):
    """The engine's ``Solution`` on the host, with facts about the data, for each series.

    Attributes:
        nobs: Observations in the likelihood.
        zeros: The share of exact zeros in a series that collapsed.
        checksum: Reveals data that change between the fit and a later look at it.
        fault: Why the series was refused, or an empty string.
    """

    params: Floats
    loglik: Floats
    status: NDArray[np.int32]
    bounds: NDArray[np.int64]
    binding: NDArray[np.bool_]
    optimality: Floats
    iterations: NDArray[np.int64]
    nobs: NDArray[np.int64]
    zeros: Floats
    checksum: Floats
    like_prices: NDArray[np.bool_]
    fault: NDArray[np.object_]

    @property
    def converged(self) -> NDArray[np.bool_]:
        """Which series are certified."""
        return self.status <= LAST_CERTIFIED

    def rows(self, index: Any) -> "Outcome":
        """The outcome of some of the series."""
        return Outcome(*(field[index] for field in self))

    def messages(self) -> list[str]:
        """Each series' status in words."""
        words = [MESSAGES[code] for code in self.status.tolist()]
        for i in np.flatnonzero(self.status == Status.BAD_INPUT):
            words[i] += f": {self.fault[i]}"
        for i in np.flatnonzero(self.status == Status.COLLAPSED):
            exact = ", or onto residuals that the mean equation makes zero"
            share = self.zeros[i]
            words[i] += f", which are {share:.0%} of the series" if share > 0.005 else exact
        return words


@dataclass(frozen=True)
class Batch:
    """An estimation, with the panel on which to run it."""

    estimation: Estimation
    panel: Panel

    @property
    def problem(self) -> Problem:
        """The estimation's problem."""
        return self.estimation.problem

    @cached_property
    def plan(self) -> schedule.Schedule:
        """The schedule for fitting this panel. Its route is chosen once."""
        values, weighted = self.panel.y.values, self.panel.weights is not None
        nobs, count = values.shape
        route = self.estimation.route(count, nobs, weighted, values[:, 0])
        return self.estimation.plan(count, nobs, self.panel.arrays, route)

    @property
    def single_plan(self) -> schedule.Schedule:
        """The schedule for a look at one fitted series, which needs no solver."""
        if "plan" in vars(self) and self.plan.size == 1:
            return self.plan
        # A series that came out of a panel is one of many to be looked at.
        return replace(schedule.plan(1, len(self.panel.y.index), route=Route.SMALL), brief=False)

    @cached_property
    def needs(self) -> Requirements:
        """What the estimation asks of each series."""
        names = self.problem.names
        intercepts = {"mean_x": "mu", "variance_x": "omega"}
        free = {name for name, fixed in zip(names, self.estimation.fixed, strict=True) if not fixed}
        spanned = {argument: name in free for argument, name in intercepts.items()}
        return Requirements(self.estimation.skip, len(free), spanned, self.problem.model.equal_gaps)

    def only(self, column: int) -> "Batch":
        """The same estimation on one of the series."""
        return replace(self, panel=self.panel.single(column))

    def pack(self, columns: range, size: int, capacity: int) -> tuple[Series, PaddedBatch]:
        """Some of the series, as the engine takes them."""
        packed = self.panel.pad(columns, size, capacity, self.needs)
        if self._drops_zeros:
            self._refuse_sparse(packed, columns, self.needs)
        return packed.series, packed

    def pack_only(self, capacity: int | None = None) -> PaddedBatch:
        """The one series of a panel of one, by default unpadded. Raises if it cannot be used."""
        packed = self.pack(range(1), 1, capacity or len(self.panel.y.index))[1]
        if packed.faults:
            raise InputError(packed.faults[0])
        return packed

    def only_series(self) -> Series:
        """That series as the engine takes it alone: padded, and with no axis for the batch."""
        packed = self.pack_only(self.single_plan.capacity)
        series: Series = jax.tree.map(lambda x: x[0], packed.series)
        return series

    def solve_only(self) -> Outcome:
        """Fit the one series of a panel of one. Bad data raise before anything is compiled."""
        plan = self.plan
        with precision():
            series, packed = self.pack(range(1), plan.rows(1), plan.capacity)
            if packed.faults:
                raise InputError(packed.faults[0])
            return self._outcome(self.estimation.solve(plan, series, 1), packed)

    def solve(self, advance: Callable[[int], None] = lambda _: None) -> Outcome:
        """Fit every series, reporting each finished chunk's size to ``advance``."""
        plan, parts = self.plan, []

        def work(columns: range) -> Outcome:
            series, packed = self.pack(columns, plan.rows(len(columns)), plan.capacity)
            return self._outcome(self.estimation.solve(plan, series, len(columns)), packed)

        chunks = plan.chunks(len(self.panel.y.columns))
        for part in threads.run_chunks(work, chunks, plan.workers):
            parts.append(part)
            advance(len(part.status))
        return Outcome(*map(np.concatenate, zip(*parts, strict=True)))

    def covariances(self, outcome: Outcome) -> Floats:
        """The covariance matrix of each series' estimates."""
        return self._revisit(self.estimation.covariances, outcome)

    def covariance_of_only(self, outcome: Outcome) -> Floats:
        """The same for a panel from ``Panel.only``, whose data cannot have changed."""
        plan = self.single_plan
        with precision():
            series = self.pack_only(plan.capacity).series
            return np.asarray(self.estimation.covariances(plan, series, outcome)[0])

    def log_statistics(self, outcome: Outcome) -> Floats:
        """For each series of a log model: E ln z², its standard error, and the zeros."""
        if not isinstance(self.problem.model, LogModel):
            raise AttributeError(f"Only log models have this, and not {self.problem.model!r}.")
        return self._revisit(self.estimation.log_statistics, outcome)

    def require_unchanged(self, outcome: Outcome) -> None:
        """Refuse a panel that has been changed in place since it was fitted."""
        self._revisit(lambda *_: np.empty(0), outcome)

    def _revisit(self, read: Callable[..., Floats], outcome: Outcome) -> Floats:
        """``read(plan, series, outcome)`` on the data again, a block at a time."""
        plan = self.single_plan if len(outcome.status) == 1 else self.plan
        if plan.route is Route.LARGE:
            plan = replace(plan, size=plan.width)

        def work(columns: range) -> Floats:
            part = outcome.rows(slice(columns.start, columns.stop))
            series, packed = self.pack(columns, plan.rows(len(columns)), plan.capacity)
            require_unchanged(packed, part)
            return read(plan, series, part)

        chunks = plan.chunks(len(outcome.status))
        return np.concatenate(list(threads.run_chunks(work, chunks, plan.workers)))

    @property
    def _drops_zeros(self) -> bool:
        """Whether a zero in y is a zero shock, which the model takes as missing."""
        model = self.problem.model
        return (
            isinstance(model, LogModel) and model.zeros_are_missing and not mean_size(self.problem)
        )

    def _refuse_sparse(self, packed: PaddedBatch, columns: range, needs: Requirements) -> None:
        """Add the faults of series that have too few observations once their zeros are gone."""
        counts = _observed(packed, len(columns))
        for i in np.flatnonzero(counts < checks.fewest(0, needs.free)).tolist():
            try:
                subject = self.panel.y.subject(columns[i])
                checks.enough(subject, counts[i], 0, needs.free, "observations other than zero")
            except InputError as error:
                packed.faults.setdefault(i, str(error))
                packed.y[i], packed.length[i] = 0.0, 0

    def _outcome(self, solution: Solution, packed: PaddedBatch) -> Outcome:
        count, skip = len(solution.status), self.problem.model.skip
        length = packed.length[:count].astype(np.int64)
        nobs = np.maximum(length - skip, 0)
        if packed.weight is not None:
            nobs = np.count_nonzero(packed.weight[:count, skip:], axis=1)
        if self._drops_zeros:
            nobs = _observed(packed, count)
        like_prices = np.zeros(count, bool)
        like_prices[looks_like_prices(packed)] = True
        facts = [nobs, np.zeros(count), _checksums(packed, count), like_prices]
        outcome = Outcome._make([*solution, *facts, np.full(count, "", object)])
        for i, fault in packed.faults.items():
            outcome.status[i], outcome.fault[i], outcome.iterations[i] = Status.BAD_INPUT, fault, 0
            outcome.params[i] = outcome.loglik[i] = np.nan
        for i in np.flatnonzero(outcome.status == Status.COLLAPSED).tolist():
            outcome.zeros[i] = np.mean(packed.y[i, : length[i]] == 0)
        return outcome


def read_batch(model: Model, panel: Panel, **choices: Any) -> Batch:
    """A model on a panel, with the options of ``read_estimation``."""
    with precision():
        estimation = read_estimation(model, regressors_of(panel), panel.dt is not None, **choices)
    return Batch(estimation, panel)


def read_single(model: Model, y: Any, data: Mapping[str, Any], choices: Mapping[str, Any]) -> Batch:
    """A model on one series, checked before any compilation. ``data`` is for ``read_panel``."""
    require_model(model)
    table = one_series("y", y, "Choose a column.")
    batch = read_batch(model, read_panel(table, **data).single(0), **choices)
    warn_of_prices([table.subject(i) for i in looks_like_prices(batch.pack_only())])
    return batch


def require_unchanged(packed: PaddedBatch, outcome: Outcome) -> None:
    """Refuse data that are not those which were fitted."""
    now = _checksums(packed, len(outcome.checksum))
    if not np.allclose(now, outcome.checksum, rtol=1e-6, atol=0):
        raise InputError(
            "The panel has been changed in place since it was fitted. Fit it again, or pass a copy."
        )


def _observed(packed: PaddedBatch, count: int) -> NDArray[np.int64]:
    """For each series, the rows that are not zero and have some weight."""
    present = packed.y[:count] != 0
    if packed.weight is not None:
        present &= packed.weight[:count] != 0
    return np.asarray(np.count_nonzero(present, axis=1))


def _checksums(packed: PaddedBatch, count: int) -> Floats:
    """Two sums for each series, which between them see a change of values, sign or order."""
    y = packed.y[:count]
    ramp = np.einsum("it,t->i", y, np.arange(y.shape[1], dtype=float))
    return np.stack([np.einsum("it,it->i", y, y), ramp], axis=1)
