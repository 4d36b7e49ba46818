"""The ARMA-X form of a log-GARCH model, as a model of its own for the solver.

With L = ln e² and its prediction f = ln σ² + E ln z², the equation holds for any distribution:

    f[t] = intercept + Σ alpha[i] L[t-i] + Σ beta[j] f[t-j] + regressors,    u[t] = L[t] − f[t]

That is ARMA with φ = alpha + beta and θ = −beta. The logarithms are taken once, ahead of the
search. L and the regressors are centred, so no parameter depends on the units of the data.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Regressors, Row, Series
from jaxvol.models.base import Model, Output, Parameter, Params, SampleStatistics, Scalar, as_data
from jaxvol.models.log.log_model import (
    NORMAL_ELNZ2,
    average,
    log_moment_estimate,
    log_square,
    weights_from,
)
from jaxvol.models.log.loggarch import LogGARCH
from jaxvol.models.means import Lags, push

# Zero marks a missing L, as it does a missing e, so a real L is kept off it by this much.
_NUDGE = 1e-30
# The column that carries the first prediction, if ``presample`` is a number.
_FIRST = "first"


class Prediction(NamedTuple):
    """The state of the ARMA-X filter. Lags are scalars, and run newest first.

    Attributes
    ----------
    fitted : Lags
        The predictions f. The first is the coming one, still without its regressors.
    logs : Lags
        The past L, with a prediction in place of any that is missing.
    constants : dict of Array
        Scalars that are computed once for a series: the density's ``peak`` and ``half_precision``;
        with a function g, the intercept ``offset``; and in the χ² form, the baseline ``flat``.
    """

    fitted: Lags
    logs: Lags
    constants: dict[str, Array]


@dataclass(frozen=True, eq=False, repr=False)
class ArmaForm(Model):
    """Least squares in u, written as a normal likelihood. Its parameter ``omega`` is the intercept.

    The hooks read the series that ``prepare`` returns, and not the shocks.

    Attributes
    ----------
    source : LogGARCH
        The log-GARCH model, with no mean.
    """

    source: LogGARCH

    stable_fields = ("logs", "constants")

    def prepare(self, series: Series) -> tuple[Series, dict[str, Array]]:
        """Transform a series of shocks e into the series that this form reads.

        Returns
        -------
        series : Series
            Its y is the centred L, and zero where L is missing. Its ``variance_x`` has a centred
            column for each asymmetry term, leverage term and linear regressor. The columns that a
            function g reads stay as they were.
        means : dict of Array
            The scalar mean that was taken out of each centred column, and under ``"y"`` that of L.
        """
        source, shocks, real = self.source, series.rows.y, series.used(0)
        logs, observed = log_square(shocks), real & (shocks != 0)
        weight, negative = weights_from(series, 0) * observed, (shocks < 0).astype(logs.dtype)
        signed = [
            *(_lagged(negative * logs, lag) for lag in source.asymmetry),
            *(_lagged(negative, lag) / source.half_power for lag in source.leverage),
        ]
        linear = dict(zip(source.names("gamma") + source.names("leverage"), signed, strict=True))
        x = series.rows.variance_x
        if not source.g:
            linear |= {name: x[name] / source.half_power for name in x}
        means = {name: average(column, weight) for name, column in (linear | {"y": logs}).items()}
        columns = x | {name: column - means[name] for name, column in linear.items()}
        if not isinstance(source.presample, str):
            first = jnp.log(as_data(source.presample)) + NORMAL_ELNZ2 - means["y"]
            columns[_FIRST] = jnp.full_like(logs, first)
        y = jnp.where(observed, jnp.where(logs == means["y"], _NUDGE, 0.0) + (logs - means["y"]), 0)
        return Series(series.rows._replace(y=y, variance_x=columns), series.length), means

    def omega(self, params: Params, series: Series, means: Params, elnz2: Array) -> Array:
        """Recover the omega of the log-GARCH model from this form's ``params`` and from E ln z².

        ``series`` and ``means`` are as ``prepare`` returns them.
        """
        source = self.source
        alpha, beta = source.total(params, "alpha"), source.total(params, "beta")
        taken_out = sum(params[name] * mean for name, mean in means.items() if name != "y")
        intercept = self._offset(params, series) + (1 - alpha - beta) * means["y"] - taken_out
        return source.half_power * (intercept - (1 - beta) * elnz2)

    def observed_weights(self, series: Series) -> Array:
        """Return each row's weight, of shape (rows,): zero for a missing L and in the padding."""
        return weights_from(series, 0) * (series.rows.y != 0)

    def intercept(self, params: Params) -> Array:
        """Return the intercept of the centred equation."""
        return params["omega"]

    def density(self, params: Params, state: Prediction, u: Array, missing: Array) -> Array:
        """Return one row's term of the objective, given its scalar error ``u``.

        A ``missing`` row gets the mean term of a constant prediction, whatever the parameters.
        """
        constants = state.constants
        return constants["peak"] - jnp.where(missing, 0.5, u * u * constants["half_precision"])

    def parameters(self, regressors: Regressors) -> tuple[Parameter, ...]:
        return self.source.parameters(regressors)

    def constants(self, params: Params) -> dict[str, Array]:
        return self.source.constants(params)

    def constraints(self, params: Params) -> dict[str, Array]:
        return self.source.constraints(params)

    def summarize(self, series: Series) -> SampleStatistics:
        """Compute the sizes of L and of the columns, and the presample L as ``backcast``."""
        logs, x = series.rows.y, series.rows.variance_x
        observed = (series.used(0) & (logs != 0)).astype(logs.dtype)
        scale = jnp.sqrt(average(logs**2, observed))
        sizes = {
            name: jnp.sqrt(average(x[name] ** 2, observed)) for name in self._linear_columns(x)
        }
        earlier, unused = self.source.presample_log(logs, observed), jnp.zeros_like(scale)
        return SampleStatistics(
            scale=scale,
            kurtosis=unused,
            zeros=unused,
            backcast=earlier,
            least_squares={},
            regressor_means={},
            regressor_sizes=sizes,
        )

    def candidates(self, summary: SampleStatistics) -> list[dict[str, Scalar]]:
        flat = dict.fromkeys((*summary.regressor_sizes, "omega"), 0.0)
        return [start | flat for start in self.source.starts(summary.kurtosis)]

    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> Prediction:
        """Start the lags of L and f by the ``presample`` rule of the log-GARCH model."""
        source, x = self.source, series.rows.variance_x
        constants = {
            "peak": -0.5 * jnp.log(2 * math.pi * summary.scale**2),
            "half_precision": 0.5 / summary.scale**2,
        }
        if source.g:
            constants["offset"] = self._offset(params, series)
        earlier = summary.backcast
        sets_first_prediction = source.presample not in ("sample", "backcast")
        if source.presample == "unconditional":
            gap = 1 - source.total(params, "alpha") - source.total(params, "beta")
            earlier = self.intercept(params) / gap
        elif sets_first_prediction:
            earlier = x[_FIRST][0]
        logs, fitted = (earlier,) * source.p, (earlier,) * source.q
        coming = self._next_prediction(params, constants, logs, fitted)
        if sets_first_prediction:
            coming = earlier - self._regressor_term(params, {name: x[name][0] for name in x})
        return Prediction((coming, *fitted[:-1]), logs[1:], constants)

    def observe(self, params: Params, state: Prediction, row: Row) -> tuple[Prediction, Output]:
        """Take one step, whose residual is u. A missing L is replaced by its prediction."""
        now, missing = state.fitted[0] + self._regressor_term(params, row.variance_x), row.y == 0
        logs, fitted = (jnp.where(missing, now, row.y), *state.logs), (now, *state.fitted[1:])
        coming, u = self._next_prediction(params, state.constants, logs, fitted), logs[0] - now
        output = Output(self.density(params, state, u, missing), u, jnp.ones_like(u))
        return Prediction(push(coming, fitted), logs[:-1], state.constants), output

    def _next_prediction(
        self, params: Params, constants: Params, logs: Lags, fitted: Lags
    ) -> Array:
        """Compute the next f without its regressors, from the lags of L and of f."""
        source, intercept = self.source, constants.get("offset", self.intercept(params))
        past = source.weighted(params, "alpha", logs) + source.weighted(params, "beta", fitted)
        return intercept + past

    def _linear_columns(self, x: Params) -> list[str]:
        """Return the names of the columns of ``x`` that have a coefficient of the same name."""
        signed = self.source.names("gamma") + self.source.names("leverage")
        return signed if self.source.g else [name for name in x if name != _FIRST]

    def _regressor_term(self, params: Params, x: Params) -> Scalar:
        """Compute what one row ``x`` adds to f, through its linear columns and any function g."""
        own: Scalar = 0.0
        if self.source.g:
            own = self.source.variance_x_term(params, x) / self.source.half_power
        return own + sum(params[name] * x[name] for name in self._linear_columns(x))

    def _offset(self, params: Params, series: Series) -> Array:
        """Return the intercept less the sample mean of g.

        Unlike a linear column, g cannot be centred in advance, as it depends on the parameters.
        """
        if not self.source.g:
            return self.intercept(params)
        # g may be undefined on the zeros of the padding, which would spoil its derivative.
        x = jax.tree.map(lambda x: jnp.where(series.used(0), x, x[0]), series.rows.variance_x)
        values = jax.vmap(lambda row: jnp.asarray(self.source.variance_x_term(params, row)))(x)
        mean = average(values, self.observed_weights(series)) / self.source.half_power
        return self.intercept(params) - mean


class ChiSquaredForm(ArmaForm):
    """The centred exponential χ² likelihood, in which u + E ln z² is the log of a χ²(1).

    The centred equation has no intercept, and the parameter ``omega`` is E ln z².
    """

    def intercept(self, params: Params) -> Array:
        return jnp.zeros_like(params["omega"])

    def density(self, params: Params, state: Prediction, u: Array, missing: Array) -> Array:
        """Return the log density of u + E ln z² as the log of a χ²(1), plus a constant."""
        logs = u + params["omega"]
        gain = 0.5 * (logs - jnp.exp(logs) - state.constants["flat"])
        return state.constants["peak"] - 0.5 + jnp.where(missing, 0.0, gain)

    def summarize(self, series: Series) -> SampleStatistics:
        """Add the estimate of E ln z² under a constant prediction, as the start of ``omega``."""
        flat = log_moment_estimate(series.rows.y, self.observed_weights(series))
        return super().summarize(series)._replace(least_squares={"omega": flat})

    def candidates(self, summary: SampleStatistics) -> list[dict[str, Scalar]]:
        return [start | summary.least_squares for start in super().candidates(summary)]

    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> Prediction:
        # The search judges its evidence by the gain over a constant prediction.
        state = super().begin(params, series, summary)
        flat = {"flat": summary.least_squares["omega"] - 1}
        return state._replace(constants=state.constants | flat)


def _lagged(values: Array, lag: int) -> Array:
    """Shift a vector ``lag`` rows later, with zeros in its first rows."""
    return jnp.pad(values, (lag, 0))[: len(values)]
