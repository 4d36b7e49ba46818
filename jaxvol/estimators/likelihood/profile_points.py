"""The profile log-likelihood of one fit at many points, which are solved side by side.

A *point* holds one parameter at a value, and is the highest log-likelihood over all the others.
Each has a lane of the solver, with the same series and a box of its own.
"""

from dataclasses import replace
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, Positions, as_operand
from jaxvol.data.series import Series
from jaxvol.estimators.fitted_state import FittedState
from jaxvol.estimators.likelihood import invertibility
from jaxvol.estimators.likelihood.host_objective import HostObjective
from jaxvol.estimators.likelihood.likelihood_objective import with_weights_of_mean_one
from jaxvol.runtime import schedule
from jaxvol.runtime.schedule import Route
from jaxvol.solver.host_search import maximize
from jaxvol.solver.settings import SEARCHES
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import Status


class _PointsObjective(HostObjective):
    """The likelihood of one series, in lanes that each hold one coordinate at a value."""

    def holding(self, held: Positions, starts: Floats, *, with_models_starts: bool) -> Self:
        """Return the objective in one lane for each of ``held``, which numbers its coordinate.

        ``starts`` has shape (starts, k, lanes), and the first has the value to hold.
        """
        lanes = np.arange(len(held))
        points = self.take(np.zeros_like(lanes))
        box = np.array(points.box())
        box[:, held, lanes] = starts[0, held, lanes]
        if with_models_starts:
            starts = np.concatenate([starts, points.candidates()])
        points._box, points._candidates = as_operand(box), as_operand(np.clip(starts, *box))
        return points


class Profile:
    """The profile log-likelihood of a fit, in coordinates that each follow one parameter.

    A coordinate is its parameter over a unit, or one over that if the parameter is ``reciprocal``.
    Use it in float64.

    Attributes
    ----------
    centre, lower, upper
        The coordinates of the estimates, and the ends of their ranges, each of shape (k,).
    settings
        The solver's, with those ranges in the user's units.
    """

    def __init__(self, state: FittedState) -> None:
        problem, settings = replace(state.problem, optimizer=None), state.estimator.settings
        if state.solution.status[0] == Status.RESTRICTED:
            settings, _ = invertibility.tightened(problem, settings)
        self._search, size = settings.search, len(state.theta)
        # A parameter that is narrowed has a coordinate that no other one moves.
        self.settings = settings = settings._replace(
            narrowed=as_operand(np.ones(size, bool)), start=as_operand(np.full(size, np.nan))
        )
        series: Series = jax.tree.map(lambda x: x[None], state.batch.first_series())
        series, self._mean_weight = with_weights_of_mean_one(series)
        plan = schedule.plan(1, len(state.batch.panel.y.index), route=Route.SMALL)
        self._objective = _PointsObjective(problem, settings, plan, series, 1)
        self._units = np.asarray(self._objective.to_params(as_operand(np.ones((size, 1)))))[:, 0]
        self._power = np.where(self._objective.space.reciprocal, -1.0, 1.0)
        self.lower, self.upper = (np.asarray(end)[:, 0] for end in self._objective.box())
        self.centre = np.clip(self.coordinates(state.theta), self.lower, self.upper)

    def coordinates(self, theta: Floats) -> Floats:
        """Convert parameters in the user's units, which lie along the last axis."""
        return np.asarray((theta / self._units) ** self._power)

    def params(self, x: Floats) -> Floats:
        """Invert ``coordinates``."""
        return np.asarray(x**self._power * self._units)

    def covariance(self, of_params: Floats) -> Floats:
        """Carry the estimates' covariance, of shape (k, k), over to the coordinates."""
        slopes = np.where(self._power < 0, -(self.centre**2), 1.0) / self._units
        return np.asarray(of_params * np.outer(slopes, slopes))

    def solve(self, held: Positions, starts: Floats, *, thorough: bool) -> Solution:
        """Maximise over all but the coordinate that ``held`` numbers for each of n points.

        ``starts``, of shape (starts, n, k), agree in that coordinate. The best of them is run, or
        if ``thorough`` the fit's own search is made from them and from the model's starts.
        """
        points = self._objective.holding(held, starts.swapaxes(1, 2), with_models_starts=thorough)
        search: Array = self._search if thorough else as_operand(np.int32(SEARCHES.index("none")))
        points.settings = points.settings._replace(search=search)
        solution = maximize(points)
        return solution._replace(loglik=solution.loglik * self._mean_weight)
