"""Run the engine over a panel, chunk by chunk. One series is a panel of one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxvol.analysis.covariance import covariance
from jaxvol.data.errors import InputError
from jaxvol.data.panel import Floats, Needs, Packed, Panel, looks_like_prices
from jaxvol.engine import inspection, queue, schedule
from jaxvol.engine.problem import Problem, Settings
from jaxvol.engine.status import LAST_CERTIFIED, MESSAGES, Status
from jaxvol.models.base import Row, Series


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
            words[i] += f", which are {self.zeros[i]:.0%} of the series"
        return words


@dataclass(frozen=True)
class Batch:
    """A problem, with the panel on which to solve it."""

    problem: Problem
    settings: Settings
    panel: Panel
    covariance: str

    @property
    def fixed(self) -> NDArray[np.bool_]:
        """Which parameters the user has fixed."""
        return np.asarray(self.settings.lower == self.settings.upper)

    def plan(self) -> schedule.Schedule:
        """The schedule for this panel on the default backend."""
        nobs, count = self.panel.y.values.shape
        return schedule.plan(count, nobs, self.panel.arrays)

    def pack(self, columns: range, size: int, capacity: int) -> tuple[Series, Packed]:
        """Some of the series, as the engine takes them."""
        names = self.problem.names
        intercepts = {"mean_x": "mu", "variance_x": "omega"}
        free = {name for name, fixed in zip(names, self.fixed, strict=True) if not fixed}
        spanned = {argument: name in free for argument, name in intercepts.items()}
        needs = Needs(self.problem.model.skip, len(free), spanned)
        packed = self.panel.pack(columns, size, capacity, needs)
        return Series._make([Row._make(packed[:5]), packed.length]), packed

    def pack_only(self) -> Packed:
        """The one series of a panel of one, unpadded. Raises if it cannot be used."""
        packed = self.pack(range(1), 1, len(self.panel.y.index))[1]
        if packed.faults:
            raise InputError(packed.faults[0])
        return packed

    def solve(self, advance: Callable[[int], None] = lambda _: None) -> Outcome:
        """Fit every series, reporting each finished chunk's size to ``advance``."""
        plan = self.plan()
        engine = inspection.evaluate if self.fixed.all() else queue.solve
        solve = schedule.compiled(engine, 3, plan.cpu)

        def work(columns: range) -> Outcome:
            count = len(columns)
            series, packed = self.pack(columns, plan.size, plan.capacity)
            solution = solve(
                self.problem, plan.width, plan.cpu, self.settings, series, np.int32(count)
            )
            return self._outcome([np.array(np.asarray(x)[:count]) for x in solution], packed)

        parts = []
        chunks = plan.chunks(len(self.panel.y.columns))
        for part in schedule.run_chunks(work, chunks, plan.workers):
            parts.append(part)
            advance(len(part.status))
        return Outcome(*map(np.concatenate, zip(*parts, strict=True)))

    def covariances(self, outcome: Outcome) -> Floats:
        """The covariance matrix of each series' estimates."""
        plan = self.plan()
        plan = replace(plan, size=plan.width)
        derivatives = schedule.compiled(inspection.derivatives, 2, plan.cpu)

        def work(columns: range) -> Floats:
            count, part = len(columns), outcome.rows(slice(columns.start, columns.stop))
            series, packed = self.pack(columns, plan.size, plan.capacity)
            require_unchanged(packed, part)
            theta = np.resize(part.params, (plan.size, len(self.fixed)))
            found = derivatives(self.problem, plan.cpu, series, theta)
            hessian, information, normals = (np.asarray(x)[:count] for x in found)
            held = (part.bounds != 0) | self.fixed | self.unidentified(part.params)
            normals = np.where(part.binding[:, :, None], normals, 0.0)
            return covariance(self.covariance, hessian, information, normals, held)

        chunks = plan.chunks(len(outcome.status))
        return np.concatenate(list(schedule.run_chunks(work, chunks, plan.workers)))

    def unidentified(self, params: Floats) -> NDArray[np.bool_]:
        """For each row of estimates, the free parameters of which the data say nothing."""
        names, model = self.problem.names, self.problem.model
        silent = (model.unidentified(dict(zip(names, row, strict=True))) for row in params.tolist())
        return np.logical_and([[name in some for name in names] for some in silent], ~self.fixed)

    def _outcome(self, solution: list[Any], packed: Packed) -> Outcome:
        count, skip = len(solution[0]), self.problem.model.skip
        length = packed.length[:count].astype(np.int64)
        nobs = np.maximum(length - skip, 0)
        if packed.weight is not None:
            nobs = np.count_nonzero(packed.weight[:count, skip:], axis=1)
        like_prices = np.isin(np.arange(count), looks_like_prices(packed))
        facts = [nobs, np.zeros(count), _checksums(packed, count), like_prices]
        outcome = Outcome._make([*solution, *facts, np.full(count, "", object)])
        for i, fault in packed.faults.items():
            outcome.status[i], outcome.fault[i], outcome.iterations[i] = Status.BAD_INPUT, fault, 0
        for i in np.flatnonzero(outcome.status == Status.COLLAPSED).tolist():
            outcome.zeros[i] = np.mean(packed.y[i, : length[i]] == 0)
        void = np.isin(outcome.status, (Status.BAD_INPUT, Status.NOT_FINITE))
        outcome.params[void] = np.nan
        outcome.bounds[void], outcome.binding[void] = 0, False
        void |= outcome.status == Status.INFEASIBLE
        outcome.loglik[void] = outcome.optimality[void] = np.nan
        return outcome


def require_unchanged(packed: Packed, outcome: Outcome) -> None:
    """Refuse data that are not those which were fitted."""
    now = _checksums(packed, len(outcome.checksum))
    if not np.allclose(now, outcome.checksum, rtol=1e-6, atol=0):
        raise InputError(
            "The panel has been changed in place since it was fitted. Fit it again, or pass a copy."
        )


def _checksums(packed: Packed, count: int) -> Floats:
    """Two sums for each series, which between them see a change of values, sign or order."""
    y = packed.y[:count]
    ramp = np.einsum("it,t->i", y, np.arange(y.shape[1], dtype=float))
    return np.stack([np.einsum("it,it->i", y, y), ramp], axis=1)
