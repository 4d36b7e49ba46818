"""The records in which the first step, of whatever kind, hands its results to the second."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import Bools, Floats, Ints, Positions, as_operand
from jaxvol.errors import InputError
from jaxvol.estimators import failures
from jaxvol.estimators.convergence import active_constraints
from jaxvol.filter import constraint_values
from jaxvol.filter.problem import Problem
from jaxvol.results.single_fit import Fit
from jaxvol.runtime.devices import precision
from jaxvol.runtime.padding import pad_rows, rounded_length
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import LAST_CERTIFIED, MESSAGES, Status


class ConvergenceReport(NamedTuple):
    """How one estimation ended, under the names that ``Fit`` uses.

    The defaults describe a closed form, which needs no search.
    """

    converged: bool = True
    status: str = MESSAGES[Status.CONVERGED]
    optimality: float = 0.0
    iterations: int = 0
    active_constraints: Sequence[str] = ()


class Sensitivity(NamedTuple):
    """How a group's k estimates depend on the input's rows, and how z depends on the estimates.

    Attributes
    ----------
    covariance
        That of the estimates, of the kind that the user asked for, of shape (k, k).
    influence
        Each row's share in their error, of shape (rows, k).
    slopes
        The derivatives of z, of shape (rows, the group's series, k).
    """

    covariance: Floats
    influence: Floats
    slopes: Floats


@dataclass
class ParameterGroup:
    """Parameters that the first step estimates together, such as those of one margin.

    Attributes
    ----------
    subject
        What a message calls the group.
    params
        The estimates by full name.
    columns
        The series whose z they move.
    num_params
        How many are free.
    convergence
        How their estimation ended.
    compute_sensitivity
        Computes ``sensitivity``, which only standard errors need.
    """

    subject: str
    params: dict[str, float]
    columns: list[int]
    num_params: int
    convergence: ConvergenceReport
    compute_sensitivity: Callable[[], Sensitivity]

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """The group's influence functions and covariance, computed when first read."""
        with precision():
            return self.compute_sensitivity()


class LogModelStatistics(NamedTuple):
    """What the fit of a multivariate log model finds besides its parameters.

    Attributes
    ----------
    elnz2, std_err
        Each series' estimate of E ln z² and its standard error, of shape (n,).
    zeros
        How many of each series' residuals are zero, of shape (n,).
    objective
        The log-likelihood of the VARMA form, or NaN if the equations were fitted one by one.
    """

    elnz2: Floats
    std_err: Floats
    zeros: Ints
    objective: float


class VarmaProblem(NamedTuple):
    """The checked options of a fit of ``MultiLogGARCH``.

    Attributes
    ----------
    problem, settings
        The k coefficients of the variance equations, equation by equation, and their search.
    fixed
        The values of all the fixed parameters, by full name.
    covariance
        The kind of standard errors.
    """

    problem: Problem
    settings: Settings
    fixed: Mapping[str, float]
    covariance: str


@dataclass
class FirstStep:
    """The fitted means and variances of all series.

    Attributes
    ----------
    groups
        The estimates, in the groups in which they were made.
    resid, volatility
        The residuals and conditional standard deviations, of shape (rows, n), on the input's rows
        and with NaN where there is no value.
    fits
        Each series' own fit by its name. It is empty if the equations were fitted jointly.
    excluded
        Which rows the recursions see but no likelihood counts, of shape (rows,), if any can be.
    log_statistics
        Computes the statistics of a log model. It is None for univariate margins.
    varma
        The options under which equations were fitted jointly. A saved file does not hold them.
    """

    groups: list[ParameterGroup]
    resid: Floats
    volatility: Floats
    fits: Mapping[Hashable, Fit]
    excluded: Bools | None = None
    log_statistics: Callable[[], LogModelStatistics] | None = None
    varma: VarmaProblem | None = None


def convergence_report(
    problem: Problem, settings: Settings, solution: Solution, subject: str
) -> ConvergenceReport:
    """Put a solution of ``joint_objective.solve`` in words, or raise if it holds no estimate.

    ``subject`` is what the error calls the thing that was estimated.
    """
    status = Status(int(solution.status))
    if status == Status.INFEASIBLE:
        raise failures.infeasible(constraint_values.violations(problem, solution.params))
    if status == Status.NOT_FINITE:
        raise InputError(
            f"The likelihood of {subject} is not finite at any starting point. Check that start, "
            "fixed and bounds allow a recursion that neither explodes nor turns singular."
        )
    return ConvergenceReport(
        converged=status <= LAST_CERTIFIED,
        status=MESSAGES[status],
        optimality=float(solution.optimality),
        iterations=int(solution.iterations),
        active_constraints=active_constraints(problem, settings, solution),
    )


def on_rows(values: ArrayLike, rows: Positions, total: int, fill: float = 0.0) -> Floats:
    """Return an array of ``total`` rows, with the leading rows of ``values`` placed at ``rows``.

    The other rows hold ``fill``. Further rows of ``values`` are padding, and are dropped.
    """
    full = np.full((total, *np.shape(values)[1:]), fill)
    full[rows] = np.asarray(values)[: len(rows)]
    return full


def padded(values: ArrayLike) -> Array:
    """Pad the first axis with zeros to one of a few lengths, since each is compiled afresh."""
    rows = np.asarray(values)
    return as_operand(pad_rows(rows, rounded_length(len(rows), 2048)))
