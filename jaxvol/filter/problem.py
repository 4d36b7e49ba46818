"""A fitting problem: what decides its compiled code, and the settings that do not."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import as_operand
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
from jaxvol.runtime.programs import stored_fact
from jaxvol.runtime.templates import Split, Templated

if TYPE_CHECKING:
    import optax

Fact = TypeVar("Fact")


@dataclass(frozen=True)
class Constraint:
    """Labelled functions of the parameters, each at least zero or, for an equality, zero.

    Attributes:
        key: What ``formula`` computes. Equal keys share compiled code.
        formula: Takes the named parameters, and ``numbers`` too if there are any.
        numbers: Its constants, which are inputs of the compiled code.
        label: What the user calls it, if ``key`` does not say.
    """

    key: Hashable
    formula: Callable[..., dict[str, Array]] = field(compare=False)
    equality: bool = False
    numbers: tuple[float, ...] = ()
    label: str = ""

    def function(self, params: Params) -> dict[str, Array]:
        """The values by label."""
        if not self.numbers:
            return self.formula(params)
        return self.formula(params, [as_data(number) for number in self.numbers])


@dataclass(frozen=True)
class WithZeros:
    """A constraint's formula, which is given zeros for the parameters that a problem lacks."""

    formula: Callable[..., dict[str, Array]]
    absent: tuple[str, ...]

    def __call__(self, params: Params, *numbers: Sequence[Array]) -> dict[str, Array]:
        zero = jnp.zeros_like(next(iter(params.values())))
        return self.formula({**dict.fromkeys(self.absent, zero), **params}, *numbers)


@dataclass(frozen=True)
class Problem(Templated):
    """What decides the compiled code. ``optimizer`` is an optax one, or None for our own steps."""

    model: Model
    regressors: Regressors = field(default_factory=Regressors)
    extra_constraints: tuple[Constraint, ...] = ()
    optimizer: "optax.GradientTransformation | None" = None
    method: str = "likelihood"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The model's parameters, with these regressors."""
        return _remembered(_parameters, self)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in order."""
        return tuple(parameter.name for parameter in self.parameters)

    @cached_property
    def likelihood(self) -> "Problem":
        """The same model with no options, for the programs that only pass over the data."""
        return Problem(self.model, self.regressors)

    @cached_property
    def split(self) -> Split:
        """The problem with its constants and its regressors' names taken out."""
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
        """A vector of parameters as a mapping."""
        return dict(zip(self.names, map(as_operand, theta), strict=True))

    def constraints(self, theta: Array) -> list[tuple[str, bool, Array]]:
        """Each constraint's label, whether it is an equality, and its value."""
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
        """The constraints' values, as one vector."""
        return jnp.array([value for _, _, value in self.constraints(theta)], theta.dtype)

    def constraint_kinds(self) -> list[tuple[str, bool]]:
        """Each constraint's label, and whether it is an equality."""
        return _remembered(_stored_constraint_kinds, self)


def _parameters(problem: Problem) -> tuple[Parameter, ...]:
    return problem.model.parameters(problem.regressors)


def _stored_constraint_kinds(problem: Problem) -> list[tuple[str, bool]]:
    # A loop over numbers or names would leave a file for each.
    if problem.split.numbers or problem.split.names:
        return _constraint_kinds(problem)
    return stored_fact(_constraint_kinds, problem)


def _constraint_kinds(problem: Problem) -> list[tuple[str, bool]]:
    kinds: list[tuple[str, bool]] = []

    def record(theta: Array) -> None:
        kinds.extend((label, equality) for label, equality, _ in problem.constraints(theta))

    jax.eval_shape(record, jax.ShapeDtypeStruct((len(problem.names),), jnp.result_type(float)))
    return kinds


def _remembered(fact: Callable[[Problem], Fact], problem: Problem) -> Fact:
    """``fact(problem)``, kept for equal problems unless that would keep a traced array alive."""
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
