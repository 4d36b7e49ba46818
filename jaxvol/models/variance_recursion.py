"""One step of a ``VarianceModel``'s filter and of its simulator, built from its equation."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Row
from jaxvol.models.base import Output, Params, Scalar
from jaxvol.models.distributions import OfSquare
from jaxvol.models.elementary import inverse_root, log, reciprocal
from jaxvol.models.inheritance import (
    density_is_of_square,
    has_plain_likelihood,
    standardizes_by_variance,
)
from jaxvol.models.means import Lags, push
from jaxvol.models.smooth_draws import smooth_sample
from jaxvol.models.theory.protocols import News
from jaxvol.models.variance_equation import VarianceEquation


class Past(NamedTuple):
    """The state of a ``VarianceModel`` between observations. All lags run newest first.

    Attributes
    ----------
    levels : tuple of Array
        The coming observation's level, still without its regressors, and then earlier levels.
    news : tuple
        The news of earlier shocks: one lag fewer than ``step`` takes, as the newest is to come.
    returns, shocks : tuple of Array
        The lags of y and of e that the mean equation needs.
    """

    levels: Lags
    news: tuple[News, ...]
    returns: Lags
    shocks: Lags


class HeldPast(NamedTuple):
    """A ``Past`` whose level stays where it is for the first steps, under ``presample="rugarch"``.

    ``held`` has a flag for each coming step, which is 1 if that step keeps the level.
    """

    levels: Lags
    news: tuple[News, ...]
    returns: Lags
    shocks: Lags
    held: Lags


class VarianceRecursion(VarianceEquation):
    """The part of ``VarianceModel`` that moves the state on by one observation.

    Filtering and simulating share ``_predict`` and ``_update``. Between the two, the filter
    infers the shock from the observation, and the simulator the observation from the shock.
    """

    stable_fields: ClassVar[tuple[str, ...]] = ("returns", "shocks", "held")

    def observe(self, params: Params, state: Past, row: Row) -> tuple[Past, Output]:
        level, variance, mean = self._predict(params, state, row)
        shock = row.y - mean
        if standardizes_by_variance(self):
            loglik = self._log_density(params, shock, variance)
        else:
            z, log_variance = self.standardize(params, shock, level)
            loglik = self.distribution.logpdf(params, z) - 0.5 * log_variance
        return self._update(params, state, level, row.y, shock), Output(loglik, shock, variance)

    def log_kernel(self, params: Params, state: Past, row: Row) -> Array | None:
        if not has_plain_likelihood(self):
            return None
        _, variance, mean = self._predict(params, state, row)
        return self._kernel(params, row.y - mean, variance)

    def noise(self, params: Params, key: Array, nobs: int) -> Array:
        return self.distribution.sample(params, key, nobs)

    def smooth_noise(self, params: Params, key: Array, nobs: int) -> Array:
        return smooth_sample(self.distribution, params, key, nobs)

    def generate(
        self, params: Params, state: Past, row: Row, noise: Array
    ) -> tuple[Past, Array, Array]:
        level, variance, mean = self._predict(params, state, row)
        shock = jnp.sqrt(variance) * noise
        return self._update(params, state, level, mean + shock, shock), mean + shock, variance

    def _predict(self, params: Params, state: Past, row: Row) -> tuple[Array, Array, Scalar]:
        """Compute a row's level, variance and mean, each of shape (), from the state before it."""
        level = state.levels[0] + self.variance_x_term(params, row.variance_x)
        variance = self.to_variance(params, level)
        mean = self.mean_equation.linear(params, state.returns, state.shocks, row.mean_x)
        return level, variance, mean + self.mean_equation.premium(params, variance)

    def _update(self, params: Params, state: Past, level: Array, y: Array, shock: Array) -> Past:
        """Build the state after an observation ``y``, given its level and its shock."""
        return self._advance(params, state, level, y, shock, self.news(params, shock, level))

    def _advance(
        self, params: Params, state: Past, level: Array, y: Array, shock: Array, latest: News
    ) -> Past:
        """Do as ``_update``, given the observation's news. Any further fields of the state stay."""
        news, levels = (latest, *state.news), (level, *state.levels[1:])
        coming = self.step(params, news, levels[: self.lag_counts[1]])
        if held := getattr(state, "held", ()):
            coming = jnp.where(held[0] > 0, level, coming)
            state = state._replace(held=(*held[1:], 0 * held[0]))  # type: ignore[call-arg]
        return state._replace(
            levels=push(coming, levels),
            news=news[:-1],
            returns=push(y, state.returns),
            shocks=push(shock, state.shocks),
        )

    def _log_density(self, params: Params, shock: Array, variance: Array) -> Array:
        """Compute the log density of a shock of this variance."""
        return self._kernel(params, shock, variance) - 0.5 * log(variance)

    def _kernel(self, params: Params, shock: Array, variance: Array) -> Array:
        """Compute ln f(z) at z = shock / σ, with no square root if the density needs only z²."""
        dist = self.distribution
        if isinstance(dist, OfSquare) and density_is_of_square(dist):
            return dist.logpdf_of_square(params, shock**2 * reciprocal(variance))
        return dist.logpdf(params, shock * inverse_root(variance))
