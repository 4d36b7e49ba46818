"""A variance equation joined to a mean, an error distribution and a start-up rule.

``VarianceModel`` is put together from four files:

- ``variance_equation.py`` has the methods that a subclass writes. Start there.
- ``variance_recursion.py`` builds one step of the filter and the simulator from them.
- ``variance_startup.py`` builds the first state.
- This one has the options, and joins the parameters and constraints of the three components.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxvol.data import checks
from jaxvol.data.series import Regressors, Series
from jaxvol.models import distributions, means
from jaxvol.models.base import (
    Model,
    Parameter,
    Params,
    SampleStatistics,
    Scalar,
    as_data,
    fields_repr,
    follow_the_filter,
    summarize_residuals,
)
from jaxvol.models.distributions import Distribution
from jaxvol.models.inheritance import (
    Formula,
    changes_filter,
    falls_back_on,
    level_is_variance,
    same_methods,
)
from jaxvol.models.means import ARMA
from jaxvol.models.theory import expected_level
from jaxvol.models.theory.protocols import News
from jaxvol.models.theory.stationarity import first_order_exponent, strict_stationarity
from jaxvol.models.variance_equation import VarianceEquation, with_prefix
from jaxvol.models.variance_recursion import Past, VarianceRecursion
from jaxvol.models.variance_startup import VarianceStartup

__all__ = ["MANY_ZEROS", "News", "Past", "VarianceModel", "reported_persistence"]

# From this share of exact zeros on, a shape parameter at its lower end is blamed on them.
MANY_ZEROS = 0.1


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VarianceModel(VarianceStartup, VarianceRecursion):
    """The base class of models that are given by an equation for the conditional variance.

        y[t] = mean[t] + e[t],  e[t] = σ[t] z[t]
        level[t] = step(news(e[t-1], level[t-1]), ..., level[t-1], ...) + Σ variance[c] x[t, c]

    The level is σ² unless ``to_level`` and ``to_variance`` say otherwise. A subclass writes
    five methods, and then has every mean, distribution and start-up rule, regressors, simulation
    and forecasts:

    - ``variance_parameters`` declares the equation's parameters.
    - ``starts`` proposes starting values for them.
    - ``news`` computes what the equation keeps of a shock.
    - ``step`` computes the next level from lags of the news and the level.
    - ``persistence`` computes the slope of the expected level in the earlier ones.

    These and the optional methods are declared in ``jaxvol.models.variance_equation``.

    Parameters
    ----------
    mean : {"constant", "zero"} or ARMA, default "constant"
        The conditional mean.
    dist : {"normal", "t", "skewt", "ged", "jsu"} or Distribution, default "normal"
        The distribution of the standardised errors z.
    presample : {"backcast", "sample", "unconditional", "rugarch"} or float, default "backcast"
        How the recursion starts: from an exponentially weighted mean of the first squared
        residuals, from their mean over the sample, or at the long-run level. ``"rugarch"`` gives
        that mean to the first observations themselves, as many as the longest lag. A number is the
        first observation's variance.
    max_persistence : float or None, default 1.0
        The upper limit of the persistence, or None for no limit.

    Raises
    ------
    InputError
        If an option is none of its choices, or a number is not positive.

    Examples
    --------
    NAGARCH, in which σ²[t] = omega + alpha (e[t-1] − gamma σ[t-1])² + beta σ²[t-1]:

    >>> import jaxvol as jv
    >>> class NAGARCH(jv.VarianceModel):
    ...     def variance_parameters(self):
    ...         return [
    ...             jv.Parameter("omega", lower=0, units=2, margin=1e-12),
    ...             jv.Parameter("alpha", lower=0),
    ...             jv.Parameter("gamma", loose=0.5),
    ...             jv.Parameter("beta", lower=0),
    ...         ]
    ...
    ...     def starts(self, kurtosis):
    ...         return [{"omega": 0.03, "alpha": 0.07, "gamma": 0.7, "beta": 0.865}]
    ...
    ...     def news(self, params, shock, level):
    ...         return (shock - params["gamma"] * level**0.5) ** 2
    ...
    ...     def step(self, params, news, levels):
    ...         return params["omega"] + params["alpha"] * news[0] + params["beta"] * levels[0]
    ...
    ...     def persistence(self, params):
    ...         return params["alpha"] * (1 + params["gamma"] ** 2) + params["beta"]
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> jv.fit(NAGARCH(), returns).params.round(2).to_dict()
    {'mu': -0.07, 'omega': 0.03, 'alpha': 0.05, 'gamma': 1.34, 'beta': 0.87}
    """

    mean: str | ARMA = "constant"
    dist: str | Distribution = "normal"
    presample: str | float = "backcast"
    max_persistence: float | None = 1.0

    _presample_names: ClassVar[tuple[str, ...]] = ("backcast", "sample", "unconditional", "rugarch")

    def __post_init__(self) -> None:
        if not isinstance(self.mean, ARMA):
            means.require_name(self.mean)
        if not isinstance(self.dist, Distribution):
            checks.choice("dist", self.dist, distributions.BY_NAME)
        if isinstance(self.presample, str):
            checks.choice("presample", self.presample, self._presample_names)
        else:
            self._set("presample", checks.number("presample", self.presample, positive=True))
        if self.max_persistence is not None:
            limit = checks.number("max_persistence", self.max_persistence, positive=True)
            self._set("max_persistence", limit)

    def _set(self, name: str, value: object) -> None:
        """Set a field of this frozen dataclass, as ``__post_init__`` must to normalise it."""
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return fields_repr(self)

    @property
    def mean_equation(self) -> ARMA:
        """The option ``mean`` as an ``ARMA``, even if it was given by name."""
        return self.mean if isinstance(self.mean, ARMA) else means.BY_NAME[self.mean]

    @property
    def distribution(self) -> Distribution:
        """The option ``dist`` as a ``Distribution``, even if it was given by name."""
        dist = self.dist
        return dist if isinstance(dist, Distribution) else distributions.BY_NAME[dist]

    # The core of ``Model``.

    def parameters(self, regressors: Regressors) -> tuple[Parameter, ...]:
        own = self.variance_parameters()
        units = max(parameter.units for parameter in own)
        return (
            *self.mean_equation.parameters(regressors.mean),
            *own,
            *(Parameter(name, units=units) for name in regressors.variance),
            *self.distribution.parameters,
        )

    def candidates(self, summary: SampleStatistics) -> list[dict[str, Scalar]]:
        shared: dict[str, Scalar] = dict.fromkeys(summary.regressor_sizes, 0.0)
        for parameter in self.mean_equation.parameters(with_prefix(shared, "mean[")):
            value = summary.least_squares.get(parameter.name, 0.0)
            shared[parameter.name] = value / summary.scale**parameter.units
        shared |= self.distribution.start
        starts = [{**shared, **start} for start in self.starts(summary.kurtosis)]
        return starts + self.mean_equation.cancelling_starts(starts[0])

    @property
    def skip(self) -> int:
        return self.mean_equation.ar_order

    def constants(self, params: Params) -> dict[str, Array]:
        return self.distribution.constants(params)

    def constraints(self, params: Params) -> dict[str, Array]:
        limits = self.mean_equation.constraints(params)
        if self.max_persistence is not None:
            slack = as_data(self.max_persistence) - self.persistence(params)
            limits[f"persistence <= {self.max_persistence:g}"] = jnp.asarray(slack)
        return limits

    def summarize(self, series: Series) -> SampleStatistics:
        least_squares, resid = self.mean_equation.least_squares(series)
        return summarize_residuals(series, resid, self.skip, least_squares)

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        scaled = super().rescale(params, factor)
        # A regressor's term is a difference of levels, and stretches as any such difference does.
        one = factor**0
        new_high, new_low = (self.to_level(params, v * factor**2) for v in (2, 1))
        old_high, old_low = (self.to_level(params, v * one**2) for v in (2, 1))
        stretch = (new_high - new_low) / (old_high - old_low)
        scaled |= {name: params[name] * factor for name in with_prefix(params, "mean[")}
        scaled |= {name: params[name] * stretch for name in with_prefix(params, "variance[")}
        if self.mean_equation.in_mean == "log" and self.mean_equation.constant:
            scaled["mu"] -= scaled["kappa"] * 2 * jnp.log(factor)
        return scaled

    # Estimation.

    def kinks(self, regressors: Regressors) -> tuple[str, ...]:
        if not (self.kinked or self.distribution.kinked):
            return ()
        return tuple(p.name for p in self.mean_equation.parameters(regressors.mean))

    @property
    def has_rival_maxima(self) -> bool:
        return bool(self.mean_equation.cancelling_pair)

    def collapsed(self, params: Params, summary: SampleStatistics, lowest_variance: Array) -> Array:
        collapsed = super().collapsed(params, summary, lowest_variance)
        for shape in self.distribution.parameters:
            at_end = jnp.isclose(params[shape.name], shape.lower)
            collapsed |= at_end & (summary.zeros >= MANY_ZEROS)
        return collapsed

    # Theory and forecasts.

    def named_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        strict = strict_stationarity(self) if max(self.lag_counts) == 1 else {}
        return super().named_constraints() | strict

    def top_lyapunov_exponent(self, params: Params) -> Scalar:
        """Compute E ln of the slope of one level in the last, such as E ln(αz² + β).

        That is the exponent only for one lag and a slope that is the same at every level, so
        any other equation gets NaN.
        """
        if max(self.lag_counts) > 1 or changes_filter(self):
            return math.nan
        return first_order_exponent(self, params)

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Scalar | None:
        """Compute the long-run level, of shape (), which is the variance if the level is σ².

        The result is None for any other level or a changed filter, and NaN if the expected level
        is not linear in the earlier ones.
        """
        if not level_is_variance(self) or changes_filter(self):
            return None
        level = self.long_run_level(params, regressor_means)
        return jnp.where(expected_level.is_linear(self, params, level), level, jnp.nan)

    @property
    def error_law(self) -> Distribution:
        return self.distribution

    def mean_responses(self, params: Params, horizon: int) -> Array | None:
        return self.mean_equation.responses(params, horizon)

    # What a subclass loses if it changes the equation: see ``inheritance``.

    # The methods that state the equation.
    _equation_method_names: ClassVar[tuple[str, ...]] = (
        *(
            *VarianceEquation._filter_method_names,
            "news",
            "step",
            "to_level",
            "to_variance",
            "standardize",
            "variance_x_term",
        ),
        *("constants", "weighted", "_news", "_terms", "_tilts"),
    )

    @classmethod
    def _formula_fallbacks(cls) -> dict[str, Formula]:
        general = (
            "intercept",
            "moment_formulas",
            "top_lyapunov_exponent",
            "unconditional_variance",
        )
        return super()._formula_fallbacks() | {
            **{
                name: Formula(cls._equation_method_names, getattr(VarianceModel, name))
                for name in general
            },
            "persistence": Formula(cls._equation_method_names, expected_level.persistence),
            "standardize": Formula(("to_variance",), VarianceModel.standardize),
            "mean_responses": Formula(cls._filter_method_names, Model.mean_responses),
            "log_kernel": Formula(("observe",), Model.log_kernel),
            "generate": Formula(("observe",), follow_the_filter),
            "follow": Formula((), Model.follow),
        }

    def steps_as(self, parent: type, hooks: Sequence[str] = ("news", "step", "to_level")) -> bool:
        """Tell whether this model has the very methods of the class ``parent`` named in ``hooks``.

        With the default ``hooks`` it then has that class's equation, and so its formulas hold.

        :meta private:
        """
        return same_methods(type(self), parent, hooks)


def reported_persistence(model: Model, params: Params) -> Scalar:
    """Compute the persistence that a fit shows. ``params`` includes the model's constants.

    A subclass that changes the equation and states no persistence gets the slope of its expected
    level at large variances. That serves the stationarity constraint, but it describes the model
    only if the expected level is linear, so the result is otherwise NaN.
    """
    if isinstance(model, VarianceModel) and falls_back_on(
        model, "persistence", expected_level.persistence
    ):
        linear = expected_level.is_linear(model, params, model.intercept(params))
        return jnp.where(linear, model.persistence(params), jnp.nan)
    return model.persistence(params)
