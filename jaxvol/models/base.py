"""The contract between a model and the rest of the package.

``Model`` has the four methods that every model writes and a few general defaults. The optional
hooks are in ``parts/``. Every hook is written for one series: the filter adds the batch and the
derivatives.

This module also exports every type and helper that the author of a model needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvol.data.series import Regressors, Row, Series
from jaxvol.errors import InputError, shown
from jaxvol.models.inheritance import Formula, changes_equation, is_users_class
from jaxvol.models.parameter import Parameter, Params, Scalar, entries_of
from jaxvol.models.parts.data_hooks import DataHooks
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
    ForecastHooks,
    SimulationHooks,
    TheoryHooks,
    NonSmoothHooks,
    EstimationHooks,
    DataHooks,
    Specification,
    ABC,
):
    """The base class of any model whose likelihood is one step repeated along a series.

        state[0] = begin(params, series, summary)
        state[t+1], output[t] = observe(params, state[t], row[t])
        log-likelihood = Σ weight[t] output[t].loglik

    A subclass writes ``parameters``, ``candidates``, ``begin`` and ``observe``, and can then be
    fitted. Write them with ``jax.numpy`` for one series: ``params`` maps each name to an array of
    that parameter's shape, which is usually (). A model holds settings and no data, and its
    attributes must be hashable. A model of a conditional mean and variance is shorter as a
    ``VarianceModel``.

    Everything else is optional. Each class in ``jaxvol.models.parts`` explains one group:

    - ``SimulationHooks``: simulation, and with it Monte Carlo studies.
    - ``ForecastHooks``: exact forecasts and risk measures.
    - ``TheoryHooks``: the persistence, the Lyapunov exponent and the long-run variance.
    - ``NonSmoothHooks``: likelihoods with corners or cusps.
    - ``EstimationHooks``: guidance for the search and for inference.
    - ``DataHooks``: realized variances, low-frequency periods, and components to show.

    Attributes
    ----------
    uses_dt : bool
        Whether the model needs the time gaps, which ``observe`` then finds in ``row.dt``.
    equal_gaps : bool
        Whether the likelihood needs every time gap to be the same.
    has_spurious_spikes : bool
        Whether the likelihood has no upper limit on any data, as that of a mixture has none. The
        estimate is then the best maximum that has not ``collapsed``.

    Examples
    --------
    An exponentially weighted moving average of the squared returns, with normal errors:

    >>> import jaxvol as jv
    >>> from typing import NamedTuple
    >>> import jax
    >>> from jax.scipy.stats import norm
    >>> class State(NamedTuple):
    ...     variance: jax.Array
    >>> class EWMA(jv.Model):
    ...     def parameters(self, regressors):
    ...         return (jv.Parameter("decay", 0.5, 1.0),)
    ...
    ...     def candidates(self, summary):
    ...         return [{"decay": 0.94}]
    ...
    ...     def begin(self, params, series, summary):
    ...         return State(summary.backcast)
    ...
    ...     def observe(self, params, state, row):
    ...         loglik = norm.logpdf(row.y, scale=state.variance**0.5)
    ...         coming = params["decay"] * state.variance + (1 - params["decay"]) * row.y**2
    ...         return State(coming), jv.Output(loglik, row.y, state.variance)
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> round(float(jv.fit(EWMA(), returns).params["decay"]), 2)
    0.91
    """

    # What every model writes.

    @abstractmethod
    def parameters(self, regressors: Regressors) -> tuple[Parameter, ...]:
        """Declare all the parameters, in the order in which results list them.

        ``regressors`` names the coefficients of the user's regressors. A model that takes
        regressors includes a parameter of each name; any that it leaves out is refused.
        """

    @abstractmethod
    def candidates(self, summary: SampleStatistics) -> Sequence[Mapping[str, ArrayLike]]:
        """Propose starting points, each a value for every parameter's name.

        They are for the series divided by ``summary.scale``, where ``summary`` is the result of
        ``summarize``. The search finds only maxima to which a start leads, so spread them. An
        array's value has its shape, or is one number for all its entries.
        """

    @abstractmethod
    def begin(self, params: Params, series: Series, summary: SampleStatistics) -> State:
        """Build the state before row ``skip``, the first that enters the likelihood.

        ``series`` is the whole padded sample, in arrays of shape (T,), and ``summary`` is the
        result of ``summarize``. The state is a named tuple whose fields are arrays of floats, or
        pytrees of them.
        """

    @abstractmethod
    def observe(self, params: Params, state: State, row: Row) -> tuple[State, Output]:
        """Run the filter over one observation, ``row``, whose arrays have shape ().

        ``state`` holds what is known before it, and ``params`` includes ``constants``. Return the
        next state, with the same structure and shapes, and the observation's ``Output``.
        """

    # General defaults.

    uses_dt: ClassVar[bool] = False
    equal_gaps: bool = False
    has_spurious_spikes: ClassVar[bool] = False

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters in order, entry by entry, without any regressors."""
        return tuple(entry.name for entry in entries_of(self.parameters(Regressors())))

    @property
    def skip(self) -> int:
        """How many leading observations only start the recursion."""
        return 0

    def constants(self, params: Params) -> dict[str, Array]:
        """Compute, once for all steps, any costly functions of the parameters alone.

        They join ``params`` under their keys, which must differ from the parameters' names.
        """
        return {}

    def constraints(self, params: Params) -> dict[str, Array]:
        """Compute the quantities, each of shape (), that the estimates must keep at zero or above.

        Each key is the label under which results and messages name that constraint.
        """
        return {}

    def equalities(self, params: Params) -> dict[str, Array]:
        """Compute the quantities, each of shape () and under its label, that must equal zero."""
        return {}

    def summarize(self, series: Series) -> SampleStatistics:
        """Compute the statistics of one padded series that ``candidates`` and ``begin`` receive.

        The default takes the mean to be zero. Padded rows must not reach the result.
        """
        return summarize_residuals(series, series.rows.y, self.skip, {})

    def rescale(self, params: Params, factor: Array) -> dict[str, Array]:
        """Convert parameters that describe ``y`` into those that describe ``factor * y``.

        ``factor`` has shape (). The default multiplies each parameter by it to the power of its
        ``units``. Override this if a change of units does more, as it does to a log variance.
        """
        units = {p.name: p.units for p in self.parameters(Regressors())}
        return {
            name: value * factor ** units[name] if units.get(name) else value
            for name, value in params.items()
        }

    def relabelling(self, params: Params) -> Array | None:
        """Find the order of the k estimates that puts parts which may swap, like regimes, in order.

        The result has the position of each new entry among the old, in shape (k,). None says that
        the model has no such parts.
        """
        return None

    def doubts(self, params: Mapping[str, float], nobs: int) -> tuple[str, ...]:
        """Say what deserves a warning in these estimates, given as floats, from ``nobs`` rows."""
        return ()

    # What a subclass loses if it changes the equation: see ``inheritance``.

    # The methods that state the equation.
    _equation_method_names: ClassVar[tuple[str, ...]] = ("observe",)

    @classmethod
    def _formula_fallbacks(cls) -> dict[str, Formula]:
        derived = (
            *("persistence", "top_lyapunov_exponent", "unconditional_variance", "unidentified"),
            *("expected_variances", "mean_responses", "linear_order", "log_kernel"),
            *("_moment_constraints", "state_for_horizon", "observes_all_rows"),
        )
        return {
            name: Formula(cls._equation_method_names, getattr(Model, name)) for name in derived
        } | {
            "follow": Formula(("observe",), follow_the_filter),
            "generate": Formula(("observe",), Model.generate),
            "smooth_noise": Formula(("noise",), Model.smooth_noise),
            "shock_shape": Formula(("noise",), Model.shock_shape),
            "noise_from_shocks": Formula(("noise",), Model.noise_from_shocks),
        }


def follow_the_filter(
    model: Model, params: Params, state: State, row: Row, z: Array
) -> tuple[State, Array, Array]:
    """Simulate one step with ``observe`` alone: the observation is its conditional mean plus σ z.

    This replaces ``Model.follow`` in a subclass with a new filter, and has the same arguments and
    result. A first call of ``observe``, at y = 0, reveals the mean and the variance.
    """
    output = model.observe(params, state, row._replace(y=jnp.zeros_like(z)))[1]
    y = jnp.sqrt(output.variance) * z - output.resid
    return model.observe(params, state, row._replace(y=y))[0], y, output.variance


def checked_model(argument: str, model: object) -> Model:
    """Return ``model`` if it is a hashable model of one series, and else raise an ``InputError``.

    ``argument`` is the name under which the user passed it, for the message.
    """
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
    """Add the model's ``constants`` to ``params``, as its hooks expect to receive them."""
    return {**params, **model.constants(params)}


def with_constants_if_read(
    model: Model, params: Params, function: Callable[[Params], Result]
) -> Result:
    """Call ``function`` on ``params``, with the model's constants added only if it reads one.

    Tracing them, with their derivatives, takes longer than all the rest of a small program.
    """
    owners = (model, getattr(model, "distribution", model))
    # A user's code might ask for a constant with ``get``, and so never fail for lack of it.
    if not any(is_users_class(type(owner)) for owner in owners):
        with suppress(KeyError):
            return function(params)
    return function(with_constants(model, params))
