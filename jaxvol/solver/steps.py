"""Steps from a quadratic model that respect the bounds and the constraints."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxvol.array_types import Bools
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes
from jaxvol.solver import qp

_MOST_RESTORATIONS = 12

# The point, whether the last projection moved any lane, and the number of projections so far.
_Restoration = tuple[Array, Array | np.bool_, Array | np.int32]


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
    def active(self) -> Array:
        """Which constraints are at their boundary, to rounding error."""
        return xp.abs(self.slack) <= _feasibility_tolerance(self.values)


class Region(NamedTuple):
    """The feasible set: a box, and constraints of which ``equality`` marks the equalities."""

    lower: Array
    upper: Array
    equality: Array | Bools
    linearize: Callable[[Array], Linearization]

    def feasible(self, at: Linearization) -> Array:
        """Whether each lane satisfies all the constraints, to rounding error."""
        return (at.active | (~self.equality & (at.values > 0))).all(axis=0)

    def on_bound(self, x: Array) -> Array:
        """Which coordinates are at an end of their range."""
        return (x == self.lower) | (x == self.upper)

    def move(self, x: Array, step: Array) -> Array:
        """``x + step``, exactly on any bound that it reaches within rounding error."""
        near = 8 * np.finfo(x.dtype).eps * (xp.abs(x) + xp.abs(step))
        x = x + step
        x = xp.where(x <= self.lower + near, self.lower, x)
        return xp.where(x >= self.upper - near, self.upper, x)

    def limits(self, at: Linearization) -> tuple[Array, Array, Array]:
        """Rows of unit size, and the range in which their product with a step must lie."""
        # Aiming a hair inside keeps rounding from leaving an inequality violated.
        lower = xp.where(self.equality, 0.0, 4 * np.finfo(at.values.dtype).eps) - at.slack
        return at.jacobian / at.norms[:, None], lower, xp.where(self.equality, lower, np.inf)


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


# A function that chooses the step in place of the proposal's own, as an optax optimiser does.
StepRule = Callable[[Quadratic, Proposal], Array]


def propose(model: Quadratic, region: Region) -> Proposal:
    """Minimise the model subject to the box, the trust region and the linearised constraints."""
    k, m, cuts = len(model.x), len(region.equality), len(model.depths)
    root, gradient = model.root, model.gradient
    rows, row_lower, row_upper = region.limits(model.constraints)
    lower = xp.maximum(region.lower - model.x, -model.radius)
    upper = xp.minimum(region.upper - model.x, model.radius)
    if cuts:
        # The epigraph form: one more variable t >= 0 lies above every cut, and costs t + t²/2.
        one, last = xp.full_like(gradient[:1], 1.0), xp.arange(k + 1, root) == k
        root = xp.pad(root, 1, 1) + last[:, None, None] * lanes.eye(k + 1, root)
        gradient = xp.concatenate([gradient, one])
        lower, upper = xp.concatenate([lower, 0 * one]), xp.concatenate([upper, np.inf * one])
        planes = xp.pad(-model.jumps, 0, 1, value=1.0)
        rows = xp.concatenate([xp.pad(rows, 0, 1), planes])
        row_lower = xp.concatenate([row_lower, -model.depths])
        row_upper = xp.concatenate([row_upper, xp.full_like(model.depths, np.inf)])
    lower, upper = xp.concatenate([lower, row_lower]), xp.concatenate([upper, row_upper])
    solution = qp.solve(root, gradient, rows, lower, upper)
    n = len(gradient)
    of_constraints = solution.multipliers[n : n + m] / model.constraints.norms
    weights = xp.maximum(solution.multipliers[n + m :], 0.0)
    return Proposal(
        step=solution.values[:k],
        multipliers=xp.concatenate([solution.multipliers[:k], of_constraints]),
        weights=weights / xp.maximum(lanes.total(weights), 1.0),
        response=solution.response[:k, :k],
    )


def restore_feasibility(model: Quadratic, region: Region, step: Array) -> Array:
    """Take a step, and return from there to the feasible set by Newton projections."""
    x = region.move(model.x, step)
    if not len(region.equality):
        return x

    def violated(at: Linearization) -> Array:
        return xp.where(region.equality, ~at.active, at.values < 0).any(axis=0)

    def project(state: _Restoration) -> _Restoration:
        x, _, count = state
        at = region.linearize(x)
        needed = violated(at)
        if xp.on_host(needed) and not needed.any():
            return x, needed.any(), count
        rows, lower, upper = region.limits(at)
        # A coordinate that the step put on a bound stays there, unless that proves too tight.
        pinned = region.on_bound(x) & (count < 2)
        lower = xp.concatenate([region.lower - x, lower])
        upper = xp.concatenate([region.upper - x, upper])
        held = xp.pad(pinned, len(rows))
        lower = xp.where(needed, xp.where(held, 0.0, lower), -np.inf)
        upper = xp.where(needed, xp.where(held, 0.0, upper), np.inf)
        back = qp.solve(model.root, xp.zeros_like(x), rows, lower, upper).values[: len(x)]
        return xp.where(needed, region.move(x, back), x), needed.any(), count + 1

    def goes_on(state: _Restoration) -> Array | np.bool_:
        _, moved, count = state
        return moved & (count < _MOST_RESTORATIONS)

    start: _Restoration = x, np.True_, np.int32(0)
    restored, _, _ = xp.while_loop(goes_on, project, start)
    return restored


def stationarity(model: Quadratic, region: Region, proposal: Proposal) -> tuple[Array, Array]:
    """The gradient of the Lagrangian at the model's centre, and the depth of the cuts in it.

    Only a multiplier of the right sign, on a limit that the centre itself touches, counts. So
    a small result proves the first-order conditions however the multipliers were found.
    """
    k = len(model.x)
    box, general = proposal.multipliers[:k], proposal.multipliers[k:]
    general = xp.where(region.equality, general, xp.maximum(general, 0.0))
    general = xp.where(model.constraints.active, general, 0.0)
    residual = model.gradient + lanes.dot(model.jumps, proposal.weights[:, None])
    residual -= lanes.dot(model.constraints.jacobian, general[:, None])
    pressed = xp.where(residual > 0, model.x == region.lower, model.x == region.upper)
    depth = xp.where(proposal.weights > 0, proposal.weights * model.depths, 0.0).sum(axis=0)
    return xp.where(pressed & (box != 0), 0.0, residual), depth


def _feasibility_tolerance(like: Array) -> float:
    return min(1e-5, 2048 * float(np.finfo(like.dtype).eps))
