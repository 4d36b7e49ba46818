"""The second step: the correlations of the standardised residuals, and their standard errors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxvol.array_types import Floats, Positions, as_operand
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
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.stats.covariance import covariance

_ZERO_A_B = np.zeros(2)
PROBLEM: Problem = joint_objective.problem_of(
    Dynamics.parameters, [Constraint("dynamics", Dynamics.constraints)]
)


def read_options(layout: Layout, options: JointOptions) -> tuple[Settings, Floats]:
    """The settings for a and b, and the fixed correlations, with NaN for the others."""
    correlations = {name for name, entry in layout.entries.items() if entry.block == "rho"}
    layout.require_searched("start", options.start, correlations)
    layout.require_searched("bounds", options.bounds, correlations)
    held = layout.matrix("rho", layout.checked("fixed", options.fixed))
    if not isinstance(layout.model, DCC):
        return read_settings(PROBLEM, FitOptions(fixed=[0.0, 0.0])), held
    return options.settings_for(PROBLEM), held


class SecondStep:
    """The correlations fitted on the rows where every series has a standardised residual.

    Attributes:
        rows: Those rows' positions.
        nobs: How many of them are in the likelihood.
        theta: a and b, which are zero for constant correlations.
        target: S.
        loglik: The joint normal log-likelihood of the residuals.
    """

    def __init__(
        self,
        layout: Layout,
        margins: FirstStep,
        rows: Positions,
        settings: Settings,
        held: Floats,
        solution: Solution | None = None,
    ) -> None:
        """``held`` is as ``read_options`` gives it. A known ``solution`` is not sought again."""
        self.held = held
        self.dynamics, self.settings, self.rows = Dynamics.of(layout.model), settings, rows
        self._total, self._pairs = len(margins.resid), np.triu_indices(len(held), 1)
        counted = np.ones(len(rows), bool) if margins.excluded is None else ~margins.excluded[rows]
        z = margins.resid[rows] / margins.volatility[rows]
        sample: list[Any] = [padded(z), padded(np.ones(len(z), bool)), padded(counted), held]
        self._sample = dcc_recursion.DccSample(*sample)
        self.nobs = int(counted.sum())
        self.solution = self._solve() if solution is None else solution
        self.convergence = convergence_report(PROBLEM, settings, self.solution, "the correlations")
        self.theta: Floats = np.array(self.solution.params)
        self.target: Floats = self._run(dcc_recursion.sample_target, self.theta)
        scales = np.log(math.sqrt(2 * math.pi) * margins.volatility[rows[counted]]).sum()
        self.loglik = float(self.solution.loglik) - float(scales)

    @property
    def values(self) -> Floats:
        """The correlations, pair by pair, then a and b."""
        return np.concatenate([self.target[self._pairs], self.theta])

    @property
    def free(self) -> Any:
        """Which of ``values`` were estimated."""
        dynamic = np.asarray(self.settings.lower < self.settings.upper)
        return np.concatenate([np.isnan(np.asarray(self._sample.held)[self._pairs]), dynamic])

    @property
    def unidentified(self) -> bool:
        """Whether b is free and has no effect."""
        return bool(self.free[-1] and self.theta[0] == 0)

    def matrices(self, columns: Sequence[int]) -> Floats:
        """The correlation matrix of some series at each of ``rows``."""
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
        """Each input row's share in the error of ``values``; NaN for one that cannot move.

        It passes through the first step's estimates and through S, besides the row's own score.
        """
        count, pairs = len(self.rows), self._pairs
        checks.fits_in_memory(
            "The standard errors", 32 * self._total * len(self.free), "Use fewer series."
        )
        first = np.hstack([group.sensitivity.influence for group in groups])
        moves = [
            (group.columns, slopes)
            for group in groups
            for slopes in np.moveaxis(group.sensitivity.slopes[self.rows], -1, 0)
        ]

        def change(of_theta: Floats, columns: list[int], slopes: Any) -> Floats:
            of_z = np.zeros(self._sample.z.shape)
            of_z[:count, columns] = slopes
            return np.asarray(
                self._run(dcc_recursion.target_change, self.theta, of_theta, of_z)[pairs]
            )

        of_target = self._own_influence() * self.free[:-2]
        of_theta = np.full((self._total, 2), np.nan)
        if self.free[-2:].any():
            second = self._run(dcc_recursion.curvature, self.theta)
            scores = self._run(dcc_recursion.scores, self.theta)[0]
            through_z = [
                (second.z[:, :count, at] * slopes).sum(axis=(1, 2)) for at, slopes in moves
            ]
            through_target = (second.target + second.target.mT)[:, *pairs]
            total = on_rows(scores, self.rows, self._total) + first @ np.array(through_z)
            inverse = self._inverse_hessian(-second.theta, scores.T @ scores)
            of_theta = (total + of_target @ through_target.T) @ np.nan_to_num(inverse)
            of_target += of_theta @ np.array([change(unit, [], 0.0) for unit in np.eye(2)])
            of_theta[:, np.isnan(np.diag(inverse))] = np.nan
        of_target += first @ np.array([change(_ZERO_A_B, *move) for move in moves])
        of_target[:, ~self.free[:-2]] = np.nan
        return np.hstack([of_target, of_theta])

    def _solve(self) -> Solution:
        require_definite(
            "The fixed and sample correlations", self._run(dcc_recursion.sample_target, _ZERO_A_B)
        )

        def slopes(theta: Floats) -> tuple[float, Floats, Floats]:
            scores, terms = self._run(dcc_recursion.scores, theta)
            return -terms.sum(), -scores.sum(axis=0), scores.T @ scores

        def loss(theta: Floats) -> float:
            return -float(self._run(dcc_recursion.loglik_terms, theta).sum())

        likelihood = joint_objective.LossFunctions(
            loss, slopes, self.nobs * len(self.held), np.ones(2)
        )
        return joint_objective.solve(PROBLEM, self.settings, likelihood, np.array(Dynamics.starts))

    def _own_influence(self) -> Floats:
        """Each row's share in the error of the sample correlations, at known parameters.

        The shocks' products are serially correlated, like the squares of a GARCH. So their sum is
        written in their surprises, each weighted by all that it adds to the rows after it.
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
        held = (np.asarray(self.solution.bounds) != 0) | ~self.free[-2:]
        held[1] |= self.unidentified
        normals = np.ones((1, 2)) * np.asarray(self.solution.binding)
        arrays: list[Any] = [x[None] for x in (hessian, information, normals, held)]
        return np.asarray(covariance("hessian", *arrays)[0])

    def _run(self, function: Callable[..., Any], theta: Floats, *more: Floats) -> Any:
        return call(
            function, self.dynamics, theta, self._sample, *more, static=1, effort=Effort.SOME
        )
