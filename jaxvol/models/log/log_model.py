"""The base class of ``LogGARCH`` and ``LogARCH``, and the averages that their estimators share."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data import checks
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.models.base import Output, Params, SampleStatistics, Scalar, State, changes_equation
from jaxvol.models.distributions import Normal
from jaxvol.models.elementary import log
from jaxvol.models.means import ARMA, Lags
from jaxvol.models.variance import VarianceModel

# E ln z² for a standard normal z.
NORMAL_ELNZ2 = -float(np.euler_gamma) - math.log(2)

# Lags as a user gives them: listed, or as an order n that stands for 1 to n.
LagsLike = int | Iterable[int]


class LogPast(NamedTuple):
    """A log model's state between observations: the fields of ``Past``, and a filler for zeros.

    Attributes
    ----------
    levels, returns, shocks : Lags
        As in ``Past``. ``shocks`` is empty, since the mean has no MA term.
    news : tuple of dict, or Array
        ``LogGARCH`` keeps the terms of each lag, and ``LogARCH`` the past shocks as a vector of
        shape (reach,). Both run newest first.
    filler : Array, shape ()
        The number with which the model fills in for a shock of zero: E ln z² in ``LogGARCH``, and
        a small square in ``LogARCH``.
    """

    levels: Lags
    news: tuple[dict[str, Array], ...] | Array
    returns: Lags
    shocks: Lags
    filler: Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LogModel(VarianceModel):
    """A variance equation that is linear in logarithms, after a least-squares mean.

    The likelihood has a pole wherever the mean meets an observation, so no method fits the mean
    jointly with the variance. The hooks' state is a ``LogPast``.

    Parameters
    ----------
    weighted_mean : bool, default False
        Whether to fit the mean again, with each row weighted by one over its fitted variance, and
        then the variance again. Under very heavy tails plain least squares is too poor.

    Attributes
    ----------
    density_free_method : str
        The default method under normal errors, which does not rely on them.
    zeros_are_missing : bool
        Whether a shock of zero is left out of the likelihood.
    """

    mean: str | ARMA = "zero"
    presample: str | float = "sample"
    _presample_names: ClassVar[tuple[str, ...]] = ("backcast", "sample", "unconditional")
    weighted_mean: bool = False

    density_free_method: ClassVar[str]
    zeros_are_missing: ClassVar[bool] = False
    stable_fields: ClassVar[tuple[str, ...]] = ("news", "returns", "shocks", "filler")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("weighted_mean", checks.flag("weighted_mean", self.weighted_mean))
        if self.mean_equation.ma or self.mean_equation.in_mean or self.mean_equation.is_changed:
            raise InputError(
                f"The mean of {type(self).__name__} is fitted by least squares, so it can have no "
                "ma or in_mean term, nor an equation of its own. Use AR lags and mean_x."
            )

    @abstractmethod
    def log_squares(self, shocks: Array, summary: SampleStatistics) -> tuple[Array, Array]:
        """Return ln e² as the equation takes it, and a mask of the shocks that count as observed.

        Both have the shape of ``shocks``, which is (rows,).

        :meta private:
        """

    @property
    def has_chosen_law(self) -> bool:
        """Whether ``dist`` states the errors' distribution. The normal is only a working guess.

        :meta private:
        """
        return self.distribution != Normal()

    @property
    def default_method(self) -> str:  # type: ignore[override]
        needs_likelihood = self.has_chosen_law or changes_equation(self)
        return "likelihood" if needs_likelihood else self.density_free_method

    @property
    def half_power(self) -> float:
        """The ratio of the level to ln σ², which is d/2 for an equation in ln σ^d.

        :meta private:
        """
        return 1.0

    def without_mean(self) -> Self:
        """Return the same model with a zero mean, which describes this one's residuals.

        :meta private:
        """
        return replace(self, mean="zero", weighted_mean=False)

    def to_level(self, params: Params, variance: Array) -> Array:
        return self.half_power * log(variance)

    def to_variance(self, params: Params, level: Array) -> Array:
        return jnp.exp(level / self.half_power)

    def standardize(self, params: Params, shock: Array, level: Array) -> tuple[Array, Array]:
        log_variance = level / self.half_power
        return shock * jnp.exp(-0.5 * log_variance), log_variance

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        """Shift omega, since a change of units adds a constant to every logarithm."""
        shift = self.to_level(params, factor**2) * (1 - self.persistence(params))
        return super().rescale(params, factor) | {"omega": params["omega"] + shift}

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Scalar | None:
        formulas = self.moment_formulas(params, regressor_means)
        return None if formulas is None else formulas.absolute(2)

    def by_lag(self, params: Params, letter: str, size: int) -> Floats:
        """Return the coefficients ``letter[1]`` to ``letter[size]`` as a NumPy vector.

        A lag that the model lacks gets zero. ``params`` cannot be traced.

        :meta private:
        """
        return np.array([params.get(f"{letter}[{lag + 1}]", 0.0) for lag in range(size)], float)

    def negative_chance(self, params: Params) -> Scalar:
        """Return P(z < 0) under the model's distribution.

        :meta private:
        """
        negative, positive = self.distribution.partial_moments(params, 0.0)
        return negative / (negative + positive)

    def mean_columns(self, series: Series) -> dict[str, Array]:
        """Return the regressor of each parameter of the mean, by name, with shape (rows,).

        The first ``mean_equation.ar_order`` rows lack their lags, and must not be used.

        :meta private:
        """
        y, mean = series.rows.y, self.mean_equation
        columns = {f"ar[{lag}]": jnp.roll(y, lag) for lag in mean.ar} | series.rows.mean_x
        return columns | ({"mu": jnp.ones_like(y)} if mean.constant else {})

    def residuals(self, params: Params, series: Series) -> Array:
        """Return every row's shock, with shape (rows,). Start-up rows and padding get zero.

        :meta private:
        """
        y, order = series.rows.y, self.mean_equation.ar_order
        returns = tuple(jnp.roll(y, lag) for lag in range(1, order + 1))
        return jnp.where(series.used(order), self._shock(params, returns, series.rows), 0.0)

    def observe(self, params: Params, state: State, row: Row) -> tuple[State, Output]:
        """Take one step of the filter. Under ``zeros_are_missing`` a zero shock's term is zero."""
        level, variance, _ = self._predict(params, state, row)
        shock = self._shock(params, state.returns, row)
        z, log_variance = self.standardize(params, shock, level)
        loglik = self.distribution.logpdf(params, z) - 0.5 * log_variance
        if self.zeros_are_missing:
            loglik = jnp.where(shock == 0, 0.0, loglik)
        return self._update(params, state, level, row.y, shock), Output(loglik, shock, variance)

    def _shock(self, params: Params, returns: Lags, row: Row) -> Array:
        """Return y less its mean, for one row or for stacked rows, given the lags of y.

        A residual that is only rounding error, as under a one-day dummy, becomes exactly zero.
        """
        mean = self.mean_equation
        if not mean.parameters(row.regressors.mean):
            return row.y
        shock = row.y - mean.linear(params, returns, (), row.mean_x)
        # The mean of absolute values bounds the terms whose rounding errors add up.
        sizes = jax.tree.map(jnp.abs, (dict(params), returns, (), row.mean_x))
        rounding = min(4096 * float(np.finfo(shock.dtype).eps), 1e-6)
        return jnp.where(jnp.abs(shock) <= rounding * mean.linear(*sizes), 0.0, shock)

    def _first_returns(self, series: Series) -> Lags:
        """Return the lags of y, newest first, at the first row of the likelihood."""
        return tuple(series.rows.y[self.skip - 1 - i] for i in range(self.mean_equation.ar_order))


def log_square(shock: Array) -> Array:
    """Return ln e² element by element, and 0 for a shock of zero."""
    return 2 * log(jnp.where(shock == 0, 1.0, jnp.abs(shock)))


def average(values: Array, weight: Array) -> Array:
    """Return the weighted mean over the first axis, along which time runs.

    ``weight`` broadcasts against ``values``. A row of zero weight is ignored even if it holds NaN.
    """
    return (weight * jnp.where(weight != 0, values, 0.0)).sum(axis=0) / weight.sum(axis=0)


def log_moment_estimate(residuals: Array, weight: Array) -> Array:
    """Estimate E ln z² as −ln mean exp(u − ū), from residuals u that are ln z² plus any constant.

    This rests on E z² = 1. The arguments are as in ``average``, and the first axis is reduced.
    """
    centred = jnp.where(weight != 0, residuals - average(residuals, weight), 0.0)
    return -jnp.log(average(jnp.exp(centred), weight))


def weights_from(series: Series, first: int) -> Array:
    """Return each row's weight, of shape (rows,): zero before row ``first`` and in the padding."""
    used = series.used(first).astype(series.rows.y.dtype)
    return used if series.rows.weight is None else used * series.rows.weight
