"""The standard errors and intervals that one series' bootstrap draws give, as arrays."""

from typing import NamedTuple

import numpy as np

from jaxvol.array_types import Bools, Floats
from jaxvol.data import checks

INTERVALS = ("percentile", "basic", "studentized")


def read_interval(alpha: float, kind: str) -> tuple[float, str]:
    """Check the arguments of ``conf_int``, and return the probability in each tail and the kind."""
    tail = checks.tail(alpha) / 2
    return tail, checks.choice("kind", "studentized" if kind == "studentised" else kind, INTERVALS)


class ScaledDraws(NamedTuple):
    """The draws of k quantities, whose deviations from the estimate are divided by a spread.

    Attributes
    ----------
    points
        The estimate and then the raw draws, of shape (1 + draws, k).
    converged
        Which draws are certified, of shape (draws,). The others are left out.
    spread
        The standard deviation of the bootstrap's weights.
    """

    points: Floats
    converged: Bools
    spread: float

    @property
    def deviations(self) -> Floats:
        """Each converged draw's scaled deviation, one a row, or NaN where it is not finite."""
        with np.errstate(invalid="ignore"):
            deviations = (self.points[1:][self.converged] - self.points[0]) / self.spread
        return np.where(np.isfinite(deviations), deviations, np.nan)

    @property
    def std_err(self) -> Floats:
        """The standard deviation of the scaled draws, of shape (k,)."""
        if self.converged.sum() < 2:
            return np.full(self.points.shape[1], np.nan)
        return np.asarray(self.deviations.std(axis=0, ddof=1))

    def interval(self, tail: float, kind: str, covariances: Floats | None) -> Floats:
        """Return the ends of the intervals of ``Bootstrap.conf_int``, of shape (k, 2).

        The studentised kind takes the ``covariances`` of the points, of shape (1 + draws, k, k).
        """
        deviations = self.deviations
        if not len(deviations):
            return np.full((self.points.shape[1], 2), np.nan)
        with np.errstate(invalid="ignore"):
            if covariances is not None:
                variances = np.diagonal(covariances, axis1=1, axis2=2)
                errors = np.sqrt(np.where(variances > 0, variances, np.nan))
                ratios = (errors[0] / errors[1:])[self.converged]
                # A draw on a bound has no standard error, and borrows the estimate's.
                deviations *= np.where(np.isfinite(ratios) | np.isnan(errors[0]), ratios, 1.0)
            signed = deviations if kind == "percentile" else -deviations
            return np.asarray((self.points[0] + np.quantile(signed, [tail, 1 - tail], axis=0)).T)
