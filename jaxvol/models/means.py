"""The conditional mean: ARMA with regressors and an in-mean term."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data import checks
from jaxvol.data.series import Series
from jaxvol.errors import InputError
from jaxvol.models.elementary import log
from jaxvol.models.inheritance import changes_mean
from jaxvol.models.parameter import Parameter, Params, Scalar

# Past values of one quantity, newest first, each of shape ().
Lags = tuple[Array, ...]

# The limit on a reflection coefficient. The recursion for the lower lags is singular at exactly 1.
_MOST_REFLECTION = 0.9999
# Complex roots start at this distance from zero, at angles that cut π into so many parts.
_MODULUS, _FREQUENCIES = 0.95, 12
# The power of the data's unit that kappa carries, for each form of the in-mean term.
_IN_MEAN_UNITS = {"variance": -1.0, "volatility": 0.0, "log": 1.0}
_ARCH_SPELLINGS = {"var": "variance", "vol": "volatility"}


@dataclass(frozen=True, init=False)
class ARMA:
    """The conditional mean of a model, to be passed as its ``mean``.

        y[t] = mu + Σ ar[i] y[t-i] + Σ ma[j] e[t-j] + Σ mean[c] x[t, c] + kappa g(σ²[t]) + e[t]

    The likelihood conditions on the first ``max(ar)`` observations, and earlier e are zero. The
    regressors x are the ``mean_x`` of ``fit``. The moving-average part is kept invertible.

    Parameters
    ----------
    ar, ma : int or sequence of int, default 0
        The autoregressive and the moving-average lags: an order, which takes every lag up to it,
        or a list of lags.
    constant : bool, default True
        Whether ``mu`` is present.
    in_mean : {"variance", "volatility", "log"} or None, default None
        The function g of the in-mean term: σ², σ or ln σ². None leaves the term out. The
        spellings ``"var"`` and ``"vol"`` of the ``arch`` package work too.

    Raises
    ------
    InputError
        If a lag is repeated or out of range, or ``in_mean`` is none of its choices.

    Examples
    --------
    >>> import jaxvol as jv
    >>> jv.ARMA(ar=2, ma=[5])
    ARMA(ar=(1, 2), ma=(5,), constant=True, in_mean=None)
    >>> jv.GARCH(mean=jv.ARMA(ar=1, in_mean="volatility")).parameter_names
    ('mu', 'ar[1]', 'kappa', 'omega', 'alpha[1]', 'beta[1]')
    """

    ar: tuple[int, ...]
    ma: tuple[int, ...]
    constant: bool
    in_mean: str | None

    def __init__(
        self,
        ar: int | Sequence[int] = 0,
        ma: int | Sequence[int] = 0,
        constant: bool = True,
        in_mean: str | None = None,
    ) -> None:
        if in_mean is not None:
            in_mean = checks.choice("in_mean", in_mean, [*_IN_MEAN_UNITS, *_ARCH_SPELLINGS])
            in_mean = _ARCH_SPELLINGS.get(in_mean, in_mean)
        object.__setattr__(self, "ar", lag_list("ar", ar))
        object.__setattr__(self, "ma", lag_list("ma", ma))
        object.__setattr__(self, "constant", checks.flag("constant", constant))
        object.__setattr__(self, "in_mean", in_mean)

    @property
    def ar_order(self) -> int:
        """The longest autoregressive lag.

        :meta private:
        """
        return max(self.ar, default=0)

    @property
    def ma_order(self) -> int:
        """The longest moving-average lag.

        :meta private:
        """
        return max(self.ma, default=0)

    @property
    def is_changed(self) -> bool:
        """Whether a user's subclass has replaced the equation.

        :meta private:
        """
        return changes_mean(self)

    def parameters(self, regressors: Sequence[str]) -> tuple[Parameter, ...]:
        """Declare the mean's parameters. ``regressors`` names its regressors' coefficients."""
        # With one lag, invertibility is a bound. With more, it is in ``constraints``.
        limit = 1.0 if len(self.ma) == 1 else float("inf")
        return (
            *([Parameter("mu", units=1)] if self.constant else []),
            *(Parameter(f"ar[{lag}]") for lag in self.ar),
            *(Parameter(f"ma[{lag}]", -limit, limit) for lag in self.ma),
            *(Parameter(name, units=1) for name in regressors),
            *([Parameter("kappa", units=_IN_MEAN_UNITS[self.in_mean])] if self.in_mean else []),
        )

    def constraints(self, params: Params) -> dict[str, Array]:
        """Compute the labelled quantities, of shape (), that must not be negative.

        They keep several MA terms invertible, by holding each reflection coefficient inside ±1.
        """
        if len(self.ma) < 2:
            return {}
        lags = range(1, self.ma_order + 1)
        terms, found = jnp.array([params.get(f"ma[{lag}]", 0.0) for lag in lags]), {}
        for lag in reversed(lags):
            last, terms = terms[-1], terms[:-1]
            found[f"MA invertibility at lag {lag}"] = _MOST_REFLECTION**2 - last**2
            terms = (terms - last * terms[::-1]) / jnp.maximum(1 - last**2, 1e-4)
        return found

    @property
    def cancelling_pair(self) -> tuple[int, ...]:
        """Two lags, one twice the other, at which complex AR and MA roots can cancel; or none.

        :meta private:
        """
        shared = sorted(set(self.ar) & set(self.ma))
        return next(((lag, 2 * lag) for lag in shared if 2 * lag in shared), ())

    def cancelling_starts(self, start: Mapping[str, Scalar]) -> list[dict[str, Scalar]]:
        """Vary the starting point ``start`` so that AR and MA roots cancel, as rival maxima do.

        A complex pair of such roots can fit a peak of the spectrum at any frequency. The list is
        empty if no lag has both an AR and an MA term.

        :meta private:
        """
        if not (shared := sorted(set(self.ar) & set(self.ma))):
            return []
        factors = [{shared[0]: root} for root in (0.96, 0.7, -0.9)]
        if pair := self.cancelling_pair:
            cosines = (math.cos(math.pi * k / _FREQUENCIES) for k in range(1, _FREQUENCIES))
            factors += [{pair[0]: 2 * _MODULUS * x, pair[1]: -(_MODULUS**2)} for x in cosines]
        plain = {**start, **{f"ar[{lag}]": 0.0 for lag in self.ar}}
        return [
            plain
            | {f"ar[{lag}]": value for lag, value in factor.items()}
            | {f"ma[{lag}]": -value for lag, value in factor.items()}
            | ({"mu": start["mu"] * (1 - sum(factor.values()))} if self.constant else {})
            for factor in factors
        ]

    def linear(self, params: Params, returns: Lags, shocks: Lags, x: Params) -> Array | float:
        """Compute the conditional mean without its in-mean term, of shape ().

        ``returns`` and ``shocks`` have the lags of y and of e, newest first. ``x`` has the row's
        regressors under the names of their coefficients.
        """
        terms = [
            *(params[f"ar[{lag}]"] * returns[lag - 1] for lag in self.ar),
            *(params[f"ma[{lag}]"] * shocks[lag - 1] for lag in self.ma),
            *(params[name] * value for name, value in x.items()),
        ]
        return sum(terms, params["mu"] if self.constant else 0.0)

    def premium(self, params: Params, variance: Array) -> Array | float:
        """Compute the in-mean term kappa g(σ²), in the shape of ``variance``; 0 if it has none."""
        if self.in_mean is None:
            return 0.0
        if self.in_mean == "variance":
            return params["kappa"] * variance
        return params["kappa"] * (log(variance) if self.in_mean == "log" else jnp.sqrt(variance))

    def responses(self, params: Params, horizon: int) -> Array | None:
        """Compute the effect of a unit shock on y after 0, 1, ... rows, of shape (horizon,).

        The result is None for an in-mean term or a changed equation, which need not be linear.

        :meta private:
        """
        if self.in_mean or self.is_changed:
            return None

        def step(past: tuple[Lags, Lags], shock: Array) -> tuple[tuple[Lags, Lags], Array]:
            returns, shocks = past
            y = self.linear({**params, "mu": 0 * shock}, returns, shocks, {}) + shock
            return (push(y, returns), push(shock, shocks)), y

        zero = jnp.zeros(())
        start = (zero,) * self.ar_order, (zero,) * self.ma_order
        return jax.lax.scan(step, start, jnp.zeros(horizon).at[0].set(1.0))[1]

    def least_squares(self, series: Series) -> tuple[dict[str, Array], Array]:
        """Regress y on the constant, its own lags and the regressors, with no MA or in-mean term.

        Return the estimates by name, and the residuals, of shape (T,). Those are zero in the
        rows that do not enter the likelihood.

        :meta private:
        """
        y, used = series.rows.y, series.used(self.ar_order)
        columns = {f"ar[{lag}]": jnp.roll(y, lag) for lag in self.ar} | series.rows.mean_x

        def centre(values: Array) -> tuple[Array, Array]:
            level = jnp.where(used, values, 0.0).sum() / (series.length - self.ar_order)
            level = level if self.constant else jnp.zeros_like(level)
            return jnp.where(used, values - level, 0.0), level

        resid, intercept = centre(y)
        fitted = {}
        if columns:
            design, levels = map(jnp.stack, zip(*map(centre, columns.values()), strict=True))
            norms = jnp.sqrt((design**2).sum(axis=1))
            unit = design / norms[:, None]
            slopes = jnp.linalg.solve(unit @ unit.T, unit @ resid) / norms
            resid, intercept = resid - slopes @ design, intercept - slopes @ levels
            fitted = dict(zip(columns, slopes, strict=True))
        return fitted | ({"mu": intercept} if self.constant else {}), resid


def require_name(mean: object) -> None:
    """Raise an ``InputError`` unless ``mean`` is the name of a built-in mean."""
    try:
        checks.choice("mean", mean, BY_NAME)
    except InputError as error:
        raise InputError(f"{error} For lags, pass mean=jaxvol.ARMA(ar=1).") from None


def push(newest: Array, lags: Lags) -> Lags:
    """Move ``lags`` on by one period: put ``newest`` first, and drop the oldest."""
    return (newest, *lags)[: len(lags)]


def lag_list(name: str, lags: int | Iterable[int], most: int = checks.MAX_LAG) -> tuple[int, ...]:
    """Validate an order or a list of lags, and return the lags in rising order.

    ``name`` is the argument's name, for messages, and ``most`` is the longest lag allowed.
    """
    if isinstance(lags, str) or not isinstance(lags, Iterable):
        return tuple(range(1, checks.integer(name, lags, 0, most) + 1))
    listed = [checks.integer(f"A lag in {name}", lag, 1, most) for lag in lags]
    if len(set(listed)) < len(listed):
        raise InputError(f"{name}={listed} repeats a lag. List each once.")
    return tuple(sorted(listed))


BY_NAME = {"constant": ARMA(), "zero": ARMA(constant=False)}
