"""The asymmetric power ARCH model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxvol.data.keywords import init_explains_keywords
from jaxvol.data.series import Row
from jaxvol.errors import InputError
from jaxvol.models.base import Parameter, Params, Scalar, State
from jaxvol.models.elementary import absolute_power, log
from jaxvol.models.lagged import OMEGA_MARGIN, LaggedModel
from jaxvol.models.means import ARMA, Lags
from jaxvol.models.theory import expected_variances, fourth_moment

# (alpha, gamma, beta, delta): the usual region first, then the corners where rival maxima lie.
_GRID = (
    (0.08, 0.4, 0.9, 1.3),
    (0.08, 0.1, 0.87, 2.0),
    (0.03, 0.3, 0.96, 1.6),
    (0.2, 0.0, 0.6, 1.5),
    (0.05, 0.8, 0.92, 1.0),
    (0.25, 0.0, 0.05, 2.0),
    (0.02, 0.2, 0.9, 3.0),
)


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class APARCH(LaggedModel):
    """The asymmetric power ARCH of Ding, Granger and Engle, with δ = ``delta``.

        σ^δ[t] = omega + Σ alpha[i] (|e[t-i]| − gamma[i] e[t-i])^δ + Σ beta[j] σ^δ[t-j]

    ``p`` and ``q`` count the lags of alpha and beta; the first ``o`` shock lags have a gamma.
    For the keywords, see ``VarianceModel``.
    """

    p: int = 1
    o: int = 1
    q: int = 1

    kinked = True
    gamma_stands_alone = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.o > self.p:
            raise InputError(f"Each gamma of APARCH needs an alpha: o={self.o} exceeds p={self.p}.")

    @property
    def cusped(self) -> str | None:
        return "mu" if self.mean_equation == ARMA() else None

    def variance_parameters(self) -> list[Parameter]:
        return [
            Parameter("omega", 0.0, units=2, margin=OMEGA_MARGIN),
            *self.block("alpha", 0.0),
            *self.block("gamma", -0.9997, 0.9997),
            *self.block("beta", 0.0),
            Parameter("delta", 0.05, 4.0),
        ]

    def starts(self, kurtosis: Array) -> list[dict[str, Scalar]]:
        grid = [(a, g, b, d) if self.q else (3 * a, g, 0.0, d) for a, g, b, d in _GRID]
        return self.spread(
            [
                {"omega": 1 - a - b, "alpha": a, "gamma": g, "beta": b, "delta": d}
                for a, g, b, d in grid
            ]
        )

    def to_level(self, params: Params, variance: Array) -> Array:
        return jnp.exp(params["delta"] / 2 * log(variance))

    def to_variance(self, params: Params, level: Array) -> Array:
        return jnp.exp(2 / params["delta"] * log(level))

    def standardize(self, params: Params, shock: Array, level: Array) -> tuple[Array, Array]:
        log_variance = 2 / params["delta"] * log(level)
        return shock * jnp.exp(-0.5 * log_variance), log_variance

    def constants(self, params: Params) -> dict[str, Array]:
        # The tilt depends on the shock only through its sign, so one power a step is enough.
        tilts = {
            f"{gamma}.{side}": (1 + sign * params[gamma]) ** params["delta"]
            for gamma in self.names("gamma")
            for side, sign in (("down", 1), ("up", -1))
        }
        return super().constants(params) | tilts

    def news(self, params: Params, shock: Array, level: Array) -> tuple[Array, ...]:
        """The shock term of each asymmetric lag, then the one that the symmetric lags share."""
        size = absolute_power(shock, params["delta"])
        tilts = [jnp.where(shock < 0, down, up) for down, up in self._tilts(params)]
        return tuple(size * tilt for tilt in tilts[: self.o + 1])

    def presample_news(self, params: Params, variance: Array) -> tuple[Array, ...]:
        return (self.to_level(params, variance),) * min(self.o + 1, self.p)

    def sample_news(self, params: Params, shock: Array) -> tuple[Array, ...]:
        return self.news(params, shock, shock)

    def step(self, params: Params, news: Sequence[tuple[Array, ...]], levels: Lags) -> Array:
        own = [item[min(lag, self.o)] for lag, item in enumerate(news)]
        shocks = self.weighted(params, "alpha", own)
        return params["omega"] + shocks + self.weighted(params, "beta", levels)

    def persistence(self, params: Params) -> Scalar:
        negative, positive = self.distribution.partial_moments(params, params["delta"])
        expected = [down * negative + up * positive for down, up in self._tilts(params)]
        return self.weighted(params, "alpha", expected) + self.total(params, "beta")

    def intercept(self, params: Params) -> Array:
        return params["omega"]

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        omega = params["omega"] * factor ** params["delta"]
        return super().rescale(params, factor) | {"omega": omega}

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        pairs = zip(self.names("alpha"), self.names("gamma"), strict=False)
        gammas = tuple(gamma for alpha, gamma in pairs if params[alpha] == 0)
        betas = super().unidentified(params)
        no_shock_term = all(params[alpha] == 0 for alpha in self.names("alpha"))
        return (*gammas, *betas, "delta") if no_shock_term else (*gammas, *betas)

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Scalar | None:
        if params["delta"] == 2:
            return self.long_run_level(params, regressor_means)
        if max(self.lags) == 1:
            infinite = bool(self._moment_growth(params, 2) >= 1)
        else:
            infinite = bool(self.persistence(params) >= 1)
        return float("inf") if infinite else None

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        found = expected_variances.linear(self, params, state, rows)
        return jnp.where(params["delta"] == 2, found, jnp.nan)

    def _moment_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        def finite_kurtosis(params: Params) -> dict[str, Array]:
            return fourth_moment.conditions(
                self.distribution, params, self._moment_growth(params, 4)
            )

        # For higher orders no exact condition is at hand unless 4/δ is a whole number.
        return {"finite_kurtosis": finite_kurtosis} if max(self.lags) == 1 else {}

    def _tilts(self, params: Params) -> list[tuple[Array, Array]]:
        """(1 + gamma)^δ and (1 − gamma)^δ for each shock lag."""
        tilts = [(params[f"{name}.down"], params[f"{name}.up"]) for name in self.names("gamma")]
        return tilts + [(jnp.ones(()), jnp.ones(()))] * (self.p - self.o)

    def _moment_growth(self, params: Params, power: int) -> Array:
        """The factor by which E σ^power is multiplied each period, for order one."""
        z, log_weights = self.distribution.quadrature(params)
        news = self.news(params, jnp.clip(z, -1e30, 1e30), z)[0]
        factor = jnp.maximum(params["alpha[1]"] * news + self.total(params, "beta"), 1e-30)
        return jnp.exp(logsumexp(power / params["delta"] * jnp.log(factor) + log_weights))
