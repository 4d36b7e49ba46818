"""``RolledSeries``: the forecasts that a ``Rolling`` shows, whatever model made them.

A forecast is known by its origin. Origin i has seen the rows before ``observed[i]``, so that is
the observation of its first step, and ``observed[i + h - 1]`` that of step h.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol.array_types import DataLike, Floats, Positions
from jaxvol.io.saved_keys import Record
from jaxvol.models.base import Model
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.results.forecast import Forecast
from jaxvol.studies.replications import Replications

# The kinds of ``Rolling.source``.
SOURCES = np.array(["own fit", "carried", "uncertified", "none"], object)
OWN_FIT, CARRIED, UNCERTIFIED, NONE = range(len(SOURCES))


class RolledSeries(ABC):
    """Forecasts of one series from n successive origins. A subclass sets the attributes.

    Attributes
    ----------
    model, title
        The user's model, and how a heading names what was rolled.
    window, every, growing, horizon
        The ``window``, ``refit_every``, ``growing`` and ``horizon`` of ``rolling``.
    dates
        The labels of the last row in the first window and of each later row, n + 1 in all.
    observed
        The observations after the first window, of shape (n,).
    replications
        The fits, one for each ``every`` origins. Their ``extras`` are not read.
    sources
        The number of the fit whose estimates make each origin's forecast, of shape (n,).
    moments
        The ``origin_figures.MOMENTS`` of each origin and step, of shape (n, horizon, 4), with NaN
        where there is no forecast.
    resamples
        Whether ``method="auto"`` takes its quantiles from the windows' standardised residuals.
    """

    model: Model | MultivariateModel
    title: str
    window: int
    every: int
    growing: bool
    horizon: int
    dates: pd.Index
    observed: Floats
    replications: Replications
    sources: Positions
    moments: Floats
    resamples: bool

    # Subclasses by name, which a saved ``Rolling`` holds.
    kinds: ClassVar[dict[str, type["RolledSeries"]]] = {}

    def __init_subclass__(cls) -> None:
        RolledSeries.kinds.setdefault(cls.__name__, cls)

    @abstractmethod
    def compute_tail(self, probability: float, method: str, step: int, cumulative: bool) -> Floats:
        """Return each origin's quantile at ``probability`` and the mean beyond it, as (2, n).

        They are of the observation at ``step``, or with ``cumulative`` of the sum up to it.
        ``method`` is ``"auto"``, ``"exact"`` for the model's distribution, or ``"historical"``.
        """

    @abstractmethod
    def forecast(self, horizon: int, given: Mapping[str, DataLike | None]) -> Forecast:
        """Forecast past the last date. ``given`` has the coming regressors and time gaps."""

    @abstractmethod
    def record(self) -> Record:
        """Return what a saved file holds. The keys ``kind`` and ``step`` are ``Rolling``'s own."""

    @classmethod
    @abstractmethod
    def restore(cls, record: Record, model: object) -> Self:
        """Invert ``record``. ``model`` is the user's own, or None."""

    @property
    def remaining(self) -> Positions:
        """How many observations follow each origin, of shape (n,)."""
        return np.arange(len(self.observed), 0, -1)

    @property
    def own_fits(self) -> Positions:
        """The number of the fit that each origin is due to take its estimates from, as (n,)."""
        return np.arange(len(self.observed)) // self.every

    def source_codes(self, step: int) -> NDArray[np.int8]:
        """Return where each origin's forecast of a step is from, as a position in ``SOURCES``."""
        codes = np.where(self.replications.converged[self.sources], OWN_FIT, UNCERTIFIED)
        codes[self.sources != self.own_fits] = CARRIED
        codes[np.isnan(self.moments[:, step - 1, 1])] = NONE
        return codes.astype(np.int8)

    def tail(self, probability: float, method: str, step: int, cumulative: bool) -> Floats:
        """Return ``compute_tail``, which is kept, with NaN wherever there is no forecast."""
        key = probability, method, step, cumulative and step > 1
        if key not in self.known_tails:
            lacking = np.isnan(self.moments[:, step - 1, 1])
            self.known_tails[key] = np.where(lacking, np.nan, self.compute_tail(*key))
        return self.known_tails[key]

    @cached_property
    def known_tails(self) -> dict[tuple[float, str, int, bool], Floats]:
        """The results of ``tail`` so far, by its arguments."""
        return {}


def source_notes(source: "pd.Series[str]", *, missing: bool = True) -> list[str]:
    """Return a sentence for each kind of date whose forecast is not its own certified fit's.

    ``source`` is ``Rolling.source``. ``missing`` says whether to count the dates with no forecast.
    """
    kinds = {
        "carried": "have forecasts from the last certified estimates",
        "uncertified": "have forecasts from a fit that did not converge",
    }
    if missing:
        kinds["none"] = "have no forecast"
    return [
        f"{count:,} of {len(source):,} dates {words}; see source."
        for kind, words in kinds.items()
        if (count := (source == kind).sum())
    ]
