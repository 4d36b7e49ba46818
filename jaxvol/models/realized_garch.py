"""The realized GARCH model, in which a realized variance takes the place of the squared shock."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxvol.data.keywords import init_explains_keywords
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.models.base import Model, Output, Parameter, Params, SampleStatistics, Scalar, State
from jaxvol.models.distributions import Normal
from jaxvol.models.elementary import exp, log, variance_from_log
from jaxvol.models.inheritance import Formula
from jaxvol.models.lagged import LaggedModel
from jaxvol.models.means import Lags, push
from jaxvol.models.smooth_draws import smooth_sample
from jaxvol.models.variance import Past

# Starting values of (alpha, beta).
_GRID = ((0.4, 0.56), (0.15, 0.83), (0.6, 0.25), (0.04, 0.95))
# The long-run variance sums this many lags of the impulse response.
_EXACT_LAGS = 5000


class _Generated(NamedTuple):
    """The state of a simulation: the filter's, and the latest realized variance."""

    past: Past
    realized: Array


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class RealizedGARCH(LaggedModel):
    """Hansen, Huang and Shek's log-linear model of returns and their realized variances x.

    The shock e[t] = σ[t] z[t] is the return less its conditional mean, and

        ln σ²[t] = omega + Σ alpha[i] ln x[t-i] + Σ beta[j] ln σ²[t-j]
        ln x[t]  = xi + delta ln σ²[t] + tau[1] z[t] + tau[2] (z²[t] − 1) + u[t]

    where u is normal with the standard deviation ``sigma_u``. Pass x to ``fit`` as ``realized``, as
    a variance in any units. Only ``beta[j]`` and ``sigma_u`` cannot be negative. The persistence
    is Σ beta + delta Σ alpha.

    The log-likelihood is the joint one of the returns and ln x, and a fit's
    ``returns_loglikelihood`` is the returns' own part. Its ``components`` has that part's terms as
    ``returns_loglik``, and u / sigma_u as ``measurement_error``. A simulation's ``realized`` has x,
    and a step of its ``shocks`` is the pair z and u / sigma_u.

    Parameters
    ----------
    p, q : int, default 1
        The numbers of lags of alpha and of beta.
    mean : {"constant", "zero"} or ARMA, default "constant"
        The conditional mean, which is fitted jointly with the variance.
    dist : str or Distribution, default "normal"
        The distribution of z, as in ``GARCH``. If its tails are heavier than the normal's and
        tau[2] is positive, the expected variance is infinite from the second step on.
    presample : {"backcast", "sample", "unconditional", "rugarch"} or float, default "backcast"
        The variance at which the recursion starts, as in ``GARCH``. Before the sample, ln x is at
        its mean given that variance.
    max_persistence : float or None, default 1.0
        The upper limit of the persistence, or None for no limit.

    References
    ----------
    Hansen, P. R., Huang, Z. and Shek, H. H. (2012). Realized GARCH: a joint model for returns and
    realized measures of volatility.

    Examples
    --------
    >>> import jaxvol as jv
    >>> model = jv.RealizedGARCH(mean="zero")
    >>> model.parameter_names
    ('omega', 'alpha[1]', 'beta[1]', 'xi', 'delta', 'tau[1]', 'tau[2]', 'sigma_u')
    >>> truth = [0.06, 0.4, 0.55, -0.18, 1.0, -0.07, 0.07, 0.38]
    >>> path = jv.simulate(model, truth, 2000, seed=0)
    >>> jv.fit(model, path.returns, realized=path.realized).params.round(2).tolist()
    [0.07, 0.38, 0.54, -0.2, 1.06, -0.08, 0.09, 0.37]
    """

    p: int = 1
    o: int = field(default=0, init=False)
    q: int = 1

    uses_realized: ClassVar[bool] = True

    def variance_parameters(self) -> list[Parameter]:
        return [
            # The two intercepts move with the units of x, so their errors say nothing of a rival.
            Parameter("omega", loose=math.inf),
            *self.block("alpha"),
            *self.block("beta", 0.0),
            Parameter("xi", loose=math.inf),
            Parameter("delta", loose=0.5),
            Parameter("tau[1]"),
            Parameter("tau[2]"),
            Parameter("sigma_u", 0.0, margin=1e-6),
        ]

    def starts(self, kurtosis: Array) -> list[dict[str, Scalar]]:
        others = {"omega": 0.0, "xi": 0.0, "delta": 1.0, "tau[1]": 0.0, "tau[2]": 0.05}
        others["sigma_u"] = 0.5
        pairs = _GRID if self.q else ((0.7, 0.0), (0.3, 0.0))
        return self.spread([{"alpha": alpha, "beta": beta, **others} for alpha, beta in pairs])

    def summarize(self, series: Series) -> SampleStatistics:
        """Add the mean of ln x over the variance, and the spread of ln x around its last value."""
        summary, used = super().summarize(series), series.used(self.skip)
        logs = jnp.log(jnp.where(used, self._realized(series.rows), 1.0))
        steps = jnp.where(used & jnp.roll(used, 1), logs - jnp.roll(logs, 1), 0.0)
        count = series.length - self.skip
        found = {
            "xi": logs.sum() / count - 2 * jnp.log(summary.scale),
            "sigma_u": jnp.sqrt((steps**2).sum() / (2 * count)),
        }
        return summary._replace(least_squares=summary.least_squares | found)

    def candidates(self, summary: SampleStatistics) -> list[dict[str, Scalar]]:
        own = {name: summary.least_squares[name] for name in ("xi", "sigma_u")}
        return [
            start | own | {"omega": -own["xi"] * sum(start[name] for name in self.names("alpha"))}
            for start in super().candidates(summary)
        ]

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        """Shift the two intercepts, for an x that changes its units with the returns."""
        shift = 2 * jnp.log(factor)
        slopes = self.total(params, "alpha") + self.total(params, "beta")
        return super().rescale(params, factor) | {
            "omega": params["omega"] + shift * (1 - slopes),
            "xi": params["xi"] + shift * (1 - params["delta"]),
        }

    # The equation.

    def to_level(self, params: Params, variance: Array) -> Array:
        return log(variance)

    def to_variance(self, params: Params, level: Array) -> Array:
        return variance_from_log(level)

    def standardize(self, params: Params, shock: Array, level: Array) -> tuple[Array, Array]:
        return shock * exp(-0.5 * level), level

    def news(self, params: Params, shock: Array, level: Array) -> Array:
        """Return the mean of ln x given the shock. The filter puts ln x itself in its place."""
        z, _ = self.standardize(params, shock, level)
        return params["xi"] + params["delta"] * level + _leverage(params, z)

    def step(self, params: Params, news: Sequence[Array], levels: Lags) -> Array:
        lagged = self.weighted(params, "alpha", news) + self.weighted(params, "beta", levels)
        return params["omega"] + lagged

    def persistence(self, params: Params) -> Scalar:
        return self.total(params, "beta") + params["delta"] * self.total(params, "alpha")

    def intercept(self, params: Params) -> Array:
        return params["omega"] + params["xi"] * self.total(params, "alpha")

    def constants(self, params: Params) -> dict[str, Array]:
        peak = -jnp.log(params["sigma_u"]) - 0.5 * math.log(2 * math.pi)
        return super().constants(params) | {"u.peak": peak, "u.precision": 1 / params["sigma_u"]}

    def observe(self, params: Params, state: Past, row: Row) -> tuple[Past, Output]:
        level, variance, mean = self._predict(params, state, row)
        shock, parts = row.y - mean, self.component_values(params, state, row)
        loglik = parts["returns_loglik"] + params["u.peak"] - 0.5 * parts["measurement_error"] ** 2
        state = self._advance(params, state, level, row.y, shock, log(self._realized(row)))
        return state, Output(loglik, shock, variance)

    def component_values(self, params: Params, state: Past, row: Row) -> dict[str, Array]:
        level, _, mean = self._predict(params, state, row)
        z, _ = self.standardize(params, row.y - mean, level)
        error = log(self._realized(row)) - self.news(params, row.y - mean, level)
        return {
            "returns_loglik": self.distribution.logpdf(params, z) - 0.5 * level,
            "measurement_error": error * params["u.precision"],
        }

    def _realized(self, rows: Row) -> Array:
        if rows.realized is None:
            raise InputError(f"{self!r} needs realized variances, and has none here. Fit it alone.")
        return rows.realized

    # Simulation. A row of the noise holds z and u / sigma_u.

    def noise(self, params: Params, key: Array, nobs: int) -> Array:
        for_z, for_u = jax.random.split(key)
        return self.with_further_noise(params, for_u, self.distribution.sample(params, for_z, nobs))

    def smooth_noise(self, params: Params, key: Array, nobs: int) -> Array:
        for_z, for_u = jax.random.split(key)
        z = smooth_sample(self.distribution, params, for_z, nobs)
        return self.with_further_noise(params, for_u, z)

    def with_further_noise(self, params: Params, key: Array, z: Array) -> Array:
        return jnp.stack([z, jax.random.normal(key, z.shape, z.dtype)], axis=-1)

    def begin_simulation(self, params: Params, first: Params, regressor_means: Params) -> State:
        return self.simulator_state(super().begin_simulation(params, first, regressor_means))

    def simulator_state(self, state: State) -> State:
        return _Generated(state, jnp.ones_like(state.levels[0]))

    def generate(
        self, params: Params, state: State, row: Row, noise: Array
    ) -> tuple[State, Array, Array]:
        level, variance, mean = self._predict(params, state.past, row)
        shock = jnp.sqrt(variance) * noise[0]
        news = self.news(params, shock, level) + params["sigma_u"] * noise[1]
        past = self._advance(params, state.past, level, mean + shock, shock, news)
        return _Generated(past, jnp.exp(news)), mean + shock, variance

    def simulated_beside(self, state: State) -> dict[str, Array]:
        return {"realized": state.realized}

    def follow(
        self, params: Params, state: State, row: Row, z: Array
    ) -> tuple[State, Array, Array]:
        return super().generate(params, state, row, z)

    @classmethod
    def _formula_fallbacks(cls) -> dict[str, Formula]:
        # A new filter alone does not say how the realized variances are drawn.
        return super()._formula_fallbacks() | {"generate": Formula(("observe",), Model.generate)}

    # Theory.

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        """Multiply exp E ln σ² by the mean factor that each coming error brings."""

        def step(state: Past, row: Row) -> tuple[Past, Array]:
            level, _, mean = self._predict(params, state, row)
            news = params["xi"] + params["delta"] * level
            return self._advance(params, state, level, row.y, 0 * (row.y - mean), news), level

        levels = jax.lax.scan(step, state, rows)[1]
        return jnp.exp(levels + jnp.cumsum(self._log_factors(params, len(levels))))

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Array:
        factors = self._log_factors(params, _EXACT_LAGS)
        # Later terms are quadratic in a response that decays geometrically.
        decay = jnp.where(factors[-2] > 1e-14, factors[-1] / factors[-2], 0.0)
        total = factors.sum() + factors[-1] * decay / (1 - decay)
        variance = jnp.exp(self.long_run_level(params, regressor_means) + total)
        return jnp.where(jnp.isinf(factors).any() | (decay >= 1), jnp.inf, variance)

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        return ()

    def _log_factors(self, params: Params, count: int) -> Array:
        """Compute ln E exp(ψ[j] w) for j = 0, 1, ..., of shape (count,).

        w is the surprise in ln x, and ψ[j] the response of ln σ² to it after j steps.
        """

        def respond(lags: tuple[Lags, Lags], impulse: Array) -> tuple[tuple[Lags, Lags], Array]:
            news, levels = lags
            level = self.step({**params, "omega": 0 * impulse}, news, levels)
            return (push(params["delta"] * level + impulse, news), push(level, levels)), level

        zero = jnp.zeros_like(params["omega"])
        impulses = jnp.zeros(count, zero.dtype).at[0].set(1.0)
        psi = jax.lax.scan(respond, ((zero,) * self.p, (zero,) * self.q), impulses)[1]
        return self._log_leverage_means(params, psi) + 0.5 * (psi * params["sigma_u"]) ** 2

    def _log_leverage_means(self, params: Params, psi: Array) -> Array:
        """Compute ln E exp(ψ (tau[1] z + tau[2] (z² − 1))) for each ψ; infinite if it diverges."""
        linear, square, dist = psi * params["tau[1]"], psi * params["tau[2]"], self.distribution
        if type(dist) is Normal:
            gap = jnp.maximum(1 - 2 * square, 0.0)
            value = -square - 0.5 * jnp.log1p(-2 * square) + linear**2 / (2 * gap)
            return jnp.where(gap > 0, value, jnp.inf)
        z, weights = dist.quadrature(params)
        moderate = jnp.abs(z) < 1e3
        z, weights = jnp.where(moderate, z, 0.0), jnp.where(moderate, weights, -jnp.inf)
        value = logsumexp(psi[:, None] * _leverage(params, z) + weights, axis=1)
        far = jnp.array([-1e9, 1e9])
        diverges = (psi[:, None] * _leverage(params, far) + dist.logpdf(params, far) > 0).any(
            axis=1
        )
        return jnp.where(diverges, jnp.inf, value - logsumexp(weights))


def _leverage(params: Params, z: Array) -> Array:
    """Compute the part of ln x that the return's error z explains."""
    return params["tau[1]"] * z + params["tau[2]"] * (z**2 - 1)
