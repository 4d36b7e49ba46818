"""The density of likelihood^K × prior, written for one chain and evaluated in lanes.

There are three sets of coordinates: theta, in the user's units; x, the solver's, which are free
of units; and a sampler's position, which is either the free part of x or its image on the real
line.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.bayes.ordering import FreeParameter
from jaxvol.data.series import Series
from jaxvol.estimators.likelihood.coordinates import Coordinates
from jaxvol.filter import batch_pass
from jaxvol.filter.passes import scan_lanes
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime.programs import Program
from jaxvol.solver.settings import Settings

# The standard deviation of the default prior, in the solver's coordinates.
DEFAULT_SPREAD = 10.0


@dataclass(frozen=True)
class DensityStructure:
    """What decides a density's compiled code. ``real`` says whether positions are unbounded."""

    problem: Problem
    slots: tuple[FreeParameter, ...]
    cpu: bool
    real: bool = True

    @property
    def sampled(self) -> list[int]:
        """The parameter behind each entry of a position."""
        return [slot.position for slot in self.slots if slot.equality is None]


class DensityData(NamedTuple):
    """What can change without compiling again.

    Attributes:
        series, summary: The data, once in each chain's lane.
        anchor: A valid x, which holds the fixed parameters.
        clones: The power of the likelihood.
    """

    settings: Settings
    series: Series
    summary: SampleStatistics
    anchor: Array
    clones: Array | float


class Density:
    """A target with its inputs."""

    def __init__(self, target: DensityStructure, inputs: DensityData) -> None:
        self.target, self.inputs, self.problem = target, inputs, target.problem
        summary = jax.tree.map(lambda leaf: leaf[0], inputs.summary)
        self.coordinates = Coordinates(self.problem, inputs.settings, summary)
        self.box = jnp.stack(self.coordinates.box())

    def __call__(self, position: Array) -> Array:
        """The log density. Under ``vmap`` it takes exactly one position for each lane."""
        theta, log_prior = self.locate(position)
        inputs = self.inputs
        loss = _loss(self.problem, self.target.cpu, theta, inputs.series, inputs.summary)
        total = log_prior - inputs.clones * loss
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def locate(self, position: Array) -> tuple[Array, Array]:
        """Theta, and the log density of the position under the prior."""
        x, log_jacobian = self.coordinates_of(position)
        theta = self.coordinates.to_params(x)
        log_prior = log_jacobian + sum(self._log_prior(s, x, theta) for s in self.target.slots)
        allowed = ((self.box[0] <= x) & (x <= self.box[1])).all()
        allowed &= (jnp.array([*self.room(theta).values()]) >= -1e-12).all()
        # Added, so that the gradient goes on behind a wall.
        return theta, log_prior + jnp.where(allowed, 0.0, -jnp.inf)

    def coordinates_of(self, position: Array) -> tuple[Array, Array]:
        """x, and the log of its Jacobian in the position."""
        terms = [jnp.zeros(())]

        def choose(entry: int, transform: Any) -> Array:
            if not self.target.real:
                return position[entry]
            value: Array = transform(position[entry])
            terms.append(transform.log_abs_det_jacobian(position[entry], value))
            return value

        return self._place(choose), jnp.stack(terms).sum()

    def real_position(self, x: Array) -> Array:
        """The unbounded position of a point that is moved a little inside each interval."""
        wanted, entries = [x[j] for j in self.target.sampled], []

        def choose(entry: int, transform: Any) -> Array:
            ends = transform(jnp.array([-jnp.inf, jnp.inf]))
            step = 0.01 * jnp.minimum(ends.max() - ends.min(), 0.1)
            value = jnp.clip(wanted[entry], ends.min() + step, ends.max() - step)
            entries.append(transform.inv(value))
            return value

        self._place(choose)
        return jnp.stack(entries)

    def room(self, theta: Array) -> dict[str, Array]:
        """The inequalities, and the distances to the ends of priors that move, by label."""
        found = {
            f"the constraint {label}": value
            for label, equality, value in self.problem.constraints(theta)
            if not equality
        }
        for slot in self.target.slots:
            if slot.prior and slot.prior.needs:
                name, value = self.problem.names[slot.position], theta[slot.position]
                _, lower, upper = slot.prior.function(theta)
                found[f"the prior's lower bound on {name}"] = value - lower
                found[f"the prior's upper bound on {name}"] = upper - value
        return found

    def _place(self, choose: Callable[[int, Any], Array]) -> Array:
        """Build x slot by slot. ``choose`` gets the map from the real line onto the interval."""
        x = self.inputs.anchor
        for slot in self.target.slots:
            if slot.equality is None:
                entry = self.target.sampled.index(slot.position)
                value = choose(entry, _onto(*self._interval(slot, x)))
            else:
                value = self._root(slot.equality, slot.position, x)
            x = _with(x, slot.position, value)
        return x

    def _interval(self, slot: FreeParameter, x: Array) -> tuple[Array | None, Array | None]:
        j = slot.position
        ends = [[self.box[side, j]] if slot.bounded[side] else [] for side in (0, 1)]
        for constraint, side, later in slot.limits:
            roomiest = x
            for k, best in later:
                roomiest = _with(roomiest, k, self.box[best, k])
            ends[side].append(self._root(constraint, j, roomiest))
        if slot.prior and slot.prior.needs:
            theta, flips = self.coordinates.to_params(x), self.problem.parameters[j].reciprocal
            for side, end in enumerate(slot.prior.function(theta)[1:]):
                if abs(slot.prior.ends[side]) < jnp.inf:
                    end = jnp.clip(
                        end, self.inputs.settings.lower[j], self.inputs.settings.upper[j]
                    )
                    ends[side ^ flips].append(self.coordinates.from_params(_with(theta, j, end))[j])
        lower = jnp.stack(ends[0]).max() if ends[0] else None
        return lower, jnp.stack(ends[1]).min() if ends[1] else None

    def _root(self, constraint: int, j: int, x: Array) -> Array:
        """The value of coordinate j at which a constraint that is linear in it is zero."""

        def value(own: Array) -> Array:
            theta = self.coordinates.to_params(_with(x, j, own))
            return self.problem.constraints(theta)[constraint][2]

        level, slope = jax.jvp(value, (x[j],), (jnp.ones_like(x[j]),))
        return jnp.asarray(x[j] - level / slope)

    def _log_prior(self, slot: FreeParameter, x: Array, theta: Array) -> Array | float:
        """As a density of x, up to a constant."""
        own = x[slot.position]
        if slot.prior is None:
            flat = all(slot.bounded) or slot.equality is not None
            return 0.0 if flat else -0.5 * (own / DEFAULT_SPREAD) ** 2
        flips = self.problem.parameters[slot.position].reciprocal
        return slot.prior.function(theta)[0] - (2 * jnp.log(own) if flips else 0.0)


def _with(vector: Array, index: int, value: Array) -> Array:
    """One entry replaced. A selection fuses with its neighbours, where a scatter compiles alone."""
    return jnp.where(np.arange(len(vector)) == index, value, vector)


def _onto(lower: Array | None, upper: Array | None) -> Any:
    from numpyro.distributions import biject_to, constraints

    if lower is None:
        return biject_to(constraints.real if upper is None else constraints.less_than(upper))
    if upper is None:
        return biject_to(constraints.greater_than(lower))
    return biject_to(constraints.interval(lower, upper))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _loss(
    problem: Problem, cpu: bool, theta: Array, series: Series, summary: SampleStatistics
) -> Array:
    loss: Array = _in_lanes(batch_pass.loss, problem, cpu, theta, series, summary)
    return loss


@_loss.defjvp
def _loss_jvp(problem: Problem, cpu: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The sampler asks for reverse mode, and gets the engine's forward pass, which stores nothing.
    loss, gradient = _in_lanes(batch_pass.slope, problem, cpu, *primals)
    return loss, (gradient * tangents[0]).sum()


def _in_lanes(function: Any, problem: Problem, cpu: bool, *arguments: Any) -> Any:
    """A pass of ``sweep`` at one theta, which under ``vmap`` puts the chains in the lanes."""

    def together(thetas: Array, series: Series, summary: SampleStatistics) -> Any:
        # As a program of its own, the pass is traced once however often the sampler asks for it.
        found = Program(_pass, static=3)(function, problem, cpu, thetas.T, series, summary)
        return jax.tree.map(jnp.transpose, found)

    @jax.custom_batching.custom_vmap
    def alone(theta: Array, series: Series, summary: SampleStatistics) -> Any:
        found = together(jnp.tile(theta, (len(series.length), 1)), series, summary)
        return jax.tree.map(lambda leaf: leaf[0], found)

    @alone.def_vmap
    def _(size: int, mapped: Any, *arguments: Any) -> Any:
        found = together(*arguments)
        return found, jax.tree.map(lambda _: True, found)

    return alone(*arguments)


def _pass(function: Any, problem: Problem, cpu: bool, *arguments: Any) -> Any:
    return scan_lanes(function, problem, *arguments, cpu=cpu)
