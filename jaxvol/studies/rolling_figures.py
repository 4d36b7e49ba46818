"""What ``Rolling`` and ``PanelRolling`` share: the forecasts of one step, and the observations.

The figures are computed on flat arrays with one entry for each origin whose step lies within the
data. A subclass labels them, as a Series or as a frame.
"""

from functools import cached_property
from typing import Generic, NoReturn, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from jaxvol.array_types import DataLike, Floats
from jaxvol.data import checks
from jaxvol.errors import InputError
from jaxvol.results.saved_result import Saved
from jaxvol.studies.rolled_series import SOURCES, RolledSeries, source_notes

Labelled = TypeVar("Labelled", "pd.Series[float]", pd.DataFrame)


class RollingFigures(Saved, Generic[Labelled]):
    """The forecasts of one step from every origin, indexed by the date that they are for."""

    def __init__(self, rolled: RolledSeries, step: int) -> None:
        self._rolled, self.model, self.horizon = rolled, rolled.model, step
        self._kept = np.flatnonzero(rolled.remaining >= step)

    # What a subclass writes.

    def _label(self, values: np.ndarray, name: str) -> Labelled:
        """Label an array with one entry for each of ``_kept``."""
        raise NotImplementedError

    # The forecasts.

    @cached_property
    def mean(self) -> Labelled:
        """The expected observation."""
        return self._label(self._moment(0), "mean")

    @cached_property
    def variance(self) -> Labelled:
        """The expected variance of the observation's shock."""
        return self._label(self._moment(1), "variance")

    @property
    def volatility(self) -> Labelled:
        """The square root of ``variance``."""
        return self._label(np.sqrt(self._moment(1)), "volatility")

    @cached_property
    def actual(self) -> Labelled:
        """The observations."""
        return self._label(self._actual(False), "actual")

    @property
    def cumulative_mean(self) -> Labelled:
        """The expected sum of the ``horizon`` observations that end on the date."""
        return self._label(self._mean(True), "cumulative_mean")

    @property
    def cumulative_variance(self) -> Labelled:
        """The variance of that sum."""
        return self._label(self._moment(3), "cumulative_variance")

    @property
    def cumulative_actual(self) -> Labelled:
        """The sum of the ``horizon`` observations that end on the date."""
        return self._label(self._actual(True), "cumulative_actual")

    @cached_property
    def source(self) -> Labelled:
        """Where each forecast is from: its own fit, or what took that one's place."""
        return self._label(SOURCES[self._sources.codes], "source")

    def step(self, step: int) -> Self:
        """Return the forecasts of an earlier step, from the same fits.

        Parameters
        ----------
        step : int
            The step, from 1 to the ``horizon`` of ``rolling``.

        Returns
        -------
        Rolling or PanelRolling
            What ``rolling`` gives with that horizon.
        """
        return type(self)(self._rolled, checks.integer("step", step, 1, self._rolled.horizon))

    def portfolio(self, weights: DataLike) -> NoReturn:
        """Refuse to forecast a portfolio, which needs correlations. ``MultiRolling`` has them.

        Parameters
        ----------
        weights : array_like or mapping
            As in ``MultiRolling.portfolio``.

        Raises
        ------
        InputError
            Always.
        """
        raise InputError(
            f"A portfolio needs correlations, and the forecasts by {self._rolled.title} have none. "
            "Roll a multivariate model, such as DCC, or the portfolio's own returns."
        )

    # Tables.

    def _title(self, cumulative: bool) -> str:
        what = "forecasts"
        if self.horizon > 1:
            what += (
                f" of {self.horizon}-step sums" if cumulative else f" {self.horizon} steps ahead"
            )
        return f"Rolling {what} by {self._rolled.title}"

    def _source_notes(self, *, missing: bool = True) -> list[str]:
        return source_notes(pd.Series(self._sources), missing=missing)

    def _gap_notes(self) -> list[str]:
        """Return a sentence for each kind of forecast that is not its own certified fit's."""
        return self._source_notes()

    # Flat arrays.

    @cached_property
    def _sources(self) -> pd.Categorical:
        codes = self._rolled.source_codes(self.horizon)[self._kept]
        return pd.Categorical.from_codes(codes, pd.Index(SOURCES))

    def _moment(self, which: int) -> Floats:
        """Return one of ``origin_figures.MOMENTS`` at this step."""
        return np.asarray(self._rolled.moments[self._kept, self.horizon - 1, which])

    def _summed(self, which: int) -> Floats:
        """Return the sum of one of ``origin_figures.MOMENTS`` over the steps up to this."""
        return np.asarray(self._rolled.moments[:, : self.horizon, which].sum(axis=1)[self._kept])

    def _mean(self, cumulative: bool) -> Floats:
        return self._summed(0) if cumulative else self._moment(0)

    def _actual(self, cumulative: bool) -> Floats:
        return self._at_step(self._rolled.observed, cumulative)

    def _at_step(self, values: Floats, cumulative: bool) -> Floats:
        """Take values that are laid out as the observations at this step, or sum them up to it."""
        if checks.flag("cumulative", cumulative):
            return np.asarray(sliding_window_view(values, self.horizon).sum(axis=1)[self._kept])
        return np.asarray(values[self._kept + self.horizon - 1])
