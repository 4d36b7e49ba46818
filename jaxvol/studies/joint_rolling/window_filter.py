"""Run a multivariate model at known parameters along its windows, a block of them at a time.

A window's start-up comes from its own rows, and its target S from its parameters. So no forecast
depends on a row after its origin.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Bools, Floats, Positions, as_operand
from jaxvol.data.series import Row, Series
from jaxvol.filter import evaluation, forecast_origins
from jaxvol.filter.forecast_origin import Origin, standardised
from jaxvol.models.base import State
from jaxvol.models.log.multi_loggarch import MultiLogARCH
from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate import dcc_recursion, dependence
from jaxvol.multivariate.first_step import padded
from jaxvol.multivariate.joint_forecast import PathErrors, error_distributions
from jaxvol.multivariate.joint_paths import (
    CorrelationForecaster,
    LogModelForecaster,
    MarginForecaster,
    UnivariateForecaster,
)
from jaxvol.multivariate.log.log_history import filter_logs
from jaxvol.results.forecast_moments import outlook
from jaxvol.runtime import devices, loops
from jaxvol.runtime.padding import close_length
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort
from jaxvol.stats import risk
from jaxvol.studies.joint_rolling.table_windows import TableWindows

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
    theta, target, q
        a and b; S; and Q at each origin and one more, of shape (m + 1, n, n).
    z
        The standardised residuals of the window itself, of shape (rows, n).
    margins, place
        The equations of the window's block, and its place there.
    """

    windows: TableWindows
    number: int
    params: dict[str, float]
    mean: Floats
    variance: Floats
    usable: Bools
    theta: Floats
    target: Floats
    q: Floats
    z: Floats
    margins: _Margins
    place: int

    def origin(self, later: int, coming: Row) -> tuple[MarginForecaster, CorrelationForecaster]:
        """Return both steps' equations ``later`` rows after the window, for the coming rows."""
        windows = self.windows
        compiled = windows.origins * len(coming.y) * windows.reps >= _STEPS_TO_COMPILE
        dynamics, q = Dynamics.of(windows.layout.model), self.q[later]
        coming = coming._replace(y=as_operand(np.zeros(len(coming.y))))
        return (
            self.margins.forecaster(self.place, later, coming),
            CorrelationForecaster(dynamics, self.theta, self.target, q, compiled),
        )

    def errors(self, steps: int, resamples: bool, *, warns: bool) -> PathErrors:
        """Return the errors of paths from this window. ``warns`` reports a copula that misses."""
        windows, layout = self.windows, self.windows.layout
        models = [problem.model for problem in windows.problems]
        distributions = error_distributions(layout, models, self.params)
        pool, labels = self._pool if resamples else None, layout.labels if warns else None
        return PathErrors(distributions, pool, steps, windows.reps, windows.seed, labels)

    def _pool(self) -> Floats:
        """Return the window's standardised residuals without their correlations."""
        arguments = Dynamics.of(self.windows.layout.model), self.theta, self.target, padded(self.z)
        matrices = call(_correlations, *arguments, static=1, effort=Effort.SOME)
        return dependence.decorrelated(self.z, matrices[: len(self.z)])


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
    kind = _UnivariateMargins if windows.problems else _LogMargins
    margins: _Margins = kind(windows, _Block(numbers, params, sample, seen))
    resid = np.asarray(seen.rows.y) - margins.mean
    z = resid / np.sqrt(margins.variance)

    theta = np.array([[own.get("a", 0.0), own.get("b", 0.0)] for own in params])
    target = np.array([layout.matrix("rho", own) for own in params])
    skip, lengths = _lag_rows(windows), np.asarray(sample.length)
    inside = (np.arange(capacity) >= skip) & (np.arange(capacity) < lengths[:, None])
    later = z[np.arange(BLOCK)[:, None], lengths[:, None] + np.arange(windows.every + 1)]
    arguments = Dynamics.of(layout.model), theta, target, z, inside, later
    q = call(_q_at_origins, *arguments, static=1, effort=Effort.SOME)

    found = []
    for place, (end, last) in enumerate(zip(lengths[:count], seen.length, strict=False)):
        mean, variance = margins.mean[place, end:last], margins.variance[place, end:last]
        lowest = margins.variance[place, skip:end].min(axis=0)[:, None]
        broken = risk.has_collapsed(variance.T, resid[place, end:last].T, lowest).T
        usable = ((variance > 0) & np.isfinite(variance + mean) & ~broken).all(axis=1)
        usable &= np.isfinite(q[place, : len(mean)]).all(axis=(1, 2))
        filters = theta[place], target[place], q[place], z[place, skip:end], margins, place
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
    if isinstance(model, MultiLogARCH):
        return model.univariate.skip
    return model.mean_equation.ar_order


def _column(tables: Series, i: int) -> Series:
    """Return one series of each table in a batch."""
    return tables._replace(rows=tables.rows._replace(y=tables.rows.y[..., i]))


def _next_q(dynamics: Dynamics, theta: Array, target: Array, q: Array, z: Array) -> Array:
    """Return the Q that follows ``q`` after standardised residuals z, of shape (n,)."""
    x = dcc_recursion.shock(dynamics, q.diagonal(), z)
    return dcc_recursion.advance(dynamics, theta, target, q, x)


def _q_at_origins(
    dynamics: Dynamics, theta: Array, target: Array, z: Array, inside: Array, later: Array
) -> Array:
    """Return Q before each of the ``later`` residuals, of shape (windows, origins, n, n).

    It starts at S, and first runs through the rows of z, of shape (windows, rows, n), that are
    ``inside`` the window.
    """

    def one(theta: Array, target: Array, z: Array, inside: Array, later: Array) -> Array:
        def through_window(q: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            return jnp.where(row[1], _next_q(dynamics, theta, target, q, row[0]), q), None

        last = loops.scan(through_window, target, (z, inside))[0]
        return loops.scan(
            lambda q, row: (_next_q(dynamics, theta, target, q, row), q), last, later
        )[1]

    return jax.vmap(one)(theta, target, z, inside, later)


def _correlations(dynamics: Dynamics, theta: Array, target: Array, z: Array) -> Array:
    """Return the conditional correlations of z, of shape (rows, n), as (rows, n, n)."""
    every_q = loops.scan(lambda q, row: (_next_q(dynamics, theta, target, q, row), q), target, z)[1]
    return dcc_recursion.unit_diagonal(every_q)
