"""Run the filter of every series of a panel's fits, a chunk at a time."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxvol.array_types import DataLike, Floats, Positions
from jaxvol.data import continuation
from jaxvol.data.panel import Panel
from jaxvol.data.series import Row
from jaxvol.errors import InputError
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.filter import forecast_origin, forecast_origins
from jaxvol.filter.forecast_origins import Origins
from jaxvol.models.base import State
from jaxvol.runtime.padding import rounded_length

# A chunk holds about so many padded rows.
_CHUNK_ROWS = 2**20


class _Filtered(NamedTuple):
    """The filter's results for some series.

    Attributes
    ----------
    columns, rows
        Their columns in the panel, and for each the panel's rows that have an output.
    state
        The last states, with the series first.
    resid, variance
        The outputs, of shape (series, time), followed by padding.
    """

    columns: Positions
    rows: list[Positions]
    state: State
    resid: Floats
    variance: Floats


def estimated_columns(state: FittedState) -> Positions:
    """Return the columns of the series that have estimates, certified or not."""
    return np.flatnonzero(~state.solution.lacks_estimate)


def residuals_and_volatilities(state: FittedState) -> tuple[Floats, Floats]:
    """Return both in the shape of the panel, with NaN wherever a series has none."""
    resid, volatility = np.full((2, *state.batch.panel.y.values.shape), np.nan)
    for chunk in _chunks(state):
        sigma = _root(chunk.variance)
        for i, (column, rows) in enumerate(zip(chunk.columns, chunk.rows, strict=True)):
            resid[rows, column] = chunk.resid[i, : len(rows)]
            volatility[rows, column] = sigma[i, : len(rows)]
    return resid, volatility


def last_origins(
    state: FittedState, horizon: int, given: Mapping[str, DataLike | None], method: str
) -> tuple[Origins, Positions]:
    """Return the origin at the end of each of the ``estimated_columns``, and its last row.

    ``given`` holds the coming regressors and time gaps, and ``method`` is that of ``Fit.forecast``.
    """
    panel, columns = state.batch.panel, estimated_columns(state)
    if not len(columns):
        raise InputError("No series has estimates to forecast from. See status.")
    resamples = forecast_origin.resamples(
        state.model, state.estimator.rests_on_distribution, method
    )
    states, pools, ends = [], [], []
    for chunk in _chunks(state):
        states.append(chunk.state)
        ends += [rows[-1] for rows in chunk.rows]
        if resamples:
            pools.append(_pools(panel, chunk))
    rows = coming_rows(panel, columns, np.array(ends), horizon, given)
    last: State = jax.tree.map(lambda *parts: np.concatenate(parts), *states)
    pool = np.concatenate(pools) if resamples else None
    theta = state.solution.theta[columns]
    return Origins(state.problem.likelihood, theta, last, rows, pool), np.array(ends)


def coming_rows(
    panel: Panel,
    columns: Positions,
    ends: Positions,
    horizon: int,
    given: Mapping[str, DataLike | None],
) -> Row:
    """Return the rows that follow some series, of shape (series, horizon).

    ``ends`` has each one's last row, after which dated regressors in ``given`` are taken.
    """
    known: dict[tuple[int, int], Row] = {}
    found = []
    for column, end in zip(columns.tolist(), ends.tolist(), strict=True):
        # Series that end together share their rows, unless each has gaps or periods of its own.
        key = end, column if any(len(x.columns) > 1 for x in panel.beside.values()) else 0
        if key not in known:
            known[key] = continuation.coming_rows(panel.single(column), end, horizon, given)
        found.append(known[key])
    stacked: Row = jax.tree.map(lambda *own: np.stack(own), *found)
    return stacked


def _chunks(state: FittedState) -> Iterator[_Filtered]:
    """Filter the series that have estimates."""
    state.require_unchanged()
    batch, columns = state.batch, estimated_columns(state)
    capacity = rounded_length(len(batch.panel.y.index), 1024)
    size = max(_CHUNK_ROWS // capacity, 1)
    for first in range(0, len(columns), size):
        chosen = columns[first : first + size]
        series = batch.panel.pad(chosen.tolist(), len(chosen), capacity, batch.requirements).series
        theta = state.solution.theta[chosen]
        last, output = forecast_origins.filter_many(state.problem.likelihood, series, theta)
        rows = [batch.panel.positions(column)[state.model.skip :] for column in chosen.tolist()]
        yield _Filtered(chosen, rows, last, np.asarray(output.resid), np.asarray(output.variance))


def _pools(panel: Panel, chunk: _Filtered) -> Floats:
    """Return each series' standardised residuals that have any weight, padded with NaN."""
    z, pools = chunk.resid / _root(chunk.variance), np.full(chunk.resid.shape, np.nan)
    for i, (column, rows) in enumerate(zip(chunk.columns, chunk.rows, strict=True)):
        own = z[i, : len(rows)]
        if weights := panel.weights:
            own = own[weights.values[rows, min(column, len(weights.columns) - 1)] > 0]
        own = own[~np.isnan(own)] if panel.periods else own
        pools[i, : len(own)] = own
    return forecast_origin.standardised(pools)


def _root(variance: Floats) -> Floats:
    return np.sqrt(np.where(variance > 0, variance, np.nan))
