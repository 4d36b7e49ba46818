"""The likelihood of a batch of series, as an objective for the solver."""

import math
from abc import abstractmethod

import numpy as np
from jax import Array

from jaxvol.data.series import Series
from jaxvol.filter.batch_pass import PassTotals
from jaxvol.filter.problem import Problem
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes
from jaxvol.solver.objective import Objective
from jaxvol.solver.settings import Settings
from jaxvol.solver.space import SearchSpace
from jaxvol.solver.sqp import Point, RunState
from jaxvol.solver.status import Status

# Rival maxima go with a small gain in log-likelihood over a constant variance, and with scores that
# vary more than the curvature implies, as under outliers.
_EVIDENCE = 12.0
_EXCESS = 1.7
_NORMAL_ENTROPY = 0.5 * math.log(2 * math.pi * math.e)
# Where a filter is not invertible the likelihood is chaotic. A run that is still there after so
# many iterations is ended.
_PATIENCE = 100
# After L-BFGS a run begins near its end, and an iteration is costly. So after a few it must be
# within so many standard errors of the first-order conditions, times this factor for each.
_FREE_ITERATIONS = 4
_FIRST_DISTANCE = 10.0
_CLOSING_IN = 0.85
_PASSED_OVER = 1e9


def search_space(problem: Problem) -> SearchSpace:
    """Describe a problem's parameters and constraints to the solver."""
    model, parameters = problem.model, problem.parameters
    # A regressor in the mean moves the cusps away from the observations.
    cusped = None if problem.regressors.mean else model.cusped
    position = None if cusped is None else problem.names.index(cusped)
    kinked = model.kinks(problem.regressors)
    return SearchSpace(
        reciprocal=np.array([parameter.reciprocal for parameter in parameters]),
        loose=np.array([parameter.loose for parameter in parameters]),
        kinked=np.array([name in kinked for name in problem.names]),
        equality=np.array([equality for _, equality in problem.constraint_kinds()], bool),
        cusped=position,
        cusp_units=0.0 if position is None else parameters[position].units,
        has_rival_maxima=model.has_rival_maxima,
        begins_near=problem.uses_reverse_mode,
    )


class LikelihoodObjective(Objective):
    """Minus a model's log-likelihood, on one series in each lane.

    ``HostObjective`` and ``TracedObjective`` say how a pass over the data is run. This class says
    what a pass reveals of a maximum: whether its filter is invertible, whether its variance has
    collapsed, and whether a rival is likely.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.space = problem, settings, search_space(problem)

    @abstractmethod
    def pass_at(self, theta: Array) -> PassTotals:
        """Make one pass over the data at ``theta``, of shape (k, lanes), in the user's units."""

    @abstractmethod
    def collapsed(self, x: Array, lowest_variance: Array) -> Array:
        """Return whether each lane's fit has shrunk onto tied observations, of shape (lanes,).

        ``x`` has the coordinates, of shape (k, lanes), and ``lowest_variance`` the smallest
        conditional variance of a pass there.
        """

    def point_at(self, theta: Array) -> Point:
        return Point(theta, *self.pass_at(theta))

    def evaluate(self, x: Array, pin: Array) -> Point:
        """Make one pass at coordinates ``x``, with a floor under each regressor's information."""
        point = super().evaluate(x, pin)
        regressors = sum(self.problem.regressors, ())
        if not regressors:
            return point
        # A dummy for one day fits that day exactly, so its score vanishes while its curvature
        # stays. Other regressors have about as much information as there are observations.
        floor = xp.library(x).array([0.05 * (name in regressors) for name in self.problem.names])
        lack = floor[:, None] * self.length - lanes.diagonal(point.information)
        added = lanes.eye(len(x), x) * xp.maximum(lack, 0.0)
        return point._replace(information=point.information + added)

    def final_status(self, run: RunState) -> Array:
        """Return each lane's status, overruled where a run ends collapsed or not invertible."""
        point = run.point
        if self.problem.uses_reverse_mode:
            lags = (run.status == Status.RUNNING) & (run.iterations >= _FREE_ITERATIONS)
            lags &= xp.isfinite(point.loss)
            lags &= run.optimality > _FIRST_DISTANCE * _CLOSING_IN**run.iterations
            run = run._replace(status=xp.where(lags, int(Status.NO_CERTIFICATE), run.status))
        lost = (point.state_sensitivity > 1) & (run.iterations >= _PATIENCE)
        ended = ((run.status != Status.RUNNING) | lost) & xp.isfinite(point.loss)
        if xp.on_host(ended) and not ended.any():
            return run.status
        invertible = point.state_sensitivity <= 1 + 1e-6
        status = xp.where(invertible, run.status, int(Status.NOT_INVERTIBLE))
        shrunk = self.collapsed(point.x, point.lowest_variance)
        return xp.where(ended, xp.where(shrunk, int(Status.COLLAPSED), status), run.status)

    def status_penalty(self, status: Array) -> Array | float:
        """Put a collapsed ending behind every other, if the model can collapse on any data."""
        if not self.problem.model.has_spurious_spikes:
            return 0.0
        return xp.where(status == Status.COLLAPSED, _PASSED_OVER, 0.0)

    def weakly_supported(self, run: RunState) -> Array:
        """Mark the lanes whose maximum is likely to have a rival, of shape (lanes,)."""
        # The loss of normal errors with a constant variance is their number times their entropy.
        count = self.length - self.problem.model.skip
        constant_variance = count * (xp.log(self.scale) + _NORMAL_ENTROPY)
        gain = constant_variance - run.point.loss
        return (gain < _EVIDENCE * run.information_ratio) | (run.information_ratio > _EXCESS)


def with_weights_of_mean_one(batch: Series) -> tuple[Series, Array | float]:
    """Scale each series' weights to a mean of one, so that their size affects no tolerance.

    Return the batch, of shape (series, time), and the former means, by which to multiply the
    log-likelihoods afterwards.
    """
    if batch.rows.weight is None:
        return batch, 1.0
    mean = batch.rows.weight.sum(axis=1) / batch.length
    return Series(batch.rows._replace(weight=batch.rows.weight / mean[:, None]), batch.length), mean
