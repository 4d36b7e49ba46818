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
from jaxvol.models.elementary import exp, log, variance_from_log
from jaxvol.models.lagged import LaggedModel
from jaxvol.models.means import Lags, push
from jaxvol.models.theory import expected_variances

_NORMAL_MEAN_SIZE = math.sqrt(2 / math.pi)
# Starting values of (alpha, gamma, beta).
# The usual region comes first, and then the corners where rival maxima lie.
_GRID = (
    (0.14, -0.07, 0.97),
    (0.25, -0.05, 0.88),
    (0.04, -0.02, 0.995),
    (0.2, 0.0, 0.5),
    (0.1, 0.05, 0.95),
    (0.05, 0.0, 0.05),
    (-0.04, 0.0, 0.9),
)
# The long-run variance sums this many lags of the impulse response, and extrapolates the rest.
_EXACT_LAGS = 5000


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class EGARCH(LaggedModel):
    """Nelson's exponential GARCH model.

    The shock e[t] = σ[t] z[t] is the return less its conditional mean, and

        ln σ²[t] = omega + Σ alpha[i] (|z[t-i]| − √(2/π)) + Σ gamma[k] z[t-k]
                         + Σ beta[j] ln σ²[t-j]

    The constant is √(2/π) under every distribution, as in ``arch``. The parameters ``omega``,
    ``alpha[i]`` and ``gamma[k]`` take any sign, and ``beta[j]`` is not negative. The persistence is
    Σ beta. If no maximum of the likelihood is invertible, the fit allows no negative alpha.

    Parameters
    ----------
    p, o, q : int, default 1
        The numbers of lags of alpha, gamma and beta. ``p`` and ``o`` cannot both be zero.
    mean : {"constant", "zero"} or ARMA, default "constant"
        The conditional mean, which is fitted jointly with the variance.
    dist : {"normal", "t", "skewt", "ged", "jsu"} or Distribution, default "normal"
        The distribution of z.
    presample : {"backcast", "sample", "unconditional", "rugarch"} or float, default "backcast"
        How the recursion starts: from a weighted mean of the first e², from the mean of all e²,
        from the long-run level, or with this number as the first variance. ``"rugarch"`` gives
        the mean of all e² to the first observations themselves.
    max_persistence : float or None, default 1.0
        The upper limit of the persistence, or None for no limit.

    References
    ----------
    Nelson, D. B. (1991). Conditional heteroskedasticity in asset returns: a new approach.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> model = jv.EGARCH()
    >>> model.parameter_names
    ('mu', 'omega', 'alpha[1]', 'gamma[1]', 'beta[1]')
    >>> jv.fit(model, returns).params.round(2).tolist()
    [-0.07, 0.01, 0.1, -0.11, 0.99]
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
        return variance_from_log(level)

    def standardize(self, params: Params, shock: Array, level: Array) -> tuple[Array, Array]:
        return shock * exp(-0.5 * level), level

    def news(self, params: Params, shock: Array, level: Array) -> tuple[Array, Array]:
        """Return the size term |z| − √(2/π) and the sign term z."""
        z, _ = self.standardize(params, shock, level)
        return jnp.abs(z) - _NORMAL_MEAN_SIZE, z

    def presample_news(self, params: Params, variance: Array) -> tuple[Array, Array]:
        """Take both shock terms to be zero before the sample."""
        return jnp.zeros_like(variance), jnp.zeros_like(variance)

    def step(self, params: Params, news: Sequence[tuple[Array, Array]], levels: Lags) -> Array:
        sizes, signs = zip(*news, strict=True)
        shocks = self.weighted(params, "alpha", sizes) + self.weighted(params, "gamma", signs)
        return params["omega"] + shocks + self.weighted(params, "beta", levels)

    def persistence(self, params: Params) -> Scalar:
        return self.total(params, "beta")

    def intercept(self, params: Params) -> Array:
        """Return omega + (E|z| − √(2/π)) Σ alpha, which is omega under normal errors."""
        excess = sum(self.distribution.partial_moments(params, 1.0)) - _NORMAL_MEAN_SIZE
        return params["omega"] + excess * self.total(params, "alpha")

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        """Shift omega by (1 − Σ beta) ln factor², since a change of units adds to ln σ²."""
        shift = 2 * jnp.log(factor) * (1 - self.persistence(params))
        return super().rescale(params, factor) | {"omega": params["omega"] + shift}

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        return expected_variances.log_additive(self, params, state, rows)

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Array:
        """Compute E σ², a product over all lags of the moment generating function of the news.

        It is infinite from a persistence of 1, and if a power tail of z can raise the variance.
        """

        def respond(lags: Lags, impulse: Array) -> tuple[Lags, Array]:
            """Advance the responses of ln σ² to the size term and to the sign term by one lag."""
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
        # A power tail has no exponential moment, on whichever side raises the variance.
        raises_variance = (responses[:, 0] + jnp.abs(responses[:, 1]) > 0).any()
        power_tail = jnp.isfinite(tail_index_of(self.distribution, params))
        power_tail |= self.distribution.has_lognormal_tails
        infinite = (raises_variance & power_tail) | (self.persistence(params) >= 1)
        return jnp.where(infinite, jnp.inf, variance)
