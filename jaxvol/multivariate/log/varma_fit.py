"""The first step of a ``MultiLogGARCH``: normal quasi-likelihood on the VARMA form of ln e²."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import Floats, Positions, as_operand
from jaxvol.data import checks
from jaxvol.data.data_warnings import warn_of_prices
from jaxvol.data.panel import Panel
from jaxvol.data.tables import require_distinct
from jaxvol.errors import InputError
from jaxvol.filter import constraint_values
from jaxvol.models.log.log_model import NORMAL_ELNZ2
from jaxvol.models.log.logarch import LogARCH
from jaxvol.models.log.multi_loggarch import MultiLogGARCH
from jaxvol.multivariate import joint_objective, margins
from jaxvol.multivariate.first_step import (
    ConvergenceReport,
    FirstStep,
    LogModelStatistics,
    ParameterGroup,
    Sensitivity,
    VarmaProblem,
    convergence_report,
    on_rows,
    padded,
)
from jaxvol.multivariate.joint_objective import Estimation, Search
from jaxvol.multivariate.joint_options import JointOptions
from jaxvol.multivariate.log import varma_filter
from jaxvol.multivariate.log.by_equation import fit_alone
from jaxvol.multivariate.log.varma_options import read_varma, require_rows
from jaxvol.multivariate.log.varma_regressors import RegressorTerm
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort
from jaxvol.solver.settings import SEARCHES, Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import Status
from jaxvol.stats.covariance import covariance
from jaxvol.stats.feedback import spectral_radius

Padding = Callable[[ArrayLike], Array]

# Each series' own (alpha, beta) at lag 1: the usual region, then the corners.
_STARTS = ((0.05, 0.9), (0.02, 0.97), (0.1, 0.6), (0.05, 0.0))
# The limit on the turns between the search and E ln z², when an omega is fixed.
_MOST_ROUNDS = 50
# A filter whose ln σ² goes beyond this has exploded, and would overflow further on.
_LARGEST_LOG = 300.0


def fit_varma(layout: Layout, panel: Panel, options: JointOptions) -> FirstStep:
    """Fit the means by least squares, and then all the variance equations at once."""
    varma = read_varma(layout, panel.dt is not None, options)
    warn_of_prices(require_rows(layout, panel))
    [first] = joint_objective.run_together(varma.problem, [varma_steps(layout, panel, varma)])
    if isinstance(first, InputError):
        raise first
    return first


def varma_steps(
    layout: Layout, panel: Panel, varma: VarmaProblem, pad: Padding = padded
) -> Estimation[FirstStep]:
    """Do as ``fit_varma`` on a checked panel, leaving each search to the caller.

    ``pad`` extends the sample's arrays to the length for which the passes are compiled.
    """
    model = layout.margins
    assert isinstance(model, MultiLogGARCH)
    resid, fits = panel.y.values, []
    if means := len(model.mean_equation.parameters(layout.regressors.mean)):
        alone = LogARCH((), mean=model.mean)
        fits = fit_alone(layout, panel, alone, varma.fixed, varma.covariance)
        resid = np.column_stack([fit.resid for fit in fits])
    rows = panel.positions(0)[model.mean_equation.ar_order :]
    estimation = _VarmaEstimation(model, layout, panel, resid, rows, varma, pad)
    yield from estimation.run()
    volatility = on_rows(np.exp(estimation.levels / 2), rows, len(resid), np.nan)

    def mean_sensitivity(i: int) -> Sensitivity:
        """Return the sensitivity of a series' mean, with z scaled by the joint volatility."""
        whole = margins.sensitivity_of(fits[i])
        scale = np.nan_to_num(fits[i].conditional_volatility.to_numpy() / volatility[:, i])
        slopes = whole.slopes[..., :means] * scale[:, None, None]
        return Sensitivity(whole.covariance[:means, :means], whole.influence[:, :means], slopes)

    groups = [estimation.group]
    for i, fit in enumerate(fits):
        params = {layout.name(i, str(k)): float(v) for k, v in fit.params.iloc[:means].items()}
        subject, free = f"the mean of {panel.y.subject(i)}", fit.num_params - 1
        groups.append(
            ParameterGroup(
                subject, params, [i], free, ConvergenceReport(), partial(mean_sensitivity, i)
            )
        )
    with_zero = (resid == 0).any(axis=1)
    return FirstStep(groups, resid, volatility, {}, with_zero, lambda: estimation.statistics, varma)


class _VarmaEstimation:
    """The joint estimation of the variance equations.

    The solver's coordinate for an intercept is that of the VARMA form in deviations from the means,
    which depends neither on the data's units nor on E ln z². A fixed omega does depend on E ln z²,
    so the two are then found by turns.

    ``resid`` has shape (input rows, n), and ``rows`` are the positions of those to use. ``run``
    sets the attributes.

    Attributes
    ----------
    theta, elnz2
        The estimates of the coefficients, of shape (k,), and of E ln z², of shape (n,).
    levels
        The fitted ln σ², of shape (rows, n).
    group, statistics
        The results, in the records of the first step.
    """

    def __init__(
        self,
        model: MultiLogGARCH,
        layout: Layout,
        panel: Panel,
        resid: Floats,
        rows: Positions,
        varma: VarmaProblem,
        pad: Padding,
    ) -> None:
        self.model, self.resid, self.rows = model, resid, rows
        self.problem, self.settings, _, self.covariance_kind = varma
        self.fixed = np.asarray(self.settings.lower == self.settings.upper)
        self.weight = panel.weights.values[rows] if panel.weights else np.ones((len(rows), 1))
        self.count, self.seen = len(layout.labels), resid[rows] != 0
        self.logs = 2 * np.log(np.abs(np.where(self.seen, resid[rows], 1.0)))
        x = panel.variance_x.values[rows] if panel.variance_x else np.zeros((len(rows), 0))
        complete = np.flatnonzero(self.seen.all(axis=1))
        self.terms = model.terms(self.count, layout.regressors.variance)
        checks.enough("y", len(complete), 0, len(self.terms), "rows with no zero")
        require_distinct(replace(panel.y, values=self.logs), complete, "log squares")
        logs = pad(self.logs)
        longer = x.take(np.arange(len(logs)), axis=0, mode="clip")
        self.sample = varma_filter.VarmaSample(
            logs=logs,
            seen=pad(self.seen),
            real=pad(np.ones(len(rows), bool)),
            x=model.arrange(
                dict(zip(layout.regressors.variance, longer.T, strict=True)), len(logs)
            ),
            weight=pad(self.weight[:, 0]) if panel.weights else None,
        )
        self.intercepts = np.arange(len(self.fixed)) % len(self.terms) == 0
        self.regressors = RegressorTerm(
            self._filter, self.count, self.sample.x, len(rows), self.settings
        )
        if (undefined := self.regressors.undefined_rows()).any():
            raise InputError(
                f"g or its derivative is not finite at {panel.y.place(rows[undefined.argmax()])}, "
                "at the starting values of its parameters. Check variance_x and g_params."
            )

    def run(self) -> Estimation[None]:
        """Estimate the coefficients and E ln z²."""
        solution = yield from self._solve()
        self.solution, subject = solution, "the variance equations"
        convergence = convergence_report(self.problem, self.settings, solution, subject)
        self.levels = self._run(varma_filter.levels, self.theta)[: len(self.rows)]
        self.normals = constraint_values.constraints_at(self.problem, self.theta)[1]
        equalities = [equality for _, equality in self.problem.constraint_kinds()]
        restricted = self.normals[equalities][:, ~self.fixed]
        restrictions = np.linalg.matrix_rank(restricted) if restricted.size else 0
        free = int((~self.fixed).sum() - restrictions)
        params = dict(zip(self.problem.names, self.theta.tolist(), strict=True))
        self.group = ParameterGroup(
            subject, params, list(range(self.count)), free, convergence, self._sensitivity
        )
        errors = np.sqrt((self.weight * self._elnz2_influence() ** 2).sum(axis=0))
        self.statistics = LogModelStatistics(
            self.elnz2, errors, (~self.seen).sum(axis=0), float(solution.loglik)
        )

    def _solve(self) -> Estimation[Solution]:
        """Search, set ``theta`` and ``elnz2``, and return the solution in the user's parameters."""
        self.elnz2, starts = np.full(self.count, NORMAL_ELNZ2), self._starts()
        # An omega to start from becomes a coordinate by way of the other starting values.
        settings = self.settings
        unset = np.isnan(settings.start)
        guess = np.where(self.fixed, settings.lower, np.where(unset, starts[0], settings.start))
        first = np.where(unset, np.nan, guess - (self._theta(guess) - guess))
        settings, passes = settings._replace(start=as_operand(first)), as_operand(0)
        if self.model.g:
            starts, passes = yield from self._with_fitted_scales(starts, settings)
        for _ in range(_MOST_ROUNDS):
            solution = yield Search(settings, self._loss_functions(), starts)
            x, earlier, passes = solution.theta, self.elnz2, passes + solution.iterations
            levels = self._run(varma_filter.levels, self._theta(x))[: len(self.logs)]
            if (np.abs(levels) < _LARGEST_LOG).all():
                self.elnz2 = -np.log(self._mean(np.exp(self._errors(levels))))
            elif solution.status != Status.INFEASIBLE:
                solution = solution._replace(status=as_operand(Status.NOT_FINITE))
            self.theta = self._theta(x)
            if not self.fixed[self.intercepts].any() or np.abs(self.elnz2 - earlier).max() < 1e-10:
                break
            no_search = np.int32(SEARCHES.index("none"))
            settings = settings._replace(start=as_operand(x), search=as_operand(no_search))
        else:
            solution = solution._replace(status=as_operand(Status.ITERATION_LIMIT))
        return solution._replace(params=as_operand(self.theta), iterations=passes)

    def _starts(self) -> Floats:
        """Return starting coordinates, as (starts, k): no spillover, at the level of the data."""
        starts = np.tile(self.regressors.start.reshape(self.count, -1), (len(_STARTS), 1, 1))
        for start, (alpha, beta) in zip(starts, _STARTS, strict=True):
            start[:, self._term_positions("alpha[1]")] = alpha * np.eye(self.count)
            if self.model.q:
                start[:, self._term_positions("beta[1]")] = beta * np.eye(self.count)
        return starts.reshape(len(starts), -1)

    def _with_fitted_scales(
        self, starts: Floats, settings: Settings
    ) -> Estimation[tuple[Floats, Array]]:
        """Put estimates of the parameters in which g is linear in ``starts``; count the passes.

        They come from one run with g's other parameters held. From a scale of the wrong sign, the
        search would bend g to make up for it, and often follow a ridge that has no maximum.
        """
        linear, start = self.regressors.scales, self.regressors.start
        if not (linear & ~self.fixed & np.isnan(settings.start)).any():
            return starts, as_operand(0)
        held = self.regressors.of_g & ~linear
        narrowed = settings._replace(
            lower=as_operand(np.where(held, start, settings.lower)),
            upper=as_operand(np.where(held, start, settings.upper)),
            search=as_operand(np.int32(SEARCHES.index("none"))),
        )
        found = yield Search(narrowed, self._loss_functions(), starts)
        if found.converged:
            starts = np.vstack([found.theta, np.where(linear, found.theta, starts)])
        return starts, found.iterations

    def _term_positions(self, prefix: str) -> list[int]:
        """Return the positions within an equation of the terms whose block starts with this."""
        return [k for k, term in enumerate(self.terms) if term.block.startswith(prefix)]

    def _loss_functions(self) -> joint_objective.LossFunctions:
        """Return the loss in the solver's coordinates, at the current ``elnz2``."""
        count, units = self.count, self.regressors.units

        def derivatives(x: Floats) -> tuple[float, Floats, Floats]:
            theta, jacobian = self._coefficients(x)
            loss, gradient, information = self._run(varma_filter.loss_with_derivatives, theta)
            with np.errstate(all="ignore"):
                return loss, gradient @ jacobian, jacobian.T @ information @ jacobian

        def invertible(x: Floats) -> bool:
            beta = x.reshape(count, -1)[:, self._term_positions("beta[")]
            return spectral_radius(beta.reshape(count, self.model.q, count).swapaxes(0, 1)) < 1

        def loss(x: Floats) -> float:
            return float(self._run(varma_filter.loss, self._theta(x)))

        return joint_objective.LossFunctions(loss, derivatives, self.logs.size, units, invertible)

    def _coefficients(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients at the solver's coordinates ``x``, and their (k, k) Jacobian.

        Only an omega that is not fixed differs from its coordinate.
        """
        mean = self.logs.sum(axis=0) / self.seen.sum(axis=0)
        lagged = np.concatenate([*[mean] * self.model.p, *[mean - self.elnz2] * self.model.q])
        values, typical = (array.mean(axis=0) for array in self.regressors.at(x))
        typical[:, 1 : 1 + len(lagged)] = lagged
        of_lags = x.reshape(self.count, -1)[:, 1 : 1 + len(lagged)] @ lagged
        theta, jacobian, shifts = np.array(x), np.eye(len(x)), mean - self.elnz2 - of_lags - values
        for first, shift, row in zip(np.flatnonzero(self.intercepts), shifts, typical, strict=True):
            if not self.fixed[first]:
                theta[first] += shift
                jacobian[first, first : first + len(row)] -= row
        return theta, jacobian

    def _theta(self, x: Floats) -> Floats:
        """Return the coefficients at the solver's coordinates ``x``."""
        return self._coefficients(x)[0]

    def _errors(self, levels: Floats) -> Floats:
        """Return the VARMA form's errors less their means, as (rows, n), with NaN for a zero."""
        errors = np.where(self.seen, self.logs - levels, np.nan)
        return errors - self._mean(errors)

    def _mean(self, values: Floats) -> Floats:
        """Return the weighted means, of shape (n,), of values (rows, n) that are NaN for a zero."""
        total = np.nansum(self.weight * values, axis=0)
        return np.asarray(total / (self.weight * self.seen).sum(axis=0))

    def _elnz2_influence(self) -> Floats:
        """Return each row's share in the error of ``elnz2``, of shape (rows, n)."""
        errors = self._errors(self.levels)
        terms = np.nan_to_num(errors - np.exp(errors + self.elnz2) + 1)
        return np.asarray(terms / (self.weight * self.seen).sum(axis=0))

    def _sensitivity(self) -> Sensitivity:
        """Return the coefficients' sensitivity, which allows for the error in E ln z².

        The covariance is the sandwich of the scores and the equations of E ln z² together.
        """
        size, count, total = len(self.theta), len(self.rows), len(self.resid)
        scores, of_levels, hessian = self._run(varma_filter.derivatives, self.theta)
        weight, moments = self.weight, self._elnz2_influence()
        scores = scores[:count] / np.where(weight > 0, weight, 1.0)
        held = np.asarray(self.solution.bounds != 0) | self.fixed
        normals = np.where(self.solution.binding[:, None], self.normals, 0.0)
        kind = "opg" if self.covariance_kind == "opg" else "hessian"
        information = (weight * scores).T @ scores
        own = covariance(
            kind, hessian[None, :, :size], information[None], normals[None], held[None]
        )[0]
        inverse, none = np.nan_to_num(own), np.isnan(np.diag(own))
        direct = scores @ inverse
        influence = direct - moments @ (inverse @ hessian[:, size:]).T
        matrix = (weight * influence).T @ influence
        if self.covariance_kind != "robust":
            matrix += inverse - (weight * direct).T @ direct
        matrix[none] = matrix[:, none] = np.nan
        z = self.resid[self.rows] * np.exp(-self.levels / 2)
        slopes = -z[..., None] * of_levels[:count] / 2
        return Sensitivity(matrix, *(on_rows(x, self.rows, total) for x in (influence, slopes)))

    def _run(self, function: Callable[..., object], theta: Floats) -> Any:
        """Run a function of ``varma_filter`` on the sample, with its result in NumPy arrays."""
        arguments = self._filter, theta, self.elnz2, self.sample
        return call(function, *arguments, static=1, effort=Effort.SOME)

    @property
    def _filter(self) -> MultiLogGARCH:
        """The model's variance equations alone, so that all means share their compiled code."""
        model = self.model
        return MultiLogGARCH(model.p, model.q, g=model.g, g_params=model.g_params)
