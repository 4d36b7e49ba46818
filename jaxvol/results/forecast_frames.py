"""What forecasts from many origins share: figures with an origin on one axis, a step on another."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats, Positions
from jaxvol.data import checks
from jaxvol.filter.forecast_origins import Origins
from jaxvol.results import origin_figures
from jaxvol.results.derived import Derived
from jaxvol.results.forecast_parts import FIGURES, as_loss, read_tail


class ForecastFrames(Derived):
    """The figures of a ``Forecast`` for many origins, each as a frame."""

    def __init__(
        self,
        labels: pd.Index,
        places: Positions,
        origins: Origins,
        method: str,
        reps: int,
        seed: int,
    ) -> None:
        """Forecast from the origins, which stand at ``places`` among the ``labels``.

        The other labels get NaN. The last three arguments are those of ``Fit.forecast``.
        """
        size = 64 * len(labels) * origins.horizon
        checks.fits_in_memory("These forecasts", size, "Lower the horizon.")
        self._labels, self._places, self._origins = labels, places, origins
        self._reps, self._seed = reps, seed
        self._steps = pd.RangeIndex(1, origins.horizon + 1, name="step")
        self._moments, self.method = origin_figures.moments(origins, method, reps, seed)
        self._tails: dict[tuple[float, bool], Floats] = {}

    @cached_property
    def mean(self) -> pd.DataFrame:
        """The expected observation."""
        return self._frame(self._moments[..., 0])

    @cached_property
    def variance(self) -> pd.DataFrame:
        """The expected variance of the shock, which is infinite where it has none."""
        return self._frame(self._moments[..., 1])

    @property
    def volatility(self) -> pd.DataFrame:
        """The root of ``variance``."""
        return self._frame(np.sqrt(self._moments[..., 1]))

    @cached_property
    def return_variance(self) -> pd.DataFrame:
        """The variance of the observation, which an ARMA mean makes larger than the shock's."""
        return self._frame(self._moments[..., 2])

    @cached_property
    def cumulative_mean(self) -> pd.DataFrame:
        """The mean of the sum of the observations up to the step."""
        return self._frame(self._moments[..., 0].cumsum(axis=1))

    @cached_property
    def cumulative_variance(self) -> pd.DataFrame:
        """The variance of the sum of the observations up to the step."""
        return self._frame(self._moments[..., 3])

    def value_at_risk(
        self, level: float = 0.01, *, cumulative: bool = False, tail: str = "lower"
    ) -> pd.DataFrame:
        """Compute the loss that is exceeded with probability ``level``, as a positive number.

        Parameters
        ----------
        level, cumulative, tail
            As in ``Forecast.value_at_risk``.

        Returns
        -------
        DataFrame
            The value at risk, laid out as ``variance``.
        """
        probability = read_tail(level, tail)
        return as_loss(self._frame(self._tail(probability, cumulative)[0]), probability)

    def expected_shortfall(
        self, level: float = 0.01, *, cumulative: bool = False, tail: str = "lower"
    ) -> pd.DataFrame:
        """Compute the mean loss beyond ``value_at_risk``, as a positive number.

        Parameters
        ----------
        level, cumulative, tail
            As in ``Forecast.expected_shortfall``.

        Returns
        -------
        DataFrame
            The expected shortfall, laid out as ``variance``.
        """
        probability = read_tail(level, tail)
        return as_loss(self._frame(self._tail(probability, cumulative)[1]), probability)

    def interval(self, alpha: float = 0.05, *, cumulative: bool = False) -> pd.DataFrame:
        """Compute prediction intervals with equal tails.

        Parameters
        ----------
        alpha, cumulative
            As in ``Forecast.interval``.

        Returns
        -------
        DataFrame
            ``["lower"]`` and ``["upper"]`` are each laid out as ``variance``.
        """
        outside = checks.tail(alpha) / 2
        ends = {"lower": outside, "upper": 1 - outside}
        frames = {end: self._frame(self._tail(p, cumulative)[0]) for end, p in ends.items()}
        return pd.concat(frames, axis=1)

    def to_frame(self) -> pd.DataFrame:
        """Gather the means and variances in one long table.

        Returns
        -------
        DataFrame
            One row for each origin or series and step, with the columns of ``Forecast.to_frame``.
        """
        values = np.insert(self._moments, 3, self._moments[..., 0].cumsum(axis=1), axis=2)
        index = pd.MultiIndex.from_product([self._labels.to_flat_index(), self._steps])
        return pd.DataFrame(self._placed(values).reshape(-1, len(FIGURES)), index, list(FIGURES))

    def _placed(self, values: Floats) -> Floats:
        """Spread an array with a row for each origin over all the labels."""
        full = np.full((len(self._labels), *values.shape[1:]), np.nan)
        full[self._places] = values
        return full

    def _frame(self, values: Floats) -> pd.DataFrame:
        """Label an array of shape (origins, steps)."""
        return pd.DataFrame(self._placed(values), self._labels, self._steps, copy=False)

    def _tail(self, probability: float, cumulative: bool) -> Floats:
        """Return the quantiles and the means beyond them, of shape (2, origins, steps)."""
        key = probability, checks.flag("cumulative", cumulative)
        if key not in self._tails:
            found = origin_figures.tails(self._origins, *key, self._reps, self._seed)
            self._tails[key] = np.where(np.isnan(self._moments[..., 1]), np.nan, found)
        return self._tails[key]

    @property
    def _broken(self) -> list[Hashable]:
        """The labels of the origins whose variance turns negative or overflows at some step."""
        return [self._labels[i] for i in self._places[np.isnan(self._moments[:, -1, 1])]]
