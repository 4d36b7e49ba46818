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

# Starting values of (alpha, gamma, beta, delta).
# The usual region comes first, and then the corners where rival maxima lie.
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
    """The asymmetric power ARCH model of Ding, Granger and Engle.

    The shock e[t] = σ[t] z[t] is the return less its conditional mean, and with δ = ``delta``,

        σ^δ[t] = omega + Σ alpha[i] (|e[t-i]| − gamma[i] e[t-i])^δ + Σ beta[j] σ^δ[t-j]

    The parameters ``omega``, ``alpha[i]`` and ``beta[j]`` are not negative, ``gamma[i]`` lies
    between −0.9997 and 0.9997, and ``delta`` between 0.05 and 4. The persistence is
    Σ alpha E(|z| − gamma z)^δ + Σ beta, with the expectation taken under ``dist``.

    Parameters
    ----------
    p : int, default 1
        The number of lags of alpha, at least 1.
    o : int, default 1
        How many of those lags, counted from the first, have a gamma. It cannot exceed ``p``.
    q : int, default 1
        The number of lags of beta.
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
    Ding, Z., Granger, C. W. J. and Engle, R. F. (1993). A long memory property of stock market
    returns and a new model.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> model = jv.APARCH()
    >>> model.parameter_names
    ('mu', 'omega', 'alpha[1]', 'gamma[1]', 'beta[1]', 'delta')
    >>> jv.fit(model, returns).params.round(2).tolist()
    [-0.07, 0.02, 0.06, 1.0, 0.94, 1.1]

    Here gamma is on its upper bound: in this sample only falls in the price raise the variance.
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
        """``"mu"`` under a constant mean, since |y − mu|^δ has a cusp at each y when δ < 1."""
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
        """Add the tilts: (1 + gamma)^δ for a negative shock, and (1 − gamma)^δ otherwise."""
        # The tilt depends on the shock only through its sign, so one power a step is enough.
        tilts = {
            f"{gamma}.{side}": (1 + sign * params[gamma]) ** params["delta"]
            for gamma in self.names("gamma")
            for side, sign in (("down", 1), ("up", -1))
        }
        return super().constants(params) | tilts

    def news(self, params: Params, shock: Array, level: Array) -> tuple[Array, ...]:
        """Return (|e| − gamma e)^δ for each gamma, and then |e|^δ if some lags have no gamma."""
        size = absolute_power(shock, params["delta"])
        tilts = [jnp.where(shock < 0, down, up) for down, up in self._tilts(params)]
        return tuple(size * tilt for tilt in tilts[: self.o + 1])

    def presample_news(self, params: Params, variance: Array) -> tuple[Array, ...]:
        """Take every shock term to be σ^δ before the sample, whatever its gamma."""
        return (self.to_level(params, variance),) * min(self.o + 1, self.p)

    def sample_news(self, params: Params, shock: Array) -> tuple[Array, ...]:
        """Return the shock terms themselves, so that ``presample="sample"`` averages each one."""
        return self.news(params, shock, shock)

    def step(self, params: Params, news: Sequence[tuple[Array, ...]], levels: Lags) -> Array:
        own = [item[min(lag, self.o)] for lag, item in enumerate(news)]
        shocks = self.weighted(params, "alpha", own)
        return params["omega"] + shocks + self.weighted(params, "beta", levels)

    def persistence(self, params: Params) -> Scalar:
        """Return Σ alpha E(|z| − gamma z)^δ + Σ beta."""
        negative, positive = self.distribution.partial_moments(params, params["delta"])
        expected = [down * negative + up * positive for down, up in self._tilts(params)]
        return self.weighted(params, "alpha", expected) + self.total(params, "beta")

    def intercept(self, params: Params) -> Array:
        return params["omega"]

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        """Multiply omega by factor^δ, since its units depend on delta."""
        omega = params["omega"] * factor ** params["delta"]
        return super().rescale(params, factor) | {"omega": omega}

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        """Add each gamma whose alpha is zero, and delta if all the alphas are."""
        pairs = zip(self.names("alpha"), self.names("gamma"), strict=False)
        gammas = tuple(gamma for alpha, gamma in pairs if params[alpha] == 0)
        betas = super().unidentified(params)
        no_shock_term = all(params[alpha] == 0 for alpha in self.names("alpha"))
        return (*gammas, *betas, "delta") if no_shock_term else (*gammas, *betas)

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Scalar | None:
        """Return E σ² if δ = 2. Otherwise return infinity if it does not exist, and else None.

        Above the first order, its existence is judged by the persistence alone.
        """
        if params["delta"] == 2:
            return self.long_run_level(params, regressor_means)
        if max(self.lags) == 1:
            infinite = bool(self._moment_growth(params, 2) >= 1)
        else:
            infinite = bool(self.persistence(params) >= 1)
        return float("inf") if infinite else None

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        """Return the expected variances if δ = 2, and NaN otherwise, where no formula exists."""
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
        """Return ((1 + gamma)^δ, (1 − gamma)^δ) for each shock lag, or ones without a gamma."""
        tilts = [(params[f"{name}.down"], params[f"{name}.up"]) for name in self.names("gamma")]
        return tilts + [(jnp.ones(()), jnp.ones(()))] * (self.p - self.o)

    def _moment_growth(self, params: Params, power: int) -> Array:
        """Compute E(alpha (|z| − gamma z)^δ + beta)^(power/δ) for a first-order model.

        E σ^power is finite if this factor is below one.
        """
        z, log_weights = self.distribution.quadrature(params)
        news = self.news(params, jnp.clip(z, -1e30, 1e30), z)[0]
        factor = jnp.maximum(params["alpha[1]"] * news + self.total(params, "beta"), 1e-30)
        return jnp.exp(logsumexp(power / params["delta"] * jnp.log(factor) + log_weights))
