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
    """The log-ARCH model with asymmetry and moving averages, fitted by least squares on ln e².

    The shock e[t] = σ[t] z[t] is the return less its conditional mean, and

        ln σ²[t] = omega + Σ alpha[i] ln e²[t-i] + Σ gamma[k] 1(e[t-k] < 0) ln e²[t-k]
                         + Σ eqwma[m] ln mean(e²[t-1], ..., e²[t-m])

    The parameters ``omega``, ``alpha[i]``, ``gamma[k]`` and ``eqwma[m]`` take any sign. The
    persistence is Σ alpha + P(z < 0) Σ gamma + Σ eqwma. The first observations serve only as lags.
    Inside a logarithm, a zero is replaced by the 10% quantile of the squares that are not zero.

    Parameters
    ----------
    lags : int or iterable of int, default (1,)
        The lags i of alpha, as a list or as an order. Lags and lengths go up to 1,000.
    asymmetry : int or iterable of int, default ()
        The lags k of gamma, as a list or as an order.
    moving_averages : iterable of int, default ()
        The lengths m of the equally weighted moving averages.
    mean : {"zero", "constant"} or ARMA, default "zero"
        The conditional mean, which is fitted first by least squares. An ``ARMA`` may have AR lags
        only.
    dist : {"normal", "t", "skewt", "ged", "jsu"} or Distribution, default "normal"
        The distribution of z. All but ``"normal"`` make ``"likelihood"`` the default method.
    presample : str, default "sample"
        Only the default is possible.
    max_persistence : float or None, default None
        The upper limit of the persistence. There is none by default, since least squares cannot
        impose one.
    weighted_mean : bool, default False
        Whether to fit the mean again by weighted least squares, as very heavy tails need.

    References
    ----------
    Geweke, J. (1986). Modelling the persistence of conditional variance: a comment.

    Sucarrat, G. and Escribano, A. (2012). Automated model selection in finance: general-to-specific
    modelling of the mean and volatility specifications.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> model = jv.LogARCH(lags=[1, 2], moving_averages=[20])
    >>> model.parameter_names
    ('omega', 'alpha[1]', 'alpha[2]', 'eqwma[20]')
    >>> jv.fit(model, returns).params.round(2).tolist()
    [0.12, -0.05, 0.05, 0.96]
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
    def _formula_fallbacks(cls) -> dict[str, Formula]:
        # The general forms need a step that takes lags of news, and this one takes the shocks.
        formulas = super()._formula_fallbacks() | {
            "persistence": Formula(cls._equation_method_names, Model.persistence)
        }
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
        """The number of earlier shocks that the equation reads.

        :meta private:
        """
        return int(max((*self.lags, *self.asymmetry, *self.moving_averages), default=0))

    @property
    def skip(self) -> int:
        return self.mean_equation.ar_order + self.reach

    @property
    def default_burn(self) -> int:
        return super().default_burn + 10 * self.reach

    def names(self, letter: str) -> list[str]:
        """Return the names of the ``"alpha"``, ``"gamma"`` or ``"eqwma"`` coefficients.

        :meta private:
        """
        lags = {"alpha": self.lags, "gamma": self.asymmetry, "eqwma": self.moving_averages}
        return [f"{letter}[{lag}]" for lag in lags[letter]]

    def variance_parameters(self) -> list[Parameter]:
        return [Parameter(name) for name in ("omega", *self._slope_names)]

    def starts(self, kurtosis: Array) -> list[dict[str, Scalar]]:
        """Start from a constant variance, and also with 0.7 shared among any moving averages."""
        flat: dict[str, Scalar] = dict.fromkeys(("omega", *self._slope_names), 0.0)
        averages = self.names("eqwma")
        if not averages:
            return [flat]
        return [flat, flat | {name: 0.7 / len(averages) for name in averages}]

    def news(self, params: Params, shock: Array, level: Array) -> Array:
        return shock

    def step(self, params: Params, news: Sequence[Array], levels: Lags) -> Array:
        """Compute the next ln σ², without its regressors.

        Unlike in other models, ``news`` is a pair: the past shocks, newest first and of shape
        (reach,), and the scalar that replaces a square of zero. ``levels`` is not read.
        """
        shocks, filler = news
        terms = self._terms(lambda lag: shocks[lag - 1], lambda m: (shocks[:m] ** 2).mean(), filler)
        return params["omega"] + sum(params[name] * term for name, term in terms.items())

    def persistence(self, params: Params) -> Scalar:
        """Return Σ alpha + Σ eqwma + P(z < 0) Σ gamma."""
        total = self._total(params, "alpha") + self._total(params, "eqwma")
        chance = self.negative_chance(params) if self.asymmetry else 0.0
        return total + chance * self._total(params, "gamma")

    def intercept(self, params: Params) -> Array:
        """Return omega + E ln z² Σ alpha + E[1(z < 0) ln z²] Σ gamma.

        This is exact without moving averages, which are taken to equal the variance.
        """
        negative, positive = self.distribution.partial_log_squares(params)
        shocks = self._total(params, "alpha") * (negative + positive)
        return params["omega"] + shocks + self._total(params, "gamma") * negative

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        # The solver works with whatever map it gets, and a subclass may have no persistence.
        plain = LogARCH(self.lags, self.asymmetry, self.moving_averages, mean=self.mean)
        return LogModel.rescale(replace(plain, dist=self.dist), params, factor)

    def moment_formulas(self, params: Params, regressor_means: Params) -> MomentFormulas | None:
        """Return the moment formulas, or None with asymmetry or moving averages."""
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
        """Compute the sample statistics, with ``filler_of`` y in place of the ``backcast``.

        That is the filler for zeros when the series is its own residual, as under a zero mean.
        A sample without zeros needs it too, for any among the later rows.
        """
        summary = super().summarize(series)
        return summary._replace(backcast=filler_of(series.rows.y, series.used(0)))

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        if self.asymmetry or self.moving_averages:
            return None
        return expected_variances.log_additive(self, params, state, rows)

    def log_squares(self, shocks: Array, summary: SampleStatistics) -> tuple[Array, Array]:
        return _filled_log(shocks**2, summary.backcast), jnp.ones(shocks.shape, bool)

    def variance_columns(self, series: Series) -> tuple[Array, dict[str, Array]]:
        """Build the least-squares regression for a series whose y are the shocks e.

        Returns
        -------
        logs : Array, shape (rows,)
            The dependent variable ln e², with zeros filled in.
        columns : dict of Array, each of shape (rows,)
            The regressor of each parameter, by name. The first ``reach`` rows lack their lags, and
            must not be used.

        :meta private:
        """
        shocks = series.rows.y
        filler = filler_of(shocks, series.used(0), 1.0)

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
        """Start from the ``reach`` observed shocks before the first row of the likelihood."""
        shocks, first, filler = self.residuals(params, series), self.skip, summary.backcast
        if self.mean_equation.parameters(series.rows.regressors.mean):
            filler = filler_of(shocks, series.used(first - self.reach), filler)
        window = shocks[first - self.reach : first][::-1]
        return self._state_from_shocks(params, window, self._first_returns(series), filler)

    def _update(self, params: Params, state: State, level: Array, y: Array, shock: Array) -> State:
        window = jnp.concatenate([shock[None], state.news])[: self.reach]
        return self._state_from_shocks(params, window, push(y, state.returns), state.filler)

    def _at(self, params: Params, level: Array, drift: Scalar, returns: Lags) -> State:
        """Return the state after positive shocks whose ln e² is its normal mean at this level."""
        typical = jnp.exp(level + NORMAL_ELNZ2)
        return self._state_from_shocks(
            params, jnp.full(self.reach, jnp.sqrt(typical)), returns, typical
        )

    def _state_from_shocks(
        self, params: Params, window: Array, returns: Lags, filler: Array
    ) -> LogPast:
        """Return the state after the shocks in ``window``, newest first and of shape (reach,)."""
        return LogPast((self.step(params, (window, filler), ()),), window, returns, (), filler)

    def _terms(
        self, shock: Callable[[int], Array], moving_average: Callable[[int], Array], filler: Array
    ) -> dict[str, Array]:
        """Compute the term that each slope multiplies, keyed by the slope's name.

        ``shock(i)`` gives e[t-i], and ``moving_average(m)`` the mean of the last m squares. They
        give scalars for one step of the filter, or vectors of shape (rows,) for the regression.
        """
        logs = {lag: _filled_log(shock(lag) ** 2, filler) for lag in {*self.lags, *self.asymmetry}}
        terms = [
            *(logs[lag] for lag in self.lags),
            *(jnp.where(shock(lag) < 0, logs[lag], 0.0) for lag in self.asymmetry),
            *(_filled_log(moving_average(length), filler) for length in self.moving_averages),
        ]
        return dict(zip(self._slope_names, terms, strict=True))

    @property
    def _slope_names(self) -> Sequence[str]:
        """The names of the variance equation's parameters after omega, in order."""
        return self.names("alpha") + self.names("gamma") + self.names("eqwma")

    def _total(self, params: Params, letter: str) -> Scalar:
        return sum(params[name] for name in self.names(letter))


def filler_of(shocks: Array, used: Array, otherwise: Scalar | None = None) -> Array:
    """Return the scalar that replaces a square of zero: the 10% quantile of the other squares.

    ``shocks`` and the mask ``used`` have shape (rows,). If ``otherwise`` is given, a series without
    zeros gets that, and is spared the sort.
    """
    present = used & (shocks != 0)

    def quantile() -> Array:
        ordered = jnp.sort(jnp.where(present, shocks**2, jnp.inf))
        place = _ZERO_QUANTILE * (present.sum() - 1).astype(shocks.dtype)
        below, above = ordered[jnp.floor(place).astype(int)], ordered[jnp.ceil(place).astype(int)]
        return below + (place - jnp.floor(place)) * (above - below)

    def placeholder() -> Array:
        return jnp.asarray(1.0 if otherwise is None else otherwise, shocks.dtype)

    is_needed = present.any() if otherwise is None else (used & ~present).any()
    return jnp.asarray(jax.lax.cond(is_needed, quantile, placeholder))


def _filled_log(square: Array, filler: Array) -> Array:
    """Return the logarithm of each square, with ``filler`` in place of a square of zero."""
    return log(jnp.where(square == 0, filler, square))
