"""The contract between a model and the engine.

Every hook is written for one series, with scalar parameters. The engine adds the batch and
the derivatives.
"""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Regressors, Row, Series
from jaxvol.errors import InputError, shown
from jaxvol.models.inheritance import Formula, drop_stale_formulas, overrides

if TYPE_CHECKING:
    from jaxvol.models.distributions import Distribution

Params = Mapping[str, Array]
Scalar = Array | float
# A named tuple whose fields are pytrees of floats.
State = Any
Result = TypeVar("Result")


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model or a distribution.

    Attributes:
        name: Its key in ``params``.
        lower, upper: The ends of its range.
        units: The power of the data's unit that it carries: 2 for a variance, 1 for a mean.
        margin: How far inside its range the search stays, for data of unit variance. Use it
            where the likelihood is undefined at the very end.
        reciprocal: Search over one over the parameter, as suits degrees of freedom.
        loose: The standard error, for data of unit variance, from which a maximum counts as
            weakly determined, so that the search looks for a rival. The default suits a
            coefficient between 0 and 1.
    """

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    units: float = 0.0
    margin: float = 0.0
    reciprocal: bool = False
    loose: float = 0.1

    def __post_init__(self) -> None:
        if not self.lower < self.upper or (self.reciprocal and self.lower <= 0):
            raise InputError(
                f"Parameter {self.name!r} needs lower < upper, and lower > 0 if it is reciprocal; "
                f"got {self.lower} and {self.upper}."
            )
        if not self.loose > 0:
            raise InputError(f"Parameter {self.name!r} needs loose > 0; got {self.loose}.")
        if self.units and any(0 < abs(end) < math.inf for end in (self.lower, self.upper)):
            raise InputError(
                f"Parameter {self.name!r} changes with the data's units, so its range can only "
                "end at 0 or infinity. Pass other limits to fit as bounds=."
            )


class SampleStatistics(NamedTuple):
    """What a model learns from a series before it sees any parameter.

    The solver multiplies each parameter by its entry in ``regressor_sizes``, if it has one.
    """

    scale: Array
    kurtosis: Array
    zeros: Array
    backcast: Array
    least_squares: dict[str, Array]
    regressor_means: dict[str, Array]
    regressor_sizes: dict[str, Array]


class Output(NamedTuple):
    """What one step says of its observation."""

    loglik: Array
    resid: Array
    variance: Array


class TracedNumber(float):
    """Stands in a model for one of its numbers, such as ``presample``, while a program is traced.

    The program then serves every value of that number. Only built-in models ever hold one, and
    they read it with ``as_data``. As a float it is NaN.
    """

    array: Array

    def __new__(cls, array: Array) -> Self:
        number = super().__new__(cls, math.nan)
        number.array = array
        return number


def as_data(number: Any) -> Any:
    """A model's number, or the traced array that a ``TracedNumber`` stands for."""
    return number.array if isinstance(number, TracedNumber) else number


class Specification:
    """Equal and hashed by type and attributes, so that compiled code is reused safely."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if not cls.__module__.startswith("jaxvol."):
            cls._drop_stale_formulas()

    @classmethod
    def _drop_stale_formulas(cls) -> None:
        drop_stale_formulas(cls, cls._formulas())

    @classmethod
    def _formulas(cls) -> dict[str, Formula]:
        """The methods that a subclass does not inherit if it changes what they are derived from."""
        return {}

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), *sorted(vars(self).items())))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in ("fit", "simulate", "forecast"):
                call = "jaxvol.fit(model, y).forecast" if name == "forecast" else f"jaxvol.{name}"
                raise AttributeError(f"A model holds no data, and has no {name}. Call {call}.")
            return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


def fields_repr(model: Any) -> str:
    """A dataclass as its call, with only those keywords that differ from their defaults."""
    listed = [f for f in fields(model) if f.init and not f.kw_only]
    listed += [f for f in fields(model) if f.kw_only and getattr(model, f.name) != f.default]
    arguments = ", ".join(f"{f.name}={_named(getattr(model, f.name))}" for f in listed)
    return f"{type(model).__name__}({arguments})"


def _named(value: Any) -> str:
    """A function goes by its name, since its address differs from one process to the next."""
    return value.__name__ if inspect.isfunction(value) else repr(value)


# The released names of these two classes.
Summary = SampleStatistics
Description = Specification


class Model(Specification, ABC):
    """Anything whose likelihood is one step repeated along a series.

    Models of a conditional mean and variance are shorter as a ``VarianceModel``.
    """

    uses_dt: ClassVar[bool] = False
    # Whether the likelihood needs every time gap to be the same.
    equal_gaps: bool = False
    default_method: ClassVar[str] = "likelihood"
    # Whether the likelihood only stands in for the model's own, so that its Hessian misleads.
    pseudo_likelihood: ClassVar[bool] = False
    # Fields of the state whose errors the constraints keep from growing. The rest are checked.
    stable_fields: ClassVar[tuple[str, ...]] = ()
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

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters in order, without any regressors."""
        return tuple(parameter.name for parameter in self.parameters(Regressors()))

    @property
    def skip(self) -> int:
        """How many leading observations only start the recursion."""
        return 0

    def log_kernel(self, params: Params, state: State, row: Row) -> Array | None:
        """``observe``'s log density plus half the log of its variance, if that takes no log of it.

        The engine then multiplies the variances up, and takes one logarithm for a whole series.
        """
        return None

    def constants(self, params: Params) -> dict[str, Array]:
        """Functions of the parameters that every step needs. They join ``params``."""
        return {}

    def constraints(self, params: Params) -> dict[str, Array]:
        """Labelled quantities that must not be negative."""
        return {}

    def equalities(self, params: Params) -> dict[str, Array]:
        """Labelled quantities that must be zero."""
        return {}

    def named_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        """Further constraints, which a user asks for by name."""
        return self._moment_constraints()

    def _moment_constraints(self) -> dict[str, Callable[[Params], dict[str, Array]]]:
        """Those of them that rest on a formula for the moments."""
        return {}

    def kinks(self, regressors: Regressors) -> tuple[str, ...]:
        """The parameters along which the likelihood can have corners."""
        return ()

    @property
    def cusped(self) -> str | None:
        """The one kinked parameter whose corners can have infinite slopes, if there is one."""
        return None

    @property
    def has_rival_maxima(self) -> bool:
        """Whether even a sharp maximum often has a higher rival, so that every start is tried."""
        return False

    def invertibility_bounds(self) -> tuple[str, ...]:
        """The parameters to keep at zero or above, if no maximum without that is invertible."""
        return ()

    def nearest_cusp(self, value: Array, series: Series) -> Array:
        """The cusp nearest to this value of that parameter: by default, an observation."""
        y = series.rows.y
        return y[jnp.argmin(jnp.where(series.used(self.skip), jnp.abs(y - value), jnp.inf))]

    def linear_order(self) -> int:
        """p, if the linear estimator of ARCH(p) applies. Otherwise raise, saying why not."""
        raise InputError(
            f'The linear estimator is for ARCH(p), and not for {self!r}. Use method="likelihood".'
        )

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

    def collapsed(self, params: Params, summary: SampleStatistics, lowest_variance: Array) -> Array:
        """Whether the fit has shrunk onto tied observations, where the density has no limit."""
        return (summary.zeros > 0) & (lowest_variance < 1e-6 * summary.scale**2)

    def unidentified(self, params: Mapping[str, float]) -> tuple[str, ...]:
        """The parameters of which the data say nothing at this point."""
        return ()

    def confounded(self, unidentified: Collection[str]) -> tuple[str, ...]:
        """The other parameters whose estimates are arbitrary if these are unidentified."""
        return ()

    @property
    def caveats(self) -> tuple[str, ...]:
        """The known limits of this model's estimator, for every summary of its estimates."""
        return ()

    def persistence(self, params: Params) -> Scalar:
        """The share of a shock to the variance equation that is left one period later."""
        return math.nan

    def top_lyapunov_exponent(self, params: Params) -> Scalar:
        """The mean log growth of the variance recursion: negative if it is strictly stationary."""
        return math.nan

    def latent_variances(
        self, params: Params, series: Series, summary: SampleStatistics
    ) -> tuple[Array, Array] | None:
        """Each row's expected variance given the data up to it, and given all the data.

        Both run from row ``skip`` on. None says that the past alone decides the variance.
        """
        return None

    def unconditional_variance(self, params: Params, regressor_means: Params) -> Scalar | None:
        """The long-run variance of the shocks, or None if only simulation can give it."""
        return None

    def check_simulation(self, params: Mapping[str, float], rows: Row) -> None:
        """Raise if these parameters cannot be simulated on these rows, saying why not."""

    def noise(self, params: Params, key: Array, nobs: int) -> Array:
        """The random input of ``nobs`` simulated steps, stacked along time."""
        raise self._cannot_simulate()

    def begin_simulation(self, params: Params, first: Params, regressor_means: Params) -> State:
        """The state in which a simulation starts, given its first row of regressors."""
        raise self._cannot_simulate()

    def generate(
        self, params: Params, state: State, row: Row, noise: Array
    ) -> tuple[State, Array, Array]:
        """One simulated step: the next state, the observation and its conditional variance."""
        raise self._cannot_simulate()

    @property
    def error_law(self) -> "Distribution | None":
        """The law of a residual over its conditional standard deviation, if it is always one."""
        return None

    def follow(
        self, params: Params, state: State, row: Row, z: Array
    ) -> tuple[State, Array, Array]:
        """As ``generate``, from a filter's state and with an error of that law."""
        return self.generate(params, state, row, z)

    def begin_forecast(self, params: Params, state: State, key: Array) -> State:
        """The state from which one path of a forecast starts, given the filter's last."""
        return state

    def expected_variances(self, params: Params, state: State, rows: Row) -> Array | None:
        """The expected variance of each row after a filter's state; None or NaN with no formula."""
        return None

    def mean_responses(self, params: Params, horizon: int) -> Array | None:
        """The effect of a unit shock on the observation 0, 1, ... rows later, if it is linear."""
        return None

    @property
    def default_burn(self) -> int:
        """How many simulated steps are thrown away unless the user says otherwise."""
        return 500

    def _cannot_simulate(self) -> InputError:
        return InputError(
            f"{type(self).__name__} cannot be simulated: "
            "define its noise, begin_simulation and generate."
        )


def follow_the_filter(
    model: Model, params: Params, state: State, row: Row, z: Array
) -> tuple[State, Array, Array]:
    """``Model.follow`` from ``observe`` alone: the observation is its mean plus σ z."""
    output = model.observe(params, state, row._replace(y=jnp.zeros_like(z)))[1]
    y = jnp.sqrt(output.variance) * z - output.resid
    return model.observe(params, state, row._replace(y=y))[0], y, output.variance


def changes_equation(model: Model) -> bool:
    """Whether a user's subclass has replaced a part of its parent's equation."""
    return overrides(type(model), model._equation)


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
    if all(type(owner).__module__.startswith("jaxvol.") for owner in owners):
        with suppress(KeyError):
            return function(params)
    return function(with_constants(model, params))


def summarize_residuals(
    series: Series, resid: Array, skip: int, least_squares: dict[str, Array]
) -> SampleStatistics:
    """The summary of a series whose least-squares mean leaves ``resid``."""
    used = series.used(skip)
    count = series.length - skip

    def mean(values: Array) -> Array:
        return jnp.where(used, values, 0.0).sum() / count

    squares = resid**2
    variance = mean(squares)
    decay = jnp.where(used[skip : skip + 75], 1.0, 0.0)
    decay *= 0.94 ** jnp.arange(len(decay), dtype=resid.dtype)
    regressors = {**series.rows.mean_x, **series.rows.variance_x}
    return SampleStatistics(
        scale=jnp.sqrt(variance),
        kurtosis=mean((squares * (1 / variance)) ** 2),
        zeros=mean((series.rows.y == 0).astype(resid.dtype)),
        backcast=(decay * squares[skip : skip + 75]).sum() / decay.sum(),
        least_squares=least_squares,
        regressor_means=jax.tree.map(mean, regressors),
        regressor_sizes=jax.tree.map(lambda x: jnp.sqrt(mean(x**2)), regressors),
    )
