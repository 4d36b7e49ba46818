"""The rolling forecasts of a weighted sum of the series, in the form that a ``Rolling`` reads."""

from collections.abc import Callable, Mapping
from typing import Self

import numpy as np
import scipy

from jaxvol.array_types import Bools, DataLike, Floats
from jaxvol.data.continuation import needs_coming_values
from jaxvol.io.saved_keys import Record
from jaxvol.models.distributions import Normal
from jaxvol.multivariate.dependence import is_elliptical
from jaxvol.multivariate.joint_forecast import PathErrors, error_distributions
from jaxvol.results import forecast_parts
from jaxvol.results.forecast import Forecast
from jaxvol.studies.joint_rolling.rolled_table import COVARIANCES, MEAN, RESPONSE, RolledTable
from jaxvol.studies.rolled_series import RolledSeries


class RolledPortfolio(RolledSeries):
    """A portfolio whose ``weights``, of shape (dates, n), are those of each forecast date."""

    def __init__(self, table: RolledTable, weights: Floats) -> None:
        self._table, self._weights, windows = table, weights, table.windows
        self.model = windows.layout.model
        self.title = f"a portfolio under {self.model!r}"
        self.window, self.every, self.growing = windows.window, windows.every, windows.growing
        self.horizon, self.resamples = windows.horizon, windows.resamples
        self.dates = windows.observations.index[self.window - 1 :]
        self.observed = (windows.observations.to_numpy()[self.window :] * weights).sum(axis=1)
        self.replications, self.sources = table.replications, table.sources
        # Each origin's weights by step, of shape (origins, horizon, n).
        steps = np.add.outer(np.arange(len(weights)), np.arange(self.horizon))
        self._by_step = weights.take(steps, axis=0, mode="clip")
        self.moments = self._moments()
        if needs_coming_values(windows.rows):
            self.moments[steps >= len(weights)] = np.nan

    def compute_tail(self, probability: float, method: str, step: int, cumulative: bool) -> Floats:
        """Return the quantiles and the means beyond them; see ``RolledSeries``.

        The first step has a formula if errors are not resampled, and the portfolio holds one series
        or only jointly normal or t ones. All else is read from paths.
        """
        resamples = method == "historical" or (method == "auto" and self.resamples)
        mean, variance = self.moments[:, step - 1, :2].T
        lacking, found = ~np.isnan(variance), np.full((2, len(mean)), np.nan)
        has_formula, spread = step == 1 and not resamples, np.sqrt(variance)
        if has_formula:
            normal = ~self._weights[:, ~self._is_normal()].any(axis=1)
            z = scipy.special.ndtri(probability)
            density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
            beyond = -density / probability if probability < 0.5 else density / (1 - probability)
            found[:, normal] = (mean + spread * np.array([[z], [beyond]]))[:, normal]
            lacking &= ~normal

        def read(origin: int, errors: PathErrors, simulate: Callable[[], Floats]) -> Floats:
            w = self._by_step[origin, :step]
            held, shares = np.flatnonzero(w[0]), (own for own, _ in errors.distributions)
            if has_formula and (len(held) == 1 or is_elliptical(shares)):
                # A short position's lower tail is the series' upper one.
                side = np.sign(w[0, held[0]])
                own = errors.margin_tail(held[0], probability if side > 0 else 1 - probability)
                return np.asarray(mean[origin] + spread[origin] * side * np.array(own))
            returns = (w[:, None] @ simulate())[:, 0]
            values = returns.sum(axis=0) if cumulative else returns[-1]
            return np.array(forecast_parts.sample_tail(values, probability, "paths. Raise reps"))

        if len(origins := np.flatnonzero(lacking)):
            found[:, origins] = self._table.over_origins(read, origins, (2,), step, resamples).T
        return found

    def forecast(self, horizon: int, given: Mapping[str, DataLike | None]) -> Forecast:
        """Forecast past the last date, with the weights of that date."""
        return self._table.forecast(horizon, given).portfolio(self._weights[-1])

    def record(self) -> Record:
        """Return what a saved file holds."""
        return self._table.record() | {"weights": self._weights}

    @classmethod
    def restore(cls, record: Record, model: object) -> Self:
        """Invert ``record``. ``model`` is the user's own, or None."""
        return cls(RolledTable.restore(record, model), record["weights"])

    def _is_normal(self) -> Bools:
        """Mark the series whose errors are normal, in shape (n,)."""
        windows = self._table.windows
        params = dict(zip(windows.layout.entries, self.replications.values[0], strict=True))
        models = [problem.model for problem in windows.problems]
        found = error_distributions(windows.layout, models, params)
        return np.array([distribution == Normal() for distribution, _ in found])

    def _moments(self) -> Floats:
        """Return the ``origin_figures.MOMENTS``, of shape (origins, horizon, 4)."""
        joint, w = self._table.moments, self._by_step
        responses, covariance = joint[..., RESPONSE], joint[..., COVARIANCES]

        def variance_of(loadings: Floats) -> Floats:
            """Return the variance of each step's shocks so weighted, as (origins, steps)."""
            matrices = covariance[:, : loadings.shape[1]]
            finite = np.nan_to_num(matrices, nan=np.nan, posinf=0, neginf=0)
            infinite = (np.isinf(matrices.diagonal(0, 2, 3)) & (loadings != 0)).any(axis=2)
            products = np.einsum("osi,osij,osj->os", loadings, finite, loadings)
            return np.where(infinite, np.inf, products)

        found, summed = np.empty((*w.shape[:2], 4)), np.zeros(w.shape)
        found[..., 0], found[..., 1] = (joint[..., MEAN] * w).sum(axis=2), variance_of(w)
        for step in range(self.horizon):
            # What each step's shocks add to this step's return, and to the sum of the returns.
            own = np.where(w[:, step, None] == 0, 0.0, w[:, step, None] * responses[:, step::-1])
            summed[:, : step + 1] += own
            found[:, step, 2] = variance_of(own).sum(axis=1)
            found[:, step, 3] = variance_of(summed[:, : step + 1]).sum(axis=1)

        def of_paths(origin: int, _: PathErrors, simulate: Callable[[], Floats]) -> Floats:
            returns = (w[origin, :, None] @ simulate())[:, 0]
            return np.column_stack([returns.var(axis=1), returns.cumsum(axis=0).var(axis=1)])[1:]

        # A mean that is not linear in the shocks has no responses.
        if len(lacking := np.flatnonzero(np.isnan(found[:, -1, 3]) & ~np.isnan(found[:, -1, 1]))):
            size = (self.horizon - 1, 2), self.horizon
            found[lacking, 1:, 2:] = self._table.over_origins(
                of_paths, lacking, *size, self.resamples
            )
        return found
