"""Steps from a quadratic model that respect the bounds and the constraints."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.engine import lanes, qp

_MOST_RESTORATIONS = 12


class Linearization(NamedTuple):
    """The constraints at a point.

    Attributes:
        jacobian: Zero in the columns of fixed parameters.
        norms: The size of each whole gradient, by which a constraint's own units are removed.
    """

    values: Array
    jacobian: Array
    norms: Array

    @property
    def slack(self) -> Array:
        """Each constraint's distance from its boundary, in the solver's coordinates."""
        return self.values / self.norms

    @property
    def touching(self) -> Array:
        """Which constraints are at their boundary, to rounding error."""
        return jnp.abs(self.slack) <= _allowance(self.values)


class Region(NamedTuple):
    """The feasible set: a box, and constraints of which ``equality`` marks the equalities."""

    lower: Array
    upper: Array
    equality: Array
    linearize: Callable[[Array], Linearization]

    def feasible(self, at: Linearization) -> Array:
        """Whether each lane satisfies all the constraints, to rounding error."""
        return (at.touching | (~self.equality & (at.values > 0))).all(axis=0)

    def on_bound(self, x: Array) -> Array:
        """Which coordinates are at an end of their range."""
        return (x == self.lower) | (x == self.upper)

    def move(self, x: Array, step: Array) -> Array:
        """``x + step``, exactly on any bound that it reaches within rounding error."""
        near = 8 * np.finfo(x.dtype).eps * (jnp.abs(x) + jnp.abs(step))
        x = x + step
        x = jnp.where(x <= self.lower + near, self.lower, x)
        return jnp.where(x >= self.upper - near, self.upper, x)

    def limits(self, at: Linearization) -> tuple[Array, Array, Array]:
        """Rows of unit size, and the range in which their product with a step must lie."""
        # Aiming a hair inside keeps rounding from leaving an inequality violated.
        lower = jnp.where(self.equality, 0.0, 4 * np.finfo(at.values.dtype).eps) - at.slack
        return at.jacobian / at.norms[:, None], lower, jnp.where(self.equality, lower, jnp.inf)


class Quadratic(NamedTuple):
    """The model of the loss around ``x``, trusted within ``radius`` of it in each coordinate.

    ``root`` is as in ``qp.solve``. A cut's plane exceeds the one at ``x`` by
    ``jump · step - depth``.
    """

    x: Array
    gradient: Array
    root: Array
    constraints: Linearization
    jumps: Array
    depths: Array
    radius: Array


class Proposal(NamedTuple):
    """The model's minimum.

    Attributes:
        step: The way there.
        multipliers: Those of the box, then of the constraints.
        weights: Each cut's share in the gradient.
        response: The inverse curvature along the constraints and corners that hold there.
    """

    step: Array
    multipliers: Array
    weights: Array
    response: Array


def propose(model: Quadratic, region: Region) -> Proposal:
    """Minimise the model subject to the box, the trust region and the linearised constraints."""
    k, m, cuts = len(model.x), len(region.equality), len(model.depths)
    root, gradient = model.root, model.gradient
    rows, row_lower, row_upper = region.limits(model.constraints)
    lower = jnp.maximum(region.lower - model.x, -model.radius)
    upper = jnp.minimum(region.upper - model.x, model.radius)
    if cuts:
        # One more variable t >= 0 lies above every cut, and costs t + t²/2.
        one = jnp.ones_like(gradient[:1])
        root = jnp.pad(root, ((0, 1), (0, 1), (0, 0))) + (jnp.arange(k + 1) == k)[
            :, None, None
        ] * lanes.eye(k + 1, root)
        gradient = jnp.concatenate([gradient, one])
        lower, upper = jnp.concatenate([lower, 0 * one]), jnp.concatenate([upper, jnp.inf * one])
        planes = jnp.pad(-model.jumps, ((0, 0), (0, 1), (0, 0)), constant_values=1.0)
        rows = jnp.concatenate([jnp.pad(rows, ((0, 0), (0, 1), (0, 0))), planes])
        row_lower = jnp.concatenate([row_lower, -model.depths])
        row_upper = jnp.concatenate([row_upper, jnp.full_like(model.depths, jnp.inf)])
    lower, upper = jnp.concatenate([lower, row_lower]), jnp.concatenate([upper, row_upper])
    solution = qp.solve(root, gradient, rows, lower, upper)
    n = len(gradient)
    of_constraints = solution.multipliers[n : n + m] / model.constraints.norms
    weights = jnp.maximum(solution.multipliers[n + m :], 0.0)
    return Proposal(
        step=solution.values[:k],
        multipliers=jnp.concatenate([solution.multipliers[:k], of_constraints]),
        weights=weights / jnp.maximum(weights.sum(axis=0), 1.0),
        response=solution.response[:k, :k],
    )


def restore(model: Quadratic, region: Region, step: Array) -> Array:
    """Take a step, and return from there to the feasible set by Newton projections."""
    x = region.move(model.x, step)
    if not len(region.equality):
        return x

    def violated(at: Linearization) -> Array:
        return jnp.where(region.equality, ~at.touching, at.values < 0).any(axis=0)

    def project(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = state
        at = region.linearize(x)
        needed = violated(at)
        rows, lower, upper = region.limits(at)
        # A coordinate that the step put on a bound stays there, unless that proves too tight.
        pinned = region.on_bound(x) & (count < 2)
        lower = jnp.concatenate([region.lower - x, lower])
        upper = jnp.concatenate([region.upper - x, upper])
        held = jnp.pad(pinned, ((0, len(rows)), (0, 0)))
        lower = jnp.where(needed, jnp.where(held, 0.0, lower), -jnp.inf)
        upper = jnp.where(needed, jnp.where(held, 0.0, upper), jnp.inf)
        back = qp.solve(model.root, jnp.zeros_like(x), rows, lower, upper).values[: len(x)]
        return jnp.where(needed, region.move(x, back), x), needed.any(), count + 1

    restored: Array = jax.lax.while_loop(
        lambda state: state[1] & (state[2] < _MOST_RESTORATIONS),
        project,
        (x, jnp.array(True), jnp.int32(0)),
    )[0]
    return restored


def stationarity(model: Quadratic, region: Region, proposal: Proposal) -> tuple[Array, Array]:
    """The gradient of the Lagrangian at the model's centre, and the depth of the cuts in it.

    Only a multiplier of the right sign, on a limit that the centre itself touches, counts. So
    a small result proves the first-order conditions however the multipliers were found.
    """
    k = len(model.x)
    box, general = proposal.multipliers[:k], proposal.multipliers[k:]
    general = jnp.where(region.equality, general, jnp.maximum(general, 0.0))
    general = jnp.where(model.constraints.touching, general, 0.0)
    residual = model.gradient + lanes.dot(model.jumps, proposal.weights[:, None])
    residual -= lanes.dot(model.constraints.jacobian, general[:, None])
    pressed = jnp.where(residual > 0, model.x == region.lower, model.x == region.upper)
    depth = jnp.where(proposal.weights > 0, proposal.weights * model.depths, 0.0).sum(axis=0)
    return jnp.where(pressed & (box != 0), 0.0, residual), depth


def _allowance(like: Array) -> float:
    return min(1e-5, 2048 * float(np.finfo(like.dtype).eps))
