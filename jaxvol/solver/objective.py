"""The interface between the solver and whatever it minimises.

A subclass of ``Objective`` supplies the loss, the constraints and the map from the solver's
coordinates to the user's parameters. It computes them either inside a compiled search, or on NumPy.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np
from jax import Array

from jaxvol.array_types import Bools, Positions
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes
from jaxvol.solver.settings import Settings
from jaxvol.solver.space import SearchSpace
from jaxvol.solver.sqp import Point, RunState
from jaxvol.solver.steps import Linearization, Region, StepRule


class Objective(ABC):
    """One minimisation problem in each lane, with k parameters and m constraints.

    A point ``x`` is in the solver's coordinates and ``theta`` is in the user's units. Both have
    shape (k, lanes). A ``pin``, of shape (lanes,), is the value in the user's units at which the
    cusped parameter is held, and NaN where it is not held.

    Attributes
    ----------
    space
        What is known of the parameters and constraints, which is the same in every lane.
    settings
        The parameters' ranges, any starting values, and the solver's limits.
    length
        The number of observations in each lane's series, and zero if it is idle, of shape (lanes,).
    scale
        The standard deviation of each series' residuals, of shape (lanes,).
    equality
        Which constraints are equalities, of shape (m,).
    """

    space: SearchSpace
    settings: Settings
    length: Array
    scale: Array
    equality: Array | Bools

    # What a subclass writes.

    @abstractmethod
    def candidates(self) -> Array:
        """Return the starting points in the solver's coordinates, of shape (starts, k, lanes)."""

    @abstractmethod
    def with_users_start(self, x: Array) -> Array:
        """Return ``x`` with the user's starting values for the parameters that have one."""

    @abstractmethod
    def box(self) -> tuple[Array, Array]:
        """Return the lowest and highest value of each coordinate, each of shape (k, lanes)."""

    @abstractmethod
    def to_params(self, x: Array) -> Array:
        """Return the parameters at ``x`` in the user's units, of shape (k, lanes)."""

    @abstractmethod
    def params_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        """Return ``to_params(x)``, and its Jacobian in ``x``, of shape (k, k, lanes)."""

    @abstractmethod
    def constraints_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        """Return the constraints' values at ``x``, and their Jacobian in ``x``.

        The shapes are (m, lanes) and (m, k, lanes). An inequality holds if it is not negative.
        """

    @abstractmethod
    def loss_at(self, theta: Array) -> Array:
        """Return minus the log-likelihood at ``theta``, of shape (lanes,)."""

    @abstractmethod
    def point_at(self, theta: Array) -> Point:
        """Return the loss at ``theta`` with its gradient and information, in the user's units."""

    # What a subclass may replace.

    def losses(self, points: Array) -> Array:
        """Return the loss at points of shape (n, k, lanes), in an array of shape (n, lanes)."""
        return xp.map_rows(self.loss, points)

    def approach(self, x: Array) -> tuple[Array, Array | int]:
        """Return the points from which the runs of the starts ``x`` begin, of shape (k, lanes).

        A subclass may first go part of the way by cheaper steps. The second result counts their
        passes in each lane.
        """
        return x, 0

    def nearest_cusp(self, value: Array) -> Array:
        """Return the cusp nearest to each lane's value of the cusped parameter, of shape (lanes,).

        Both are in the user's units. Only an objective whose space has such a parameter needs it.
        """
        raise NotImplementedError

    def iterate(self, iteration: Callable[[StepRule | None], RunState], region: Region) -> RunState:
        """Run one iteration by calling ``iteration`` with a rule for the step, or with None.

        A subclass replaces this to choose steps in its own way, or to control the compiling.
        """
        return iteration(None)

    def take(self, chosen: Positions) -> Self:
        """Return the objective on the lanes with these numbers, which may repeat.

        Only ``host_search`` calls this, so an objective that is traced goes without.
        """
        raise NotImplementedError

    def for_further_runs(self, chosen: Positions) -> Self:
        """Return ``take(chosen)``, set up for the runs that follow each series' first."""
        return self.take(chosen)

    @property
    def regroups_freely(self) -> bool:
        """Whether ``take`` costs so little that each run can drop out as soon as it ends."""
        return True

    def final_status(self, run: RunState) -> Array:
        """Return each lane's ``Status``, of shape (lanes,).

        A subclass overrules the solver's own where a stationary point is no estimate.
        """
        return run.status

    def weakly_supported(self, run: RunState) -> Array:
        """Mark the lanes whose minimum is of a kind that often has rivals, of shape (lanes,)."""
        return xp.zeros_like(run.status, dtype=bool)

    def status_penalty(self, status: Array) -> Array | float:
        """Return what is added to the loss of each ending before the best is chosen.

        ``status`` has shape (slots, lanes), and the result broadcasts against it.
        """
        return 0.0

    # What the search calls, made from the above.

    def params(self, x: Array, pin: Array | float) -> Array:
        """Return the parameters at ``x`` in the user's units, with the cusped one at any pin."""
        return self.space.pinned(self.to_params(x), pin)

    def loss(self, x: Array, pin: Array | float = np.nan) -> Array:
        """Return minus the log-likelihood at ``x``, of shape (lanes,)."""
        return self.loss_at(self.params(x, pin))

    def evaluate(self, x: Array, pin: Array) -> Point:
        """Make one pass at ``x``, and carry its derivatives over to the solver's coordinates."""
        theta, jacobian = self.params_with_jacobian(x)
        found = self.point_at(self.space.pinned(theta, pin))
        information = lanes.multiply(found.information, jacobian)
        information = lanes.multiply(lanes.transpose(jacobian), information)
        return Point(
            x=x,
            loss=found.loss,
            gradient=lanes.dot(jacobian, found.gradient[:, None]),
            information=information,
            state_sensitivity=found.state_sensitivity,
            lowest_variance=found.lowest_variance,
        )

    def region(self, x: Array, pin: Array) -> Region:
        """Return the feasible set, in which a pinned parameter stays at its value in ``x``."""
        # 0 * pin is NaN where nothing is pinned, so this marks the pinned entries alone.
        held = self.space.pinned(xp.zeros_like(x), 0 * pin + 1) == 1
        lower, upper = (xp.where(held, x, end) for end in self.box())

        def linearize(x: Array) -> Linearization:
            values, jacobian = self.constraints_with_jacobian(x)
            largest = xp.abs(jacobian).max(axis=1)
            norms = xp.where(largest > 0, largest, 1.0)
            return Linearization(values, xp.where(lower < upper, jacobian, 0.0), norms)

        return Region(lower, upper, self.equality[:, None], linearize)
