"""A fitting problem, and the unit-free coordinates in which it is solved.

The model always runs on the user's data with parameters in the user's units. Only the solver
works in coordinates that do not depend on those units.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.models.base import Model, Parameter, Params, Regressors, Summary, with_constants


@dataclass(frozen=True)
class Constraint:
    """Labelled functions of the parameters, each at least zero or, for an equality, zero.

    ``key`` says what the function computes: equal keys share compiled code.
    """

    key: Hashable
    function: Callable[[Params], dict[str, Array]] = field(compare=False)
    equality: bool = False


class Settings(NamedTuple):
    """What can change between calls without compiling again. Vectors are in the user's units.

    Attributes:
        lower, upper: Each parameter's range. Equal ends fix it.
        narrowed: Whether the user set that range.
        start: Starting values, NaN where the search is to choose.
        tolerance: How far from a maximum a certified point may lie, in standard errors.
        max_iterations: The passes allowed from each starting point.
        search: An index into ``SEARCHES``.
    """

    lower: Array
    upper: Array
    narrowed: Array
    start: Array
    tolerance: Array
    max_iterations: Array
    search: Array


SEARCHES = ("none", "auto", "full")


@dataclass(frozen=True)
class Problem:
    """What decides the compiled code. ``optimizer`` is an optax one, or None for our own steps."""

    model: Model
    regressors: Regressors = field(default_factory=Regressors)
    extra_constraints: tuple[Constraint, ...] = ()
    optimizer: Any = None
    method: str = "likelihood"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The model's parameters, with these regressors."""
        return _parameters(self.model, self.regressors)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in order."""
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def cusped(self) -> str | None:
        """The model's cusped parameter, if no regressor moves its cusps."""
        return None if self.regressors.mean else self.model.cusped

    def named(self, theta: Any) -> dict[str, Array]:
        """A vector of parameters as a mapping."""
        return dict(zip(self.names, theta, strict=True))

    def pinned(self, theta: Array, pin: Array) -> Array:
        """``theta`` with the model's cusped parameter at ``pin``, unless that is NaN."""
        if self.cusped is None:
            return theta
        index = self.names.index(self.cusped)
        return theta.at[index].set(jnp.where(jnp.isnan(pin), theta[index], pin))

    def constraints(self, theta: Array) -> list[tuple[str, bool, Array]]:
        """Each constraint's label, whether it is an equality, and its value."""
        params = with_constants(self.model, self.named(theta))
        groups: list[tuple[Callable[[Params], dict[str, Array]], bool]]
        groups = [(self.model.constraints, False), (self.model.equalities, True)]
        groups += [(extra.function, extra.equality) for extra in self.extra_constraints]
        return [
            (label, equality, value)
            for function, equality in groups
            for label, value in function(params).items()
        ]

    def constraint_values(self, theta: Array) -> Array:
        """The constraints' values, as one vector."""
        return jnp.array([value for _, _, value in self.constraints(theta)], theta.dtype)

    def relative_slack(self, theta: Array) -> Array:
        """The constraints' values over the size of the terms that make them up."""
        size = jnp.abs(jax.jacfwd(self.constraint_values)(theta) * theta).sum(axis=1)
        return self.constraint_values(theta) / jnp.where(size > 0, size, 1.0)

    def constraint_kinds(self) -> list[tuple[str, bool]]:
        """Each constraint's label, and whether it is an equality."""
        kinds: list[tuple[str, bool]] = []
        jax.eval_shape(
            lambda theta: kinds.extend(item[:2] for item in self.constraints(theta)),
            jax.ShapeDtypeStruct((len(self.names),), jnp.result_type(float)),
        )
        return kinds


@lru_cache(maxsize=256)
def _parameters(model: Model, regressors: Regressors) -> tuple[Parameter, ...]:
    return model.parameters(regressors)


class Coordinates:
    """The solver's coordinates for one series.

    They are the parameters for the series divided by its scale, with regressors of unit size.
    The model's ``rescale`` may mix parameters, as it does for the omega of EGARCH. A parameter
    that the user has narrowed is only divided by its unit, so that its range stays a box.
    """

    def __init__(self, problem: Problem, settings: Settings, summary: Summary) -> None:
        self.problem, self.settings, self.scale = problem, settings, summary.scale
        self.parameters = problem.parameters
        self.sizes = [summary.regressor_sizes.get(p.name, 1.0) for p in self.parameters]
        self.units = [self.scale**p.units if p.units else 1.0 for p in self.parameters]

    def rescale(self, values: list[Array], factor: Array) -> list[Array]:
        """The model's ``rescale``, on a list of parameters."""
        model = self.problem.model
        scaled = model.rescale(with_constants(model, self.problem.named(values)), factor)
        return [scaled[p.name] for p in self.parameters]

    def to_params(self, x: Array) -> Array:
        """Parameters in the user's units."""
        plain = [self._flip(i, x[i]) / size for i, size in enumerate(self.sizes)]
        mixed = self.rescale(plain, self.scale)
        direct = [value * unit for value, unit in zip(plain, self.units, strict=True)]
        return jnp.where(self.settings.narrowed, jnp.stack(direct), jnp.stack(mixed))

    def from_params(self, theta: Array) -> Array:
        """The inverse of ``to_params``."""
        mixed = self.rescale(list(theta), 1 / self.scale)
        direct = [value / unit for value, unit in zip(theta, self.units, strict=True)]
        plain = jnp.where(self.settings.narrowed, jnp.stack(direct), jnp.stack(mixed))
        return jnp.stack([self._flip(i, plain[i] * size) for i, size in enumerate(self.sizes)])

    def box(self) -> tuple[Array, Array]:
        """The lowest and highest value of each coordinate."""
        ends = []
        for i, parameter in enumerate(self.parameters):
            low, high = (end[i] * self.sizes[i] / self.units[i] for end in self.settings[:2])
            inside = parameter.lower + parameter.margin, parameter.upper - parameter.margin
            pair = [self._flip(i, jnp.clip(end, low, high)) for end in inside]
            ends.append(jnp.stack(pair[::-1] if parameter.reciprocal else pair))
        lower, upper = jnp.stack(ends, axis=1)
        return lower, upper

    def report(self, x: Array) -> tuple[Array, Array]:
        """The parameters, exactly on any bound that they touch, and -1, 0 or 1 for that bound."""
        lower, upper = self.box()
        side = jnp.where(x <= lower, -1, jnp.where(x >= upper, 1, 0))
        side *= jnp.array([-1 if p.reciprocal else 1 for p in self.parameters])
        theta = self.to_params(x)
        end = jnp.where(side < 0, self.settings.lower, self.settings.upper)
        rounded = jnp.abs(theta - end) <= 16 * np.finfo(x.dtype).eps * jnp.abs(theta)
        return jnp.where((side != 0) & rounded, end, theta), side

    def _flip(self, index: int, value: Array) -> Array:
        return 1 / value if self.parameters[index].reciprocal else value
