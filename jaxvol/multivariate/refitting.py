"""What a bootstrap takes from a multivariate fit: its estimator, its data and its residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, Positions, as_operand
from jaxvol.data.series import Row, Series
from jaxvol.errors import InputError
from jaxvol.estimators.options import FitOptions
from jaxvol.filter import sample_paths
from jaxvol.filter.problem import Problem
from jaxvol.models.base import with_constants
from jaxvol.models.log.multi_loggarch import MultiLogARCH, MultiLogGARCH
from jaxvol.models.multivariate import Dynamics
from jaxvol.models.variance import VarianceModel
from jaxvol.multivariate import dcc_paths, dependence
from jaxvol.multivariate.batched.equation_fits import equations_of
from jaxvol.multivariate.batched.margin_fits import MarginEstimator, MarginGroup
from jaxvol.multivariate.batched.varma_fits import VarmaEstimator
from jaxvol.multivariate.bekk.bekk_estimation import estimator_around
from jaxvol.multivariate.bekk.bekk_paths import BEKKPaths
from jaxvol.multivariate.bekk.covariances import Covariances
from jaxvol.multivariate.correlation_influence import TargetShares
from jaxvol.multivariate.dcc_targets import Course
from jaxvol.multivariate.dependence import by_symmetric_root
from jaxvol.multivariate.first_step import on_rows
from jaxvol.multivariate.joint_estimator import JointEstimator
from jaxvol.multivariate.joint_options import JointOptions
from jaxvol.multivariate.multi_fit import MultiFit
from jaxvol.multivariate.second_step import SecondStep, read_options
from jaxvol.multivariate.simulated_margins import log_model_simulator
from jaxvol.multivariate.two_step_state import TwoStepState
from jaxvol.results.single_fit import Fit, state_of
from jaxvol.runtime import devices
from jaxvol.runtime.factorisations import call_in_turn
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort
from jaxvol.solver.settings import SEARCHES, Settings

# A draw's digits must not depend on the size of the work, so the compiler's effort does not.
_call = partial(call, effort=Effort.SOME)


def fitted_state(fit: MultiFit) -> TwoStepState:
    """Return the state of the sample that was fitted, without any rows that ``update`` added."""
    return fit._state


def separate_fits(state: TwoStepState) -> list[Fit]:
    """List the fits that the estimator of one series made: each margin's, or a BEKK's only one."""
    second = state.second
    return [second.fit] if isinstance(second, Covariances) else list(state.first.fits.values())


def estimator_of(state: TwoStepState, search: str) -> JointEstimator:
    """Return the estimator of a fit, set to start from its estimates with this ``search``."""
    layout, varma = state.layout, state.first.varma

    def from_estimates(settings: Settings, theta: Floats) -> Settings:
        start = np.where(settings.lower < settings.upper, theta, np.nan)
        code = np.int32(SEARCHES.index(search))
        return settings._replace(start=as_operand(start), search=as_operand(code))

    estimators = [
        replace(own.estimator, settings=from_estimates(own.estimator.settings, own.theta))
        for own in map(state_of, separate_fits(state))
    ]
    if isinstance(state.second, Covariances):
        constant = read_options(layout, JointOptions.read(layout, FitOptions()))
        joint = estimator_around(layout, *estimators)
        return JointEstimator(layout, joint, *constant, state.fixed, state.covariance)
    first: MarginEstimator | VarmaEstimator
    if isinstance(layout.margins, MultiLogGARCH):
        if varma is None:
            raise InputError(
                "fit was loaded from a file, which does not hold the bounds and constraints of a "
                "MultiLogGARCH. Fit again, and bootstrap that."
            )
        theta = np.array([state.params[name] for name in varma.problem.names])
        settings = from_estimates(varma.settings, theta)
        first = VarmaEstimator(layout, varma._replace(settings=settings))
    elif isinstance(layout.margins, MultiLogARCH):
        first = equations_of(layout, estimators)
    else:
        names = [list(group.params) for group in state.first.groups]
        first = MarginEstimator([MarginGroup(x, {i: names[i]}) for i, x in enumerate(estimators)])
    second = from_estimates(state.second.settings, state.second.theta)
    options = state.second.held, state.fixed, state.covariance, state.second.composite
    return JointEstimator(layout, first, second, *options)


def binding_inequalities(state: TwoStepState) -> list[str]:
    """List the active constraints of both steps that are not equalities."""
    first = state.first
    labels = [
        f"{series}: {label}"
        for series, fit in first.fits.items()
        for label in state_of(fit).binding_inequalities
    ]
    if isinstance(state.second, Covariances):
        labels = state_of(state.second.fit).binding_inequalities
    if first.varma is not None:
        with devices.precision():
            equalities = {label for label, equal in first.varma.problem.constraint_kinds() if equal}
        labels += [x for x in first.groups[0].convergence.active_constraints if x not in equalities]
    return [*labels, *state.second.convergence.active_constraints]


def fitted_rows(state: TwoStepState) -> tuple[Positions, Row]:
    """Return the positions of the rows that any series was fitted on, and the data there.

    ``y`` has shape (nobs, n), with NaN where a series lacks the row. The others have shape (nobs,).
    """
    panel, (mean, variance) = state.panel, state.layout.regressors
    y = np.full(panel.y.values.shape, np.nan)
    for column in range(len(panel.y.columns)):
        own = panel.positions(column)
        y[own, column] = panel.y.values[own, column]
    used = np.flatnonzero(~np.isnan(y).all(axis=1))
    if panel.dt and len(panel.dt.columns) > 1:
        raise InputError(
            "The series of fit have time gaps of their own, so they share no rows to draw. "
            "Bootstrap each margin."
        )
    mean_x, variance_x = (
        dict(zip(names, as_operand(table.values[used].T), strict=True)) if table else {}
        for names, table in ((mean, panel.mean_x), (variance, panel.variance_x))
    )
    dt = as_operand(panel.dt.values[used, 0]) if panel.dt else None
    return used, Row(as_operand(y[used]), None, mean_x, variance_x, dt)


def serial_influence(state: TwoStepState) -> Floats:
    """Return the part of each input row's influence on S that acts through later rows.

    Under DCC a large product of two shocks raises the products that follow, so S varies more than
    a weight on each row's own product can show. The result has shape (rows, pairs), and is zero for
    constant correlations.
    """
    second = state.second
    if not isinstance(second, SecondStep):
        count = len(state.layout.labels)
        return np.zeros((len(state.std_resid), count * (count - 1) // 2))
    own = TargetShares(second)
    whole, direct = (own.of_pairs(at, *second.pairs)[0] for at in (second.theta, 0 * second.theta))
    return on_rows(whole - direct, second.rows[own.counted], len(state.std_resid))


@dataclass(frozen=True, eq=False)
class ResampledTables:
    """The fitted model, ready to be run on rows that are drawn from its own residuals.

    Attributes
    ----------
    dynamics, theta, course
        The recursion of Q, its parameters, and its constant and start.
    pool
        The standardised residuals without their correlations, of shape (rows, n).
    nobs
        The length of a table.
    drive
        Turns errors of shape (nobs, n, tables) into observations of the same shape.
    """

    dynamics: Dynamics
    theta: Floats
    course: Course
    pool: Floats
    nobs: int
    drive: Callable[[Floats], Floats]

    @property
    def width(self) -> int:
        """The tables in a block. It does not depend on their number, so neither does any table."""
        return min(sample_paths.paths_per_block(self.nobs * self.course.first.size), 32)

    def block(self, seed: int, first: int) -> Floats:
        """Return the tables from number ``first`` on, of shape (nobs, n, width)."""
        numbers = np.arange(first, first + self.width)
        static = self.dynamics, self.nobs, self.dynamics.is_constant(self.theta)
        arguments = self.theta, self.course, self.pool, np.int64(seed), numbers
        return self.drive(
            call_in_turn(self.pool.shape[1], _resampled_errors, *static, *arguments, static=3)
        )


def resampled_tables(state: TwoStepState) -> ResampledTables:
    """Set up the residual bootstrap of a fit, whose tables have the rows of ``fitted_rows``."""
    (used, rows), second, excluded = fitted_rows(state), state.second, state.first.excluded
    counted = np.ones(len(second.rows), bool) if excluded is None else ~excluded[second.rows]
    z, correlations = state.std_resid[second.rows], state.correlation_matrices()
    pool = dependence.decorrelated(z[counted], correlations[counted])
    drive: Callable[[Floats], Floats]
    if isinstance(second, Covariances):
        paths = BEKKPaths(second.equation, second.path[0], by_symmetric_root)
        uncorrelated = Course(*as_operand(np.array([np.eye(pool.shape[1])] * 2)))
        arguments = Dynamics(), np.zeros(2), uncorrelated, pool, len(used)
        return ResampledTables(*arguments, partial(_observations, paths.drive))
    if isinstance(state.layout.margins, list):
        margins = []
        for column, fit in enumerate(state.first.fits.values()):
            own = state_of(fit)
            if not isinstance(own.model, VarianceModel):
                raise InputError(
                    f"The residual scheme cannot rebuild {state.panel.y.subject(column)}, since "
                    f"{fit.model!r} is not driven by one error a step. Use a weighted scheme."
                )
            places = np.flatnonzero(~np.isnan(rows.y[:, column]))
            margins.append((places, own.problem.likelihood, own.theta, own.batch.first_rows()))
        drive = partial(_drive_margins, margins)
    else:
        regressors = rows._replace(y=rows.y[:, 0])
        simulator = log_model_simulator(state.layout, state.params, regressors, burn=0)
        drive = partial(_observations, simulator.drive)
    return ResampledTables(second.dynamics, second.theta, second.course, pool, len(used), drive)


def _observations(drive: Callable[[Floats], tuple[Floats, Floats]], errors: Floats) -> Floats:
    """Return the observations that ``drive`` makes of errors, without their variances."""
    return drive(errors)[0]


def _resampled_errors(
    dynamics: Dynamics,
    nobs: int,
    constant: bool,
    theta: Array,
    course: Course,
    pool: Array,
    seed: Array,
    numbers: Array,
) -> Array:
    """Draw rows of ``pool``, and give them the model's correlations, as (nobs, n, tables).

    The symmetric root undoes ``dependence.decorrelated``, whatever the order of the series.
    """
    uniforms = sample_paths.draw_by_replication(
        lambda key: jax.random.uniform(key, (nobs,)), seed, numbers
    )
    picks = (len(pool) * uniforms).astype(int)
    if constant:
        return by_symmetric_root(course.first[None], pool.T).T[picks].mT
    return dcc_paths.simulate(dynamics, theta, *course, pool[picks].mT, by_symmetric_root).z


def _drive_margins(margins: list[tuple[Positions, Problem, Floats, Row]], z: Floats) -> Floats:
    """Rebuild each series on its own rows from errors (nobs, n, tables), with NaN elsewhere."""
    y = np.full(z.shape, np.nan)
    for i, (places, problem, theta, rows) in enumerate(margins):
        arguments = problem, devices.on_cpu(), theta, rows, z[places, i]
        y[places, i] = _call(_rebuild_margin, *arguments, static=2)
    return y


def _rebuild_margin(problem: Problem, cpu: bool, theta: Array, rows: Row, z: Array) -> Array:
    """Run one margin on errors (nobs, tables), from the state in which its filter starts.

    The leading observations that only serve as lags are copied from the data, ``rows``.
    """
    model, series = problem.model, Series(rows, jnp.int32(len(rows.y)))
    params = with_constants(model, problem.named(theta))
    state = model.begin(params, series, model.summarize(series))
    later = jax.tree.map(lambda column: column[model.skip :], rows)
    y, _ = sample_paths.paths_from_noise(model, cpu, params, state, later, z[model.skip :])
    return jnp.concatenate([jnp.tile(rows.y[: model.skip, None], z.shape[1]), y])
