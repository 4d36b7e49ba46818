"""What the search asks of a batch: the loss and the constraints in the solver's coordinates.

Arrays have one lane for each run along their last axis. A subclass computes these either inside a
compiled search, or on NumPy.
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
from jaxvol.solver.sqp import Descent, Point
from jaxvol.solver.steps import Linearization, Region, StepRule


class Objective(ABC):
    """The problem in each lane. k is the number of parameters, and m that of constraints.

    Attributes:
        length: The observations of each lane's series, and zero in a lane that is idle.
        scale: Its residuals' standard deviation.
        equality: Which constraints are equalities, of shape (m,).
    """

    space: SearchSpace
    settings: Settings
    length: Array
    scale: Array
    equality: Array | Bools

    @abstractmethod
    def candidates(self) -> Array:
        """The model's starting points, of shape (starts, k, lanes)."""

    @abstractmethod
    def with_users_start(self, x: Array) -> Array:
        """``x``, with the user's starting values for the parameters that have one."""

    @abstractmethod
    def box(self) -> tuple[Array, Array]:
        """The lowest and highest value of each coordinate, each of shape (k, lanes)."""

    @abstractmethod
    def to_params(self, x: Array) -> Array:
        """The parameters in the user's units."""

    @abstractmethod
    def params_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        """The same, and their derivatives in ``x``, of shape (k, k, lanes)."""

    @abstractmethod
    def constraints_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        """The constraints' values, and their derivatives in ``x``, of shape (m, k, lanes)."""

    @abstractmethod
    def loss_at(self, theta: Array) -> Array:
        """Minus the log-likelihood, at parameters in the user's units."""

    @abstractmethod
    def point_at(self, theta: Array) -> Point:
        """The loss with its gradient and information, all in the user's units."""

    def nearest_cusp(self, value: Array) -> Array:
        """The cusp nearest to this value of the model's cusped parameter."""
        raise NotImplementedError

    def iterate(self, iteration: Callable[[StepRule | None], Descent], region: Region) -> Descent:
        """Run one iteration of the solver, given a function that replaces its step or None."""
        return iteration(None)

    def take(self, chosen: Positions) -> Self:
        """The objective on the lanes with these numbers, which may repeat. Only on NumPy."""
        raise NotImplementedError

    def for_further_runs(self, chosen: Positions) -> Self:
        """As ``take``, for the runs that follow each series' first."""
        return self.take(chosen)

    @property
    def regroups_freely(self) -> bool:
        """Whether ``take`` costs so little that each run can drop out as soon as it ends."""
        return True

    def params(self, x: Array, pin: Array | float) -> Array:
        """The parameters in the user's units, with the cusped one at any ``pin``."""
        return self.space.pinned(self.to_params(x), pin)

    def loss(self, x: Array, pin: Array | float = np.nan) -> Array:
        """Minus the log-likelihood."""
        return self.loss_at(self.params(x, pin))

    def evaluate(self, x: Array, pin: Array) -> Point:
        """One pass, with its derivatives carried over to the coordinates."""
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
        """The feasible set, in which a pinned parameter stays at its value in ``x``."""
        # 0 * pin is NaN where nothing is pinned, so this marks the pinned entries alone.
        held = self.space.pinned(xp.zeros_like(x), 0 * pin + 1) == 1
        lower, upper = (xp.where(held, x, end) for end in self.box())

        def linearize(x: Array) -> Linearization:
            values, jacobian = self.constraints_with_jacobian(x)
            largest = xp.abs(jacobian).max(axis=1)
            norms = xp.where(largest > 0, largest, 1.0)
            return Linearization(values, xp.where(lower < upper, jacobian, 0.0), norms)

        return Region(lower, upper, self.equality[:, None], linearize)

    def verdict(self, run: Descent) -> Array:
        """Each lane's status, which a subclass overrules if a stationary point is no estimate."""
        return run.status

    def weakly_supported(self, run: Descent) -> Array:
        """Whether the loss at the end of each lane's run is of a kind that tends to have rivals."""
        return xp.zeros_like(run.status, dtype=bool)

    def handicap(self, status: Array) -> Array | float:
        """What is added to the loss of an ending with this status, when the best is chosen."""
        return 0.0
