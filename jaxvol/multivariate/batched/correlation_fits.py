"""The second step for many tables, each of which has a lane of one search on NumPy.

The starts, the solver and the certificate are those of ``correlation_fit``. This serves CCC, and
the symmetric DCC with normal errors.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import Bools, Floats, Positions, PyTree, as_operand
from jaxvol.data.tables import require_distinct
from jaxvol.errors import InputError
from jaxvol.estimators.likelihood.likelihood_objective import search_space
from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate.batched import dcc_lanes
from jaxvol.multivariate.batched.stacked_tables import FirstSteps, Outcomes, StackedTables
from jaxvol.multivariate.correlation_fit import problem_of
from jaxvol.multivariate.parameter_layout import require_definite
from jaxvol.runtime import lanes
from jaxvol.runtime.factorisations import call_in_turn
from jaxvol.runtime.programs import to_device
from jaxvol.solver import host_search
from jaxvol.solver.objective import Objective
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.sqp import Point
from jaxvol.solver.status import Status

# A correlation matrix with a lower eigenvalue than this is put to the checks of ``fit``.
_DOUBTFUL_EIGENVALUE = 1e-8


class Moments(NamedTuple):
    """The weighted moments of n series in each table.

    Attributes
    ----------
    centred
        The values less their means, of shape (tables, time, n).
    scale, correlations
        Their standard deviations, as (tables, n), and correlations, as (tables, n, n).
    """

    centred: Floats
    scale: Floats
    correlations: Floats


def moments_of(values: Floats, weight: Floats) -> Moments:
    """Return the moments of finite values (tables, time, n) under weights (tables, time)."""
    shares = (weight / weight.sum(axis=1, keepdims=True))[:, None]
    # NumPy is fast only along a long axis, so time goes last in memory.
    by_series = np.ascontiguousarray(values.mT)
    centred = (by_series - by_series @ shares.mT).mT
    covariance = (centred.mT * shares) @ centred
    scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    return Moments(centred, scale, covariance / (scale[:, None] * scale[..., None]))


def linear_recursion(first: float, slopes: Floats, inflows: Floats, real: Bools) -> Floats:
    """Solve x[t+1] = slopes[t] x[t] + inflows[t], standing still in rows that are not ``real``.

    ``inflows`` and the result have shape (tables, time, ...), and ``slopes`` broadcasts against
    them. ``real`` has shape (tables, time).
    """
    # The tables go last in memory, so that each step works along a long axis.
    slopes, inflows = (np.moveaxis(x, 0, -1) for x in (slopes, inflows))
    moves = real.T.reshape(real.shape[1], *[1] * (inflows.ndim - 2), -1)
    slopes, states = np.where(moves, slopes, 1.0).copy(), np.full(inflows.shape, first)
    np.multiply(inflows[:-1], moves[:-1], out=states[1:])
    for t in range(len(states) - 1):
        states[t + 1] += slopes[t] * states[t]
    return np.moveaxis(states, -1, 0)


def diagonal_of_q(theta: Floats, z: Floats, real: Bools) -> Floats:
    """Return the diagonal of Q under Aielli's correction, in the shape (tables, time, n) of z."""
    a, b = theta.T[..., None, None]
    return linear_recursion(1.0, a * z**2 + b, np.broadcast_to(1 - a - b, z.shape), real)


def refuse_dependent(tables: StackedTables, values: Floats, what: str, outcomes: Outcomes) -> None:
    """Refuse each table whose ``values``, of shape (tables, time, n), are perfectly correlated."""
    complete = _complete(values)
    found = moments_of(np.where(complete[..., None], values, 0.0), complete.astype(float))
    for table in _doubtful(found.correlations, outcomes):
        try:
            require_distinct(tables.table(values[table]), np.flatnonzero(complete[table]), what)
        except InputError as error:
            outcomes.refuse_input(table, error)


def _complete(values: Floats) -> Bools:
    """Mark the rows of an array (tables, time, n) in which every series is finite."""
    # A product is several times quicker than a reduction along so short an axis.
    return np.isfinite(values @ np.ones(values.shape[2]))


def _doubtful(correlations: Floats, outcomes: Outcomes) -> list[int]:
    """List the tables, of those not yet refused, whose matrix is nearly singular or not finite."""
    finite = np.isfinite(correlations).all(axis=(1, 2), keepdims=True)
    lowest = np.linalg.eigvalsh(np.where(finite, correlations, 0.0))[:, 0]
    return list(np.flatnonzero((lowest < _DOUBTFUL_EIGENVALUE) & ~outcomes.void).tolist())


class SecondSteps:
    """The correlations of the tables that have a first step. Making one runs the estimation.

    Attributes
    ----------
    tables
        The numbers of those tables. Every other array has one row for each of them.
    dynamics, settings, held
        As in ``SecondStep``.
    block, counted
        The data, and which rows are in the likelihood, of shape (tables, time).
    solution
        How each search for a and b ended.
    diagonal
        The diagonal of Q, of shape (tables, time, n), under Aielli's correction, and otherwise 1.
    moments, target
        The moments of the shocks, and S, of shape (tables, n, n).
    """

    def __init__(
        self,
        tables: StackedTables,
        first: FirstSteps,
        settings: Settings,
        held: Floats,
        shift: Floats,
        outcomes: Outcomes,
    ) -> None:
        self.dynamics, self.settings, self.held = Dynamics.of(tables.layout.model), settings, held
        real = _complete(first.z)
        z, counted = np.where(real[..., None], first.z, 0.0), real & ~np.asarray(first.excluded)
        weight, shift = tables.weight * counted, np.where(np.isnan(held), shift, 0.0)
        moments = moments_of(z, weight)
        if _doubtful(moments.correlations, outcomes):
            refuse_dependent(tables, first.z, "standardised residuals", outcomes)
        target = np.where(np.isnan(held), moments.correlations, held) + shift
        for table in _doubtful(target, outcomes):
            try:
                require_definite("The fixed and sample correlations", np.nan_to_num(target[table]))
            except InputError as error:
                outcomes.refuse_input(table, error)

        self.tables = kept = np.flatnonzero(~outcomes.void)
        known = None if self.dynamics.corrected else target
        block = z, real, weight, np.broadcast_to(held, target.shape), shift, known
        self.block = dcc_lanes.Block(*jax.tree.map(lambda x: x[kept], block))
        self.counted, self.target = counted[kept], target[kept]
        self.moments = Moments._make(x[kept] for x in moments) if outcomes.void.any() else moments
        self.diagonal: Floats | float = 1.0
        self._by_lane = jax.tree.map(np.ascontiguousarray, lanes.series_last(self.block))
        self._first_blocks: dict[bytes, dcc_lanes.Block] = {}
        self.solution = self._solve()
        outcomes.add("the correlations", self.solution, kept)
        if self.dynamics.corrected:
            self._correct(z[kept], real[kept], weight[kept], shift[kept])

    @property
    def values(self) -> Floats:
        """The correlations, pair by pair, then a and b, of shape (tables, pairs + 2)."""
        pairs = np.triu_indices(len(self.held), 1)
        return np.hstack([self.target[:, *pairs], self.solution.theta])

    def run(self, function: Callable[..., PyTree], theta: Floats, chosen: Positions) -> PyTree:
        """Run a function of ``dcc_lanes`` on some of the tables, at ``theta`` (chosen, 2)."""
        width, parts = dcc_lanes.width(len(self.held)), []
        factored = len(self.held) if width == 1 else 0
        for first in range(0, len(chosen), width):
            some = np.minimum(np.arange(first, first + width), len(chosen) - 1)
            arguments = self.dynamics, theta[some], self._in_lanes(chosen[some])
            parts.append(call_in_turn(factored, function, *arguments, static=1))
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(chosen)], *parts)

    def _in_lanes(self, chosen: Positions) -> dcc_lanes.Block:
        """Return the data of a block of tables, with the tables last."""
        if (known := self._first_blocks.get(chosen.tobytes())) is not None:
            return known
        block: dcc_lanes.Block = jax.tree.map(lambda x: x.take(chosen, axis=-1), self._by_lane)
        # Most passes are made before any search has ended, and so on the same blocks.
        if len(self._first_blocks) * len(chosen) < len(self.tables):
            block = self._first_blocks[chosen.tobytes()] = to_device(block)
        return block

    def _solve(self) -> Solution:
        """Maximise each likelihood over a and b, or evaluate it if both are fixed."""
        count, lower = len(self.tables), np.asarray(self.settings.lower)
        if count and (lower < self.settings.upper).any():
            return host_search.maximize(_Correlations(self))
        theta, loss = np.tile(lower, (count, 1)), np.zeros(count)
        # With a = 0 every Q is S, which is known to be positive definite.
        if count and lower[0] > 0:
            loss = self.run(dcc_lanes.loss, theta, np.arange(count))
        status = np.where(np.isfinite(loss), int(Status.EVALUATED), int(Status.NOT_FINITE))
        fields = theta, -loss, status, 0 * theta, np.zeros((count, 1), bool), 0 * loss, 0 * status
        return Solution._make(fields)

    def _correct(self, z: Floats, real: Bools, weight: Floats, shift: Floats) -> None:
        """Compute S again at the estimates, since Aielli's shocks depend on a and b."""
        self.diagonal = diagonal_of_q(self.solution.theta, z, real)
        self.moments = moments_of(z * np.sqrt(self.diagonal), weight)
        self.target = np.where(np.isnan(self.held), self.moments.correlations, self.held) + shift


class _Correlations(Objective):
    """Minus the log-likelihood of a and b, which are their own coordinates, in each table."""

    def __init__(self, steps: SecondSteps) -> None:
        self._steps, self._chosen = steps, np.arange(len(steps.tables))
        self.settings, self.space = steps.settings, search_space(problem_of(steps.dynamics))
        self.equality = self.space.equality
        self.length = as_operand(steps.counted.sum(axis=1) * len(steps.held))

    def take(self, chosen: ArrayLike) -> Self:
        taken = copy.copy(self)
        taken._chosen, taken.length = lanes.take((self._chosen, self.length), chosen)
        return taken

    def candidates(self) -> Array:
        starts = np.clip(self._steps.dynamics.starts, self.settings.lower, self.settings.upper)
        return as_operand(np.repeat(np.unique(starts, axis=0)[..., None], len(self._chosen), -1))

    def with_users_start(self, x: Array) -> Array:
        start = self.settings.start[:, None]
        return as_operand(np.where(np.isnan(start), x, start))

    def box(self) -> tuple[Array, Array]:
        return self.settings.lower[:, None], self.settings.upper[:, None]

    def to_params(self, x: Array) -> Array:
        return x

    def params_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        return x, as_operand(np.eye(len(x))[..., None])

    def constraints_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        [slack] = Dynamics.constraints({"a": x[0], "b": x[1]}).values()
        return slack[None], as_operand(np.full((1, *x.shape), -1.0))

    def loss_at(self, theta: Array) -> Array:
        return as_operand(self._steps.run(dcc_lanes.loss, np.asarray(theta).T, self._chosen))

    def point_at(self, theta: Array) -> Point:
        found = self._steps.run(dcc_lanes.loss_with_derivatives, np.asarray(theta).T, self._chosen)
        loss, gradient, information = lanes.series_last(found)
        unused = as_operand(np.zeros_like(loss))
        return Point(
            x=theta,
            loss=loss,
            gradient=gradient,
            information=information,
            state_sensitivity=unused,
            lowest_variance=unused,
        )
