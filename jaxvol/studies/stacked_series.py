"""The usable series of a panel, laid end to end so that one number names any row of any of them."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxvol.array_types import Positions, as_operand
from jaxvol.data.data_warnings import looks_like_prices
from jaxvol.data.panel import BESIDE, Panel, coefficient_names
from jaxvol.data.series import Row
from jaxvol.estimators.batch import Batch

# The series are checked in chunks of about so many rows.
_CHUNK_ROWS = 2**20


@dataclass(frozen=True, eq=False)
class StackedSeries:
    """s series with N rows in all. A *place* is a position among those rows.

    Attributes
    ----------
    columns
        The series' columns in the panel, of shape (s,).
    offsets
        The place at which each series begins, and then N.
    positions
        Each row's position in the panel, of shape (N,).
    rows
        The observations, regressors and time gaps, each of shape (N,).
    faults
        Why each other column of the panel is left out.
    like_prices
        The columns that look like prices.
    """

    columns: Positions
    offsets: Positions
    positions: Positions
    rows: Row
    faults: dict[int, str]
    like_prices: list[int]

    def series_before(self, places: Positions) -> Positions:
        """Return the number of the series that has the row before each place."""
        return np.searchsorted(self.offsets, places) - 1

    def places(self, first: int, step: int) -> Positions:
        """Return the places of each series' rows from its own number ``first`` on, by ``step``."""
        spans = zip(self.offsets[:-1] + first, self.offsets[1:], strict=True)
        return np.concatenate([np.arange(start, stop, step) for start, stop in spans])

    def following(self, places: Positions, count: int) -> Row:
        """Return ``count`` rows from each of n places on, as (n, count). A series' last repeats."""
        last = self.offsets[self.series_before(places) + 1] - 1
        chosen = np.minimum(places[:, None] + np.arange(count), last[:, None])
        rows: Row = jax.tree.map(lambda column: column[chosen], self.rows)
        return rows


def stack(batch: Batch, window: int) -> StackedSeries:
    """Check each series of a batch, and stack those that have rows beyond a first ``window``."""
    panel = batch.panel
    nobs, count = panel.y.values.shape
    size, faults, like_prices = max(_CHUNK_ROWS // max(nobs, 1), 1), {}, []
    kept: dict[int, Positions] = {}
    for first in range(0, count, size):
        columns = range(first, min(first + size, count))
        padded = batch.pad(columns, len(columns), nobs)
        like_prices += [columns[i] for i in looks_like_prices(padded)]
        for i, column in enumerate(columns):
            if i in padded.faults:
                faults[column] = padded.faults[i]
            elif padded.length[i] > window:
                kept[column] = panel.positions(column)
            else:
                faults[column] = (
                    f"window is {window:,}, and leaves none of {padded.length[i]:,} observations "
                    f"to forecast in {panel.y.subject(column)}."
                )
    lengths = [len(rows) for rows in kept.values()]
    positions = np.concatenate([np.empty(0, np.intp), *kept.values()])
    usable = np.array(list(kept), np.intp)
    rows = _rows_at(panel, positions, np.repeat(usable, lengths))
    return StackedSeries(usable, np.cumsum([0, *lengths]), positions, rows, faults, like_prices)


def _rows_at(panel: Panel, rows: Positions, columns: Positions) -> Row:
    """Return the observations in n cells of a panel, with all that goes with them, each (n,)."""
    mean_x, variance_x = (
        dict(zip(coefficient_names(table), table.values.T[:, rows], strict=True)) if table else {}
        for table in (panel.mean_x, panel.variance_x)
    )
    # The series share one column of such a table, or each has its own.
    beside = {
        name: as_operand(table.values[rows, columns % len(table.columns)])
        for name, table in panel.beside.items()
    }
    y = as_operand(panel.y.values[rows, columns].astype(float))
    return Row(y, None, mean_x, variance_x, *map(beside.get, BESIDE))
