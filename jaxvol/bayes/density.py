"""The density of likelihood^K × prior, as a function of one chain's position.

A point is written in three ways:

- ``theta``, of shape (k,), has the parameters in the user's units.
- ``x``, of shape (k,), has them in the solver's coordinates, which are free of units.
- A ``position``, of shape (d,), has only the d parameters that are sampled: those that are neither
  fixed nor determined by an equality. For Gibbs sampling it holds their entries of x. For NUTS
  each entry is mapped from its interval onto the real line.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.bayes.chain_likelihood import negative_loglik
from jaxvol.bayes.ordering import LOWER, UPPER, FreeParameter
from jaxvol.data.series import Series
from jaxvol.estimators.likelihood.coordinates import Coordinates
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics
from jaxvol.solver.settings import Settings

# The standard deviation of the default prior, in the solver's coordinates.
DEFAULT_SPREAD = 10.0


@dataclass(frozen=True)
class DensityStructure:
    """The part of a density that decides its compiled code.

    Attributes
    ----------
    problem
        The model, its regressors and its constraints.
    free
        The parameters that are not fixed, in the order in which they are placed.
    cpu
        Whether the code is compiled for a CPU.
    unbounded
        Whether positions range over the real line, as they do for NUTS.
    """

    problem: Problem
    free: tuple[FreeParameter, ...]
    cpu: bool
    unbounded: bool = True

    @property
    def sampled(self) -> list[int]:
        """For each entry of a position, the index of its parameter in theta."""
        return [parameter.index_in_theta for parameter in self.free if parameter.equality is None]


class DensityData(NamedTuple):
    """The part of a density that can change without compiling again.

    Attributes
    ----------
    settings
        The parameters' ranges, cut to the supports of their priors.
    series, summary
        The data and their statistics, with a copy for each chain along the last axis.
    anchor
        A point x within the ranges, of shape (k,), from which the fixed parameters are taken.
    clones
        The power K of the likelihood.
    """

    settings: Settings
    series: Series
    summary: SampleStatistics
    anchor: Array
    clones: Array | float


class Transform(Protocol):
    """A numpyro bijection from the real line onto an interval."""

    def __call__(self, real: Array, /) -> Array: ...

    def inv(self, value: Array, /) -> Array: ...

    def log_abs_det_jacobian(self, real: Array, value: Array, /) -> Array: ...


class Density:
    """The log density of a position, up to a constant, and the maps from a position to theta."""

    def __init__(self, structure: DensityStructure, data: DensityData) -> None:
        self.structure, self.data, self.problem = structure, data, structure.problem
        summary = jax.tree.map(lambda leaf: leaf[0], data.summary)
        self.coordinates = Coordinates(self.problem, data.settings, summary)
        # The lowest and the highest x, of shape (2, k).
        self.box = jnp.stack(self.coordinates.box())

    def __call__(self, position: Array) -> Array:
        """Return the log density. Under ``vmap`` it takes exactly one position for each chain."""
        theta, log_prior = self.theta_and_log_prior(position)
        data = self.data
        loss = negative_loglik(self.problem, self.structure.cpu, theta, data.series, data.summary)
        total = log_prior - data.clones * loss
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def theta_and_log_prior(self, position: Array) -> tuple[Array, Array]:
        """Return theta, and the position's log prior density, which is −∞ if it is infeasible."""
        x, log_jacobian = self.coordinates_of(position)
        theta = self.coordinates.to_params(x)
        terms = (self._log_prior(parameter, x, theta) for parameter in self.structure.free)
        log_prior = log_jacobian + sum(terms)
        feasible = ((self.box[LOWER] <= x) & (x <= self.box[UPPER])).all()
        feasible &= (jnp.array([*self.slacks(theta).values()]) >= -1e-12).all()
        # The −∞ is added rather than selected, so that the gradient goes on past a hard constraint.
        return theta, log_prior + jnp.where(feasible, 0.0, -jnp.inf)

    def coordinates_of(self, position: Array) -> tuple[Array, Array]:
        """Return x, and the log of the Jacobian determinant of the map from the position to x."""
        log_jacobians = [jnp.zeros(())]

        def choose(entry: int, transform: Transform) -> Array:
            if not self.structure.unbounded:
                return position[entry]
            value = transform(position[entry])
            log_jacobians.append(transform.log_abs_det_jacobian(position[entry], value))
            return value

        return self._place_in_order(choose), jnp.stack(log_jacobians).sum()

    def unbounded_position(self, x: Array) -> Array:
        """Return the position on the real line that stands for x.

        Each entry is first moved a little inside its interval, since the ends map to infinity.
        """
        wanted = [x[j] for j in self.structure.sampled]
        entries = []

        def choose(entry: int, transform: Transform) -> Array:
            ends = transform(jnp.array([-jnp.inf, jnp.inf]))
            margin = 0.01 * jnp.minimum(ends.max() - ends.min(), 0.1)
            value = jnp.clip(wanted[entry], ends.min() + margin, ends.max() - margin)
            entries.append(transform.inv(value))
            return value

        self._place_in_order(choose)
        return jnp.stack(entries)

    def slacks(self, theta: Array) -> dict[str, Array]:
        """Return, by label, the slack of each restriction that involves several parameters.

        Those are the inequality constraints, and the ends of priors that depend on other
        parameters. A negative slack means that theta is infeasible.
        """
        slacks = {
            f"the constraint {label}": value
            for label, equality, value in self.problem.constraints(theta)
            if not equality
        }
        for parameter in self.structure.free:
            if parameter.prior and parameter.prior.depends_on:
                j = parameter.index_in_theta
                name, value = self.problem.names[j], theta[j]
                _, lower, upper = parameter.prior.function(theta)
                slacks[f"the prior's lower bound on {name}"] = value - lower
                slacks[f"the prior's upper bound on {name}"] = upper - value
        return slacks

    def _place_in_order(self, choose: Callable[[int, Transform], Array]) -> Array:
        """Build x one free parameter at a time, each given those before it.

        For a sampled parameter, ``choose`` gets its entry in the position and the map from the real
        line onto its interval, and returns its value. The rest are solved from equalities.
        """
        x = self.data.anchor
        for parameter in self.structure.free:
            j = parameter.index_in_theta
            if parameter.equality is None:
                transform = _transform_onto(*self._interval(parameter, x))
                value = choose(self.structure.sampled.index(j), transform)
            else:
                value = self._root(parameter.equality, j, x)
            x = _with_entry(x, j, value)
        return x

    def _interval(self, parameter: FreeParameter, x: Array) -> tuple[Array | None, Array | None]:
        """Return the ends of a parameter's coordinate, given the earlier ones in x.

        They come from its range, its linear constraints and its prior. An infinite end is None.
        """
        j, prior, settings = parameter.index_in_theta, parameter.prior, self.data.settings
        ends = [[self.box[side, j]] if parameter.bounded[side] else [] for side in (LOWER, UPPER)]
        for bound in parameter.constraint_bounds:
            loosest = x
            for later, its_side in bound.later:
                loosest = _with_entry(loosest, later, self.box[its_side, later])
            ends[bound.side].append(self._root(bound.constraint, j, loosest))
        if prior and prior.depends_on:
            theta = self.coordinates.to_params(x)
            _, *support = prior.function(theta)
            for side, end in enumerate(support):
                if abs(prior.support[side]) < jnp.inf:
                    end = jnp.clip(end, settings.lower[j], settings.upper[j])
                    coordinate = self.coordinates.from_params(_with_entry(theta, j, end))[j]
                    # Taking the reciprocal turns a lower end into an upper one.
                    side_in_x = 1 - side if self.problem.parameters[j].reciprocal else side
                    ends[side_in_x].append(coordinate)
        lower = jnp.stack(ends[LOWER]).max() if ends[LOWER] else None
        upper = jnp.stack(ends[UPPER]).min() if ends[UPPER] else None
        return lower, upper

    def _root(self, constraint: int, j: int, x: Array) -> Array:
        """Return the value of x[j] at which a constraint that is linear in it is zero."""

        def constraint_at(coordinate: Array) -> Array:
            theta = self.coordinates.to_params(_with_entry(x, j, coordinate))
            _, _, value = self.problem.constraints(theta)[constraint]
            return value

        level, slope = jax.jvp(constraint_at, (x[j],), (jnp.ones_like(x[j]),))
        return jnp.asarray(x[j] - level / slope)

    def _log_prior(self, parameter: FreeParameter, x: Array, theta: Array) -> Array | float:
        """Return a parameter's log prior density as a density of x, up to a constant.

        The default is uniform on a finite range, and otherwise a wide normal.
        """
        j = parameter.index_in_theta
        coordinate = x[j]
        if parameter.prior is None:
            flat = all(parameter.bounded) or parameter.equality is not None
            return 0.0 if flat else -0.5 * (coordinate / DEFAULT_SPREAD) ** 2
        log_density, _, _ = parameter.prior.function(theta)
        # A parameter that is the reciprocal of its coordinate has the Jacobian 1 / x².
        reciprocal = self.problem.parameters[j].reciprocal
        return log_density - (2 * jnp.log(coordinate) if reciprocal else 0.0)


def _with_entry(vector: Array, index: int, value: Array) -> Array:
    """Return a vector with one entry replaced."""
    # A selection fuses with its neighbours, whereas a scatter is compiled on its own.
    return jnp.where(np.arange(len(vector)) == index, value, vector)


def _transform_onto(lower: Array | None, upper: Array | None) -> Transform:
    """Return the bijection from the real line onto an interval, whose infinite ends are None."""
    from numpyro.distributions import biject_to, constraints

    if lower is None:
        support = constraints.real if upper is None else constraints.less_than(upper)
    elif upper is None:
        support = constraints.greater_than(lower)
    else:
        support = constraints.interval(lower, upper)
    transform: Transform = biject_to(support)
    return transform
