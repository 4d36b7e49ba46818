"""The component GARCH model, whose variance moves around a level that moves itself."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxvol.data.keywords import init_explains_keywords
from jaxvol.data.series import Row, Series
from jaxvol.models.base import Parameter, Params, SampleStatistics, Scalar, State
from jaxvol.models.lagged import NO_EFFECT, OMEGA_MARGIN
from jaxvol.models.means import Lags
from jaxvol.models.theory import expected_variances
from jaxvol.models.theory.protocols import News
from jaxvol.models.variance import Past, VarianceModel

# Starting values of (alpha, beta, rho, phi). The first few share the effect of a shock between the
# components, and the last two are near a plain GARCH in the one or in the other.
_GRID = (
    (0.06, 0.82, 0.99, 0.03),
    (0.12, 0.55, 0.99, 0.04),
    (0.07, 0.88, 0.998, 0.015),
    (0.1, 0.2, 0.97, 0.06),
    (0.1, 0.8, 0.995, 0.003),
    (0.01, 0.5, 0.97, 0.09),
    (0.15, 0.3, 0.8, 0.05),
)


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class ComponentGARCH(VarianceModel):
    """Engle and Lee's GARCH with a long-run component q and a short-run one, σ² − q.

    The shock e[t] = σ[t] z[t] is the return less its conditional mean, and

        q[t]  = omega + rho q[t-1] + phi (e²[t-1] − σ²[t-1])
        σ²[t] = q[t] + alpha[1] (e²[t-1] − q[t-1]) + beta[1] (σ²[t-1] − q[t-1])

    No parameter is negative. The short run dies out sooner, alpha[1] + beta[1] ≤ rho, and
    phi ≤ beta[1] keeps the variance positive. The persistence is rho. A fit's ``components`` has
    the two parts as ``long_run`` and ``short_run``. Any ``variance_x`` acts on the short run.

    Parameters
    ----------
    mean : {"constant", "zero"} or ARMA, default "constant"
        The conditional mean, which is fitted jointly with the variance.
    dist : str or Distribution, default "normal"
        The distribution of z, as in ``GARCH``.
    presample : {"backcast", "sample", "unconditional", "rugarch"} or float, default "backcast"
        The first two put q and σ² before the sample at a weighted mean of the first e², or at the
        mean of all e². With the others the first q is omega / (1 − rho). The first variance is the
        same under ``"unconditional"``, and ``"rugarch"`` adds the mean of e² to it. A number is the
        first variance itself.
    max_persistence : float or None, default 1.0
        The upper limit of rho, or None for no limit.

    References
    ----------
    Engle, R. F. and Lee, G. G. J. (1999). A long-run and short-run component model of stock return
    volatility.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> model = jv.ComponentGARCH()
    >>> model.parameter_names
    ('mu', 'omega', 'alpha[1]', 'beta[1]', 'rho', 'phi')
    >>> jv.fit(model, returns).components.iloc[-1].round(2).to_dict()
    {'long_run': 1.25, 'short_run': -0.34}
    """

    @property
    def lags(self) -> tuple[int, int]:
        # The second level is the long-run component of the first.
        return 1, 2

    @property
    def _longest_lag(self) -> int:
        return 1

    def variance_parameters(self) -> list[Parameter]:
        omega = Parameter("omega", 0.0, units=2, margin=OMEGA_MARGIN)
        return [omega, *(Parameter(name, 0.0) for name in ("alpha[1]", "beta[1]", "rho", "phi"))]

    def starts(self, kurtosis: Array) -> list[dict[str, Scalar]]:
        return [
            {"omega": 1 - rho, "alpha[1]": alpha, "beta[1]": beta, "rho": rho, "phi": phi}
            for alpha, beta, rho, phi in _GRID
        ]

    def news(self, params: Params, shock: Array, level: Array) -> Array:
        return shock**2

    def step(self, params: Params, news: Sequence[Array], levels: Lags) -> Array:
        variance, trend = levels
        short_run = params["alpha[1]"] * (news[0] - trend) + params["beta[1]"] * (variance - trend)
        return _next_trend(params, news[0], variance, trend) + short_run

    def persistence(self, params: Params) -> Scalar:
        return params["rho"]

    def intercept(self, params: Params) -> Array:
        return params["omega"]

    def constraints(self, params: Params) -> dict[str, Array]:
        return {
            "alpha[1] + beta[1] <= rho": params["rho"] - params["alpha[1]"] - params["beta[1]"],
            "phi <= beta[1]": params["beta[1]"] - params["phi"],
            **super().constraints(params),
        }

    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> Past:
        past = super().begin(params, series, summary)
        if self.presample in ("backcast", "sample"):
            return past
        trend = super().long_run_level(params, {})
        variance = past.levels[0] + trend * (self.presample == "rugarch")
        return past._replace(levels=(variance, trend))

    def begin_simulation(self, params: Params, first: Params, regressor_means: Params) -> Past:
        past = super().begin_simulation(params, first, regressor_means)
        trend = super().long_run_level(params, {})
        return past._replace(
            levels=(past.levels[0], jnp.where(trend < jnp.inf, trend, past.levels[0]))
        )

    def long_run_level(self, params: Params, regressor_means: Params) -> Array:
        """Compute the mean of the long-run component, and add that of the short-run one.

        :meta private:
        """
        level = super().long_run_level(params, {})
        if not any(name.startswith("variance[") for name in regressor_means):
            return level
        gap = 1 - params["alpha[1]"] - params["beta[1]"]
        return level + self.variance_x_term(params, regressor_means) / gap

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Array:
        return self.long_run_level(params, regressor_means)

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        return expected_variances.linear(self, params, state, rows)

    def component_values(self, params: Params, state: Past, row: Row) -> dict[str, Array]:
        variance, trend = self._predict(params, state, row)[1], state.levels[1]
        return {"long_run": trend, "short_run": variance - trend}

    @property
    def has_rival_maxima(self) -> bool:
        return True

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        # A component that no shock moves is a fixed path, and its decay only shapes the start.
        driven = any(abs(x) >= NO_EFFECT for n, x in params.items() if n.startswith("variance["))
        short_run = ("beta[1]",) if params["alpha[1]"] < NO_EFFECT and not driven else ()
        return short_run + (("rho",) if params["phi"] < NO_EFFECT else ())

    def confounded(self, unidentified: Collection[str]) -> tuple[str, ...]:
        return ("omega",) if "rho" in unidentified else ()

    def _after(self, params: Params, variance: Array, news: News | None, returns: Lags) -> Past:
        past = super()._after(params, variance, news, returns)
        return past._replace(levels=(past.levels[0], params["omega"] + params["rho"] * variance))

    def _advance(
        self, params: Params, state: Past, level: Array, y: Array, shock: Array, latest: News
    ) -> Past:
        past = super()._advance(params, state, level, y, shock, latest)
        trend = _next_trend(params, latest, level, state.levels[1])
        return past._replace(levels=(past.levels[0], trend))


def _next_trend(params: Params, square: Array, variance: Array, trend: Array) -> Array:
    """Move the long-run component on by one observation, whose shock has this ``square``."""
    return params["omega"] + params["rho"] * trend + params["phi"] * (square - variance)
