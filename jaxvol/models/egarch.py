"""The exponential GARCH model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxvol.data.keywords import init_explains_keywords
from jaxvol.data.series import Row
from jaxvol.models.base import Parameter, Params, Scalar, State
from jaxvol.models.distributions import tail_index_of
from jaxvol.models.elementary import log
from jaxvol.models.lagged import LaggedModel
from jaxvol.models.means import Lags, push
from jaxvol.models.theory import expected_variances

_NORMAL_MEAN_SIZE = math.sqrt(2 / math.pi)
# (alpha, gamma, beta): the usual region first, then the corners where rival maxima lie.
_GRID = (
    (0.14, -0.07, 0.97),
    (0.25, -0.05, 0.88),
    (0.04, -0.02, 0.995),
    (0.2, 0.0, 0.5),
    (0.1, 0.05, 0.95),
    (0.05, 0.0, 0.05),
    (-0.04, 0.0, 0.9),
)
# Lags of the impulse response that the long-run variance takes exactly.
_EXACT_LAGS = 5000


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class EGARCH(LaggedModel):
    """Nelson's exponential GARCH, with z = e / σ.

        ln σ²[t] = omega + Σ alpha[i] (|z[t-i]| − √(2/π)) + Σ gamma[k] z[t-k]
                         + Σ beta[j] ln σ²[t-j]

    The constant is √(2/π) under every distribution, as in ``arch``. ``p``, ``o`` and ``q`` count
    the lags of alpha, gamma and beta. For the keywords, see ``VarianceModel``.
    """

    p: int = 1
    o: int = 1
    q: int = 1

    kinked = True

    def variance_parameters(self) -> list[Parameter]:
        shocks = self.block("alpha") + self.block("gamma")
        return [Parameter("omega"), *shocks, *self.block("beta", 0.0)]

    def starts(self, kurtosis: Array) -> list[dict[str, Scalar]]:
        return self.spread([{"omega": 0.0, "alpha": a, "gamma": g, "beta": b} for a, g, b in _GRID])

    def invertibility_bounds(self) -> tuple[str, ...]:
        return tuple(self.names("alpha"))

    def to_level(self, params: Params, variance: Array) -> Array:
        return log(variance)

    def to_variance(self, params: Params, level: Array) -> Array:
        return jnp.exp(level)

    def standardize(self, params: Params, shock: Array, level: Array) -> tuple[Array, Array]:
        return shock * jnp.exp(-0.5 * level), level

    def news(self, params: Params, shock: Array, level: Array) -> tuple[Array, Array]:
        z, _ = self.standardize(params, shock, level)
        return jnp.abs(z) - _NORMAL_MEAN_SIZE, z

    def presample_news(self, params: Params, variance: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(variance), jnp.zeros_like(variance)

    def step(self, params: Params, news: Sequence[tuple[Array, Array]], levels: Lags) -> Array:
        sizes, signs = zip(*news, strict=True)
        shocks = self.weighted(params, "alpha", sizes) + self.weighted(params, "gamma", signs)
        return params["omega"] + shocks + self.weighted(params, "beta", levels)

    def persistence(self, params: Params) -> Scalar:
        return self.total(params, "beta")

    def intercept(self, params: Params) -> Array:
        excess = sum(self.distribution.partial_moments(params, 1.0)) - _NORMAL_MEAN_SIZE
        return params["omega"] + excess * self.total(params, "alpha")

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        shift = 2 * jnp.log(factor) * (1 - self.persistence(params))
        return super().rescale(params, factor) | {"omega": params["omega"] + shift}

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        return expected_variances.log_additive(self, params, state, rows)

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Array:
        """E σ², a product over lags of the moment generating function of the news."""

        def respond(lags: Lags, impulse: Array) -> tuple[Lags, Array]:
            response = impulse + self.weighted(params, "beta", lags)
            return push(response, lags), response

        impulses = jnp.stack([self.padded(params, x, _EXACT_LAGS) for x in ("alpha", "gamma")], 1)
        _, responses = jax.lax.scan(respond, (jnp.zeros(2),) * self.q, impulses)
        z, log_weights = self.distribution.quadrature(params)
        moderate = jnp.abs(z) < 1e3
        z, log_weights = jnp.where(moderate, z, 0.0), jnp.where(moderate, log_weights, -jnp.inf)
        mean_size = sum(self.distribution.partial_moments(params, 1.0))
        news = responses @ jnp.stack([jnp.abs(z) - mean_size, z])
        terms = logsumexp(news + log_weights, axis=1) - logsumexp(log_weights)
        # Later terms are quadratic in a response that decays geometrically.
        before, last = (responses[-2:] ** 2).sum(axis=1)
        decay = jnp.where(before > 1e-200, last / before, 0.0)
        total = terms.sum() + terms[-1] * decay / (1 - decay)
        variance = jnp.exp(self.long_run_level(params, regressor_means) + total)
        # A power tail has no exponential moment, on whichever side raises_variance the variance.
        raises_variance = (responses[:, 0] + jnp.abs(responses[:, 1]) > 0).any()
        power_tail = jnp.isfinite(tail_index_of(self.distribution, params))
        infinite = (raises_variance & power_tail) | (self.persistence(params) >= 1)
        return jnp.where(infinite, jnp.inf, variance)
