"""Estimate the parameters of DCC's recursion from one table of standardised residuals."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from jaxvol.array_types import Bools, Floats, as_operand
from jaxvol.filter import constraint_values
from jaxvol.filter.problem import Constraint, Problem
from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate import dcc_recursion, dcc_targets, joint_objective
from jaxvol.multivariate.dcc_densities import composite_pairs
from jaxvol.multivariate.dcc_recursion import DccSample
from jaxvol.multivariate.dcc_targets import Targets
from jaxvol.multivariate.first_step import padded
from jaxvol.multivariate.parameter_layout import require_definite
from jaxvol.runtime.factorisations import call_in_turn
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution


def problem_of(dynamics: Dynamics, ratio: float = 0.0) -> Problem:
    """State the ranges and the constraint of a recursion. ``ratio`` is the δ of its asymmetry."""
    numbers = (ratio,) if dynamics.asymmetric else ()
    constraint = Constraint("dynamics", Dynamics.constraints, numbers=numbers)
    return joint_objective.problem_of(dynamics.parameters, [constraint])


def sample_of(
    z: Floats, weight: Floats, held: Floats, *, composite: bool, shift: Floats | float = 0.0
) -> DccSample:
    """Pad residuals of shape (rows, n), with their weights of shape (rows,), into a sample."""
    pairs = as_operand(composite_pairs(z)) if composite else None
    real = padded(np.ones(len(z), bool))
    return DccSample(padded(z), real, padded(weight), as_operand(held), as_operand(shift), pairs)


class CorrelationFit:
    """The correlations of one sample. Making one runs the estimation, unless ``solution`` is given.

    Attributes
    ----------
    dynamics, sample, settings
        The recursion of Q, its data, and the options of the search.
    solution, theta
        How the search ended, and its k estimates: a, b, and any g and nu.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        sample: DccSample,
        settings: Settings,
        solution: Solution | None = None,
    ) -> None:
        self.dynamics, self.sample, self.settings = dynamics, sample, settings
        self.held, self.nobs = np.asarray(sample.held), int(np.count_nonzero(sample.counted))
        self.pairs = np.triu_indices(len(self.held), 1)
        self.solution = self._solve() if solution is None else solution
        self.theta: Floats = np.array(self.solution.params)

    @cached_property
    def targets(self) -> Targets:
        """S and N at the estimates."""
        found: Targets = self.run(dcc_recursion.sample_targets, self.theta)
        return found

    @property
    def target(self) -> Floats:
        """The correlation matrix ``rho``, of shape (n, n)."""
        return np.asarray(self.targets.rho)

    @cached_property
    def problem(self) -> Problem:
        """The parameters' ranges, and their constraint for this sample."""
        if not self.dynamics.asymmetric:
            return problem_of(self.dynamics)
        return problem_of(self.dynamics, dcc_targets.largest_ratio(self._constant_targets))

    @property
    def values(self) -> Floats:
        """The correlations, pair by pair, then ``theta``, of shape (pairs + k,)."""
        return np.concatenate([self.target[self.pairs], self.theta])

    @property
    def free(self) -> Bools:
        """Which of ``values`` were estimated, and not fixed."""
        dynamic = np.asarray(self.settings.lower < self.settings.upper)
        return np.concatenate([np.isnan(self.held[self.pairs]), dynamic])

    @property
    def unidentified(self) -> bool:
        """Whether b is free but has no effect, because no shock moves the correlations."""
        b_is_free = self.settings.lower[1] < self.settings.upper[1]
        return bool(b_is_free and self.dynamics.is_constant(self.theta))

    def run(self, function: Callable[..., object], theta: Floats, *more: Floats) -> Any:
        """Run a function of ``dcc_recursion`` on the sample, with its result in NumPy arrays."""
        arguments = self.dynamics, theta, self.sample, *more
        return call_in_turn(len(self.held), function, *arguments, static=1)

    @cached_property
    def _constant_targets(self) -> Targets:
        """S and N under constant correlations. Only Aielli's correction makes them vary."""
        zeros = np.zeros(len(self.dynamics.parameters))
        found: Targets = self.run(dcc_recursion.sample_targets, zeros)
        return found

    def _solve(self) -> Solution:
        """Maximise the likelihood, with S recomputed from the sample at each trial."""
        require_definite(
            "The fixed and sample correlations", np.asarray(self._constant_targets.rho)
        )
        weight, lower = np.asarray(self.sample.counted, float), np.asarray(self.settings.lower)
        if (lower == self.settings.upper).all():
            constraint_values.require_constraints("fixed", self.problem, lower)

        def derivatives(theta: Floats) -> tuple[float, Floats, Floats]:
            scores, terms = self.run(dcc_recursion.scores, theta)
            return -weight @ terms, -weight @ scores, (weight * scores.T) @ scores

        def loss(theta: Floats) -> float:
            return -float(weight @ self.run(dcc_recursion.loglik_terms, theta))

        terms, starts = self.nobs * len(self.held), np.array(self.dynamics.starts)
        likelihood = joint_objective.LossFunctions(loss, derivatives, terms, np.ones(len(lower)))
        return joint_objective.solve(self.problem, self.settings, likelihood, starts)
