"""The second step: the correlations of the standardised residuals, and their standard errors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxvol.array_types import Bools, Floats, Positions, as_operand
from jaxvol.data import checks
from jaxvol.estimators.options import FitOptions, read_settings
from jaxvol.filter.problem import Constraint, Problem
from jaxvol.models.multivariate import DCC, Dynamics
from jaxvol.multivariate import dcc_recursion, joint_objective
from jaxvol.multivariate.first_step import (
    FirstStep,
    ParameterGroup,
    convergence_report,
    on_rows,
    padded,
)
from jaxvol.multivariate.joint_options import JointOptions
from jaxvol.multivariate.parameter_layout import Layout, require_definite
from jaxvol.runtime.factorisations import call_in_turn
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.stats.covariance import covariance

_ZERO_A_B = np.zeros(2)
# The ranges of a and b, and their constraint.
PROBLEM: Problem = joint_objective.problem_of(
    Dynamics.parameters, [Constraint("dynamics", Dynamics.constraints)]
)


def read_options(layout: Layout, options: JointOptions) -> tuple[Settings, Floats]:
    """Return the solver's settings for a and b, and the correlations that the user has fixed.

    Those have shape (n, n), with NaN for the free ones. Constant correlations fix a = b = 0.
    """
    correlations = {name for name, entry in layout.entries.items() if entry.block == "rho"}
    layout.require_searched("start", options.start, correlations)
    layout.require_searched("bounds", options.bounds, correlations)
    held = layout.matrix("rho", layout.checked("fixed", options.fixed))
    if not isinstance(layout.model, DCC):
        return read_settings(PROBLEM, FitOptions(fixed=[0.0, 0.0])), held
    return options.settings_for(PROBLEM), held


class SecondStep:
    """The correlations, fitted on the rows where every series has a standardised residual.

    Making one runs the estimation, unless a known ``solution`` is given.

    Attributes
    ----------
    rows
        The positions of those rows in the input.
    settings, held
        The two results of ``read_options``.
    dynamics
        The recursion of Q.
    nobs
        How many of the rows are in the likelihood.
    solution, convergence
        How the search for a and b ended, as numbers and in words.
    theta
        a and b, which are zero for constant correlations.
    target
        S, of shape (n, n).
    loglik
        The joint normal log-likelihood of the residuals.
    """

    def __init__(
        self,
        layout: Layout,
        first: FirstStep,
        rows: Positions,
        settings: Settings,
        held: Floats,
        solution: Solution | None = None,
    ) -> None:
        self.held = held
        self.dynamics, self.settings, self.rows = Dynamics.of(layout.model), settings, rows
        self._total, self._pairs = len(first.resid), np.triu_indices(len(held), 1)
        counted = np.ones(len(rows), bool) if first.excluded is None else ~first.excluded[rows]
        z = first.resid[rows] / first.volatility[rows]
        self._sample = dcc_recursion.DccSample(
            z=padded(z),
            real=padded(np.ones(len(z), bool)),
            counted=padded(counted),
            held=as_operand(held),
        )
        self.nobs = int(counted.sum())
        self.solution = self._solve() if solution is None else solution
        self.convergence = convergence_report(PROBLEM, settings, self.solution, "the correlations")
        self.theta: Floats = np.array(self.solution.params)
        self.target: Floats = self._run(dcc_recursion.sample_target, self.theta)
        scales = np.log(math.sqrt(2 * math.pi) * first.volatility[rows[counted]]).sum()
        self.loglik = float(self.solution.loglik) - float(scales)

    @property
    def values(self) -> Floats:
        """The correlations, pair by pair, then a and b, of shape (pairs + 2,)."""
        return np.concatenate([self.target[self._pairs], self.theta])

    @property
    def free(self) -> Bools:
        """Which of ``values`` were estimated, and not fixed."""
        dynamic = np.asarray(self.settings.lower < self.settings.upper)
        return np.concatenate([np.isnan(self.held[self._pairs]), dynamic])

    @property
    def unidentified(self) -> bool:
        """Whether b is free but has no effect, because a is zero."""
        a, b_is_free = self.theta[0], self.free[-1]
        return bool(b_is_free and a == 0)

    def matrices(self, columns: Sequence[int]) -> Floats:
        """Return the correlations of m of the series at each of ``rows``, as (rows, m, m)."""
        size = 8 * len(columns) ** 2 * (len(self._sample.z) + self._total)
        checks.fits_in_memory("These matrices", size, "Ask for one pair with correlation().")
        x = self._run(dcc_recursion.shocks, self.theta)[:, columns]
        target = self.target[np.ix_(columns, columns)]
        found = call(
            dcc_recursion.correlations,
            self.dynamics,
            self.theta,
            target,
            x,
            static=1,
            effort=Effort.SOME,
        )
        return np.asarray(found)[: len(self.rows)]

    def next_q(self) -> Floats:
        """Return Q for the row after the last, of shape (n, n)."""
        theta, target = as_operand(self.theta), as_operand(self.target)
        q = target
        for x in self._run(dcc_recursion.shocks, self.theta)[: len(self.rows)]:
            q = dcc_recursion.advance(self.dynamics, theta, target, q, x)
        return np.asarray(q)

    def influence(self, groups: Sequence[ParameterGroup]) -> Floats:
        """Return each input row's share in the error of ``values``, as (input rows, pairs + 2).

        A row acts through its own score, through S, and through the estimates of the first step's
        ``groups``. The column of a value that is fixed, on a bound or unidentified is NaN.
        """
        count, pairs = len(self.rows), self._pairs
        free_rho, free_theta = np.split(self.free, [-2])
        checks.fits_in_memory(
            "The standard errors", 32 * self._total * len(self.free), "Use fewer series."
        )
        of_first_step = np.hstack([group.sensitivity.influence for group in groups])
        # For each parameter of the first step: the series that it moves, and how their z change.
        moves = [
            (group.columns, slopes)
            for group in groups
            for slopes in np.moveaxis(group.sensitivity.slopes[self.rows], -1, 0)
        ]

        def target_change(of_theta: Floats, columns: list[int], slopes: Floats | float) -> Floats:
            of_z = np.zeros(self._sample.z.shape)
            of_z[:count, columns] = slopes
            return np.asarray(
                self._run(dcc_recursion.target_change, self.theta, of_theta, of_z)[pairs]
            )

        of_target = self._own_influence() * free_rho
        of_theta = np.full((self._total, 2), np.nan)
        if free_theta.any():
            curvature = self._run(dcc_recursion.curvature, self.theta)
            scores = self._run(dcc_recursion.scores, self.theta)[0]
            through_z = [
                (curvature.z[:, :count, at] * slopes).sum(axis=(1, 2)) for at, slopes in moves
            ]
            through_target = (curvature.target + curvature.target.mT)[:, *pairs]
            total = on_rows(scores, self.rows, self._total) + of_first_step @ np.array(through_z)
            inverse = self._inverse_hessian(-curvature.theta, scores.T @ scores)
            of_theta = (total + of_target @ through_target.T) @ np.nan_to_num(inverse)
            of_target += of_theta @ np.array([target_change(unit, [], 0.0) for unit in np.eye(2)])
            of_theta[:, np.isnan(np.diag(inverse))] = np.nan
        of_target += of_first_step @ np.array([target_change(_ZERO_A_B, *move) for move in moves])
        of_target[:, ~free_rho] = np.nan
        return np.hstack([of_target, of_theta])

    def _solve(self) -> Solution:
        """Maximise the likelihood over a and b, with S recomputed from the sample at each trial."""
        require_definite(
            "The fixed and sample correlations", self._run(dcc_recursion.sample_target, _ZERO_A_B)
        )

        def derivatives(theta: Floats) -> tuple[float, Floats, Floats]:
            scores, terms = self._run(dcc_recursion.scores, theta)
            return -terms.sum(), -scores.sum(axis=0), scores.T @ scores

        def loss(theta: Floats) -> float:
            return -float(self._run(dcc_recursion.loglik_terms, theta).sum())

        likelihood = joint_objective.LossFunctions(
            loss, derivatives, self.nobs * len(self.held), np.ones(2)
        )
        return joint_objective.solve(PROBLEM, self.settings, likelihood, np.array(Dynamics.starts))

    def _own_influence(self) -> Floats:
        """Return each input row's share in the error of S at known parameters, as (rows, pairs).

        The shocks' products are serially correlated, like the squares of a GARCH. So their sum is
        written in their innovations, each weighted by all that it adds to the rows after it.
        """
        (a, b), (i, j), count = self.theta, self._pairs, self.nobs
        counted = np.flatnonzero(self._sample.counted)
        x = self._run(dcc_recursion.shocks, self.theta)[counted]
        x = (x - x.mean(axis=0)) / x.std(axis=0)
        rho = (x.T @ x / count)[i, j]
        lasting = 1 + a * np.cumsum([0.0, *(a + b) ** np.arange(count - 1)])[::-1]
        influence, expected = np.zeros((self._total, len(rho))), np.zeros(len(rho))
        for place, row, weight in zip(self.rows[counted], x, lasting / count, strict=True):
            term = row[i] * row[j] - rho * (row[i] ** 2 + row[j] ** 2) / 2
            influence[place] = (term - expected) * weight
            expected = a * term + b * expected
        return influence

    def _inverse_hessian(self, hessian: Floats, information: Floats) -> Floats:
        """Invert the (2, 2) Hessian of a and b within the active constraints; NaN for one held."""
        held = (np.asarray(self.solution.bounds) != 0) | ~self.free[-2:]
        held[1] |= self.unidentified
        normals = np.ones((1, 2)) * np.asarray(self.solution.binding)
        matrices = covariance(
            "hessian", hessian[None], information[None], normals[None], held[None]
        )
        return np.asarray(matrices[0])

    def _run(self, function: Callable[..., object], theta: Floats, *more: Floats) -> Any:
        """Run a function of ``dcc_recursion`` on the sample, with its result in NumPy arrays."""
        arguments = self.dynamics, theta, self._sample, *more
        return call_in_turn(len(self.held), function, *arguments, static=1)
