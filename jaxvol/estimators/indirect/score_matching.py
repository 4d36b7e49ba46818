"""Indirect inference by matching an auxiliary model's scores, for any model that can be simulated.

Fit the auxiliary model to the data, and let s(y) be its score there, summed over a series y. The
estimate of theta minimises

    m' Ω⁻¹ m,      m = mean over the paths of s(simulated at theta) − s(data)

where Ω is the covariance of m. With D the Jacobian of m, the estimates have about the covariance
(D' Ω⁻¹ D)⁻¹, and the minimum is χ² with one degree of freedom for each score beyond the number of
parameters. The data's score is zero unless the auxiliary fit lies on a bound, and keeping it in m
makes the method valid there too.

``method="indirect"`` takes the model's own normal pseudo-likelihood as the auxiliary one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, is_dataclass, replace
from functools import cached_property
from itertools import compress

import jax
import numpy as np
from jax import Array

from jaxvol.array_types import Bools, Floats, as_operand
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.indirect.matched_scores import MatchedScores, MismatchObjective
from jaxvol.estimators.likelihood.maximum_likelihood import MaximumLikelihood
from jaxvol.estimators.options import FitOptions, read_settings
from jaxvol.filter.likelihood import logliks_on_host
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Model
from jaxvol.runtime.programs import to_numpy
from jaxvol.runtime.schedule import Route, Schedule
from jaxvol.solver.host_search import maximize
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution, closed_form_solution
from jaxvol.solver.status import Status
from jaxvol.stats.covariance import covariance

# With so many paths, the simulation adds 3% to each standard error.
PATHS = 16


@dataclass(frozen=True, eq=False)
class ScoreMatching(Estimator):
    """Matches the scores of simulated paths to those of the data.

    Attributes
    ----------
    auxiliary
        The estimator of the auxiliary model, or None for the model's own with normal errors.
    paths, seed
        How many paths are simulated for each series, and what decides their random numbers.
    """

    auxiliary: Estimator | None = None
    paths: int = PATHS
    seed: int = 0

    @classmethod
    def require(cls, method: str, model: Model, given: Sequence[str]) -> None:
        if not model.pseudo_likelihood:
            raise InputError(
                f"method={method!r} corrects a pseudo-likelihood, and {model!r} has a true one. "
                'Use method="likelihood". For another auxiliary model, call indirect_inference.'
            )
        for option in {"covariance", "solver"}.intersection(given):
            raise InputError(f"method={method!r} takes no {option}. Leave it out.")

    def check(self) -> None:
        """Refuse a free shape. A new equation is accepted, since nothing rests on the old one."""
        known = self._auxiliary.problem.names
        if shapes := [x for x in compress(self.problem.names, ~self.fixed) if x not in known]:
            raise InputError(
                "This method matches the scores of a normal likelihood, which say nothing of "
                f"{', '.join(shapes)}. Hold the distribution's shape with fixed."
            )

    def route(self, count: int, nobs: int, weighted: bool, data: Floats, seed: int = 0) -> Route:
        return Route.SMALL

    def solve_free(self, plan: Schedule, series: Series, count: int) -> Solution:
        size, constraints = len(self.problem.names), len(self.problem.constraint_kinds())
        blank = as_operand(np.full((count, size), np.nan))
        solution = Solution._make(
            map(np.array, closed_form_solution(blank, blank[:, 0], constraints))
        )
        solution = solution._replace(optimality=as_operand(np.full(count, np.nan)))
        solution.status[:] = Status.NOT_FINITE
        with np.errstate(all="ignore"):
            for i, scores in self._each(series, np.ones(count, bool)):
                found = self._search(scores, self.settings.of_series(i))
                for whole, own in zip(solution, found, strict=True):
                    whole[i] = own[0]
        return solution

    def estimate(self, rows: Row) -> tuple[Array, Array]:
        raise InputError(
            "Indirect inference cannot be traced, or run in float32. Call fit instead."
        )

    def asymptotic_covariances(self, plan: Schedule, series: Series, solution: Solution) -> Floats:
        theta = solution.theta
        information, spread = np.full((2, *theta.shape, theta.shape[1]), np.nan)
        for i, scores in self._each(series, solution.converged):
            _, jacobian, of_values = scores.at(theta[i])
            information[i], spread[i] = jacobian.T @ jacobian, jacobian.T @ of_values @ jacobian
        return covariance("robust", information, spread, *self.active_set(solution))

    def note(self) -> str:
        return (
            f"Method: indirect inference, by the scores of {self.paths} simulated paths. Standard "
            "errors include the simulation's. The estimates rest on the simulator, with the "
            "distribution of its shocks and any rate of its jumps."
        )

    @property
    def model_caveats(self) -> tuple[str, ...]:
        return ()

    @property
    def scores_needed(self) -> int:
        """The fewest that can identify the model: its free parameters, less its equalities."""
        equalities = sum(is_equality for _, is_equality in self.problem.constraint_kinds())
        return int((~self.fixed).sum()) - equalities

    def match(self, series: Series) -> MatchedScores:
        """Fit the auxiliary model to a batch of one series, and set up its moment conditions."""
        return MatchedScores(self, self._auxiliary, series, self.paths, self.seed)

    @cached_property
    def _auxiliary(self) -> Estimator:
        """The estimator of the auxiliary model, free of the user's bounds and constraints."""
        if self.auxiliary is not None:
            return self.auxiliary
        # Other errors would shrink onto the exact zeros that a gap with no jump gives.
        model = self.problem.model
        if is_dataclass(model) and hasattr(model, "dist"):
            model = replace(model, dist="normal")
        problem = Problem(model, self.problem.regressors)
        return MaximumLikelihood(
            problem, read_settings(problem, FitOptions()), "robust", problem.model
        )

    def _each(self, series: Series, wanted: Bools) -> Iterator[tuple[int, MatchedScores]]:
        """Yield the number and the conditions of each wanted series of a batch that has any."""
        batch = to_numpy(series)
        for i in np.flatnonzero(wanted & (batch.length[: len(wanted)] > 0)).tolist():
            scores = self.match(jax.tree.map(lambda x, i=i: x[i : i + 1], batch))
            if scores.rank:
                yield i, scores

    def _search(self, scores: MatchedScores, settings: Settings) -> Solution:
        """Minimise one series' mismatch. The solution has one row."""
        problem, fitted = self.problem, self._auxiliary.problem
        if type(fitted.model) is type(problem.model) and set(fitted.names) <= set(problem.names):
            known = dict(zip(fitted.names, scores.auxiliary_solution.theta, strict=True))
            near = np.clip(
                [known.get(x, np.nan) for x in problem.names], settings.lower, settings.upper
            )
            start = np.where(np.isnan(settings.start), near, settings.start)
            settings = settings._replace(start=as_operand(start))
        objective = MismatchObjective(problem, settings, scores)
        typical = np.asarray(objective.to_params(objective.candidates()[0]))[:, 0]
        rows = jax.tree.map(lambda x: x[0, : scores.batch.length[0]], scores.batch.rows)
        problem.model.check_simulation(problem.as_numbers(typical.tolist()), rows)
        solution = maximize(objective)
        if scores.rank < self.scores_needed and solution.converged[0]:
            solution.status[0] = Status.NOT_IDENTIFIED
        if self.auxiliary is not None:
            return solution
        return solution._replace(loglik=logliks_on_host(problem, scores.batch, solution.params))
