"""The first step of a ``MultiLogARCH`` in many tables: one batch of regressions an equation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Regressors, Series
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.log import log_regression, mean_step, regression
from jaxvol.estimators.methods import read_estimator
from jaxvol.estimators.options import FitOptions
from jaxvol.filter.problem import Problem
from jaxvol.models.log.logarch import LogARCH
from jaxvol.models.log.multi_loggarch import MultiLogARCH, Term
from jaxvol.multivariate import margins
from jaxvol.multivariate.batched.margin_fits import MarginEstimator, MarginGroup, in_lanes
from jaxvol.multivariate.batched.stacked_tables import FirstSteps, Outcomes, StackedTables
from jaxvol.multivariate.joint_options import JointOptions
from jaxvol.multivariate.parameter_layout import Layout


@dataclass(frozen=True, eq=False)
class EquationEstimator(MarginEstimator):
    """Fits each series by a ``LogARCH`` in which the other series' terms are regressors.

    Group i is the equation of series i.
    """

    def solve(self, tables: StackedTables, outcomes: Outcomes) -> FirstSteps:
        layout = tables.layout
        terms = [_own_terms(tables, i, group.estimator) for i, group in enumerate(self.groups)]
        feedback = {
            i: {
                name: terms[cast(int, term.source)][term.block]
                for name, term in _feedback_terms(layout, i).items()
            }
            for i in range(len(terms))
        }
        first, fitted = self._solve(tables, outcomes, feedback)

        def log_statistics() -> tuple[Floats, Floats]:
            found = np.stack([each.revisit(each.estimator.log_statistics) for each in fitted], 1)
            return found[..., 0], found[..., 1]

        return first._replace(log_statistics=log_statistics)


def read_equations(layout: Layout, has_dt: bool, options: JointOptions) -> EquationEstimator:
    """Check the options of each equation, and return the estimator of them all."""
    assert isinstance(layout.margins, MultiLogARCH)
    model, estimators = layout.margins.univariate, []
    for i, label in enumerate(layout.labels):
        own = options.select({full: name for name, full in _full_names(layout, i).items()})
        variance = *_feedback_terms(layout, i), *layout.regressors.variance
        regressors = layout.regressors._replace(variance=variance)
        with margins.errors_naming(f"y[{label!r}]"):
            own = margins.usable_options(layout, model, own)
            estimators.append(read_estimator(model, regressors, has_dt, own))
    return equations_of(layout, estimators)


def equations_of(layout: Layout, estimators: Sequence[Estimator]) -> EquationEstimator:
    """Join the estimators of the series' equations, which are in the order of the series."""
    groups = []
    for i, estimator in enumerate(estimators):
        full = _full_names(layout, i)
        groups.append(MarginGroup(estimator, {i: [full[x] for x in estimator.problem.names]}))
    return EquationEstimator(groups)


def _feedback_terms(layout: Layout, series: int) -> dict[str, Term]:
    """Return the other series' terms in one equation, by the names that they have as regressors."""
    assert isinstance(layout.margins, MultiLogARCH)
    return {
        f"variance[{term.name(series, layout.labels)}]": term
        for term in layout.margins.terms(len(layout.labels), ())
        if term.source not in (None, series)
    }


def _full_names(layout: Layout, series: int) -> dict[str, str]:
    """Map the name of each parameter in one series' ``LogARCH`` to its full name."""
    names = {name: name for name in layout.of_series(series, layout.entries)}
    for name, term in _feedback_terms(layout, series).items():
        names[name] = names.pop(term.name(series, layout.labels))
    return {own: layout.name(series, name) for own, name in names.items()}


def _own_terms(tables: StackedTables, column: int, equation: Estimator) -> dict[str, Floats]:
    """Return the terms that one series' residuals make, each of shape (tables, time).

    As in ``by_equation``, the mean is fitted with no regard to the other series or to constraints.
    """
    model = replace(cast(LogARCH, equation.problem.model), dist="normal")
    means = Regressors(equation.problem.regressors.mean, ())
    problem = read_estimator(model, means, False, FitOptions()).problem
    size = mean_step.mean_size(problem)
    held = np.where(equation.fixed, equation.settings.lower, np.nan)[:size]
    series, rows = tables.series(column)
    series = series._replace(rows=series.rows._replace(variance_x={}))
    # One more entry keeps the array from being empty when there is no mean.
    held = np.tile(np.append(held, 0.0), (len(tables.y), 1))
    design = rows.scatter(in_lanes(_design, problem, series, held))
    names = mean_step.second_problem(problem).names
    return dict(zip(names, np.moveaxis(design, -1, 0), strict=True))


def _design(problem: Problem, series: Series, held: Array) -> Array:
    """Return one series' variance terms, as (time, terms), with zeros outside its regression.

    ``held`` begins with the mean's parameters, which are NaN unless they are fixed.
    """
    model = cast(LogARCH, problem.model)
    residuals = series
    if mean_step.mean_size(problem):
        lower, upper = (jnp.where(jnp.isnan(held), end, held)[:-1] for end in (-jnp.inf, jnp.inf))
        found = mean_step.equation(problem, series)
        mean = regression.coefficients(found, lower, upper, mean_step.restrictions(problem))
        residuals = mean_step.residuals(problem, series, mean)
    design = log_regression.equation(mean_step.second_problem(problem), residuals).design
    # The residuals lack the rows that serve as AR lags.
    design = jnp.roll(design, model.mean_equation.ar_order, axis=0)
    return jnp.where(series.used(model.skip)[:, None], design, 0.0)
