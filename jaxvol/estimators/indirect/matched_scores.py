"""One series' auxiliary fit, and how far the scores of simulated paths lie from its own."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, as_operand
from jaxvol.data.series import Series
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.indirect import score_programs
from jaxvol.estimators.indirect.score_programs import Design
from jaxvol.estimators.likelihood.host_objective import HostObjective
from jaxvol.filter.batch_pass import PassTotals
from jaxvol.filter.problem import Problem
from jaxvol.runtime import lanes, schedule
from jaxvol.runtime.devices import on_cpu
from jaxvol.runtime.padding import close_length, with_capacity
from jaxvol.runtime.programs import Program, to_numpy
from jaxvol.runtime.schedule import Route
from jaxvol.runtime.xla import Effort
from jaxvol.solver.settings import Settings
from jaxvol.solver.sqp import RunState
from jaxvol.solver.status import LAST_CERTIFIED, Status
from jaxvol.stats import block_bootstrap

# A combination of the scores with less than this share of their variance repeats the others.
_COLLINEAR = 1e-10
# A standard error of so many times a coordinate, and its natural size of 1, means no information.
_NO_INFORMATION = 30.0


class Mismatch(NamedTuple):
    """The simulated scores less the data's, in r independent combinations of unit variance.

    ``values`` has shape (r,), and ``jacobian`` has their derivatives in theta, of shape (r, k).
    ``covariance``, of shape (r, r), is the identity but for the spread that the paths really have.
    That is wider than the data's if the model has heavier tails.
    """

    values: Floats
    jacobian: Floats
    covariance: Floats


class MatchedScores:
    """The moment conditions of indirect inference for one series.

    Parameters
    ----------
    estimator, auxiliary
        The estimators of the model to simulate, and of the auxiliary model.
    series
        A batch of one series, of shape (1, time), in NumPy arrays.
    paths, seed
        How many paths are simulated, and what decides their random numbers.

    Attributes
    ----------
    auxiliary_solution
        The auxiliary fit, with no axis for the series.
    rank
        How many of the auxiliary scores are independent. It is zero if they are not finite.
    """

    def __init__(
        self, estimator: Estimator, auxiliary: Estimator, series: Series, paths: int, seed: int
    ) -> None:
        problem, nobs = estimator.problem, int(series.length[0])
        self.plan = replace(schedule.plan(1, nobs, backend="cpu", route=Route.SMALL), brief=False)
        self.batch = with_capacity(series, self.plan.capacity)
        self.auxiliary_solution = auxiliary.solve(self.plan, self.batch, 1).rows(0)
        self._series: Series = jax.tree.map(
            lambda x: x[0], with_capacity(series, close_length(nobs))
        )
        fitted, burn = auxiliary.problem.likelihood, problem.model.default_burn
        held = tuple(compress(problem.names, estimator.fixed))
        self._design, self._seed = (
            Design(problem.likelihood, fitted, paths, burn, held),
            np.int64(seed),
        )
        self._latest: tuple[bytes, Mismatch] | None = None

        run = Program(score_programs.data_scores, static=1, effort=Effort.SOME)
        skip, weight = fitted.model.skip, self._series.rows.weight
        scores = np.asarray(run(fitted, self._series, self.auxiliary_solution.params))[
            : nobs - skip
        ]
        roots = 1.0 if weight is None else np.sqrt(weight[skip:nobs, None])
        self._target = (roots**2 * scores).sum(axis=0)
        # The simulated scores add their own variance, over the number of paths.
        self._whitening = _whitening(roots * scores) / np.sqrt(1 + 1 / paths)
        self.rank = len(self._whitening)

    def at(self, theta: Floats) -> Mismatch:
        """Simulate at ``theta``, of shape (k,). The latest result is kept."""
        if self._latest is None or self._latest[0] != theta.tobytes():
            run = Program(score_programs.simulated_scores, static=2, effort=Effort.MOST)
            arguments = theta, self.auxiliary_solution.params, self._series, self._seed
            scores, jacobian = to_numpy(run(self._design, on_cpu(), *arguments))
            each, paths = (scores - self._target) @ self._whitening.T, len(scores)
            of_data = np.eye(self.rank) / (1 + 1 / paths)
            of_path = np.atleast_2d(np.cov(each.T)) if paths > self.rank else of_data
            found = Mismatch(
                each.mean(axis=0), self._whitening @ jacobian, of_data + of_path / paths
            )
            self._latest = theta.tobytes(), found
        return self._latest[1]


class MismatchObjective(HostObjective):
    """Half the squared length of a ``Mismatch``, with the Gauss-Newton matrix as its information.

    That matrix is the inverse covariance of the estimates, so the solver's tolerance is in standard
    errors as it is for a likelihood.
    """

    def __init__(self, problem: Problem, settings: Settings, scores: MatchedScores) -> None:
        super().__init__(problem, settings, scores.plan, scores.batch, 1)
        self._scores = scores
        smooth = np.zeros_like(self.space.kinked)
        self.space = replace(self.space, kinked=smooth, cusped=None, begins_near=False)

    def approach(self, x: Array) -> tuple[Array, int]:
        return x, 0

    def losses(self, points: Array) -> Array:
        # With every starting value given, ranking the others is not worth its simulations.
        if np.isfinite(self.settings.start).all():
            return as_operand(np.zeros(points.shape[::2]))
        return super().losses(points)

    def loss_at(self, theta: Array) -> Array:
        return self.pass_at(theta).loss

    def pass_at(self, theta: Array) -> PassTotals:
        totals = []
        for point in np.asarray(theta).T:
            values, jacobian, _ = self._scores.at(point)
            totals.append(
                (values @ values / 2, values @ jacobian, jacobian.T @ jacobian, 0.0, np.inf)
            )
        return lanes.series_last(PassTotals._make(map(np.array, zip(*totals, strict=True))))

    def final_status(self, run: RunState) -> Array:
        limit = _NO_INFORMATION * np.maximum(np.abs(run.point.x), 1.0)
        is_flat = (run.status <= LAST_CERTIFIED) & (run.std_errors > limit).any(axis=0)
        return as_operand(np.where(is_flat, int(Status.NOT_IDENTIFIED), run.status))

    def weakly_supported(self, run: RunState) -> Array:
        # Under the model twice the loss is χ², and seldom so large.
        return 2 * run.point.loss > 4 + 2 * self._scores.rank


def _whitening(scores: Floats) -> Floats:
    """Return the matrix, (r, p), that gives the sums of these (nobs, p) scores a unit covariance.

    An auxiliary model is wrong by design, so its scores are correlated over time. Their covariance
    is therefore that of the moving block bootstrap, with the block length of Politis and White.
    """
    size = scores.std(axis=0)
    if not (np.isfinite(size).all() and size.any()):
        return np.zeros((0, len(size)))
    unit = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    length = int(block_bootstrap.optimal_length((scores * unit)[:, size > 0], "moving"))
    values, vectors = np.linalg.eigh(block_bootstrap.covariance_of_sums(scores * unit, length))
    kept = values > _COLLINEAR * values[-1]
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T * unit)
