"""What the variance regressors add to each equation of the VARMA form: linear terms, or g."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxvol.array_types import Bools, Floats
from jaxvol.models.log.multi_loggarch import MultiLogGARCH, RegressorValues
from jaxvol.multivariate.log import varma_filter
from jaxvol.runtime.programs import call
from jaxvol.solver.settings import Settings


@dataclass(frozen=True, eq=False)
class RegressorTerm:
    """The regressors' term in n equations, as a function of all their k coefficients.

    Vectors of shape (k,) run equation by equation. Each equation ends with the term's parameters.

    Attributes
    ----------
    model, count
        The variance equations, and n.
    x, rows
        The regressors as the model arranges them, and how many of their rows are not padding.
    settings
        The user's starting values and bounds, of shape (k,).
    """

    model: MultiLogGARCH
    count: int
    x: RegressorValues
    rows: int
    settings: Settings

    def at(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the term, as (rows, n), and each equation's derivatives, as (rows, n, terms)."""
        coefficients = theta.reshape(self.count, -1)
        if self.model.g:
            found = call(varma_filter.regressor_terms, self.model, coefficients, self.x, static=1)
            return found[0][: self.rows], found[1][: self.rows]
        x = np.asarray(self.x)[: self.rows]
        slopes = np.hstack([np.zeros((self.rows, coefficients.shape[1] - x.shape[1])), x])
        shape = self.rows, *coefficients.shape
        return slopes @ coefficients.T, np.broadcast_to(slopes[:, None], shape)

    @cached_property
    def of_g(self) -> Bools:
        """Which coefficients are parameters of g, of shape (k,)."""
        each = len(self.settings.start) // self.count
        return np.tile(np.arange(each) >= each - len(self.model.g_params), self.count)

    @cached_property
    def start(self) -> Floats:
        """The starting values of g's parameters, with zero for every other coefficient."""
        settings, start = self.settings, np.zeros(len(self.of_g))
        start[self.of_g] = np.tile([value for _, value in self.model.g_params], self.count)
        start = np.where(np.isnan(settings.start), start, settings.start)
        return np.where(self.of_g, np.clip(start, settings.lower, settings.upper), 0.0)

    @cached_property
    def units(self) -> Floats:
        """The change in each coefficient that moves the term by one standard deviation, or 1."""
        slopes = self.at(self.start)[1]
        # The spread of a constant is rounding error, and is no unit.
        return np.asarray(1 / np.where(np.ptp(slopes, axis=0) > 0, slopes.std(axis=0), 1.0).ravel())

    @cached_property
    def scales(self) -> Bools:
        """Which coefficients are parameters in which g is linear, of shape (k,)."""
        slopes = self.at(self.start)[1]
        each = slopes.shape[2]
        linear = np.zeros((self.count, each), bool)
        for j in np.flatnonzero(self.of_g[:each]):
            step = np.tile(np.eye(each)[j], self.count)
            moved = self.at(self.start + step)[1][..., j]
            linear[:, j] = moved.any(axis=0) & (moved == slopes[..., j]).all(axis=0)
        return linear.ravel()

    def undefined_rows(self) -> Bools:
        """Mark the rows at which the term or a derivative is not finite at the start."""
        values, slopes = self.at(self.start)
        return np.asarray(~np.isfinite(values + slopes.sum(axis=2)).all(axis=1))
