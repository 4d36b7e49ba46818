"""The windows along a table, and all else besides the estimates that decides their forecasts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import jax
import numpy as np
import pandas as pd

from jaxvol.array_types import Floats, Ints, Positions, as_operand
from jaxvol.data.panel import Panel, regressors_of
from jaxvol.data.series import Row, Series
from jaxvol.filter.problem import Problem
from jaxvol.io.saved_keys import Record
from jaxvol.multivariate.carrying_on import common_rows, table_rows
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.results import fit_records, model_records
from jaxvol.runtime.snapshot import snapshot


@dataclass(frozen=True, eq=False)
class TableWindows:
    """Window r has the rows before ``ends[r]``, and its estimates serve the next ``every`` origins.

    Only the rows that all series have are counted.

    Attributes
    ----------
    layout, panel
        The model with the names of its parameters, and the checked data.
    problems
        A private copy of each series' univariate model. A log model has none.
    window, every, growing, horizon, reps, seed
        The arguments of ``rolling``, with ``every`` for ``refit_every``.
    resamples
        Whether the fits assume no distribution, so that paths resample their residuals.
    """

    layout: Layout
    panel: Panel
    problems: tuple[Problem, ...]
    window: int
    every: int
    growing: bool
    horizon: int
    reps: int
    seed: int
    resamples: bool

    @cached_property
    def positions(self) -> Positions:
        """The rows of the user's table that all series have, of shape (nobs,)."""
        return common_rows(self.panel)

    @cached_property
    def rows(self) -> Row:
        """Those rows, with y of shape (nobs, n), and any other array of shape (nobs,)."""
        rows = table_rows(self.panel, self.positions)
        return rows if rows.dt is None else rows._replace(dt=rows.dt[:, 0])

    @cached_property
    def observations(self) -> pd.DataFrame:
        """The y of those rows, with its labels."""
        y = self.panel.y
        return pd.DataFrame(np.asarray(self.rows.y), y.index[self.positions], y.columns)

    @cached_property
    def ends(self) -> Positions:
        """The first row that each window forecasts, of shape (windows,).

        If a refit is due after the last row, the window that ends there is the last.
        """
        return np.arange(self.window, len(self.positions) + 1, self.every)

    @property
    def origins(self) -> int:
        """The number of rows after the first window, each of which is forecast."""
        return len(self.positions) - self.window

    @property
    def rows_left_out(self) -> int:
        """The number of rows that some series have and others lack."""
        return int(np.isfinite(self.panel.y.values).any(axis=1).sum()) - len(self.positions)

    @property
    def longest(self) -> int:
        """The number of rows in the longest window."""
        return int(self.ends[-1]) if self.growing else self.window

    def lengths(self, numbers: Positions) -> Ints:
        """Return how many rows each of these windows has."""
        return np.asarray(self.ends[numbers] if self.growing else 0 * numbers + self.window)

    def cut(self, numbers: Positions, ahead: int, capacity: int) -> Series:
        """Copy these windows, each with up to ``ahead`` later rows, and pad them with zeros.

        The arrays begin with the axes (windows, capacity).
        """
        starts = self.ends[numbers] - self.lengths(numbers)
        length = np.minimum(self.ends[numbers] + ahead, len(self.positions)) - starts

        def cut(values: Floats) -> Floats:
            batch = np.zeros((len(numbers), capacity, *values.shape[1:]))
            for own, start, count in zip(batch, starts, length, strict=True):
                own[:count] = values[start : start + count]
            return batch

        return Series(jax.tree.map(cut, self.rows), as_operand(length.astype(np.int32)))

    def following(self, firsts: Positions | int, count: int) -> Row:
        """Return ``count`` rows from each of ``firsts`` on. The last row stands for any past it."""
        places = np.add.outer(firsts, np.arange(count))
        rows: Row = jax.tree.map(lambda x: x.take(places, axis=0, mode="clip"), self.rows)
        return rows

    def record(self) -> Record:
        """Return what a saved file holds of the windows."""
        return {
            "model": model_records.model_record(self.layout.model),
            "data": fit_records.panel_record(self.panel),
            "window": self.window,
            "refit_every": self.every,
            "growing": self.growing,
            "horizon": self.horizon,
            "reps": self.reps,
            "seed": self.seed,
            "resamples": self.resamples,
        }

    @classmethod
    def restore(cls, record: Record, given: object) -> Self:
        """Invert ``record``. ``given`` is the user's own model, or None."""
        model = model_records.restore_model(record["model"], given)
        panel = fit_records.restore_panel(record["data"])
        layout = Layout(model, list(panel.y.columns), regressors_of(panel))
        keys = "window", "refit_every", "growing", "horizon", "reps", "seed", "resamples"
        return cls(layout, panel, margin_problems(layout), *(record[key] for key in keys))


def margin_problems(layout: Layout) -> tuple[Problem, ...]:
    """Return each series' univariate model as it stands now, or nothing for a log model."""
    if not isinstance(layout.margins, list):
        return ()
    return tuple(Problem(snapshot(model), layout.regressors) for model in layout.margins)
