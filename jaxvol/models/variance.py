"""A variance equation joined to a mean, an error distribution and a start-up rule."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data import checks
from jaxvol.data.series import Regressors, Row, Series
from jaxvol.models import distributions, means
from jaxvol.models.base import (
    Model,
    Output,
    Parameter,
    Params,
    SampleStatistics,
    Scalar,
    as_data,
    fields_repr,
    follow_the_filter,
    summarize_residuals,
)
from jaxvol.models.distributions import Distribution, OfSquare
from jaxvol.models.elementary import inverse_root, log, reciprocal
from jaxvol.models.inheritance import Formula, overrides
from jaxvol.models.means import ARMA, Lags, push
from jaxvol.models.theory import expected_level
from jaxvol.models.theory.moment_formulas import MomentFormulas
from jaxvol.models.theory.stationarity import first_order_exponent, strict_stationarity

# What an equation keeps of one shock: an array, or a tuple of them.
News = Any

# From this share of exact zeros on, a shape parameter at its lower end is blamed on them.
MANY_ZEROS = 0.1


class Past(NamedTuple):
    """The state between observations. Lags run newest first.

    ``levels[0]`` is the coming observation's level, still without its regressors.
    """

    levels: Lags
    news: tuple[News, ...]
    returns: Lags
    shocks: Lags


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VarianceModel(Model):
    """A model of y[t] = mean[t] + σ[t] z[t], given by its variance equation.

    A subclass states ``variance_parameters``, ``starts``, ``news``, ``step`` and
    ``persistence``. The equation runs on a *level*, which is σ² unless ``to_level`` and
    ``to_variance`` say otherwise. Regressors in the variance are added to the level.

    Args:
        mean: ``"constant"``, ``"zero"`` or an ``ARMA``.
        dist: ``"normal"``, ``"t"``, ``"skewt"``, ``"ged"`` or a ``Distribution``.
        presample: How the recursion starts: ``"backcast"``, ``"sample"``, ``"unconditional"``,
            or the first observation's variance.
        max_persistence: The upper limit of the persistence, or None for no limit.

    Attributes:
        kinked: Whether ``news`` has a corner, as an absolute value has.
        max_parameters: How many it may have. A search is held to the usual limit regardless.
    """

    mean: str | ARMA = "constant"
    dist: str | Distribution = "normal"
    presample: str | float = "backcast"
    max_persistence: float | None = 1.0

    kinked: ClassVar[bool] = False
    max_parameters: ClassVar[int] = checks.MAX_PARAMETERS
    stable_fields: ClassVar[tuple[str, ...]] = ("returns", "shocks")
    # The methods that join the variance equation to the mean, and then those of the equation.
    _filter: ClassVar[tuple[str, ...]] = ("observe", "generate", "follow", "_predict", "_update")
    _equation: ClassVar[tuple[str, ...]] = (
        *(*_filter, "news", "step", "to_level", "to_variance", "standardize", "variance_x_term"),
        *("constants", "weighted", "_news", "_terms", "_tilts"),
    )

    @classmethod
    def _formulas(cls) -> dict[str, Formula]:
        general = (
            "intercept",
            "moment_formulas",
            "top_lyapunov_exponent",
            "unconditional_variance",
        )
        return super()._formulas() | {
            **{name: Formula(cls._equation, getattr(VarianceModel, name)) for name in general},
            "persistence": Formula(cls._equation, expected_level.persistence),
            "standardize": Formula(("to_variance",), VarianceModel.standardize),
            "mean_responses": Formula(cls._filter, Model.mean_responses),
            "log_kernel": Formula(("observe",), Model.log_kernel),
            "generate": Formula(("observe",), follow_the_filter),
            "follow": Formula((), Model.follow),
        }

    def __post_init__(self) -> None:
        if not isinstance(self.mean, ARMA):
            means.require_name(self.mean)
        if not isinstance(self.dist, Distribution):
            checks.choice("dist", self.dist, distributions.BY_NAME)
        if isinstance(self.presample, str):
            checks.choice("presample", self.presample, ("backcast", "sample", "unconditional"))
        else:
            self._set("presample", checks.number("presample", self.presample, positive=True))
        if self.max_persistence is not None:
            limit = checks.number("max_persistence", self.max_persistence, positive=True)
            self._set("max_persistence", limit)

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return fields_repr(self)

    # The variance equation: what a subclass writes.

    @abstractmethod
    def variance_parameters(self) -> Sequence[Parameter]:
        """The parameters of the variance equation."""

    @abstractmethod
    def starts(self, kurtosis: Array) -> Sequence[Mapping[str, Scalar]]:
        """Starting points for data of unit variance and this kurtosis. Spread them widely."""

    @abstractmethod
    def news(self, params: Params, shock: Array, level: Array) -> News:
        """What the equation keeps of a shock that arrived at this level."""

    @abstractmethod
    def step(self, params: Params, news: Sequence[News], levels: Lags) -> Array:
        """The next level, from the latest news and levels, newest first."""

    @abstractmethod
    def persistence(self, params: Params) -> Scalar:
        """The slope of the expected level in the levels before it."""

    @property
    def lags(self) -> tuple[int, int]:
        """How many lags of news and of levels ``step`` receives."""
        return 1, 1

    def to_level(self, params: Params, variance: Array) -> Array:
        """The level that stands for a variance."""
        return variance

    def to_variance(self, params: Params, level: Array) -> Array:
        """The variance that a level stands for."""
        return level

    def standardize(self, params: Params, shock: Array, level: Array) -> tuple[Array, Array]:
        """z and ln σ². Worth overriding where the level gives them more cheaply."""
        variance = self.to_variance(params, level)
        return shock * inverse_root(variance), log(variance)

    def presample_news(self, params: Params, variance: Array) -> News:
        """The news before the sample: that of a one-sigma shock, averaged over its sign."""
        level, size = self.to_level(params, variance), jnp.sqrt(variance)
        up, down = self.news(params, size, level), self.news(params, -size, level)
        return jax.tree.map(lambda a, b: (a + b) / 2, up, down)

    def sample_news(self, params: Params, shock: Array) -> News | None:
        """News to average over the sample under ``presample="sample"``.

        None leaves it to ``presample_news`` at the mean squared shock.
        """
        return None

    def intercept(self, params: Params) -> Array:
        """The expected next level when all earlier levels are zero."""
        return expected_level.intercept(self, params)

    def variance_x_term(self, params: Params, x: Params) -> Scalar:
        """What the variance regressors among ``x`` add to the level."""
        return sum(params[name] * x[name] for name in _prefixed(x, "variance["))

    def absorbed_regressors(self, regressors: Regressors) -> tuple[str, ...]:
        """The regressors that ``variance_x_term`` reads without a coefficient of their own."""
        return ()

    def moment_formulas(self, params: Params, regressor_means: Params) -> MomentFormulas | None:
        """The stationary law of the shocks at known parameters, if formulas give it."""
        return None

    # The contract with the engine, built from the above.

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
        return self.distribution

    @property
    def skip(self) -> int:
        return self.mean_equation.ar_order

    @property
    def default_burn(self) -> int:
        return super().default_burn if isinstance(self.presample, str) else 0

    def parameters(self, regressors: Regressors) -> tuple[Parameter, ...]:
        own = self.variance_parameters()
        units = max(parameter.units for parameter in own)
        return (
            *self.mean_equation.parameters(regressors.mean),
            *own,
            *(Parameter(name, units=units) for name in regressors.variance),
            *self.distribution.parameters,
        )

    def constants(self, params: Params) -> dict[str, Array]:
        return self.distribution.constants(params)

    def constraints(self, params: Params) -> dict[str, Array]:
        limits = self.mean_equation.constraints(params)
        if self.max_persistence is not None:
            room = as_data(self.max_persistence) - self.persistence(params)
            limits[f"persistence <= {self.max_persistence:g}"] = jnp.asarray(room)
        return limits

    def named_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        strict = strict_stationarity(self) if max(self.lags) == 1 else {}
        return super().named_constraints() | strict

    def top_lyapunov_exponent(self, params: Params) -> Scalar:
        """E ln of the slope of one level in the last, such as E ln(αz² + β).

        That is the exponent only for one lag and a slope that is the same at every level, so
        any other equation gets NaN.
        """
        if max(self.lags) > 1 or overrides(type(self), self._filter):
            return math.nan
        return first_order_exponent(self, params)

    def kinks(self, regressors: Regressors) -> tuple[str, ...]:
        if not (self.kinked or self.distribution.kinked):
            return ()
        return tuple(p.name for p in self.mean_equation.parameters(regressors.mean))

    @property
    def has_rival_maxima(self) -> bool:
        return bool(self.mean_equation.cancelling_pair)

    def summarize(self, series: Series) -> SampleStatistics:
        least_squares, resid = self.mean_equation.least_squares(series)
        return summarize_residuals(series, resid, self.skip, least_squares)

    def candidates(self, summary: SampleStatistics) -> list[dict[str, Scalar]]:
        shared: dict[str, Scalar] = dict.fromkeys(summary.regressor_sizes, 0.0)
        for parameter in self.mean_equation.parameters(_prefixed(shared, "mean[")):
            value = summary.least_squares.get(parameter.name, 0.0)
            shared[parameter.name] = value / summary.scale**parameter.units
        shared |= self.distribution.start
        starts = [{**shared, **start} for start in self.starts(summary.kurtosis)]
        return starts + self.mean_equation.cancelling_starts(starts[0])

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        scaled = super().rescale(params, factor)
        levels = [self.to_level(params, v * f**2) for f in (factor, factor**0) for v in (2, 1)]
        stretch = (levels[0] - levels[1]) / (levels[2] - levels[3])
        scaled |= {name: params[name] * factor for name in _prefixed(params, "mean[")}
        scaled |= {name: params[name] * stretch for name in _prefixed(params, "variance[")}
        if self.mean_equation.in_mean == "log" and self.mean_equation.constant:
            scaled["mu"] -= scaled["kappa"] * 2 * jnp.log(factor)
        return scaled

    def collapsed(self, params: Params, summary: SampleStatistics, lowest_variance: Array) -> Array:
        collapsed = super().collapsed(params, summary, lowest_variance)
        for shape in self.distribution.parameters:
            at_end = jnp.isclose(params[shape.name], shape.lower)
            collapsed |= at_end & (summary.zeros >= MANY_ZEROS)
        return collapsed

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Scalar | None:
        """The long-run level, if that is σ² and its expectation is linear; or else NaN or None."""
        kind = type(self)
        if kind.to_variance is not VarianceModel.to_variance or overrides(kind, self._filter):
            return None
        level = self.long_run_level(params, regressor_means)
        return jnp.where(expected_level.is_linear(self, params, level), level, jnp.nan)

    def long_run_level(self, params: Params, regressor_means: Params) -> Array:
        """The expected level, with the regressors at their means; infinite if it has none."""
        gap = 1 - self.persistence(params)
        pull = self.intercept(params) + self.variance_x_term(params, regressor_means)
        return jnp.where(gap > 0, pull / jnp.where(gap > 0, gap, 1.0), jnp.inf)

    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> Past:
        y = series.rows.y
        returns = tuple(y[i] for i in reversed(range(self.skip)))
        if self.presample == "backcast":
            return self._after(params, summary.backcast, None, returns)
        if self.presample == "sample":
            return self._after(params, *self._sample_averages(params, series, returns), returns)
        if self.presample == "unconditional":
            level = self.long_run_level(params, summary.regressor_means)
        else:
            level = self.to_level(params, jnp.asarray(as_data(self.presample), y.dtype))
        first = {name: x[self.skip] for name, x in series.rows.variance_x.items()}
        return self._at(params, level, self.variance_x_term(params, first), returns)

    def observe(self, params: Params, state: Past, row: Row) -> tuple[Past, Output]:
        level, variance, mean = self._predict(params, state, row)
        shock = row.y - mean
        if type(self).standardize is VarianceModel.standardize:
            loglik = self._kernel(params, shock, variance) - 0.5 * log(variance)
        else:
            z, log_variance = self.standardize(params, shock, level)
            loglik = self.distribution.logpdf(params, z) - 0.5 * log_variance
        return self._update(params, state, level, row.y, shock), Output(loglik, shock, variance)

    def log_kernel(self, params: Params, state: Past, row: Row) -> Array | None:
        if not self.steps_as(VarianceModel, ("observe", "standardize")):
            return None
        _, variance, mean = self._predict(params, state, row)
        return self._kernel(params, row.y - mean, variance)

    def noise(self, params: Params, key: Array, nobs: int) -> Array:
        return self.distribution.sample(params, key, nobs)

    def begin_simulation(self, params: Params, first: Params, regressor_means: Params) -> Past:
        if isinstance(self.presample, str):
            # An integrated equation has no long-run level, and starts as a persistent one would.
            gap = 1 - self.persistence(params)
            pull = self.intercept(params) + self.variance_x_term(params, regressor_means)
            level = pull / jnp.where(gap > 1e-9, gap, 0.01)
        else:
            level = self.to_level(params, jnp.asarray(as_data(self.presample)))
        mean, zero = self.mean_equation, jnp.zeros(())
        x = {name: regressor_means[name] for name in _prefixed(regressor_means, "mean[")}
        centre = mean.linear(params, (zero,) * mean.ar_order, (zero,) * mean.ma_order, x)
        centre += mean.premium(params, self.to_variance(params, level))
        gap = 1 - sum(params[f"ar[{lag}]"] for lag in mean.ar)
        returns = (jnp.where(gap > 1e-9, centre / jnp.maximum(gap, 1e-9), 0.0),) * mean.ar_order
        return self._at(params, level, self.variance_x_term(params, first), returns)

    def generate(
        self, params: Params, state: Past, row: Row, noise: Array
    ) -> tuple[Past, Array, Array]:
        level, variance, mean = self._predict(params, state, row)
        shock = jnp.sqrt(variance) * noise
        return self._update(params, state, level, mean + shock, shock), mean + shock, variance

    def steps_as(self, parent: type, hooks: Sequence[str] = ("news", "step", "to_level")) -> bool:
        """Whether a subclass keeps this parent's equation, and so its formulas."""
        return all(getattr(type(self), x) is getattr(parent, x) for x in hooks)

    def mean_responses(self, params: Params, horizon: int) -> Array | None:
        return self.mean_equation.responses(params, horizon)

    def _kernel(self, params: Params, shock: Array, variance: Array) -> Array:
        law = self.distribution
        if isinstance(law, OfSquare) and type(law).logpdf is OfSquare.logpdf:
            return law.logpdf_of_square(params, shock**2 * reciprocal(variance))
        return law.logpdf(params, shock * inverse_root(variance))

    def _predict(self, params: Params, state: Past, row: Row) -> tuple[Array, Array, Scalar]:
        level = state.levels[0] + self.variance_x_term(params, row.variance_x)
        variance = self.to_variance(params, level)
        mean = self.mean_equation.linear(params, state.returns, state.shocks, row.mean_x)
        return level, variance, mean + self.mean_equation.premium(params, variance)

    def _update(self, params: Params, state: Past, level: Array, y: Array, shock: Array) -> Past:
        news = (self.news(params, shock, level), *state.news)
        levels = (level, *state.levels[1:])
        coming = self.step(params, news, levels[: self.lags[1]])
        return Past(
            push(coming, levels), news[:-1], push(y, state.returns), push(shock, state.shocks)
        )

    def _at(self, params: Params, level: Array, drift: Scalar, returns: Lags) -> Past:
        """The state in which the first observation, and all before it, have this level."""
        past = self._after(params, self.to_variance(params, level), None, returns)
        return past._replace(levels=(level - drift, *past.levels[1:]))

    def _after(self, params: Params, variance: Array, news: News | None, returns: Lags) -> Past:
        """The state that follows a presample of this variance."""
        earlier = (self.presample_news(params, variance) if news is None else news,) * self.lags[0]
        levels = (self.to_level(params, variance),) * self.lags[1]
        shocks = (jnp.zeros_like(variance),) * self.mean_equation.ma_order
        return Past(
            (self.step(params, earlier, levels), *levels[:-1]), earlier[1:], returns, shocks
        )

    def _sample_averages(self, params: Params, series: Series, returns: Lags) -> tuple[Array, News]:
        """The means of e² and of ``sample_news``. The in-mean term needs σ², and is left out."""

        def add(carry: Any, item: tuple[Row, Array]) -> tuple[Any, None]:
            (returns, shocks, totals), (row, used) = carry, item
            shock = row.y - self.mean_equation.linear(params, returns, shocks, row.mean_x)
            shock = jnp.where(used, shock, 0.0)
            terms = (shock**2, self.sample_news(params, shock))
            totals = jax.tree.map(lambda a, b: a + jnp.where(used, b, 0.0), totals, terms)
            return (push(row.y, returns), push(shock, shocks), totals), None

        zero = jnp.zeros((), series.rows.y.dtype)
        totals = jax.tree.map(jnp.zeros_like, (zero, self.sample_news(params, zero)))
        items = jax.tree.map(lambda x: x[self.skip :], (series.rows, series.used(self.skip)))
        carry, _ = jax.lax.scan(
            add, (returns, (zero,) * self.mean_equation.ma_order, totals), items
        )
        square, news = jax.tree.map(lambda total: total / (series.length - self.skip), carry[2])
        return square, news


def _prefixed(names: Mapping[str, Any], prefix: str) -> list[str]:
    return [name for name in names if name.startswith(prefix)]
