"""Run a multivariate model at known parameters along its windows, a block of them at a time.

A window's start-up comes from its own rows, and its target S from its parameters. So no forecast
depends on a row after its origin.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxvol.array_types import Bools, Floats, Positions, as_operand
from jaxvol.data.series import Row, Series
from jaxvol.filter import evaluation, forecast_origins
from jaxvol.filter.forecast_origin import Origin, standardised
from jaxvol.models.base import State
from jaxvol.models.bekk import BEKK
from jaxvol.models.log.multi_loggarch import MultiLogARCH
from jaxvol.multivariate import dependence
from jaxvol.multivariate.bekk.bekk_paths import BEKKForecaster
from jaxvol.multivariate.bekk.covariances import along
from jaxvol.multivariate.dcc_targets import unit_diagonal
from jaxvol.multivariate.joint_forecast import PathErrors, error_distributions
from jaxvol.multivariate.joint_paths import (
    LogModelForecaster,
    MarginForecaster,
    PathSimulator,
    UnivariateForecaster,
    under_joint_errors,
)
from jaxvol.multivariate.log.log_history import filter_logs
from jaxvol.results.forecast_moments import outlook
from jaxvol.runtime import devices
from jaxvol.runtime.padding import close_length
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort
from jaxvol.stats import risk
from jaxvol.studies.joint_rolling.table_windows import TableWindows
from jaxvol.studies.joint_rolling.window_correlations import WindowCorrelations

# So many windows go through the filter side by side.
BLOCK = 16
# From so many steps of paths on, in all origins together, compiling their recursion pays.
_STEPS_TO_COMPILE = 2**22


class _Margins(Protocol):
    """The first step's equations along a block of windows and the rows that follow each.

    Attributes
    ----------
    mean, variance
        Each row's prediction, of shape (windows, capacity, n), with NaN for one that is only a lag.
    """

    mean: Floats
    variance: Floats

    def forecaster(self, place: int, later: int, coming: Row) -> MarginForecaster:
        """Return the equations of one window, ``later`` rows after its end."""


class _Block(NamedTuple):
    """Some windows, their parameters by full name, and their data without and with later rows."""

    numbers: Positions
    params: list[dict[str, float]]
    sample: Series
    seen: Series


class _UnivariateMargins:
    """The ``_Margins`` of univariate models."""

    def __init__(self, windows: TableWindows, block: _Block) -> None:
        self._windows, self._block = windows, block
        self._theta = [
            np.array([[own[windows.layout.name(i, k)] for k in p.names] for own in block.params])
            for i, p in enumerate(windows.problems)
        ]
        self.mean, self.variance = found = np.full((2, *block.seen.rows.y.shape), np.nan)
        for i, problem in enumerate(windows.problems):
            data = _column(block.sample, i), _column(block.seen, i)
            arguments = problem, devices.on_cpu(), data, self._theta[i]
            found[:, :, problem.model.skip :, i] = call(
                evaluation.predictions_in_lanes, *arguments, static=2, effort=Effort.SOME
            )

    def forecaster(self, place: int, later: int, coming: Row) -> MarginForecaster:
        """Return the equations of one window, ``later`` rows after its end."""
        origins = [
            Origin(
                problem, theta[place], jax.tree.map(lambda x: x[place, later], states), coming, None
            )
            for problem, theta, states in zip(
                self._windows.problems, self._theta, self._states, strict=True
            )
        ]
        joint = self._windows.layout, self._block.params[place]
        origins = [under_joint_errors(*joint, origin) for origin in origins]

        def means_of(i: int) -> Floats:
            windows, origin, method = self._windows, origins[i], "auto"
            if windows.resamples:
                rows = place, slice(origin.problem.model.skip, self._block.sample.length[place]), i
                resid = np.asarray(self._block.sample.rows.y)[rows] - self.mean[rows]
                pool = standardised(resid / np.sqrt(self.variance[rows]))
                origin, method = replace(origin, pool=pool), "historical"
            alone = outlook(origin, method, windows.reps, windows.seed)
            return alone.moments.table["mean"].to_numpy(float)

        return UnivariateForecaster(origins, means_of)

    @cached_property
    def _states(self) -> list[State]:
        """Each margin's state at every origin, in arrays that begin with (windows, every + 1)."""
        windows, found = self._windows, []
        later = windows.following(windows.ends[self._block.numbers], windows.every + 1)
        for i, (problem, theta) in enumerate(zip(windows.problems, self._theta, strict=True)):
            sample, rows = _column(self._block.sample, i), later._replace(y=later.y[..., i])
            last = forecast_origins.last_states(problem, sample, sample, theta)
            found.append(forecast_origins.states_along(problem, theta, last, rows))
        return found


class _LogMargins:
    """The ``_Margins`` of a multivariate log model."""

    def __init__(self, windows: TableWindows, block: _Block) -> None:
        self._layout, self._block, self._histories = windows.layout, block, []
        self.mean, self.variance = np.full((2, *block.seen.rows.y.shape), np.nan)
        # The repeats that fill a block up need no work.
        for place in range(len(set(block.numbers.tolist()))):
            length, fitted = int(block.seen.length[place]), int(block.sample.length[place])
            rows = jax.tree.map(lambda x: x[place, :length], block.seen.rows)  # noqa: B023
            history = filter_logs(self._layout, block.params[place], rows, fitted)
            self.mean[place, :length] = history.mean
            self.variance[place, :length] = np.exp(history.levels)
            self._histories.append(history)

    def forecaster(self, place: int, later: int, coming: Row) -> MarginForecaster:
        """Return the equations of one window, ``later`` rows after its end."""
        history = self._histories[place].before(int(self._block.sample.length[place]) + later)
        return LogModelForecaster(self._layout, self._block.params[place], history, coming)


class _BEKKWindows:
    """The ``_Margins`` of a BEKK, which also answer as ``WindowCorrelations`` do."""

    def __init__(self, windows: TableWindows, block: _Block) -> None:
        y, ends = np.asarray(block.seen.rows.y), np.asarray(block.sample.length)
        self._equations = list(map(windows.layout.bekk.equation, block.params))
        self.mean = np.array([equation.mean for equation in self._equations])[:, None] + 0 * y
        self._paths = np.array(list(map(along, self._equations, y - self.mean, ends)))[:, :-1]
        self.variance = self._paths.diagonal(0, 2, 3)
        self.q = self._paths[
            np.arange(len(y))[:, None], ends[:, None] + np.arange(windows.every + 1)
        ]

    def forecaster(self, place: int, later: int, coming: Row) -> BEKKForecaster:
        """Return the equation of one window, ``later`` rows after its end."""
        return BEKKForecaster(self._equations[place], self.q[place, later], len(coming.y))

    def matrices(self, place: int, z: Floats) -> Floats:
        """Return the correlations along one window's own z, of shape (rows, n), as (rows, n, n)."""
        return np.asarray(unit_diagonal(as_operand(self._paths[place, : len(z)])))


@dataclass(frozen=True, eq=False)
class FilteredWindow:
    """One window's model at each of the m origins that follow it within the data.

    Attributes
    ----------
    windows, number, params
        All the windows, which this is, and its parameters by full name.
    mean, variance
        The forecasts of the first step, each of shape (m, n).
    usable
        Where the filter has not broken down, of shape (m,).
    q
        Q, or a BEKK's H, at each origin and one more, of shape (m + 1, n, n).
    z
        The standardised residuals of the window itself, of shape (rows, n).
    margins, correlations, place
        The equations of the window's block, and its place there.
    """

    windows: TableWindows
    number: int
    params: dict[str, float]
    mean: Floats
    variance: Floats
    usable: Bools
    q: Floats
    z: Floats
    margins: _Margins
    correlations: WindowCorrelations | _BEKKWindows
    place: int

    def origin(self, later: int, coming: Row) -> tuple[MarginForecaster, PathSimulator]:
        """Return both steps' equations ``later`` rows after the window, for the coming rows."""
        windows = self.windows
        compiled = windows.origins * len(coming.y) * windows.reps >= _STEPS_TO_COMPILE
        coming = coming._replace(y=as_operand(np.zeros(len(coming.y))))
        if isinstance(self.correlations, _BEKKWindows):
            both = self.correlations.forecaster(self.place, later, coming)
            return both, both
        margins = self.margins.forecaster(self.place, later, coming)
        return margins, self.correlations.forecaster(self.place, later, compiled)

    def errors(self, steps: int, resamples: bool, *, warns: bool) -> PathErrors:
        """Return the errors of paths from this window. ``warns`` reports a copula that misses."""
        windows, layout = self.windows, self.windows.layout
        models = [problem.model for problem in windows.problems]
        distributions = error_distributions(layout, models, self.params)
        pool, labels = self._pool if resamples else None, layout.labels if warns else None
        return PathErrors(distributions, pool, steps, windows.reps, windows.seed, labels)

    def _pool(self) -> Floats:
        """Return the window's standardised residuals without their correlations."""
        return dependence.decorrelated(self.z, self.correlations.matrices(self.place, self.z))


def filtered(windows: TableWindows, numbers: Positions, values: Floats) -> Iterator[FilteredWindow]:
    """Filter distinct windows at ``values``, of shape (windows, k), and yield them in turn.

    A window with no estimates is passed over.
    """
    known = np.flatnonzero(np.isfinite(values).all(axis=1))
    for first in range(0, len(known), BLOCK):
        chosen = known[first : first + BLOCK]
        # A block is filled up with its last window, so that all have one shape.
        full = chosen.take(np.arange(BLOCK), mode="clip")
        with np.errstate(all="ignore"):
            found = _filter_block(windows, numbers[full], values[full], len(chosen))
        yield from found


def _filter_block(
    windows: TableWindows, numbers: Positions, values: Floats, count: int
) -> list[FilteredWindow]:
    """Filter one block, and return its first ``count`` windows."""
    layout, capacity = windows.layout, close_length(windows.longest + windows.every + 1)
    params = [dict(zip(layout.entries, row, strict=True)) for row in values.tolist()]
    sample, seen = (windows.cut(numbers, ahead, capacity) for ahead in (0, windows.every))
    kind: Callable[[TableWindows, _Block], _Margins]
    kind = _UnivariateMargins if windows.problems else _LogMargins
    kind = _BEKKWindows if isinstance(layout.model, BEKK) else kind
    margins: _Margins = kind(windows, _Block(numbers, params, sample, seen))
    resid = np.asarray(seen.rows.y) - margins.mean
    z = resid / np.sqrt(margins.variance)

    skip, lengths = _lag_rows(windows), np.asarray(sample.length)
    inside = (np.arange(capacity) >= skip) & (np.arange(capacity) < lengths[:, None])
    later = z[np.arange(BLOCK)[:, None], lengths[:, None] + np.arange(windows.every + 1)]
    correlations: WindowCorrelations | _BEKKWindows
    if isinstance(margins, _BEKKWindows):
        correlations = margins
    else:
        correlations = WindowCorrelations(layout, params, z, inside, later)
    q = correlations.q

    found = []
    for place, (end, last) in enumerate(zip(lengths[:count], seen.length, strict=False)):
        mean, variance = margins.mean[place, end:last], margins.variance[place, end:last]
        lowest = margins.variance[place, skip:end].min(axis=0)[:, None]
        broken = risk.has_collapsed(variance.T, resid[place, end:last].T, lowest).T
        usable = ((variance > 0) & np.isfinite(variance + mean) & ~broken).all(axis=1)
        usable &= np.isfinite(q[place, : len(mean)]).all(axis=(1, 2))
        filters = q[place], z[place, skip:end], margins, correlations, place
        number = int(numbers[place])
        found.append(
            FilteredWindow(windows, number, params[place], mean, variance, usable, *filters)
        )
    return found


def _lag_rows(windows: TableWindows) -> int:
    """Return how many leading rows of a window lack a standardised residual in some series."""
    model = windows.layout.margins
    if isinstance(model, list):
        return max(problem.model.skip for problem in windows.problems)
    if isinstance(model, BEKK):
        return 0
    if isinstance(model, MultiLogARCH):
        return model.univariate.skip
    return model.mean_equation.ar_order


def _column(tables: Series, i: int) -> Series:
    """Return one series of each table in a batch."""
    return tables._replace(rows=tables.rows._replace(y=tables.rows.y[..., i]))
