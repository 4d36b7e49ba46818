"""Check the options and the data of a fit of ``MultiLogGARCH``."""

from dataclasses import replace

from jaxvol.data import checks
from jaxvol.data.data_warnings import looks_like_prices
from jaxvol.data.panel import Panel, Requirements
from jaxvol.errors import InputError
from jaxvol.estimators.options import FitOptions
from jaxvol.filter import validation
from jaxvol.filter.constraints import read_constraints
from jaxvol.models.log.multi_loggarch import MultiLogGARCH
from jaxvol.multivariate import joint_objective
from jaxvol.multivariate.first_step import VarmaProblem
from jaxvol.multivariate.joint_options import JointOptions
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.stats.covariance import KINDS

# A pass holds a derivative of every ln σ² for each parameter.
MAX_PARAMETERS = 256


def read_varma(layout: Layout, has_dt: bool, options: JointOptions) -> VarmaProblem:
    """Check the options, and return the problem of the variance equations with its settings."""
    model, labels = layout.margins, layout.labels
    assert isinstance(model, MultiLogGARCH)
    _require_options(model, has_dt, options.common)
    terms = model.terms(len(labels), layout.regressors.variance)
    names = [layout.name(i, term.name(i, labels)) for i in range(len(labels)) for term in terms]
    validation.require_few_parameters(model, len(names), MAX_PARAMETERS)
    slopes = [name for k, name in enumerate(names) if k % len(terms)]
    others = [name for name, entry in layout.entries.items() if entry.place]
    layout.require_searched("bounds", options.bounds, set(others) - set(slopes))
    layout.require_searched("start", options.start, set(others) - set(names))
    constraints = read_constraints(model, slopes, options.common.constraints)
    parameters = [layout.entries[name].parameter for name in names]
    problem = joint_objective.problem_of(parameters, constraints)
    fixed = layout.checked("fixed", options.fixed)
    return VarmaProblem(problem, options.settings_for(problem), fixed, options.common.covariance)


def _require_options(model: MultiLogGARCH, has_dt: bool, options: FitOptions) -> None:
    """Refuse the options of ``fit`` that would have no effect on the VARMA form."""
    checks.choice("covariance", options.covariance, KINDS)
    given = {"method": options.method, "solver": options.solver, "dt": has_dt or None}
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


def require_rows(layout: Layout, panel: Panel) -> list[str]:
    """Check the series and regressors as a univariate fit would, and name any like prices."""
    model, count = layout.margins, len(layout.labels)
    assert isinstance(model, MultiLogGARCH)
    each = len(model.terms(count, layout.regressors.variance))
    needs = Requirements(model.mean_equation.ar_order, each, {"variance_x": True})
    packed = replace(panel, mean_x=None).pad(range(count), count, len(panel.y.index), needs)
    if packed.faults:
        raise InputError(next(iter(packed.faults.values())))
    return list(map(panel.y.subject, looks_like_prices(packed)))
