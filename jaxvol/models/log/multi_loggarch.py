"""The multivariate log-GARCH and log-ARCH models, in which each series' past feeds every variance.

This module states their equations. The package ``jaxvol.multivariate.log`` fits them.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import as_operand
from jaxvol.data import checks
from jaxvol.data.keywords import init_explains_keywords
from jaxvol.errors import InputError
from jaxvol.models import distributions, means
from jaxvol.models.distributions import Distribution
from jaxvol.models.elementary import log
from jaxvol.models.log import regressor_function
from jaxvol.models.log.log_model import LagsLike
from jaxvol.models.log.logarch import LogARCH
from jaxvol.models.log.regressor_function import RegressorFunction, StartsLike
from jaxvol.models.means import ARMA
from jaxvol.models.multivariate import MultivariateModel

# The variance regressors as an equation reads them: along the last axis of one array, or for a
# function g in a dict by the names of their coefficients.
RegressorValues = Array | dict[str, Array]


class Term(NamedTuple):
    """One term in a series' equation.

    Attributes
    ----------
    letter : str
        The kind of term, such as ``alpha``, or the whole name of a term with no lag.
    lag : int
        How far back it reaches, or 0.
    source : int or None
        The position of the series whose past it is, if the same term exists for every series.
    """

    letter: str
    lag: int = 0
    source: int | None = None

    @property
    def block(self) -> str:
        """The coefficient's name in a univariate model, and the name of its vector or matrix."""
        return f"{self.letter}[{self.lag}]" if self.lag else self.letter

    def name(self, series: int, labels: Sequence[str]) -> str:
        """Return the coefficient's name in the equation of the series at position ``series``.

        A term of another series carries that one's entry in ``labels``, as in ``alpha[1,gold]``.
        """
        if self.source is None or self.source == series:
            return self.block
        return f"{self.letter}[{self.lag},{labels[self.source]}]"

    def place(self, series: int) -> tuple[int, ...]:
        """Return the coefficient's index in its block, for the equation at position ``series``."""
        return (series,) if self.source is None else (series, self.source)


class Past(NamedTuple):
    """The state of a multivariate log model.

    Each field has shape (lags, series), newest first, with only the lags that the equation reads.

    Attributes
    ----------
    logs, levels, shocks : Array
        The past ln e², ln σ² and e.
    """

    logs: Array
    levels: Array
    shocks: Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MultiLogModel(MultivariateModel):
    """The recursion that ``MultiLogGARCH`` and ``MultiLogARCH`` share, given their ``orders``."""

    mean: str | ARMA = "zero"
    dist: str | Distribution = "normal"

    def __post_init__(self) -> None:
        if not isinstance(self.mean, ARMA):
            means.require_name(self.mean)
        elif self.mean.ma or self.mean.in_mean or self.mean.is_changed:
            raise InputError(
                f"The mean of {type(self).__name__} is fitted by least squares, and takes no MA or "
                "in-mean term, nor an equation of its own. Use AR lags and mean_x."
            )
        if not isinstance(self.dist, Distribution):
            checks.choice("dist", self.dist, distributions.BY_NAME)

    def __repr__(self) -> str:
        shown = [f for f in fields(self) if not f.kw_only and getattr(self, f.name) != ()]
        shown += [f for f in fields(self) if f.kw_only and getattr(self, f.name) != f.default]
        # A function is shown by its name, since its address varies by process.
        values = {f.name: getattr(self, f.name) for f in shown}
        arguments = ", ".join(f"{k}={getattr(v, '__name__', repr(v))}" for k, v in values.items())
        return f"{type(self).__name__}({arguments})"

    @property
    def mean_equation(self) -> ARMA:
        """The ``ARMA`` that ``mean`` names or is."""
        return self.mean if isinstance(self.mean, ARMA) else means.BY_NAME[self.mean]

    @property
    def distribution(self) -> Distribution:
        """The ``Distribution`` that ``dist`` names or is."""
        dist = self.dist
        return dist if isinstance(dist, Distribution) else distributions.BY_NAME[dist]

    @property
    def error_law(self) -> Distribution:
        """The distribution of each series' standardised error."""
        return self.distribution

    @property
    def orders(self) -> dict[str, Sequence[int]]:
        """The lags of each kind of term, such as ``"alpha"``, in the order of the parameters.

        :meta private:
        """
        raise NotImplementedError

    def terms(self, count: int, regressors: Sequence[str]) -> list[Term]:
        """List the terms of one equation among ``count`` series, with these variance regressors.

        A lagged term appears once for each series, except that asymmetry is a series' own.

        :meta private:
        """
        lagged = [
            Term(letter, lag, source)
            for letter, lags in self.orders.items()
            for lag in lags
            for source in ([None] if letter == "gamma" else range(count))
        ]
        return [Term("omega"), *lagged, *map(Term, regressors)]

    def require_regressors(self, regressors: Sequence[str]) -> None:
        """Refuse variance regressors, named by their coefficients, that the equations cannot use.

        :meta private:
        """

    def arrange(self, columns: Mapping[str, ArrayLike], rows: int) -> RegressorValues:
        """Arrange the variance regressors, each of shape (rows,), so that ``level`` takes a row.

        :meta private:
        """
        return as_operand(np.array(list(columns.values()), float).reshape(-1, rows).T)

    def regressor_term(self, coefficients: Array, x: RegressorValues) -> Array:
        """Compute what one period's regressors add to each ln σ², with shape (series,).

        The arguments are those of ``level``.

        :meta private:
        """
        assert not isinstance(x, dict)
        return (coefficients[:, coefficients.shape[1] - len(x) :] * x).sum(axis=1)

    def begin(self, logs: Array, levels: Array) -> Past:
        """Return the past in which ln e² and ln σ² have always been ``logs`` and ``levels``.

        Both have shape (series,). Every past shock is taken as positive.

        :meta private:
        """

        def repeated(values: Array, *letters: str) -> Array:
            """Stack ``values`` once for each lag, up to the longest of these kinds of term."""
            depth = max((lag for x in letters for lag in self.orders.get(x, ())), default=0)
            return jnp.tile(values, (depth, 1))

        shocks = repeated(jnp.exp(logs / 2), "gamma", "eqwma")
        return Past(repeated(logs, "alpha", "gamma"), repeated(levels, "beta"), shocks)

    def level(self, coefficients: Array, past: Past, x: RegressorValues) -> Array:
        """Compute every series' ln σ² for one period.

        Parameters
        ----------
        coefficients : Array, shape (series, terms)
            One row for each equation, in the order of ``terms``.
        past : Past
            The state before this period.
        x : Array, shape (regressors,), or dict
            This period's variance regressors: one row of what ``arrange`` returns.

        Returns
        -------
        Array, shape (series,)
            The log variances.

        :meta private:
        """
        count = len(coefficients)
        values = [jnp.ones(1)]
        for letter, lags in self.orders.items():
            values += [_term_values(letter, lag, past) for lag in lags]
        rows = [jnp.broadcast_to(v, (count, v.shape[-1])) for v in values]
        design = jnp.concatenate(rows, axis=1)
        lagged = (coefficients[:, : design.shape[1]] * design).sum(axis=1)
        return lagged + self.regressor_term(coefficients, x)

    def advance(self, past: Past, logs: Array, levels: Array, shocks: Array) -> Past:
        """Add one period's ln e², ln σ² and e, each of shape (series,), to the past.

        :meta private:
        """
        pairs = zip((logs, levels, shocks), past, strict=True)
        return Past(*(jnp.concatenate([new[None], old])[: len(old)] for new, old in pairs))


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class MultiLogGARCH(MultiLogModel):
    """The multivariate log-GARCH-X model of Sucarrat, Grønneberg and Escribano.

    With the series' shocks e = σ z, and ln σ² and ln e² as vectors over the series,

        ln σ²[t] = omega + Σ alpha[i] ln e²[t-i] + Σ beta[j] ln σ²[t-j] + g(x[t])

    Each alpha and beta is a full matrix, and the coefficients take any sign. In the equation of
    series A, ``A.alpha[1]`` is the coefficient of its own past and ``A.alpha[1,B]`` that of series
    B. The correlations ``rho[A,B]`` of z are constant, unless the model is the ``margins`` of a
    ``DCC``.

    It is fitted through the VARMA form of ln e², with zeros as missing values and no assumed
    density. Stability is checked, and not imposed.

    Parameters
    ----------
    p : int, default 1
        The number of lags of alpha, at least 1.
    q : int, default 1
        The number of lags of beta.
    mean : {"zero", "constant"} or ARMA, default "zero"
        The conditional mean, which is fitted first by least squares. An ``ARMA`` may have AR lags
        only.
    dist : {"normal", "t", "skewt", "ged", "jsu"} or Distribution, default "normal"
        The distribution of each series' z in a simulation.
    g : callable, optional
        A function ``g(params, x)`` of its own parameters and of one row of ``variance_x``, as in
        ``LogGARCH``. Each equation has its own values of those parameters, such as ``A.slope``. By
        default g is linear, with the coefficients ``variance[column]``.
    g_params : mapping of str to float, default ()
        The names of g's parameters, each with a starting value.

    References
    ----------
    Sucarrat, G., Grønneberg, S. and Escribano, A. (2013). Estimation and inference in univariate
    and multivariate log-GARCH-X models when the conditional density is unknown.

    Examples
    --------
    The shocks of B feed the variance of A, but not the other way round.

    >>> import jaxvol as jv
    >>> import pandas as pd
    >>> rho = pd.DataFrame([[1, 0.5], [0.5, 1]], index=["A", "B"], columns=["A", "B"])
    >>> alpha, beta = [[0.1, 0.05], [0, 0.1]], [[0.7, 0], [0, 0.7]]
    >>> truth = {"omega": 0, "alpha[1]": alpha, "beta[1]": beta, "rho": rho}
    >>> model = jv.MultiLogGARCH()
    >>> table = jv.simulate(model, truth, 2000, seed=0).to_frame()
    >>> jv.fit(model, table).params[["A.alpha[1]", "A.alpha[1,B]"]].round(2).tolist()
    [0.12, 0.08]
    """

    p: int = 1
    q: int = 1
    _: KW_ONLY
    g: RegressorFunction | None = None
    g_params: tuple[tuple[str, float], ...] = ()

    if TYPE_CHECKING:
        # The constructor takes starting values in more forms than the tuple that it stores.
        def __init__(
            self,
            p: int = ...,
            q: int = ...,
            *,
            mean: str | ARMA = ...,
            dist: str | Distribution = ...,
            g: RegressorFunction | None = ...,
            g_params: StartsLike = ...,
        ) -> None: ...

    def __post_init__(self) -> None:
        super().__post_init__()
        for order, lowest in (("p", 1), ("q", 0)):
            value = checks.integer(order, getattr(self, order), lowest, checks.MAX_LAG)
            object.__setattr__(self, order, value)
        object.__setattr__(self, "g_params", regressor_function.read_starts(self.g, self.g_params))
        taken = {"omega", "mu", "rho", *(p.name for p in self.distribution.parameters)}
        for name, _ in self.g_params:
            if name in taken or not name.isidentifier():
                raise InputError(
                    f"g_params has the name {name!r}. Choose a plain word other than "
                    f"{', '.join(sorted(taken))}."
                )

    @property
    def orders(self) -> dict[str, Sequence[int]]:
        return {"alpha": range(1, self.p + 1), "beta": range(1, self.q + 1)}

    def terms(self, count: int, regressors: Sequence[str]) -> list[Term]:
        return super().terms(count, list(dict(self.g_params)) if self.g else regressors)

    def require_regressors(self, regressors: Sequence[str]) -> None:
        if self.g is None:
            return
        read = regressor_function.columns_read(self.g, dict(self.g_params), regressors)
        if unused := [name for name in regressors if name not in read]:
            raise InputError(f"{self!r} has no place for the regressor {unused[0]}. Leave it out.")

    def arrange(self, columns: Mapping[str, ArrayLike], rows: int) -> RegressorValues:
        if self.g is None:
            return super().arrange(columns, rows)
        return {name: as_operand(np.asarray(column, float)) for name, column in columns.items()}

    def regressor_term(self, coefficients: Array, x: RegressorValues) -> Array:
        if (g := self.g) is None:
            return super().regressor_term(coefficients, x)
        assert isinstance(x, dict)
        names = list(dict(self.g_params))

        def of_equation(own: Array) -> Array:
            return regressor_function.call(g, dict(zip(names, own, strict=True)), x)

        return jax.vmap(of_equation)(coefficients[:, coefficients.shape[1] - len(names) :])


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class MultiLogARCH(MultiLogModel):
    """A ``LogARCH`` for each series, with the other series' terms beside its own.

    With the series' shocks e = σ z, and ln σ² and ln e² as vectors over the series,

        ln σ²[t] = omega + Σ alpha[i] ln e²[t-i] + Σ gamma[k] 1(e[t-k] < 0) ln e²[t-k]
                         + Σ eqwma[m] ln mean(e²[t-1], ..., e²[t-m])

    Each alpha and eqwma is a full matrix. Each gamma is diagonal, so asymmetry terms are a series'
    own. The coefficients take any sign. In the equation of series A, ``A.alpha[1]`` is the
    coefficient of its own past and ``A.alpha[1,B]`` that of series B. The correlations ``rho[A,B]``
    of z are constant, unless the model is the ``margins`` of a ``DCC``.

    The equations are fitted one by one, by least squares.

    Parameters
    ----------
    lags : int or iterable of int, default (1,)
        The lags i of alpha, as a list or as an order.
    asymmetry : int or iterable of int, default ()
        The lags k of gamma, as a list or as an order.
    moving_averages : iterable of int, default ()
        The lengths m of the equally weighted moving averages.
    mean : {"zero", "constant"} or ARMA, default "zero"
        The conditional mean, which is fitted first by least squares. An ``ARMA`` may have AR lags
        only.
    dist : {"normal", "t", "skewt", "ged", "jsu"} or Distribution, default "normal"
        The distribution of each series' z, as in ``LogARCH``.

    References
    ----------
    Sucarrat, G., Grønneberg, S. and Escribano, A. (2013). Estimation and inference in univariate
    and multivariate log-GARCH-X models when the conditional density is unknown.

    Examples
    --------
    The shocks of B feed the variance of A, but not the other way round.

    >>> import jaxvol as jv
    >>> import pandas as pd
    >>> rho = pd.DataFrame([[1, 0.5], [0.5, 1]], index=["A", "B"], columns=["A", "B"])
    >>> truth = {"omega": 0, "alpha[1]": [[0.2, 0.1], [0, 0.2]], "rho": rho}
    >>> model = jv.MultiLogARCH()
    >>> table = jv.simulate(model, truth, 2000, seed=0).to_frame()
    >>> jv.fit(model, table).params[["A.alpha[1]", "A.alpha[1,B]"]].round(2).tolist()
    [0.22, 0.13]
    """

    lags: tuple[int, ...] = (1,)
    asymmetry: tuple[int, ...] = ()
    moving_averages: tuple[int, ...] = ()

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
        ) -> None: ...

    def __post_init__(self) -> None:
        super().__post_init__()
        checked = self.univariate
        for name in ("lags", "asymmetry", "moving_averages"):
            object.__setattr__(self, name, getattr(checked, name))

    @property
    def univariate(self) -> LogARCH:
        """The model of one equation, for which the other series' terms are regressors.

        :meta private:
        """
        terms = self.lags, self.asymmetry, self.moving_averages
        return LogARCH(*terms, mean=self.mean, dist=self.dist)

    @property
    def orders(self) -> dict[str, Sequence[int]]:
        return {"alpha": self.lags, "gamma": self.asymmetry, "eqwma": self.moving_averages}


def _term_values(letter: str, lag: int, past: Past) -> Array:
    """Return the values that one letter's coefficients multiply at one lag.

    They have shape (series,), one for each source. For ``"gamma"`` the shape is (series, 1), since
    each equation has only its own.
    """
    if letter == "gamma":
        return jnp.where(past.shocks[lag - 1] < 0, past.logs[lag - 1], 0.0)[:, None]
    if letter == "eqwma":
        return log((past.shocks[:lag] ** 2).mean(axis=0))
    return (past.levels if letter == "beta" else past.logs)[lag - 1]
