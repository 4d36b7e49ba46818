"""The ``Problem``: a model with its regressors and constraints, which decides a compiled program.

It is the hashable first argument of nearly every program. Whatever can change without compiling
again is in ``solver.settings``.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import as_operand
from jaxvol.data import checks
from jaxvol.data.series import Regressors
from jaxvol.filter import model_templates
from jaxvol.models.base import (
    Model,
    Parameter,
    Params,
    TracedNumber,
    as_data,
    with_constants_if_read,
)
from jaxvol.models.parameter import entries_of, unpacked
from jaxvol.runtime import arrays as xp
from jaxvol.runtime.programs import stored_fact
from jaxvol.runtime.templates import Split, Templated

if TYPE_CHECKING:
    import optax

Fact = TypeVar("Fact")

_MOST_SCALARS_FORWARD = 256


@dataclass(frozen=True)
class Constraint:
    """Labelled functions of the parameters that must not be negative, or must all be zero.

    Attributes
    ----------
    key
        Identifies what ``formula`` computes. Equal keys share compiled code.
    formula
        Takes the parameters by name, and ``numbers`` too if there are any. It returns scalars by
        label.
    equality
        Whether the values must be zero.
    numbers
        The formula's constants, which are inputs of the compiled code.
    label
        What the user calls the constraint, if ``key`` does not say.
    """

    key: Hashable
    formula: Callable[..., dict[str, Array]] = field(compare=False)
    equality: bool = False
    numbers: tuple[float, ...] = ()
    label: str = ""

    def function(self, params: Params) -> dict[str, Array]:
        """Return the constraint's values by label, at these named parameters."""
        if not self.numbers:
            return self.formula(params)
        return self.formula(params, [as_data(number) for number in self.numbers])


@dataclass(frozen=True)
class WithZeros:
    """A constraint's formula, adapted to a smaller model: the ``absent`` parameters are zero."""

    formula: Callable[..., dict[str, Array]]
    absent: tuple[str, ...]

    def __call__(self, params: Params, *numbers: Sequence[Array]) -> dict[str, Array]:
        zero = jnp.zeros_like(next(iter(params.values())))
        return self.formula({**dict.fromkeys(self.absent, zero), **params}, *numbers)


@dataclass(frozen=True)
class Problem(Templated):
    """Everything about an estimation that decides its compiled code. It holds no data.

    Attributes
    ----------
    model
        The model, with a snapshot of any code of the user's.
    regressors
        The names of the regressors' coefficients.
    extra_constraints
        The constraints besides the model's own.
    optimizer
        An optax optimiser that chooses the steps, or None for the solver's own.
    method
        The name of the estimation method.
    """

    model: Model
    regressors: Regressors = field(default_factory=Regressors)
    extra_constraints: tuple[Constraint, ...] = ()
    optimizer: "optax.GradientTransformation | None" = None
    method: str = "likelihood"

    @cached_property
    def declared(self) -> tuple[Parameter, ...]:
        """The parameters as the model states them, with the regressors' coefficients among them."""
        return _remembered(_declared, self)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The k scalars that are estimated: ``declared``, with each array as its entries."""
        return _remembered(_entries, self) if self.has_arrays else self.declared

    @cached_property
    def has_arrays(self) -> bool:
        """Whether any parameter has a shape."""
        return any(parameter.shape for parameter in self.declared)

    @property
    def has_many_parameters(self) -> bool:
        """Whether there are too many to write out each one's derivative in a compiled step."""
        return len(self.parameters) > checks.FEW_PARAMETERS

    @property
    def uses_reverse_mode(self) -> bool:
        """Whether there are so many parameters that a search begins with reverse-mode gradients.

        Those are slow for separate scalars, such as lags, since each is stored for every row.
        """
        most = checks.FEW_PARAMETERS if self.has_arrays else _MOST_SCALARS_FORWARD
        return len(self.parameters) > most

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in order."""
        return tuple(parameter.name for parameter in self.parameters)

    @cached_property
    def likelihood(self) -> "Problem":
        """The model and regressors alone, so that passes over the data share their programs."""
        return Problem(self.model, self.regressors)

    @cached_property
    def split(self) -> Split:
        """The problem as a template, with the numbers and regressors' names that were taken out."""
        model, numbers = model_templates.without_numbers(self.model)
        names = model_templates.positional_names(self.model, self.regressors)
        constraints = []
        for extra in self.extra_constraints:
            numbers += extra.numbers
            formula = model_templates.WithNames(extra.formula, names)
            constraints.append(
                Constraint(extra.key, formula, extra.equality, (0.0,) * len(extra.numbers))
            )
        regressors = Regressors(*(tuple(names.get(n, n) for n in own) for own in self.regressors))
        template = Problem(model, regressors, tuple(constraints), self.optimizer, self.method)
        return Split(template, numbers, names)

    def filled(self, numbers: Sequence[Array]) -> Self:
        """Return this template with traced numbers in the places that ``split`` emptied."""
        remaining = map(TracedNumber, numbers)
        model = self.model
        if len(numbers) > sum(len(extra.numbers) for extra in self.extra_constraints):
            model = model_templates.with_numbers(model, remaining)
        constraints = tuple(
            replace(extra, numbers=tuple(next(remaining) for _ in extra.numbers))
            for extra in self.extra_constraints
        )
        return replace(self, model=model, extra_constraints=constraints)

    def __getstate__(self) -> dict[str, object]:
        # The cached properties are left out, and computed again after unpickling.
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def named(self, theta: Iterable[ArrayLike]) -> dict[str, Array]:
        """Return the k entries along the first axis of ``theta``, as the model receives them."""
        if not self.has_arrays:
            return dict(zip(self.names, map(as_operand, theta), strict=True))
        if not isinstance(theta, Array | np.ndarray):
            theta = xp.stack(list(map(as_operand, theta)))
        return unpacked(self.declared, as_operand(theta))

    def as_numbers(self, theta: Sequence[float]) -> dict[str, Any]:
        """Return k known values as ``named`` does: floats, and NumPy arrays where shaped."""
        if self.has_arrays:
            return {name: x if x.ndim else float(x) for name, x in self.named(theta).items()}
        return dict(zip(self.names, theta, strict=False))

    def constraints(self, theta: Array) -> list[tuple[str, bool, Array]]:
        """Return each constraint's label, whether it is an equality, and its value at ``theta``.

        The model's inequalities come first, then its equalities, and then the extra constraints.
        """
        groups: list[tuple[Callable[[Params], dict[str, Array]], bool]]
        groups = [(self.model.constraints, False), (self.model.equalities, True)]
        groups += [(extra.function, extra.equality) for extra in self.extra_constraints]

        def listed(params: Params) -> list[tuple[str, bool, Array]]:
            return [
                (label, equality, value)
                for function, equality in groups
                for label, value in function(params).items()
            ]

        return with_constants_if_read(self.model, self.named(theta), listed)

    def constraint_values(self, theta: Array) -> Array:
        """Return the constraints' values, of shape (m,), at ``theta`` of shape (k,)."""
        return jnp.array([value for _, _, value in self.constraints(theta)], theta.dtype)

    def constraint_kinds(self) -> list[tuple[str, bool]]:
        """Return each constraint's label, and whether it is an equality, in the same order."""
        return _remembered(_stored_constraint_kinds, self)


def _declared(problem: Problem) -> tuple[Parameter, ...]:
    return problem.model.parameters(problem.regressors)


def _entries(problem: Problem) -> tuple[Parameter, ...]:
    return entries_of(problem.declared)


def _stored_constraint_kinds(problem: Problem) -> list[tuple[str, bool]]:
    """Return ``_constraint_kinds``, from the disk cache where that is worth a file."""
    # A loop over numbers or names would leave a file for each.
    if problem.split.numbers or problem.split.names:
        return _constraint_kinds(problem)
    return stored_fact(_constraint_kinds, problem)


def _constraint_kinds(problem: Problem) -> list[tuple[str, bool]]:
    """Find the constraints' labels and kinds by tracing them, with no values."""
    kinds: list[tuple[str, bool]] = []

    def record(theta: Array) -> None:
        kinds.extend((label, equality) for label, equality, _ in problem.constraints(theta))

    jax.eval_shape(record, jax.ShapeDtypeStruct((len(problem.names),), jnp.result_type(float)))
    return kinds


def _remembered(fact: Callable[[Problem], Fact], problem: Problem) -> Fact:
    """Return ``fact(problem)``, cached for equal problems unless they hold a traced array."""
    numbers = (number for extra in problem.extra_constraints for number in extra.numbers)
    if model_templates.is_being_traced(problem.model) or any(
        isinstance(x, TracedNumber) for x in numbers
    ):
        return fact(problem)
    known: Fact = _cached(fact, problem)
    return known


@lru_cache(maxsize=512)
def _cached(fact: Callable[[Problem], Fact], problem: Problem) -> Fact:
    return fact(problem)
