"""The first step of a ``MultiLogGARCH``: normal quasi-likelihood on the VARMA form of ln e²."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jaxvol.array_types import Floats, Positions, as_operand
from jaxvol.data import checks
from jaxvol.data.data_warnings import looks_like_prices, warn_of_prices
from jaxvol.data.panel import Panel, Requirements
from jaxvol.data.tables import require_distinct
from jaxvol.errors import InputError
from jaxvol.estimators.options import FitOptions
from jaxvol.filter import constraint_values, validation
from jaxvol.filter.constraints import read_constraints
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
    convergence_report,
    on_rows,
    padded,
)
from jaxvol.multivariate.joint_options import JointOptions
from jaxvol.multivariate.log import varma_filter
from jaxvol.multivariate.log.by_equation import fit_alone
from jaxvol.multivariate.log.varma_regressors import RegressorTerm
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort
from jaxvol.solver.settings import SEARCHES, Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import Status
from jaxvol.stats.covariance import KINDS, covariance
from jaxvol.stats.feedback import spectral_radius

# A pass holds a derivative of every ln σ² for each parameter.
MAX_PARAMETERS = 256
# Each series' own (alpha, beta) at lag 1: the usual region, then the corners.
_STARTS = ((0.05, 0.9), (0.02, 0.97), (0.1, 0.6), (0.05, 0.0))
# The limit on the turns between the search and E ln z², when an omega is fixed.
_MOST_ROUNDS = 50
# A filter whose ln σ² goes beyond this has exploded, and would overflow further on.
_LARGEST_LOG = 300.0


def fit_varma(layout: Layout, panel: Panel, options: JointOptions) -> FirstStep:
    """Fit the means by least squares, and then all the variance equations at once."""
    model = layout.margins
    assert isinstance(model, MultiLogGARCH)
    _require_options(model, panel, options.common)
    terms = model.terms(len(layout.labels), layout.regressors.variance)
    names = [
        layout.name(i, t.name(i, layout.labels)) for i in range(len(layout.labels)) for t in terms
    ]
    validation.require_few_parameters(model, len(names), MAX_PARAMETERS)
    _require_rows(panel, len(terms), model.mean_equation.ar_order)

    resid, fits = panel.y.values, []
    if means := len(model.mean_equation.parameters(layout.regressors.mean)):
        alone = LogARCH((), mean=model.mean)
        fits = fit_alone(layout, panel, alone, options.fixed, options.common.covariance)
        resid = np.column_stack([fit.resid for fit in fits])
    rows = panel.positions(0)[model.mean_equation.ar_order :]
    estimation = _VarmaEstimation(model, layout, panel, resid, rows, names, options)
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
    return FirstStep(groups, resid, volatility, {}, with_zero, lambda: estimation.statistics)


class _VarmaEstimation:
    """The joint estimation of the variance equations, which runs when the object is made.

    The solver's coordinate for an intercept is that of the VARMA form in deviations from the means,
    which depends neither on the data's units nor on E ln z². A fixed omega does depend on E ln z²,
    so the two are then found by turns.

    ``resid`` has shape (input rows, n), ``rows`` are the positions of those to use, and ``names``
    are the full names of the k coefficients, equation by equation.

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
        names: list[str],
        options: JointOptions,
    ) -> None:
        self.model, self.resid, self.rows, self.covariance_kind = (
            model,
            resid,
            rows,
            options.common.covariance,
        )
        self.count, self.seen = len(layout.labels), resid[rows] != 0
        self.logs = 2 * np.log(np.abs(np.where(self.seen, resid[rows], 1.0)))
        x = panel.variance_x.values[rows] if panel.variance_x else np.zeros((len(rows), 0))
        complete = np.flatnonzero(self.seen.all(axis=1))
        self.terms = model.terms(self.count, layout.regressors.variance)
        checks.enough("y", len(complete), 0, len(self.terms), "rows with no zero")
        require_distinct(replace(panel.y, values=self.logs), complete, "log squares")
        logs = padded(self.logs)
        longer = x.take(np.arange(len(logs)), axis=0, mode="clip")
        self.sample = varma_filter.VarmaSample(
            logs=logs,
            seen=padded(self.seen),
            real=padded(np.ones(len(rows), bool)),
            x=model.arrange(
                dict(zip(layout.regressors.variance, longer.T, strict=True)), len(logs)
            ),
        )
        self.intercepts = np.arange(len(names)) % len(self.terms) == 0
        self._read_options(layout, names, options)
        self.regressors = RegressorTerm(
            self._filter, self.count, self.sample.x, len(rows), self.settings
        )
        if (undefined := self.regressors.undefined_rows()).any():
            raise InputError(
                f"g or its derivative is not finite at {panel.y.place(rows[undefined.argmax()])}, "
                "at the starting values of its parameters. Check variance_x and g_params."
            )

        solution = self._solve()
        self.solution, subject = solution, "the variance equations"
        convergence = convergence_report(self.problem, self.settings, solution, subject)
        self.levels = self._run(varma_filter.levels, self.theta)[: len(rows)]
        self.normals = constraint_values.constraints_at(self.problem, self.theta)[1]
        equalities = [equality for _, equality in self.problem.constraint_kinds()]
        restricted = self.normals[equalities][:, ~self.fixed]
        restrictions = np.linalg.matrix_rank(restricted) if restricted.size else 0
        free = int((~self.fixed).sum() - restrictions)
        params = dict(zip(names, self.theta.tolist(), strict=True))
        self.group = ParameterGroup(
            subject, params, list(range(self.count)), free, convergence, self._sensitivity
        )
        errors = np.sqrt((self._elnz2_influence() ** 2).sum(axis=0))
        self.statistics = LogModelStatistics(
            self.elnz2, errors, (~self.seen).sum(axis=0), float(solution.loglik)
        )

    def _read_options(self, layout: Layout, names: list[str], options: JointOptions) -> None:
        """Check the options, and set ``problem``, ``settings`` and the mask ``fixed``."""
        slopes = [
            name for name, is_omega in zip(names, self.intercepts, strict=True) if not is_omega
        ]
        others = [name for name, entry in layout.entries.items() if entry.place]
        layout.require_searched("bounds", options.bounds, set(others) - set(slopes))
        layout.require_searched("start", options.start, set(others) - set(names))
        constraints = read_constraints(self.model, slopes, options.common.constraints)
        parameters = [layout.entries[name].parameter for name in names]
        self.problem = joint_objective.problem_of(parameters, constraints)
        self.settings = options.settings_for(self.problem)
        self.fixed = np.asarray(self.settings.lower == self.settings.upper)

    def _solve(self) -> Solution:
        """Search, set ``theta`` and ``elnz2``, and return the solution in the user's parameters."""
        self.elnz2, starts = np.full(self.count, NORMAL_ELNZ2), self._starts()
        # An omega to start from becomes a coordinate by way of the other starting values.
        settings = self.settings
        unset = np.isnan(settings.start)
        guess = np.where(self.fixed, settings.lower, np.where(unset, starts[0], settings.start))
        first = np.where(unset, np.nan, guess - (self._theta(guess) - guess))
        settings, passes = settings._replace(start=as_operand(first)), as_operand(0)
        if self.model.g:
            starts, passes = self._with_fitted_scales(starts, settings)
        for _ in range(_MOST_ROUNDS):
            solution = joint_objective.solve(self.problem, settings, self._loss_functions(), starts)
            x, earlier, passes = solution.theta, self.elnz2, passes + solution.iterations
            levels = self._run(varma_filter.levels, self._theta(x))[: len(self.logs)]
            if (np.abs(levels) < _LARGEST_LOG).all():
                self.elnz2 = -np.log(np.nanmean(np.exp(self._errors(levels)), axis=0))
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

    def _with_fitted_scales(self, starts: Floats, settings: Settings) -> tuple[Floats, Array]:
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
        found = joint_objective.solve(self.problem, narrowed, self._loss_functions(), starts)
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
        return np.asarray(errors - np.nanmean(errors, axis=0))

    def _elnz2_influence(self) -> Floats:
        """Return each row's share in the error of ``elnz2``, of shape (rows, n)."""
        errors = self._errors(self.levels)
        terms = np.nan_to_num(errors - np.exp(errors + self.elnz2) + 1)
        return np.asarray(terms / self.seen.sum(axis=0))

    def _sensitivity(self) -> Sensitivity:
        """Return the coefficients' sensitivity, which allows for the error in E ln z².

        The covariance is the sandwich of the scores and the equations of E ln z² together.
        """
        size, count, total = len(self.theta), len(self.rows), len(self.resid)
        scores, of_levels, hessian = self._run(varma_filter.derivatives, self.theta)
        scores, moments = scores[:count], self._elnz2_influence()
        held = np.asarray(self.solution.bounds != 0) | self.fixed
        normals = np.where(self.solution.binding[:, None], self.normals, 0.0)
        kind = "opg" if self.covariance_kind == "opg" else "hessian"
        information = scores.T @ scores
        own = covariance(
            kind, hessian[None, :, :size], information[None], normals[None], held[None]
        )[0]
        inverse, none = np.nan_to_num(own), np.isnan(np.diag(own))
        direct = scores @ inverse
        influence = direct - moments @ (inverse @ hessian[:, size:]).T
        matrix = influence.T @ influence
        if self.covariance_kind != "robust":
            matrix += inverse - direct.T @ direct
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


def _require_options(model: MultiLogGARCH, panel: Panel, options: FitOptions) -> None:
    """Refuse the options of ``fit`` that would have no effect on the VARMA form."""
    checks.choice("covariance", options.covariance, KINDS)
    given = {"method": options.method, "solver": options.solver, "dt": panel.dt}
    for name, value in given.items():
        if value is not None:
            raise InputError(
                f"{name} has no effect on {model!r}, whose one fit is that of its VARMA form. "
                "Drop it."
            )
    if model.dist != "normal":
        raise InputError(
            f"The fit of MultiLogGARCH assumes no density, so dist={model.dist!r} has no effect on "
            "it. Give dist to the model that you simulate."
        )


def _require_rows(panel: Panel, each: int, skip: int) -> None:
    """Check the series and regressors as a univariate fit would.

    ``each`` is the number of coefficients in an equation, and ``skip`` rows only serve as lags.
    """
    count, needs = len(panel.y.columns), Requirements(skip, each, {"variance_x": True})
    packed = replace(panel, mean_x=None).pad(range(count), count, len(panel.y.index), needs)
    if packed.faults:
        raise InputError(next(iter(packed.faults.values())))
    warn_of_prices(list(map(panel.y.subject, looks_like_prices(packed))))
