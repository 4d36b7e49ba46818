"""The log-GARCH model. Its default estimator works on the ARMA-X form in ``arma_form``."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import zip_longest
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.data import checks
from jaxvol.data.keywords import init_explains_keywords
from jaxvol.data.series import Regressors, Row, Series
from jaxvol.errors import InputError
from jaxvol.models import time_scan
from jaxvol.models.base import (
    Parameter,
    Params,
    SampleStatistics,
    Scalar,
    State,
    as_data,
    changes_equation,
)
from jaxvol.models.distributions import Distribution
from jaxvol.models.lagged import LaggedModel
from jaxvol.models.log import regressor_function
from jaxvol.models.log.log_model import (
    NORMAL_ELNZ2,
    LagsLike,
    LogModel,
    LogPast,
    average,
    log_square,
)
from jaxvol.models.log.regressor_function import RegressorFunction, StartsLike
from jaxvol.models.means import ARMA, Lags, lag_list
from jaxvol.models.theory import expected_variances
from jaxvol.models.theory.moment_formulas import LogMoments, MomentFormulas

# Starting values of (alpha, beta).
# The usual region comes first, and then the corners where rival maxima lie.
_GRID = ((0.06, 0.89), (0.03, 0.96), (0.12, 0.7), (0.2, 0.15))
# E ln z² moves the filter so little that Newton's method needs no more.
_NEWTON_STEPS = 2

# The filter's state, and the running sums of ln z² and of z².
_Sums = tuple[State, Array, Array]


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class LogGARCH(LogModel, LaggedModel):
    """The log-GARCH-X model, fitted through the ARMA-X form of ln e² with no assumed density.

    The shock e[t] = σ[t] z[t] is the return less its conditional mean, and

        ln σ²[t] = omega + Σ alpha[i] ln e²[t-i] + Σ beta[j] ln σ²[t-j]
                 + Σ gamma[k] 1(e[t-k] < 0) ln e²[t-k] + Σ leverage[k] 1(e[t-k] < 0) + g(x[t])

    The parameters ``omega``, ``alpha[i]``, ``gamma[k]``, ``beta[j]`` and ``leverage[k]`` take any
    sign. The betas must be invertible, which for one lag is −1 ≤ beta ≤ 1. The persistence is
    Σ alpha + Σ beta + P(z < 0) Σ gamma, and in a first-order model it is at least −1 if it has an
    upper limit.

    A shock of zero is a missing value: it is left out of the objective, and its ln e² is replaced
    by the prediction ln σ² + E ln z².

    Parameters
    ----------
    p, q : int, default 1
        The numbers of lags of alpha and of beta. A beta needs ``p`` of at least 1.
    mean : {"zero", "constant"} or ARMA, default "zero"
        The conditional mean, which is fitted first by least squares. An ``ARMA`` may have AR lags
        only.
    dist : {"normal", "t", "skewt", "ged", "jsu"} or Distribution, default "normal"
        The distribution of z. All but ``"normal"`` make ``"likelihood"`` the default method.
    presample : {"sample", "backcast", "unconditional"} or float, default "sample"
        Under ``"sample"``, earlier ln e² and their predictions equal the sample's mean ln e², and
        under ``"backcast"`` that of its first 75 non-zero shocks, with falling weights.
        ``"unconditional"`` starts ln σ² at its long-run mean, and a number is the first variance.
    max_persistence : float or None, default 1.0
        The upper limit of the persistence, or None for no limit.
    weighted_mean : bool, default False
        Whether to fit the mean again by weighted least squares, as very heavy tails need.
    asymmetry, leverage : int or iterable of int, default ()
        The lags k of gamma and of leverage, as lists or as orders.
    power : float, default 2.0
        d, for the same model written in ln σ^d and ln |e|^d.
    g : callable, optional
        A function ``g(params, x)`` of its own parameters and of one row of ``variance_x``, keyed by
        column, written with ``jax.numpy``. By default g is linear, with the coefficients
        ``variance[column]``.
    g_params : mapping of str to float, default ()
        The names of g's parameters, each with a starting value.

    References
    ----------
    Sucarrat, G., Grønneberg, S. and Escribano, A. (2013). Estimation and inference in univariate
    and multivariate log-GARCH-X models when the conditional density is unknown.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> jv.fit(jv.LogGARCH(), returns).params.round(2).to_dict()
    {'omega': 0.08, 'alpha[1]': 0.06, 'beta[1]': 0.93}
    >>> jv.LogGARCH(asymmetry=1, leverage=[2]).parameter_names
    ('omega', 'alpha[1]', 'gamma[1]', 'beta[1]', 'leverage[2]')
    """

    p: int = 1
    o: int = field(default=0, init=False)
    q: int = 1
    _: KW_ONLY
    asymmetry: tuple[int, ...] = ()
    leverage: tuple[int, ...] = ()
    power: float = 2.0
    g: RegressorFunction | None = None
    g_params: tuple[tuple[str, float], ...] = ()

    density_free_method = "arma"
    zeros_are_missing = True

    if TYPE_CHECKING:
        # The constructor takes lags and starting values in more forms than the tuples it stores.
        def __init__(
            self,
            p: int = ...,
            q: int = ...,
            *,
            mean: str | ARMA = ...,
            dist: str | Distribution = ...,
            presample: str | float = ...,
            max_persistence: float | None = ...,
            weighted_mean: bool = ...,
            asymmetry: LagsLike = ...,
            leverage: LagsLike = ...,
            power: float = ...,
            g: RegressorFunction | None = ...,
            g_params: StartsLike = ...,
        ) -> None: ...

    def __post_init__(self) -> None:
        for name in ("asymmetry", "leverage"):
            self._set(name, lag_list(name, getattr(self, name)))
        self._set("o", max((*self.asymmetry, *self.leverage), default=0))
        self._set("power", checks.number("power", self.power, positive=True))
        self._set("g_params", regressor_function.read_starts(self.g, self.g_params))
        super().__post_init__()
        if not self.p and self.q:
            raise InputError(f"{self!r} has no ln e² term for beta to carry on. Set p >= 1.")

    @property
    def half_power(self) -> float:
        return self.power / 2

    def from_arma(
        self,
        ar: ArrayLike,
        ma: ArrayLike = (),
        *,
        elnz2: float,
        intercept: float | None = None,
        mean: float | None = None,
    ) -> dict[str, float]:
        """Convert the estimates of an ARMA model for ln e², from any program, to this model's.

        The ARMA model is ln e²[t] = c + Σ φ[i] ln e²[t-i] + Σ θ[j] u[t-j] + u[t], and

            alpha = φ + θ,    beta = −θ,    omega = c − (1 − Σ beta) E ln z²

        Parameters
        ----------
        ar, ma : array_like
            The ``p`` coefficients φ and the ``q`` coefficients θ, with the signs above.
        elnz2 : float
            E ln z², which ``estimate_elnz2`` finds from the ARMA model's residuals.
        intercept, mean : float
            One of the two: c, or the mean of ln e², which is c / (1 − Σ φ). The constant that
            ``ARIMA`` of statsmodels and ``arima`` of R report is the mean.

        Returns
        -------
        dict of float
            ``omega``, ``alpha[i]`` and ``beta[j]``, for ``fixed`` or ``start`` in ``fit``.

        Raises
        ------
        InputError
            If the orders are not the model's, or the model has terms that an ARMA model lacks.

        Examples
        --------
        >>> import jaxvol as jv
        >>> params = jv.LogGARCH().from_arma([0.9], [-0.8], intercept=-0.2, elnz2=-1.27)
        >>> {name: round(value, 3) for name, value in params.items()}
        {'omega': 0.054, 'alpha[1]': 0.1, 'beta[1]': 0.8}
        """
        if self.o or self.g or self.q > self.p or changes_equation(self):
            raise InputError(
                f"from_arma is for the plain equation with p at least q, and not for {self!r}."
            )
        if (intercept is None) == (mean is None):
            raise InputError(
                "from_arma needs the ARMA model's intercept or its mean, and not both."
            )
        phi, theta = _coefficients("ar", ar, self.p), _coefficients("ma", ma, self.q)
        if mean is not None:
            intercept = checks.number("mean", mean) * (1 - sum(phi))
        shift = (1 + sum(theta)) * checks.number("elnz2", elnz2)
        omega = self.half_power * (checks.number("intercept", intercept) - shift)
        alpha = [a + b for a, b in zip_longest(phi, theta, fillvalue=0.0)]
        names = "omega", *self.names("alpha"), *self.names("beta")
        return dict(zip(names, (omega, *alpha, *(-x for x in theta)), strict=True))

    def names(self, letter: str) -> list[str]:
        """Return the names of the ``"alpha"``, ``"gamma"``, ``"beta"`` or ``"leverage"`` terms.

        :meta private:
        """
        listed = {"gamma": self.asymmetry, "leverage": self.leverage}
        if letter not in listed:
            return super().names(letter)
        return [f"{letter}[{lag}]" for lag in listed[letter]]

    def variance_parameters(self) -> list[Parameter]:
        # With one lag, invertibility is a bound. With more, it is in ``constraints``.
        beta_limit = 1.0 if self.q == 1 else math.inf
        return [
            Parameter("omega"),
            *self.block("alpha"),
            *self.block("gamma"),
            *self.block("beta", -beta_limit, beta_limit),
            *self.block("leverage"),
            *(Parameter(name) for name, _ in self.g_params),
        ]

    def parameters(self, regressors: Regressors) -> tuple[Parameter, ...]:
        """Return all parameters. Under a function g, variance regressors have no coefficients."""
        return super().parameters(regressors._replace(variance=()) if self.g else regressors)

    def absorbed_regressors(self, regressors: Regressors) -> tuple[str, ...]:
        if self.g is None:
            return ()
        return regressor_function.columns_read(self.g, dict(self.g_params), regressors.variance)

    def variance_x_term(self, params: Params, x: Params) -> Scalar:
        if self.g is None:
            return super().variance_x_term(params, x)
        return regressor_function.call(self.g, {n: params[n] for n, _ in self.g_params}, x)

    def starts(self, kurtosis: Array) -> list[dict[str, Scalar]]:
        """Return a grid of starts, in each of which ln σ² has a mean of zero if z is normal."""
        pairs = _GRID if self.q else ((0.1, 0.0),)
        others = dict.fromkeys(self.names("leverage"), 0.0) | dict(self.g_params)
        totals = [{"omega": -a * NORMAL_ELNZ2, "alpha": a, "gamma": 0, "beta": b} for a, b in pairs]
        return [s | others | {"omega": self.half_power * s["omega"]} for s in self.spread(totals)]

    def news(self, params: Params, shock: Array, level: Array) -> dict[str, Array]:
        """Return the term that each letter's coefficient multiplies, keyed by the letter.

        A shock of zero has its ln e² replaced by the prediction. That needs E ln z², which is
        ``params["filler"]`` if present, and otherwise that of a normal z.
        """
        predicted = level + self.half_power * params.get("filler", NORMAL_ELNZ2)
        logs = jnp.where(shock == 0, predicted, self.half_power * log_square(shock))
        return self._news(logs, shock < 0)

    def step(self, params: Params, news: Sequence[Mapping[str, Array]], levels: Lags) -> Array:
        signed = (("gamma", self.asymmetry), ("leverage", self.leverage))
        return (
            params["omega"]
            + self.weighted(params, "alpha", [item["alpha"] for item in news])
            + sum(self.weighted(params, x, [news[k - 1][x] for k in lags]) for x, lags in signed)
            + self.weighted(params, "beta", levels)
        )

    def persistence(self, params: Params) -> Scalar:
        """Return Σ alpha + Σ beta + P(z < 0) Σ gamma."""
        chance = self.negative_chance(params) if self.asymmetry else 0.0
        symmetric = self.total(params, "alpha") + self.total(params, "beta")
        return symmetric + chance * self.total(params, "gamma")

    def intercept(self, params: Params) -> Array:
        """Return omega plus the mean contribution of z to the alpha, gamma and leverage terms."""
        negative, positive = self.distribution.partial_log_squares(params)
        shocks = self.total(params, "alpha") * params.get("filler", negative + positive)
        shocks += self.total(params, "gamma") * negative
        signs = self.total(params, "leverage") * self.negative_chance(params)
        return params["omega"] + self.half_power * shocks + signs

    def constraints(self, params: Params) -> dict[str, Array]:
        """Add the betas' invertibility as an MA polynomial, and at first order persistence ≥ −1."""
        as_ma = {f"ma[{lag}]": -params[f"beta[{lag}]"] for lag in range(1, self.q + 1)}
        invertible = ARMA(ma=self.q).constraints(as_ma)
        limits = {label.replace("MA", "beta"): slack for label, slack in invertible.items()}
        if self.max_persistence is not None and max(self.lags) == 1:
            limits["persistence >= -1"] = jnp.asarray(1 + self.persistence(params))
        return super().constraints(params) | limits

    def collapsed(self, params: Params, summary: SampleStatistics, lowest_variance: Array) -> Array:
        """Return False, since zeros are left out of the likelihood and cannot attract the fit."""
        return jnp.zeros_like(lowest_variance, bool)

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        driven = self.g or any(params[name] for name in self.names("leverage"))
        return () if driven else super().unidentified(params)

    def moment_formulas(self, params: Params, regressor_means: Params) -> MomentFormulas | None:
        """Return the moment formulas, or None with ``asymmetry``."""
        if self.asymmetry:
            return None
        alpha, beta = (self.by_lag(params, x, max(self.lags)) for x in ("alpha", "beta"))
        signs = self.by_lag(params, "leverage", max(self.lags)) / self.half_power
        omega = float(params["omega"] + self.variance_x_term(params, regressor_means))
        return LogMoments(self.distribution, params, omega / self.half_power, alpha, beta, signs)

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        if self.asymmetry:
            return None
        return expected_variances.log_additive(self, params, state, rows)

    def log_squares(self, shocks: Array, summary: SampleStatistics) -> tuple[Array, Array]:
        return log_square(shocks), shocks != 0

    def presample_log(self, logs: Array, observed: Array) -> Array:
        """Return the scalar that stands for ln e² before the sample.

        It is the mean of ``logs``, or under ``presample="backcast"`` a weighted mean of the first
        75. ``observed`` is 1 where a row counts and 0 elsewhere. Both have shape (rows,).

        :meta private:
        """
        if self.presample != "backcast":
            return average(logs, observed)
        # A leading run of zeros must not leave the average empty.
        rank = jax.lax.associative_scan(jnp.add, observed)
        return average(logs, jnp.where(rank <= 75, observed * 0.94**rank, 0.0))

    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> State:
        """Return the first state, whose filler is the E ln z² that the start and any zeros need.

        A chosen distribution supplies its own E ln z². Otherwise Newton's method finds the value
        that the filter's own residuals reproduce. Either way the likelihood is a function of the
        reported parameters alone, and at the ARMA-X estimates this filter is that form's.
        """
        shocks = self.residuals(params, series)[self.skip :]
        logs, observed = log_square(shocks), (shocks != 0).astype(shocks.dtype)
        x = {name: column[self.skip :] for name, column in series.rows.variance_x.items()}
        earlier = self.presample_log(logs, observed)

        def start(filler: Array) -> State:
            """Return the first state under the ``presample`` rule, if E ln z² is ``filler``."""
            known, returns = {**params, "filler": filler}, self._first_returns(series)
            if self.presample in ("sample", "backcast"):
                return self._state_after_level(known, self.half_power * (earlier - filler), returns)
            if self.presample == "unconditional":
                level = self.long_run_level(known, summary.regressor_means)
            else:
                level = self.to_level(params, jnp.asarray(as_data(self.presample), logs.dtype))
            first = {name: column[0] for name, column in x.items()}
            return self._at(known, level, self.variance_x_term(params, first), returns)

        if self.has_chosen_law:
            return start(jnp.add(*self.distribution.partial_log_squares(params)))

        def advance(carry: _Sums, item: tuple[Array, dict[str, Array]]) -> tuple[_Sums, None]:
            """Filter one row, and add its ln z² and z² to the sums unless its shock is zero."""
            (state, total, squares), (shock, row) = carry, item
            level = state.levels[0] + self.variance_x_term(params, row)
            log_z2 = log_square(shock) - level / self.half_power
            total += jnp.where(shock == 0, 0.0, log_z2)
            squares += jnp.where(shock == 0, 0.0, jnp.exp(log_z2))
            return (self._update(params, state, level, shock, shock), total, squares), None

        def discrepancy(filler: Array) -> Array:
            """Estimate E ln z² from a pass that assumes ``filler``, and subtract ``filler``."""
            zero, count = jnp.zeros_like(filler), observed.sum()
            _, total, squares = time_scan.scan(advance, (start(filler), zero, zero), (shocks, x))[0]
            return total / count - jnp.log(squares / count) - filler

        def newton(filler: Array, _: None) -> tuple[Array, None]:
            value, slope = jax.jvp(discrepancy, (filler,), (jnp.ones_like(filler),))
            return filler - value / jnp.minimum(slope, -0.25), None

        guess = jnp.full_like(earlier, NORMAL_ELNZ2)
        return start(jax.lax.scan(newton, guess, length=_NEWTON_STEPS)[0])

    def _news(self, logs: Array, negative: Array) -> dict[str, Array]:
        """Return each letter's term, from the scalar ln |e|^d and whether e was negative."""
        news = {"alpha": logs}
        if self.asymmetry:
            news["gamma"] = jnp.where(negative, logs, 0.0)
        if self.leverage:
            news["leverage"] = negative.astype(logs.dtype)
        return news

    def _update(self, params: Params, state: State, level: Array, y: Array, shock: Array) -> State:
        return super()._update({**params, "filler": state.filler}, state, level, y, shock)

    def _at(self, params: Params, level: Array, drift: Scalar, returns: Lags) -> State:
        past = self._state_after_level(params, level, returns)
        return past._replace(levels=(level - drift, *past.levels[1:]))

    def _state_after_level(self, params: Params, level: Array, returns: Lags) -> LogPast:
        """Return the state after positive shocks whose ln e² were as predicted at this level."""
        filler = jnp.asarray(params.get("filler", NORMAL_ELNZ2), level.dtype)
        news = (self._news(level + self.half_power * filler, jnp.zeros((), bool)),) * self.lags[0]
        levels = (level,) * self.q
        coming = self.step(params, news, levels)
        return LogPast((coming, *levels[:-1]), news[1:], returns, (), filler)


def _coefficients(name: str, given: ArrayLike, order: int) -> list[float]:
    """Check that the argument ``name`` holds one finite number for each of ``order`` lags."""
    values = [checks.number(name, x) for x in np.ravel(np.asarray(given, object))]
    if len(values) != order:
        raise InputError(
            f"{name} has {len(values)} coefficients, and the model's order is {order}."
        )
    return values
