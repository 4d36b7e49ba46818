"""The Beta-t-EGARCH model, whose log scale is driven by the score of a Student t."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxvol.data import checks
from jaxvol.data.keywords import init_explains_keywords
from jaxvol.data.series import Regressors, Row, Series
from jaxvol.models.base import Parameter, Params, SampleStatistics, Scalar, State, as_data
from jaxvol.models.distributions import Distribution, FernandezSteel, StudentT
from jaxvol.models.elementary import exp, log, variance_from_log
from jaxvol.models.lagged import NO_EFFECT
from jaxvol.models.means import ARMA, Lags
from jaxvol.models.theory import expected_variances
from jaxvol.models.theory.protocols import News
from jaxvol.models.variance import Past, VarianceModel

# Starting values of (phi, kappa_1, phi_2, kappa_2), for one component and for two.
_GRIDS = {
    1: ((0.97, 0.06, 0, 0), (0.995, 0.025, 0, 0), (0.85, 0.08, 0, 0), (0.3, 0.05, 0, 0)),
    2: (
        (0.995, 0.02, 0.9, 0.04),
        (0.98, 0.04, 0.5, 0.04),
        (0.8, 0.04, 0.98, 0.03),
        (0.1, -0.03, 0.97, 0.06),
    ),
}
# The long-run variance sums this many lags of the impulse response, and extrapolates the rest.
_EXACT_LAGS = 2000


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class BetaTEGARCH(VarianceModel):
    """Harvey's score-driven EGARCH, as the R package betategarch has it.

    The shock is e[t] = exp(λ[t]) ε[t]. The error ε is a Student t with ``nu`` degrees of freedom,
    which is not scaled to unit variance. With u the slope of the log density in λ,

        λ[t] = omega + a[t]
        a[t] = phi a[t-1] + kappa_1 u[t-1] + kappa_star sign(−e[t-1]) (u[t-1] + 1)

    Since u is bounded, an outlier moves the variance little. The variance is exp(2λ) var(ε), and
    the persistence is the larger phi.

    Parameters
    ----------
    leverage : bool, default False
        Whether the term in ``kappa_star`` is present.
    skew : bool, default False
        Whether ε is the centred skewed t of Fernández and Steel. Its ``xi`` is below 1 for a longer
        left tail.
    components : {1, 2}, default 1
        With 2, λ = omega + a + b. Here b follows the equation of a with ``phi_2`` and ``kappa_2``,
        and takes over the leverage and any ``variance_x``. With no leverage it is the
        shorter-lived, phi_2 ≤ phi. A fit's ``components`` has omega + a as ``long_run``, and b as
        ``short_run``.
    mean : {"constant", "zero"} or ARMA, default "zero"
        The conditional mean, which is fitted jointly with the variance.
    presample : {"unconditional", "backcast", "sample", "rugarch"} or float
        By default the first λ is omega. The others are as in ``GARCH``.
    max_persistence : float or None, default 1.0
        The upper limit of each phi, or None for no limit.

    References
    ----------
    Harvey, A. and Sucarrat, G. (2014). EGARCH models with fat tails, skewness and leverage.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> jv.fit(jv.BetaTEGARCH(leverage=True), returns).params[:4].round(2).to_dict()
    {'omega': 0.26, 'phi': 0.99, 'kappa_1': 0.03, 'kappa_star': 0.03}
    """

    leverage: bool = False
    skew: bool = False
    components: int = 1
    mean: str | ARMA = field(default="zero", kw_only=True)
    presample: str | float = field(default="unconditional", kw_only=True)
    # The equation is derived from the distribution, which therefore is no option.
    dist: str | Distribution = field(default="t", kw_only=True, init=False)

    _equation_method_names: ClassVar[tuple[str, ...]] = (
        *VarianceModel._equation_method_names,
        "distribution",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("leverage", "skew"):
            self._set(name, checks.flag(name, getattr(self, name)))
        self._set("components", checks.integer("components", self.components, 1, 2))

    @property
    def distribution(self) -> Distribution:
        return FernandezSteel() if self.skew else StudentT()

    @property
    def lags(self) -> tuple[int, int]:
        # A second level is omega + a.
        return 1, self.components

    @property
    def _longest_lag(self) -> int:
        return 1

    @property
    def _decays(self) -> tuple[str, ...]:
        return ("phi", "phi_2")[: self.components]

    @property
    def _gains(self) -> tuple[str, ...]:
        return ("kappa_1", "kappa_2")[: self.components]

    def variance_parameters(self) -> list[Parameter]:
        return [
            Parameter("omega", loose=0.5),
            *(Parameter(name, -1.0) for name in self._decays),
            *map(Parameter, self._gains + ("kappa_star",) * self.leverage),
        ]

    def starts(self, kurtosis: Array) -> list[dict[str, Scalar]]:
        names, grid = ("phi", "kappa_1", "phi_2", "kappa_2"), _GRIDS[self.components]
        shared: dict[str, Scalar] = {"omega": -0.3, "kappa_star": 0.02}
        ordered = [x for x in grid if self.leverage or x[0] >= x[2]]
        return [shared | dict(zip(names, start, strict=True)) for start in ordered]

    def constants(self, params: Params) -> dict[str, Array]:
        found, nu, xi = super().constants(params), params["nu"], params.get("xi", 1.0)
        variance = nu / (nu - 2)
        if self.skew:
            # Hansen's a and b are the mean and the standard deviation, in units of this.
            unit = jnp.sqrt(variance) * (xi + 1 / xi) / 2
            found["error.mean"], variance = unit * found["skewt.a"], (unit * found["skewt.b"]) ** 2
        return found | {"error.log_variance": jnp.log(variance), "error.unit": variance**-0.5}

    def to_level(self, params: Params, variance: Array) -> Array:
        return (log(variance) - params["error.log_variance"]) / 2

    def to_variance(self, params: Params, level: Array) -> Array:
        return variance_from_log(2 * level + params["error.log_variance"])

    def standardize(self, params: Params, shock: Array, level: Array) -> tuple[Array, Array]:
        z = shock * exp(-level) * params["error.unit"]
        return z, 2 * level + params["error.log_variance"]

    def news(self, params: Params, shock: Array, level: Array) -> tuple[Array, Array]:
        """Return the score u, and the leverage term sign(−e) (u + 1)."""
        error, nu = shock * exp(-level), params["nu"]
        uncentred, width = error, nu
        if self.skew:
            uncentred, square = error + params["error.mean"], params["xi"] ** 2
            width = nu * jnp.where(uncentred < 0, 1 / square, square)
        size = (nu + 1) * uncentred * error / (width + uncentred**2)
        return size - 1, jnp.where(shock < 0, size, -size)

    def presample_news(self, params: Params, variance: Array) -> tuple[Array, Array]:
        """Take both shock terms to be zero before the sample."""
        return jnp.zeros_like(variance), jnp.zeros_like(variance)

    def step(self, params: Params, news: Sequence[tuple[Array, Array]], levels: Lags) -> Array:
        (score, signed), long_run = news[0], levels[-1]
        level = _next_long_run(params, score, long_run)
        if self.components == 2:
            level += params["phi_2"] * (levels[0] - long_run) + params["kappa_2"] * score
        return level + params["kappa_star"] * signed if self.leverage else level

    def persistence(self, params: Params) -> Scalar:
        return (
            jnp.maximum(params["phi"], params["phi_2"]) if self.components == 2 else params["phi"]
        )

    def constraints(self, params: Params) -> dict[str, Array]:
        if self.components == 1:
            return super().constraints(params)
        limits = self.mean_equation.constraints(params)
        if not self.leverage:
            limits["phi_2 <= phi"] = params["phi"] - params["phi_2"]
        if (most := self.max_persistence) is not None:
            for name in self._decays[: 1 + self.leverage]:
                limits[f"{name} <= {most:g}"] = as_data(most) - params[name]
        return limits

    def intercept(self, params: Params) -> Array:
        return (1 - self.persistence(params)) * params["omega"]

    def long_run_level(self, params: Params, regressor_means: Params) -> Array:
        """Compute λ where the shock terms stay at zero, which is omega without regressors.

        :meta private:
        """
        gap = 1 - params[self._decays[-1]]
        drift = self.variance_x_term(params, regressor_means)
        return params["omega"] + drift / jnp.where(gap > 1e-9, gap, jnp.inf)

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        """Shift omega by ln factor, since a change of units adds to λ."""
        return super().rescale(params, factor) | {"omega": params["omega"] + jnp.log(factor)}

    def kinks(self, regressors: Regressors) -> tuple[str, ...]:
        # Without skew, u + 1 is quadratic in a small shock, so its change of sign is smooth.
        mean = self.mean_equation.parameters(regressors.mean)
        return tuple(p.name for p in mean) if self.leverage and self.skew else ()

    def invertibility_bounds(self) -> tuple[str, ...]:
        return self._gains

    @property
    def has_rival_maxima(self) -> bool:
        return self.components == 2 or super().has_rival_maxima

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        # A component that nothing moves stays at zero, whatever its phi.
        others = [name for name in params if name == "kappa_star" or name.startswith("variance[")]
        return tuple(
            decay
            for decay, gain in zip(self._decays, self._gains, strict=True)
            if all(abs(params[x]) < NO_EFFECT for x in [gain, *others * (gain == self._gains[-1])])
        )

    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> Past:
        past = super().begin(params, series, summary)
        if self.components == 1 or self.presample != "unconditional":
            return past
        return past._replace(levels=(past.levels[0], params["omega"]))

    def begin_simulation(self, params: Params, first: Params, regressor_means: Params) -> Past:
        past = super().begin_simulation(params, first, regressor_means)
        if not isinstance(self.presample, str):
            return past
        level = self.long_run_level(params, regressor_means) - self.variance_x_term(params, first)
        return past._replace(levels=(level, params["omega"])[: self.components])

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        return expected_variances.log_additive(self, params, state, rows)

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Array:
        """Compute E σ², a product over all lags of the moment generating function of the news."""
        z, log_weights = self.distribution.quadrature(params)
        log_weights -= logsumexp(log_weights)
        score, signed = self.news(params, z / params["error.unit"], jnp.zeros_like(z))
        tilt, drift = params.get("kappa_star", 0.0), jnp.exp(log_weights) @ signed
        lag, last = jnp.arange(_EXACT_LAGS)[:, None], params[self._decays[-1]]
        pairs = zip(self._decays, self._gains, strict=True)
        news = sum(params[decay] ** lag * params[gain] for decay, gain in pairs) * score
        terms = logsumexp(2 * (news + last**lag * tilt * (signed - drift)) + log_weights, axis=1)
        # Later terms are quadratic in a response that decays geometrically.
        decay = jnp.abs(jnp.stack([params[name] for name in self._decays])).max() ** 2
        level = self.long_run_level(params, regressor_means) + tilt * drift / (1 - last)
        total = terms.sum() + terms[-1] * decay / (1 - decay)
        return jnp.where(decay < 1, self.to_variance(params, level + total / 2), math.inf)

    def component_values(self, params: Params, state: Past, row: Row) -> dict[str, Array]:
        if self.components == 1:
            return {}
        level, long_run = self._predict(params, state, row)[0], state.levels[1]
        return {"long_run": long_run, "short_run": level - long_run}

    def _after(self, params: Params, variance: Array, news: News | None, returns: Lags) -> Past:
        past = super()._after(params, variance, news, returns)
        return past._replace(levels=past.levels[:1] * self.components)

    def _advance(
        self, params: Params, state: Past, level: Array, y: Array, shock: Array, latest: News
    ) -> Past:
        past = super()._advance(params, state, level, y, shock, latest)
        if self.components == 1:
            return past
        long_run = _next_long_run(params, latest[0], state.levels[1])
        return past._replace(levels=(past.levels[0], long_run))


def _next_long_run(params: Params, score: Array, last: Array) -> Array:
    """Move omega + a on by one observation, apart from any leverage."""
    return params["omega"] + params["phi"] * (last - params["omega"]) + params["kappa_1"] * score
