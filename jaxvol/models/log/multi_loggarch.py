"""Equations for the log variances of several series, in which each feeds the others."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvol.data import checks
from jaxvol.data.keywords import init_explains_keywords
from jaxvol.errors import InputError
from jaxvol.models import distributions, means
from jaxvol.models.distributions import Distribution
from jaxvol.models.elementary import log
from jaxvol.models.log.log_model import LagsLike
from jaxvol.models.log.logarch import LogARCH
from jaxvol.models.means import ARMA
from jaxvol.models.multivariate import MultivariateModel


class Term(NamedTuple):
    """One term in a series' equation.

    Attributes:
        letter: Such as ``alpha``; or the whole name of a term with no lag.
        lag: How far back it reaches, or 0.
        source: The series whose past it is, if the same term exists for every series.
    """

    letter: str
    lag: int = 0
    source: int | None = None

    @property
    def block(self) -> str:
        """Its coefficient's name in a univariate model."""
        return f"{self.letter}[{self.lag}]" if self.lag else self.letter

    def name(self, series: int, labels: Sequence[str]) -> str:
        """Its coefficient's name in the equation of ``series``."""
        if self.source is None or self.source == series:
            return self.block
        return f"{self.letter}[{self.lag},{labels[self.source]}]"

    def place(self, series: int) -> tuple[int, ...]:
        """Its coefficient's position in its block."""
        return (series,) if self.source is None else (series, self.source)


class Past(NamedTuple):
    """Lags down the rows, newest first, and one series a column."""

    logs: Array
    levels: Array
    shocks: Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MultiLogModel(MultivariateModel):
    """What ``MultiLogGARCH`` and ``MultiLogARCH`` share."""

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
        arguments = ", ".join(f"{f.name}={getattr(self, f.name)!r}" for f in shown)
        return f"{type(self).__name__}({arguments})"

    @property
    def mean_equation(self) -> ARMA:
        """``mean`` as an object."""
        return self.mean if isinstance(self.mean, ARMA) else means.BY_NAME[self.mean]

    @property
    def distribution(self) -> Distribution:
        """``dist`` as an object."""
        dist = self.dist
        return dist if isinstance(dist, Distribution) else distributions.BY_NAME[dist]

    @property
    def error_law(self) -> Distribution:
        """The law of each series' standardised error."""
        return self.distribution

    @property
    def orders(self) -> dict[str, Sequence[int]]:
        """The lags of each letter, in the order of the parameters."""
        raise NotImplementedError

    def terms(self, count: int, regressors: Sequence[str]) -> list[Term]:
        """The terms of each equation among ``count`` series. Asymmetry is a series' own."""
        lagged = [
            Term(letter, lag, source)
            for letter, lags in self.orders.items()
            for lag in lags
            for source in ([None] if letter == "gamma" else range(count))
        ]
        return [Term("omega"), *lagged, *map(Term, regressors)]

    def begin(self, logs: Array, levels: Array) -> Past:
        """The past in which ln e² and ln σ² have always had these values, and no e is negative."""

        def repeated(values: Array, *letters: str) -> Array:
            depth = max((lag for x in letters for lag in self.orders.get(x, ())), default=0)
            return jnp.tile(values, (depth, 1))

        shocks = repeated(jnp.exp(logs / 2), "gamma", "eqwma")
        return Past(repeated(logs, "alpha", "gamma"), repeated(levels, "beta"), shocks)

    def level(self, coefficients: Array, past: Past, x: Array) -> Array:
        """ln σ², from one row of coefficients a series, in the order of ``terms``."""
        count = len(coefficients)
        values = [jnp.ones(1)]
        for letter, lags in self.orders.items():
            values += [_term_values(letter, lag, past) for lag in lags]
        rows = [jnp.broadcast_to(v, (count, v.shape[-1])) for v in (*values, x)]
        return (coefficients * jnp.concatenate(rows, axis=1)).sum(axis=1)

    def advance(self, past: Past, logs: Array, levels: Array, shocks: Array) -> Past:
        """The past one period later."""
        pairs = zip((logs, levels, shocks), past, strict=True)
        return Past(*(jnp.concatenate([new[None], old])[: len(old)] for new, old in pairs))


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class MultiLogGARCH(MultiLogModel):
    """The multivariate log-GARCH-X model of Sucarrat, Grønneberg and Escribano.

        ln σ²[t] = omega + Σ alpha[i] ln e²[t-i] + Σ beta[j] ln σ²[t-j] + Σ variance[c] x[t, c]

    ln σ² and ln e² are vectors, and each alpha and beta is a full matrix. ``p`` and ``q`` count
    their lags. It is fitted through the VARMA form of ln e², with zeros as missing values. The
    correlations are constant, unless it is the ``margins`` of a ``DCC``.

    Args:
        mean: ``"zero"``, ``"constant"``, or an ``ARMA`` with AR lags only. Each series' mean is
            fitted first, by least squares.
        dist: The law of z in a simulation. A fit assumes none.
    """

    p: int = 1
    q: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        for order, lowest in (("p", 1), ("q", 0)):
            value = checks.integer(order, getattr(self, order), lowest, checks.MAX_LAG)
            object.__setattr__(self, order, value)

    @property
    def orders(self) -> dict[str, Sequence[int]]:
        return {"alpha": range(1, self.p + 1), "beta": range(1, self.q + 1)}


@init_explains_keywords
@dataclass(frozen=True, eq=False, repr=False)
class MultiLogARCH(MultiLogModel):
    """A ``LogARCH`` for each series, with the other series' terms beside its own.

    Every series' ln e² at each of ``lags``, and every series' log moving averages, enter every
    equation. Asymmetry terms are a series' own. The equations are fitted one by one, by least
    squares. The correlations are constant, unless it is the ``margins`` of a ``DCC``.

    Args:
        lags, asymmetry, moving_averages, mean, dist: As in ``LogARCH``.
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
        """The model of one equation, for which the other series' terms are regressors."""
        terms = self.lags, self.asymmetry, self.moving_averages
        return LogARCH(*terms, mean=self.mean, dist=self.dist)

    @property
    def orders(self) -> dict[str, Sequence[int]]:
        return {"alpha": self.lags, "gamma": self.asymmetry, "eqwma": self.moving_averages}


def _term_values(letter: str, lag: int, past: Past) -> Array:
    """A term's values: one for each source, or a column with each equation's own."""
    if letter == "gamma":
        return jnp.where(past.shocks[lag - 1] < 0, past.logs[lag - 1], 0.0)[:, None]
    if letter == "eqwma":
        return log((past.shocks[:lag] ** 2).mean(axis=0))
    return (past.levels if letter == "beta" else past.logs)[lag - 1]
