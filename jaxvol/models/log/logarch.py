"""The log-ARCH model, which least squares can fit."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.keywords import init_explains_keywords
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.models.base import Model, Parameter, Params, SampleStatistics, Scalar, State
from jaxvol.models.distributions import Distribution
from jaxvol.models.elementary import log
from jaxvol.models.inheritance import Formula
from jaxvol.models.log.log_model import NORMAL_ELNZ2, LagsLike, LogModel, LogPast
from jaxvol.models.means import ARMA, Lags, lag_list, push
from jaxvol.models.theory import expected_variances
from jaxvol.models.theory.moment_formulas import LogMoments, MomentFormulas

# The past shocks are one vector and least squares carries no tangents, so little is unrolled.
MAX_REACH = 1000
_ZERO_QUANTILE = 0.1


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class LogARCH(LogModel):
    """Log-ARCH with asymmetry and moving averages, fitted by least squares on ln e².

        ln σ²[t] = omega + Σ alpha[i] ln e²[t-i] + Σ gamma[k] 1(e[t-k] < 0) ln e²[t-k]
                         + Σ eqwma[m] ln mean(e²[t-1], ..., e²[t-m])

    The first observations serve only as lags. Inside a logarithm, a zero is replaced by the 10%
    quantile of the squares that are not zero.

    Args:
        lags, asymmetry: The lags i of alpha and k of gamma, as lists or as orders.
        moving_averages: The lengths m, as a list.
        mean: ``"zero"``, ``"constant"`` or an ``ARMA`` of AR lags, fitted first by least squares.
        weighted_mean: Fit that mean again by weighted least squares, as very heavy tails need.
        dist: Any but ``"normal"`` makes ``"likelihood"`` the default method.
        max_persistence: None by default, since least squares cannot impose a limit.
    """

    lags: tuple[int, ...] = (1,)  # type: ignore[assignment]
    asymmetry: tuple[int, ...] = ()
    moving_averages: tuple[int, ...] = ()
    max_persistence: float | None = field(default=None, kw_only=True)

    density_free_method = "least_squares"
    max_parameters = 256

    if TYPE_CHECKING:
        # The constructor takes lags in more forms than the tuples that it stores.
        def __init__(
            self,
            lags: LagsLike = ...,
            asymmetry: LagsLike = ...,
            moving_averages: Iterable[int] = ...,
            *,
            mean: str | ARMA = ...,
            dist: str | Distribution = ...,
            presample: str | float = ...,
            max_persistence: float | None = ...,
            weighted_mean: bool = ...,
        ) -> None: ...

    @classmethod
    def _formulas(cls) -> dict[str, Formula]:
        # The general forms need a step that takes lags of news, and this one takes the shocks.
        formulas = super()._formulas() | {"persistence": Formula(cls._equation, Model.persistence)}
        del formulas["intercept"], formulas["top_lyapunov_exponent"]
        return formulas

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.moving_averages, Iterable):
            raise InputError(
                f"moving_averages must list lengths, such as [5, 20]; got {self.moving_averages!r}."
            )
        for name in ("lags", "asymmetry", "moving_averages"):
            self._set(name, lag_list(name, getattr(self, name), MAX_REACH))
        if 1 in self.lags and 1 in self.moving_averages:
            raise InputError("A moving average of length 1 repeats lag 1. Drop one of the two.")
        if self.presample != "sample":
            raise InputError(
                f"presample={self.presample!r} has no effect on LogARCH, whose first observations "
                "serve as its lags. Leave it out."
            )

    @property
    def reach(self) -> int:
        """How many earlier shocks the equation reads."""
        return int(max((*self.lags, *self.asymmetry, *self.moving_averages), default=0))

    @property
    def skip(self) -> int:
        return self.mean_equation.ar_order + self.reach

    @property
    def default_burn(self) -> int:
        return super().default_burn + 10 * self.reach

    def names(self, letter: str) -> list[str]:
        """The names of the ``"alpha"``, ``"gamma"`` or ``"eqwma"`` coefficients."""
        lags = {"alpha": self.lags, "gamma": self.asymmetry, "eqwma": self.moving_averages}
        return [f"{letter}[{lag}]" for lag in lags[letter]]

    def variance_parameters(self) -> list[Parameter]:
        return [Parameter(name) for name in ("omega", *self._slope_names)]

    def starts(self, kurtosis: Array) -> list[dict[str, Scalar]]:
        flat: dict[str, Scalar] = dict.fromkeys(("omega", *self._slope_names), 0.0)
        averages = self.names("eqwma")
        if not averages:
            return [flat]
        return [flat, flat | {name: 0.7 / len(averages) for name in averages}]

    def news(self, params: Params, shock: Array, level: Array) -> Array:
        return shock

    def step(self, params: Params, news: Sequence[Array], levels: Lags) -> Array:
        """``news`` is the vector of past shocks, newest first, and the filler."""
        shocks, filler = news
        terms = self._terms(lambda lag: shocks[lag - 1], lambda m: (shocks[:m] ** 2).mean(), filler)
        return params["omega"] + sum(params[name] * term for name, term in terms.items())

    def persistence(self, params: Params) -> Scalar:
        total = self._total(params, "alpha") + self._total(params, "eqwma")
        chance = self.negative_chance(params) if self.asymmetry else 0.0
        return total + chance * self._total(params, "gamma")

    def intercept(self, params: Params) -> Array:
        """Exact without moving averages, which are taken to equal the variance."""
        negative, positive = self.distribution.partial_log_squares(params)
        shocks = self._total(params, "alpha") * (negative + positive)
        return params["omega"] + shocks + self._total(params, "gamma") * negative

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        # Any map of the parameters serves the solver, and a subclass may have no persistence.
        plain = LogARCH(self.lags, self.asymmetry, self.moving_averages, mean=self.mean)
        return LogModel.rescale(replace(plain, dist=self.dist), params, factor)

    def moment_formulas(self, params: Params, regressor_means: Params) -> MomentFormulas | None:
        if self.asymmetry or self.moving_averages:
            return None
        alpha = self.by_lag(params, "alpha", self.reach)
        omega = float(params["omega"] + self.variance_x_term(params, regressor_means))
        return LogMoments(self.distribution, params, omega, alpha, 0 * alpha, 0 * alpha)

    def top_lyapunov_exponent(self, params: Params) -> Scalar:
        return math.nan

    def named_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        return {}

    def summarize(self, series: Series) -> SampleStatistics:
        """``backcast`` holds the filler of a series that is its own residual."""
        summary = super().summarize(series)
        return summary._replace(backcast=filler_of(series.rows.y, series.used(0)))

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        if self.asymmetry or self.moving_averages:
            return None
        return expected_variances.log_additive(self, params, state, rows)

    def log_squares(self, shocks: Array, summary: SampleStatistics) -> tuple[Array, Array]:
        return _filled_log(shocks**2, summary.backcast), jnp.ones(shocks.shape, bool)

    def variance_columns(self, series: Series) -> tuple[Array, dict[str, Array]]:
        """ln e² and what each parameter multiplies, from row ``reach`` on, for a series of e."""
        shocks = series.rows.y
        filler = filler_of(shocks, series.used(0))

        def moving_average(length: int) -> Array:
            # A difference of running sums would lose the small windows that follow a spike.
            sums = jax.lax.reduce_window(
                shocks**2, 0.0, jax.lax.add, (length,), (1,), [(length, -1)]
            )
            return jnp.asarray(sums / length)

        terms = self._terms(lambda lag: jnp.roll(shocks, lag), moving_average, filler)
        columns = {"omega": jnp.ones_like(shocks)} | terms | series.rows.variance_x
        return _filled_log(shocks**2, filler), columns

    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> State:
        shocks, first, filler = self.residuals(params, series), self.skip, summary.backcast
        if self.mean_equation.parameters(series.rows.regressors.mean):
            filler = filler_of(shocks, series.used(first - self.reach))
        window = shocks[first - self.reach : first][::-1]
        return self._state_from_shocks(params, window, self._first_returns(series), filler)

    def _update(self, params: Params, state: State, level: Array, y: Array, shock: Array) -> State:
        window = jnp.concatenate([shock[None], state.news])[: self.reach]
        return self._state_from_shocks(params, window, push(y, state.returns), state.filler)

    def _at(self, params: Params, level: Array, drift: Scalar, returns: Lags) -> State:
        typical = jnp.exp(level + NORMAL_ELNZ2)
        return self._state_from_shocks(
            params, jnp.full(self.reach, jnp.sqrt(typical)), returns, typical
        )

    def _state_from_shocks(
        self, params: Params, window: Array, returns: Lags, filler: Array
    ) -> LogPast:
        return LogPast((self.step(params, (window, filler), ()),), window, returns, (), filler)

    def _terms(
        self, shock: Callable[[int], Array], moving_average: Callable[[int], Array], filler: Array
    ) -> dict[str, Array]:
        """The equation's terms, given the shock at a lag and the mean of the last squares."""
        logs = {lag: _filled_log(shock(lag) ** 2, filler) for lag in {*self.lags, *self.asymmetry}}
        terms = [
            *(logs[lag] for lag in self.lags),
            *(jnp.where(shock(lag) < 0, logs[lag], 0.0) for lag in self.asymmetry),
            *(_filled_log(moving_average(length), filler) for length in self.moving_averages),
        ]
        return dict(zip(self._slope_names, terms, strict=True))

    @property
    def _slope_names(self) -> Sequence[str]:
        return self.names("alpha") + self.names("gamma") + self.names("eqwma")

    def _total(self, params: Params, letter: str) -> Scalar:
        return sum(params[name] for name in self.names(letter))


def filler_of(shocks: Array, used: Array) -> Array:
    """What stands in for a square of zero. A series with none is spared the sort."""
    present = used & (shocks != 0)

    def quantile() -> Array:
        ordered = jnp.sort(jnp.where(present, shocks**2, jnp.inf))
        place = _ZERO_QUANTILE * (present.sum() - 1).astype(shocks.dtype)
        below, above = ordered[jnp.floor(place).astype(int)], ordered[jnp.ceil(place).astype(int)]
        return below + (place - jnp.floor(place)) * (above - below)

    def placeholder() -> Array:
        return jnp.ones((), shocks.dtype)

    return jnp.asarray(jax.lax.cond((used & ~present).any(), quantile, placeholder))


def _filled_log(square: Array, filler: Array) -> Array:
    return log(jnp.where(square == 0, filler, square))
