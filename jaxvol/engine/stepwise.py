"""The solver on one problem whose passes are not those of ``sweep``, driven from the host.

A pass over several series at once is matrix algebra, and costs far more than a call. So the loop
stays in Python, and the solver's iteration is compiled once for any data.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxvol.engine import lanes, schedule, solver
from jaxvol.engine.problem import SEARCHES, Constraint, Problem, Settings
from jaxvol.engine.search import Solution
from jaxvol.engine.solver import Descent, Point
from jaxvol.engine.status import LAST_CERTIFIED, NO_ESTIMATE, Status
from jaxvol.engine.steps import Linearization, Region
from jaxvol.models.base import Model, Parameter, Params, Regressors

Floats = NDArray[np.float64]

# A standard error above this, in the solver's coordinates, makes rival maxima likely.
_SPREAD = 0.1
# A run with this many trials beyond the invertible region is pressing against its edge.
_PATIENCE = 25


class Surface(NamedTuple):
    """A loss to minimise, as functions of a vector of parameters.

    Attributes:
        loss: Minus the log-likelihood.
        slopes: That, its gradient, and the information matrix.
        terms: How many make up the loss, by which its rounding error is judged.
        units: The size of a large change in each parameter.
        invertible: Whether the filter forgets its start. The search stays where it does.
    """

    loss: Callable[[Floats], Any]
    slopes: Callable[[Floats], tuple[Any, Any, Any]]
    terms: int
    units: Floats
    invertible: Callable[[Floats], bool] = lambda _: True


@dataclass(frozen=True)
class _Space:
    """As much of a ``Model`` as a ``Problem`` needs to state ranges and constraints."""

    own: tuple[Parameter, ...]

    def parameters(self, regressors: Regressors) -> tuple[Parameter, ...]:
        return self.own

    def constants(self, params: Params) -> dict[str, Array]:
        return {}

    constraints = equalities = constants


def problem_of(parameters: Sequence[Parameter], constraints: Sequence[Constraint]) -> Problem:
    """Parameters and constraints that belong to no one series' model."""
    return Problem(cast(Model, _Space(tuple(parameters))), extra_constraints=tuple(constraints))


def solve(problem: Problem, settings: Settings, surface: Surface, starts: Floats) -> Solution:
    """The best ending from these starting points, one a row, as NumPy values for one problem."""
    lower, upper, start = (np.asarray(x) for x in (settings.lower, settings.upper, settings.start))
    if (lower == upper).all():
        loss = float(surface.loss(lower))
        status = Status.EVALUATED if np.isfinite(loss) else Status.NOT_FINITE
        binding = np.abs(np.asarray(problem.constraint_values(jnp.asarray(lower)))) < 1e-12
        return Solution._make([lower, -loss, status, np.zeros(len(lower), int), binding, 0.0, 1])

    ranked = np.unique(np.clip(starts, lower, upper), axis=0)
    ranked = ranked[np.argsort([float(surface.loss(theta)) for theta in ranked], kind="stable")]
    first = np.where(np.isnan(start), ranked[0], start)
    best, doubtful = _descend(problem, settings, surface, first)
    endings, search = [best], SEARCHES[int(settings.search)]
    if search == "full" or (search == "auto" and doubtful):
        others = ranked[(ranked != first).any(axis=1)]
        endings += [_descend(problem, settings, surface, theta)[0] for theta in others]

    def rank(place: int) -> tuple[bool, float]:
        # A certified ending yields only to a clearly better one, and the first to a better one.
        status, loss = endings[place].status, -float(endings[place].loglik)
        handicap = 1e-6 * bool(status > LAST_CERTIFIED) + 1e-8 * place
        return status in (Status.NOT_INVERTIBLE, *NO_ESTIMATE), loss + handicap

    best = endings[min(range(len(endings)), key=rank)]
    return best._replace(iterations=cast(Array, sum(ending.iterations for ending in endings)))


def _descend(
    problem: Problem, settings: Settings, surface: Surface, theta: Floats
) -> tuple[Solution, bool]:
    """One run, and whether its end gives reason to look for a rival."""
    units, cpu = surface.units, jax.default_backend() == "cpu"
    lower, upper = np.asarray(settings.lower), np.asarray(settings.upper)
    scaled = settings._replace(lower=lower / units, upper=upper / units)
    count = len(problem.constraint_kinds())
    run = schedule.compiled(_begin, 1, cpu)(count, theta / units)
    advance, outside = schedule.compiled(_advance, 1, cpu), 0
    while int(np.asarray(run.status)[0]) == Status.RUNNING and outside < _PATIENCE:
        x = np.asarray(run.trial)[:, 0]
        loss, gradient, information = map(np.asarray, surface.slopes(x * units))
        if not surface.invertible(x * units):
            loss, outside = np.asarray(np.inf), outside + 1
        found = x, loss, gradient * units, information * np.outer(units, units)
        # Without constraints the names do not matter, and must not cause a new compilation.
        run = advance(problem if count else None, run, found, scaled, units, surface.terms)

    end = jax.tree.map(lambda leaf: np.asarray(leaf)[..., 0], run)
    x, status = end.point.x, Status(int(end.status))
    if outside >= _PATIENCE and status > LAST_CERTIFIED:
        status = Status.NOT_INVERTIBLE
    side = np.where(x <= lower / units, -1, np.where(x >= upper / units, 1, 0))
    theta = np.where(side == 0, x * units, np.where(side < 0, lower, upper))
    binding = np.asarray(end.constraints.touching)
    inequality = [not equality for _, equality in problem.constraint_kinds()]
    doubtful = status > LAST_CERTIFIED or side[lower < upper].any() or binding[inequality].any()
    facts = [-float(end.point.loss), status, side, binding, float(end.optimality)]
    solution = Solution._make([theta, *facts, int(end.iterations)])
    return solution, bool(doubtful or (end.errors > _SPREAD).any())


def _begin(constraints: int, x: Array) -> Descent:
    return solver.begin(x[:, None], constraints, 0)


def _advance(
    problem: Problem | None,
    run: Descent,
    found: tuple[Array, ...],
    settings: Settings,
    units: Array,
    count: Array,
) -> Descent:
    lower, upper = settings.lower[:, None], settings.upper[:, None]

    def values(x: Array) -> Array:
        return x[:0] if problem is None else problem.constraint_values(x * units)

    def linearize(x: Array) -> Linearization:
        jacobian = lanes.over_lanes(jax.jacfwd(values))(x)
        largest = jnp.abs(jacobian).max(axis=1)
        norms = jnp.where(largest > 0, largest, 1.0)
        free = jnp.where(lower < upper, jacobian, 0.0)
        return Linearization(lanes.over_lanes(values)(x), free, norms)

    equality = jnp.array([kind for _, kind in problem.constraint_kinds()] if problem else [], bool)
    point = Point._make([*(leaf[..., None] for leaf in found), *run.point[len(found) :]])
    region = Region(lower, upper, equality[:, None], linearize)
    return solver.advance(run, point, region, settings, count, None)
