"""What the search asks of a batch: the loss and the constraints in the solver's coordinates.

Arrays have one lane for each run along their last axis. ``TracedObjective`` computes all this
inside a compiled search. ``HostObjective`` and ``SurfaceObjective`` call small programs from NumPy.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jax import Array

from jaxvol.filter.batch_pass import PassTotals
from jaxvol.filter.problem import Problem
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes
from jaxvol.solver.settings import Settings
from jaxvol.solver.sqp import Descent, Point
from jaxvol.solver.status import Status
from jaxvol.solver.steps import Linearization, Region

# Rival maxima go with a small gain in log-likelihood over a constant variance, and with scores that
# vary more than the curvature implies, as under outliers.
_EVIDENCE = 12.0
_EXCESS = 1.7
_NORMAL_ENTROPY = 0.5 * math.log(2 * math.pi * math.e)
# Where a filter is not invertible the likelihood is chaotic. A run still there by now stays.
_PATIENCE = 100


class Objective(ABC):
    """The problem in each lane. k is the number of parameters, and m that of constraints.

    Attributes:
        length: The observations of each lane's series, and zero in a lane that is idle.
        scale: Its residuals' standard deviation.
        equality: Which constraints are equalities, of shape (m,).
    """

    problem: Problem
    settings: Settings
    length: Array
    scale: Array
    equality: Any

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
    def sweep_at(self, theta: Array) -> PassTotals:
        """One pass over the data, at parameters in the user's units."""

    @abstractmethod
    def collapsed(self, x: Array, lowest_variance: Array) -> Array:
        """Whether the fit has shrunk onto tied observations."""

    def nearest_cusp(self, value: Array) -> Array:
        """The cusp nearest to this value of the model's cusped parameter."""
        raise NotImplementedError

    def iterate(self, iteration: Callable[[Any], Descent], region: Region) -> Descent:
        """Run one iteration of the solver, given a function that replaces its step or None."""
        return iteration(None)

    def take(self, chosen: Any) -> Self:
        """The objective on the lanes with these numbers, which may repeat. Only on NumPy."""
        raise NotImplementedError

    def for_further_runs(self, chosen: Any) -> Self:
        """As ``take``, for the runs that follow each series' first."""
        return self.take(chosen)

    @property
    def regroups_freely(self) -> bool:
        """Whether ``take`` costs so little that each run can drop out as soon as it ends."""
        return True

    def params(self, x: Array, pin: Array) -> Array:
        """The parameters in the user's units, with the cusped one at any ``pin``."""
        return self.problem.pinned(self.to_params(x), pin)

    def loss(self, x: Array, pin: Any = np.nan) -> Array:
        """Minus the log-likelihood."""
        return self.loss_at(self.params(x, pin))

    def evaluate(self, x: Array, pin: Array) -> Point:
        """One pass, with its derivatives carried over to the coordinates."""
        theta, jacobian = self.params_with_jacobian(x)
        found = self.sweep_at(self.problem.pinned(theta, pin))
        information = lanes.multiply(found.information, jacobian)
        information = lanes.multiply(lanes.transpose(jacobian), information)
        # A dummy for one day fits that day exactly, so its score vanishes while its curvature
        # stays. Any other regressor has about as much information as there are observations.
        if names := sum(self.problem.regressors, ()):
            floor = xp.library(x).array([0.05 * (name in names) for name in self.problem.names])
            lack = floor[:, None] * self.length - lanes.diagonal(information)
            information += lanes.eye(len(x), x) * xp.maximum(lack, 0.0)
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
        held = self.problem.pinned(xp.zeros_like(x), 0 * pin + 1) == 1
        lower, upper = (xp.where(held, x, end) for end in self.box())

        def linearize(x: Array) -> Linearization:
            values, jacobian = self.constraints_with_jacobian(x)
            largest = xp.abs(jacobian).max(axis=1)
            norms = xp.where(largest > 0, largest, 1.0)
            return Linearization(values, xp.where(lower < upper, jacobian, 0.0), norms)

        return Region(lower, upper, self.equality[:, None], linearize)

    def verdict(self, run: Descent) -> Array:
        """The run's status, overruled where even a stationary point is no estimate."""
        point = run.point
        lost = (point.state_sensitivity > 1) & (run.iterations >= _PATIENCE)
        ended = ((run.status != Status.RUNNING) | lost) & xp.isfinite(point.loss)
        if xp.on_host(ended) and not ended.any():
            return run.status
        status = xp.where(
            point.state_sensitivity <= 1 + 1e-6, run.status, int(Status.NOT_INVERTIBLE)
        )
        shrunk = self.collapsed(point.x, point.lowest_variance)
        return xp.where(ended, xp.where(shrunk, int(Status.COLLAPSED), status), run.status)

    def weakly_supported(self, run: Descent) -> Array:
        """Whether the likelihood at the end of a run is of a kind that tends to have rivals."""
        count = self.length - self.problem.model.skip
        constant_variance = count * (xp.log(self.scale) + _NORMAL_ENTROPY)
        gain = constant_variance - run.point.loss
        return (gain < _EVIDENCE * run.excess) | (run.excess > _EXCESS)

    def handicap(self, status: Array) -> Array | float:
        """What is added to the loss of an ending with this status, when the best is chosen."""
        return 0.0
