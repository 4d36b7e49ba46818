"""The contract between a model and the rest of the package.

``Model`` has the four methods that every model writes and a few general defaults. The optional
hooks are in ``parts/``. Every hook is written for one series, with scalar parameters: the filter
adds the batch and the derivatives.

This module also exports every type and helper that the author of a model needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Regressors, Row, Series
from jaxvol.errors import InputError, shown
from jaxvol.models.inheritance import Formula, changes_equation, is_users_class
from jaxvol.models.parameter import Parameter, Params, Scalar
from jaxvol.models.parts.estimation_hooks import EstimationHooks
from jaxvol.models.parts.forecast_hooks import ForecastHooks
from jaxvol.models.parts.nonsmooth_hooks import NonSmoothHooks
from jaxvol.models.parts.simulation_hooks import SimulationHooks
from jaxvol.models.parts.theory_hooks import TheoryHooks
from jaxvol.models.sample_statistics import SampleStatistics, summarize_residuals
from jaxvol.models.specification import Specification, TracedNumber, as_data, fields_repr
from jaxvol.models.step_output import Output, State

__all__ = [
    "Description",
    "Model",
    "Output",
    "Parameter",
    "Params",
    "Regressors",
    "Result",
    "Row",
    "SampleStatistics",
    "Scalar",
    "Series",
    "Specification",
    "State",
    "Summary",
    "TracedNumber",
    "as_data",
    "changes_equation",
    "checked_model",
    "fields_repr",
    "follow_the_filter",
    "summarize_residuals",
    "with_constants",
    "with_constants_if_read",
]

Result = TypeVar("Result")
# The released names of these two classes.
Summary = SampleStatistics
Description = Specification


class Model(
    ForecastHooks, SimulationHooks, TheoryHooks, NonSmoothHooks, EstimationHooks, Specification, ABC
):
    """Anything whose likelihood is one step repeated along a series.

    Models of a conditional mean and variance are shorter as a ``VarianceModel``.
    """

    # What every model writes.

    @abstractmethod
    def parameters(self, regressors: Regressors) -> tuple[Parameter, ...]:
        """All parameters in order, the regressors' coefficients among them."""

    @abstractmethod
    def candidates(self, summary: SampleStatistics) -> Sequence[Mapping[str, Scalar]]:
        """Starting points, for the series divided by ``summary.scale``."""

    @abstractmethod
    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> State:
        """The state before the first observation of the likelihood."""

    @abstractmethod
    def observe(self, params: Params, state: State, row: Row) -> tuple[State, Output]:
        """One step of the filter."""

    # General defaults.

    uses_dt: ClassVar[bool] = False
    equal_gaps: bool = False

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters in order, without any regressors."""
        return tuple(parameter.name for parameter in self.parameters(Regressors()))

    @property
    def skip(self) -> int:
        """How many leading observations only start the recursion."""
        return 0

    def constants(self, params: Params) -> dict[str, Array]:
        """Functions of the parameters that every step needs. They join ``params``."""
        return {}

    def constraints(self, params: Params) -> dict[str, Array]:
        """Labelled quantities that must not be negative."""
        return {}

    def equalities(self, params: Params) -> dict[str, Array]:
        """Labelled quantities that must be zero."""
        return {}

    def summarize(self, series: Series) -> SampleStatistics:
        """Prepare a series. Padded rows must not reach the result."""
        return summarize_residuals(series, series.rows.y, self.skip, {})

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        """The parameters that describe ``factor * y`` as ``params`` describe ``y``."""
        units = {p.name: p.units for p in self.parameters(Regressors())}
        return {
            name: value * factor ** units[name] if units.get(name) else value
            for name, value in params.items()
        }

    # What a subclass loses if it changes the equation: see ``inheritance``.

    # The methods that state the equation.
    _equation: ClassVar[tuple[str, ...]] = ("observe",)

    @classmethod
    def _formulas(cls) -> dict[str, Formula]:
        derived = (
            *("persistence", "top_lyapunov_exponent", "unconditional_variance", "unidentified"),
            *("expected_variances", "mean_responses", "linear_order", "log_kernel"),
            "_moment_constraints",
        )
        return {name: Formula(cls._equation, getattr(Model, name)) for name in derived} | {
            "follow": Formula(("observe",), follow_the_filter),
            "generate": Formula(("observe",), Model.generate),
        }


def follow_the_filter(
    model: Model, params: Params, state: State, row: Row, z: Array
) -> tuple[State, Array, Array]:
    """``Model.follow`` from ``observe`` alone: the observation is its mean plus σ z."""
    output = model.observe(params, state, row._replace(y=jnp.zeros_like(z)))[1]
    y = jnp.sqrt(output.variance) * z - output.resid
    return model.observe(params, state, row._replace(y=y))[0], y, output.variance


def checked_model(argument: str, model: Any) -> Model:
    """``model``, if it is a model of one series by which compiled code can be looked up."""
    if not isinstance(model, Model):
        is_data = hasattr(model, "__len__") and not isinstance(model, str)
        hint = " It goes first." if is_data and argument == "model" else ""
        if isinstance(model, type) and issubclass(model, Specification):
            margins = "GARCH()" if hasattr(model, "margins_of") else ""
            hint = f" Call it, as in {model.__name__}({margins})."
        raise InputError(
            f"{argument} must be a univariate model such as GARCH(); got {shown(model)}.{hint}"
        )
    try:
        hash(model)
    except TypeError as error:
        raise InputError(f"{argument} must be hashable ({error}). Use tuples, not lists.") from None
    return model


def with_constants(model: Model, params: Params) -> dict[str, Array]:
    """``params`` as the step receives them."""
    return {**params, **model.constants(params)}


def with_constants_if_read(
    model: Model, params: Params, function: Callable[[Params], Result]
) -> Result:
    """``function`` of ``with_constants``, where the constants are traced only if it reads one.

    Tracing them, with their derivatives, takes longer than all the rest of a small program.
    """
    owners = (model, getattr(model, "distribution", model))
    # A user's code might ask for a constant with ``get``, and so never fail for lack of it.
    if not any(is_users_class(type(owner)) for owner in owners):
        with suppress(KeyError):
            return function(params)
    return function(with_constants(model, params))
