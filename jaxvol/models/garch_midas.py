"""The GARCH-MIDAS model, whose long-run variance moves with a series of lower frequency."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data import checks
from jaxvol.data.keywords import init_explains_keywords
from jaxvol.data.periods import Periods, read_length
from jaxvol.data.series import Regressors, Row, Series
from jaxvol.errors import InputError
from jaxvol.models import time_scan
from jaxvol.models.base import (
    Model,
    Output,
    Parameter,
    Params,
    SampleStatistics,
    Scalar,
    as_data,
    fields_repr,
)
from jaxvol.models.distributions import Distribution
from jaxvol.models.elementary import exp, inverse_root, log
from jaxvol.models.garch import GJR
from jaxvol.models.means import ARMA, Lags, push
from jaxvol.models.theory import expected_variances

_MOST_LAGS = 1000
# At this power nearly all the weight is on one lag.
_MOST_POWER = 500.0
# Starting values of (alpha + gamma / 2, beta, theta, w2), with theta for a driver of unit spread.
_GRID = (
    (0.08, 0.88, 0.3, 3.0),
    (0.08, 0.88, -0.3, 3.0),
    (0.06, 0.93, 0.1, 1.2),
    (0.06, 0.93, -0.1, 1.2),
    (0.1, 0.7, 0.6, 15.0),
    (0.07, 0.91, -0.1, 60.0),
    (0.07, 0.91, 0.1, 60.0),
)
# Further starting values of (w1, w2), for weights with a hump.
_HUMPS = ((4.0, 8.0), (8.0, 4.0))


class _Driver(NamedTuple):
    """What is known of the driver X of the long-run variance, after some observation.

    Attributes
    ----------
    lags
        X in the finished periods, newest first, of shape (lags,).
    finished
        How many periods have finished.
    period, rows, total
        The number of the current period, its rows so far, and the sum over them of ``midas_x``,
        or else of the squared returns.
    """

    lags: Array
    finished: Array
    period: Array
    rows: Array
    total: Array

    def entering(self, row: Row) -> "_Driver":
        """Finish the current period, if ``row`` belongs to another."""
        if row.period is None:
            raise InputError("GARCHMIDAS needs its periods, and has none here. Fit it alone.")
        ends = (row.period != self.period) & (self.rows > 0)
        latest = jnp.where(ends, self.total, 1.0) / jnp.maximum(self.rows, 1.0)
        latest = log(latest) if row.midas_x is None else latest
        lags = jnp.where(ends, jnp.concatenate([latest[None], self.lags[:-1]]), self.lags)
        rows, total = jnp.where(ends, 0.0, self.rows), jnp.where(ends, 0.0, self.total)
        return _Driver(lags, self.finished + ends, row.period, rows, total)

    def after(self, row: Row, y: Array) -> "_Driver":
        """Add the observation ``y`` of a row of the current period."""
        value = y**2 if row.midas_x is None else row.midas_x
        return self._replace(rows=self.rows + 1, total=self.total + value)


class _State(NamedTuple):
    """The coming short-run component, the lags of the mean, and the driver of the long run."""

    short_run: Array
    returns: Lags
    shocks: Lags
    driver: _Driver


class _Prediction(NamedTuple):
    """What is known of a row before its observation, and the state in which it arrives."""

    state: _State
    long_run: Array
    mean: Scalar
    has_lags: Array

    @property
    def variance(self) -> Array:
        return self.long_run * self.state.short_run


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class GARCHMIDAS(Model):
    """Engle, Ghysels and Sohn's GARCH around a long-run variance that changes once a period.

    The shock e[t] = σ[t] z[t] is the return less its conditional mean. On a row t of period s,
    σ²[t] = τ[t] g[t], where, with the persistence P = alpha[1] + gamma[1] / 2 + beta[1],

        g[t]    = 1 − P + (alpha[1] + gamma[1] 1(e[t-1] < 0)) e²[t-1] / τ[t-1] + beta[1] g[t-1]
        ln τ[t] = m + theta Σ φ[k] X[s-k],    φ[k] ∝ (1 − k / (lags + 1))^(w2 − 1),    Σ φ[k] = 1

    P is at most 1, and alpha[1], alpha[1] + gamma[1], beta[1] and w2 − 1 are not negative.

    The driver X is the ``midas_x`` of ``fit``: one value a row, constant within a period, and not
    lagged. Without it, X is the logarithm of each period's mean squared return. The first ``lags``
    periods only serve as lags, so their rows have no conditional variance and are not counted.
    A fit's ``components`` has τ as ``long_run`` and g as ``short_run``.

    A forecast puts each coming row in its period, by the dates that follow the sample's. It takes
    ``midas_x`` to stay at its last value, which matters only from the period after next. Without
    ``midas_x``, a forecast that spans two periods is simulated.

    Parameters
    ----------
    lags : int, default 12
        The number of periods over which X acts, at least 2.
    period : {"W", "M", "Q", "Y"} or int, default "M"
        Weeks from Sunday to Saturday, months, quarters or years, which need dated returns; or a
        number of rows. A period counts if it has any rows.
    hump : bool, default False
        Whether φ[k] also has the factor (k / (lags + 1))^(w1 − 1), so that it can rise and fall.
    mean : {"constant", "zero"} or ARMA, default "constant"
        The conditional mean, which is fitted jointly with the variance.
    dist : str or Distribution, default "normal"
        The distribution of z, as in ``GARCH``.
    presample : {"unconditional", "mfGARCH"} or float, default "unconditional"
        The first g is 1, or the sample variance of all the returns, as in the R package mfGARCH,
        which makes the fit depend on their units. A number is the first variance.

    References
    ----------
    Engle, R. F., Ghysels, E. and Sohn, B. (2013). Stock market volatility and macroeconomic
    fundamentals.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> model = jv.GARCHMIDAS(lags=6)
    >>> model.parameter_names
    ('mu', 'alpha[1]', 'gamma[1]', 'beta[1]', 'm', 'theta', 'w2')
    >>> jv.fit(model, returns).components.iloc[-1].round(2).to_dict()
    {'long_run': 3.46, 'short_run': 0.18}
    """

    lags: int = 12
    period: str | int = "M"
    _: KW_ONLY
    hump: bool = False
    mean: str | ARMA = "constant"
    dist: str | Distribution = "normal"
    presample: str | float = "unconditional"

    stable_fields: ClassVar[tuple[str, ...]] = ("returns", "shocks", "driver")

    def __post_init__(self) -> None:
        presample = self.presample
        checked = {
            "lags": checks.integer("lags", self.lags, 2, _MOST_LAGS),
            "period": read_length(self.period),
            "hump": checks.flag("hump", self.hump),
            "presample": checks.choice("presample", presample, ("unconditional", "mfGARCH"))
            if isinstance(presample, str)
            else checks.number("presample", presample, positive=True),
        }
        GJR(mean=self.mean, dist=self.dist)  # It checks these two.
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return fields_repr(self)

    @property
    def _garch(self) -> GJR:
        """The short-run component's model, whose shocks are e / √τ and whose omega is 1 − P."""
        return GJR(mean=self.mean, dist=self.dist)

    @property
    def distribution(self) -> Distribution:
        """The option ``dist`` as a ``Distribution``, even if it was given by name."""
        return self._garch.distribution

    @property
    def error_law(self) -> Distribution:
        return self.distribution

    @property
    def midas_periods(self) -> Periods:
        return Periods(self.period, self.lags)

    @property
    def skip(self) -> int:
        return self._garch.skip

    # The parameters.

    def parameters(self, regressors: Regressors) -> tuple[Parameter, ...]:
        garch, powers = self._garch, ("w1", "w2") if self.hump else ("w2",)
        return (
            *garch.mean_equation.parameters(regressors.mean),
            *(p for p in garch.variance_parameters() if p.name != "omega"),
            Parameter("m"),
            Parameter("theta"),
            *(Parameter(name, 1.0, _MOST_POWER, reciprocal=True) for name in powers),
            *self.distribution.parameters,
        )

    def summarize(self, series: Series) -> SampleStatistics:
        """Add the driver's mean and standard deviation over the periods."""

        def step(driver: _Driver, row: Row) -> tuple[_Driver, tuple[Array, Array]]:
            entered = driver.entering(row)
            return entered.after(row, row.y), (entered.lags[0], entered.finished > driver.finished)

        rows = jax.tree.map(lambda column: column[self.skip :], series.rows)
        values, ends = time_scan.scan(step, _no_driver(1, rows.y), rows)[1]
        ends &= series.used(0)[self.skip :]
        mean = jnp.where(ends, values, 0.0).sum() / ends.sum()
        spread = jnp.sqrt(jnp.where(ends, (values - mean) ** 2, 0.0).sum() / ends.sum())
        summary = self._garch.summarize(series)
        given = {} if rows.midas_x is None else {"midas_x": mean}
        return summary._replace(
            least_squares=summary.least_squares | {"driver": mean},
            regressor_means=summary.regressor_means | given,
            regressor_sizes=summary.regressor_sizes | {"theta": jnp.where(spread > 0, spread, 1.0)},
        )

    def candidates(self, summary: SampleStatistics) -> list[dict[str, Scalar]]:
        mean, spread = summary.least_squares["driver"], summary.regressor_sizes["theta"]
        shared = self._garch.candidates(summary)[0]
        starts = [
            shared
            | {"alpha[1]": shock / 2, "gamma[1]": shock, "beta[1]": beta, "w1": 1.2, "w2": power}
            | {"m": -theta * mean / spread, "theta": theta / spread}
            for shock, beta, theta, power in _GRID
        ]
        humps = [start | {"w1": w1, "w2": w2} for start in starts[:2] for w1, w2 in _HUMPS]
        return starts + humps * self.hump

    @property
    def has_rival_maxima(self) -> bool:
        return True

    def constants(self, params: Params) -> dict[str, Array]:
        constants = self._garch.constants(params)
        place = np.arange(1, self.lags + 1) / (self.lags + 1)
        logs = (params["w2"] - 1) * np.log1p(-place)
        if self.hump:
            logs += (params["w1"] - 1) * np.log(place)
        weights = jnp.exp(logs - jax.lax.stop_gradient(logs.max()))
        omega = jnp.asarray(1 - self._garch.persistence({**params, **constants}))
        return constants | {
            "omega": omega,
            "midas.slopes": params["theta"] * weights / weights.sum(),
        }

    def constraints(self, params: Params) -> dict[str, Array]:
        return self._garch.constraints(params)

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        """Shift m, for a driver that keeps its values."""
        return self._garch.rescale(params, factor) | {"m": params["m"] + 2 * jnp.log(factor)}

    def kinks(self, regressors: Regressors) -> tuple[str, ...]:
        return self._garch.kinks(regressors)

    def collapsed(self, params: Params, summary: SampleStatistics, lowest_variance: Array) -> Array:
        return self._garch.collapsed(params, summary, lowest_variance)

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        weights = ("w1", "w2")[not self.hump :] if params["theta"] == 0 else ()
        return self._garch.unidentified(params) + weights

    # The filter.

    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> _State:
        y, mean = series.rows.y, self._garch.mean_equation
        short_run = jnp.ones((), y.dtype)
        if self.presample == "mfGARCH":
            centred = jnp.where(series.used(0), y - y.sum() / series.length, 0.0)
            short_run = (centred**2).sum() / (series.length - 1)
        returns = tuple(y[i] for i in reversed(range(self.skip)))
        shocks = (jnp.zeros((), y.dtype),) * mean.ma_order
        return _State(short_run, returns, shocks, _no_driver(self.lags, y))

    def observe(self, params: Params, state: _State, row: Row) -> tuple[_State, Output]:
        known = self._predict(params, state, row)
        shock, variance = row.y - known.mean, known.variance
        loglik = self.distribution.logpdf(params, shock * inverse_root(variance)) - 0.5 * log(
            variance
        )
        output = Output(
            jnp.where(known.has_lags, loglik, 0.0),
            shock,
            jnp.where(known.has_lags, variance, jnp.nan),
        )
        return self._update(params, known, row, row.y), output

    def component_values(self, params: Params, state: _State, row: Row) -> dict[str, Array]:
        known = self._predict(params, state, row)
        parts = {"long_run": known.long_run, "short_run": known.state.short_run}
        return {name: jnp.where(known.has_lags, x, jnp.nan) for name, x in parts.items()}

    def _predict(self, params: Params, state: _State, row: Row) -> _Prediction:
        """Move the state into a row's period, and compute what is known of the row there."""
        driver, equation = state.driver.entering(row), self._garch.mean_equation
        has_lags = driver.finished >= self.lags
        level = params["m"] + (params["midas.slopes"] * driver.lags).sum()
        # Until the lags are known the level is not used, and must only stay finite.
        long_run, short_run = exp(jnp.where(has_lags, level, 0.0)), state.short_run
        if not isinstance(self.presample, str):
            is_first = state.driver.finished < self.lags
            short_run = jnp.where(is_first, as_data(self.presample) / long_run, short_run)
        mean = equation.linear(params, state.returns, state.shocks, row.mean_x)
        mean += has_lags * equation.premium(params, long_run * short_run) if equation.in_mean else 0
        return _Prediction(
            state._replace(short_run=short_run, driver=driver), long_run, mean, has_lags
        )

    def _update(self, params: Params, known: _Prediction, row: Row, y: Array) -> _State:
        """Build the state after the observation ``y``."""
        (short_run, returns, shocks, driver), shock = known.state, y - known.mean
        news = tuple(x / known.long_run for x in self._garch.news(params, shock, short_run))
        coming = self._garch.step(params, (news,), (short_run,))
        coming = jnp.where(known.has_lags, coming, short_run)
        return _State(coming, push(y, returns), push(shock, shocks), driver.after(row, y))

    # Simulation and forecasts.

    def noise(self, params: Params, key: Array, nobs: int) -> Array:
        return self._garch.noise(params, key, nobs)

    def smooth_noise(self, params: Params, key: Array, nobs: int) -> Array:
        return self._garch.smooth_noise(params, key, nobs)

    def check_simulation(self, params: Mapping[str, float], rows: Row) -> None:
        if rows.midas_x is None and params["theta"] >= 1:
            raise InputError(
                f"With theta = {params['theta']:g}, the mean squares drive the long-run variance "
                "without limit. Choose a theta below 1, or give a driver as midas_x."
            )

    @property
    def default_burn(self) -> int:
        return super().default_burn if isinstance(self.presample, str) else 0

    def begin_simulation(self, params: Params, first: Params, regressor_means: Params) -> _State:
        """Start with every lag at the mean of ``midas_x``, or else where X equals ln τ."""
        usual = regressor_means.get("midas_x")
        usual = params["m"] / (1 - params["theta"]) if usual is None else usual
        long_run = jnp.exp(params["m"] + params["theta"] * usual)
        omega = jnp.maximum(params["omega"], 0.01) * long_run
        past = self._garch.begin_simulation({**params, "omega": omega}, {}, regressor_means)
        short_run = jnp.ones_like(long_run)
        if not isinstance(self.presample, str):
            short_run = as_data(self.presample) / long_run
        driver = _no_driver(self.lags, long_run)
        driver = driver._replace(lags=driver.lags + usual, finished=driver.finished + self.lags)
        return _State(short_run, past.returns, past.shocks, driver)

    def generate(
        self, params: Params, state: _State, row: Row, noise: Array
    ) -> tuple[_State, Array, Array]:
        known = self._predict(params, state, row)
        # A residual bootstrap starts from the data, and keeps the rows that only serve as lags.
        y = jnp.where(known.has_lags, known.mean + jnp.sqrt(known.variance) * noise, row.y)
        return self._update(params, known, row, y), y, known.variance

    def follow(
        self, params: Params, state: _State, row: Row, z: Array
    ) -> tuple[_State, Array, Array]:
        if row.midas_x is not None:
            row = row._replace(midas_x=state.driver.total / state.driver.rows)
        return self.generate(params, state, row, z)

    def expected_variances(self, params: Params, state: _State, rows: Row) -> Array | None:
        variances = expected_variances.linear(self, params, state, rows)
        if rows.midas_x is not None or rows.period is None:
            return variances
        return jnp.where((rows.period == rows.period[0]).all(), variances, jnp.nan)

    def mean_responses(self, params: Params, horizon: int) -> Array | None:
        return self._garch.mean_responses(params, horizon)

    def persistence(self, params: Params) -> Scalar:
        """Return P, the persistence of the short-run component."""
        return self._garch.persistence(params)

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Scalar:
        """Return τ with ``midas_x`` at its mean. Under the mean squares there is no formula."""
        if "midas_x" not in regressor_means:
            return jnp.where(params["theta"] < 1, jnp.nan, jnp.inf)
        return jnp.exp(params["m"] + params["theta"] * regressor_means["midas_x"])


def _no_driver(lags: int, like: Array) -> _Driver:
    """Return the driver before any observation, in the precision of ``like``."""
    zero = jnp.zeros((), like.dtype)
    return _Driver(jnp.zeros(lags, like.dtype), zero, zero, zero, zero)
