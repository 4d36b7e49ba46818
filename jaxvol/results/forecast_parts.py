"""What every kind of forecast shares: the checks of its options, and the parts that make it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.errors import InputError
from jaxvol.stats import risk

Returns = TypeVar("Returns", Floats, "pd.Series[float]", pd.DataFrame)

METHODS = ("auto", "exact", "simulation", "historical")
TAILS = ("lower", "upper")
FIGURES = ("mean", "variance", "return_variance", "cumulative_mean", "cumulative_variance")
MAX_HORIZON = 10_000
PATHS = 10_000
# Fewer values than this beyond a quantile say too little of it.
_FEWEST_BEYOND = 5


def read_options(horizon: int, method: str, reps: int, seed: int, series: int = 1) -> None:
    """Refuse options of ``Fit.forecast`` that cannot be met for this many ``series``."""
    checks.integer("horizon", horizon, 1, MAX_HORIZON)
    checks.choice("method", method, METHODS)
    checks.integer("reps", reps, 100)
    checks.seed(seed)
    size = 64 * series * reps * max(horizon, 16)
    checks.fits_in_memory("The paths of this forecast", size, "Lower reps or horizon.")


def read_level(level: object) -> float:
    """Return ``level``, if it is a probability of a loss beyond the value at risk."""
    if not 0 < (value := checks.number("level", level)) < 0.5:
        raise InputError(
            "level is the probability of a larger loss, between 0 and 0.5, such as 0.01; "
            f"got {level}."
        )
    return value


def read_tail(level: object, tail: str) -> float:
    """Return the probability below the quantile that is the value at risk of this ``tail``."""
    value = read_level(level)
    return value if checks.choice("tail", tail, TAILS) == "lower" else 1 - value


def as_loss(values: Returns, probability: float) -> Returns:
    """Turn returns in the tail at ``probability`` into losses: of a short position if the upper."""
    return -values if probability < 0.5 else values


def has_tail(count: int, probability: float) -> bool:
    """Whether enough of ``count`` values lie beyond their quantile at ``probability``."""
    return count * min(probability, 1 - probability) >= _FEWEST_BEYOND - 1e-9


def require_tail(count: int, probability: float, what: str) -> None:
    """Refuse a quantile at ``probability`` if too few of ``count`` values lie beyond it.

    ``what`` ends the message: it names the values, and then the remedy.
    """
    if not has_tail(count, probability):
        raise InputError(
            f"A tail of {min(probability, 1 - probability):g} holds fewer than {_FEWEST_BEYOND} of "
            f"the {count:,} {what}."
        )


def sample_tail(values: Floats, probability: float, what: str) -> tuple[Floats, Floats]:
    """Return the quantile at ``probability``, and the mean beyond it in the nearer tail.

    ``values`` has shape (..., count), and each result (...). ``what`` is as in ``require_tail``,
    which refuses a sample that is too small.
    """
    require_tail(int((~np.isnan(values)).sum(axis=-1).max()), probability, what)
    if probability <= 0.5:
        return risk.sample_tail(values, probability)
    quantile, mean = risk.sample_tail(-values, 1 - probability)
    return -quantile, -mean


class Moments(NamedTuple):
    """The table of a forecast, with ``FIGURES`` as its columns, and how each was found."""

    table: pd.DataFrame
    methods: dict[str, str]


class Outlook(NamedTuple):
    """The parts from which a ``Forecast`` is made.

    Attributes
    ----------
    moments
        The means and variances by step, and how each was found.
    paths, variance_paths
        Functions that return the simulated observations and their conditional variances, each of
        shape (steps, paths). A portfolio has no function for the variances.
    first_tail
        A function from a probability to the first step's quantile and the mean beyond it. It is
        None if those too must come from the paths.
    """

    moments: Moments
    paths: Callable[[], Floats]
    variance_paths: Callable[[], Floats] | None
    first_tail: Callable[[float], tuple[float, float]] | None


def moments_table(
    mean: Floats, variance: Floats, return_variance: Floats, cumulative_variance: Floats
) -> pd.DataFrame:
    """Return the table of ``FIGURES`` by step, from arrays of shape (steps,)."""
    columns = {"mean": mean, "variance": variance, "return_variance": return_variance}
    columns |= {"cumulative_mean": mean.cumsum(), "cumulative_variance": cumulative_variance}
    return pd.DataFrame(columns, pd.RangeIndex(1, len(mean) + 1, name="step"))
