"""Check a model against its data, and make the ``Problem`` that the filter runs."""

import sys
from collections import Counter
from dataclasses import replace
from functools import lru_cache

from jaxvol.data import checks
from jaxvol.data.panel import Panel
from jaxvol.data.series import Regressors
from jaxvol.errors import InferenceWarning, InputError, shown, warn
from jaxvol.filter.constraints import read_constraints
from jaxvol.filter.problem import Problem
from jaxvol.filter.standardization import fault_in_distribution
from jaxvol.models.base import Model, Specification, checked_model
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.models.parameter import Parameter, entries_of
from jaxvol.models.variance import VarianceModel
from jaxvol.runtime.snapshot import snapshot


def require_model(model: object) -> None:
    """Raise ``InputError`` unless ``model`` is a usable model of one series."""
    if isinstance(model, MultivariateModel):
        raise InputError(
            f"{model!r} is one model of several series together, and this takes a model of "
            "one. Call fit with one series a column."
        )
    checked_model("model", model)


def panel_for(model: Model, panel: Panel) -> Panel:
    """Check that a panel has just the further series that a model reads, and add its periods."""
    if model.uses_realized and not panel.realized:
        raise InputError(f"{model!r} needs the realized variances: pass realized=.")
    refuse_unread(model, realized=panel.realized, midas_x=panel.midas_x)
    periods = model.midas_periods
    return panel if periods == panel.periods else replace(panel, periods=periods)


def refuse_unread(model: object, *, realized: object = None, midas_x: object = None) -> None:
    """Refuse realized variances or a long-run driver, if the model does not read them."""
    if realized is not None and not getattr(model, "uses_realized", False):
        raise InputError(
            f"realized has no effect on {model!r}. Leave it out, or use RealizedGARCH."
        )
    if midas_x is not None and not getattr(model, "midas_periods", None):
        raise InputError(f"midas_x has no effect on {model!r}. Leave it out, or use GARCHMIDAS.")


def read_problem(
    model: Model,
    regressors: Regressors,
    has_dt: bool,
    constraints: object = None,
    solver: object = None,
) -> Problem:
    """Check a model against its data, and attach the user's constraints and optax optimiser.

    ``has_dt`` says whether the user gave time gaps. The problem holds a snapshot of any code of the
    user's. An error distribution that is not standardised gives an ``InferenceWarning``.
    """
    model = snapshot(model)
    if has_dt != model.uses_dt:
        raise InputError(
            f"{model!r} needs the time gaps: pass dt=."
            if model.uses_dt
            else f"dt has no effect on {model!r}, which counts time in observations. Leave it out."
        )
    if solver is not None and not (hasattr(solver, "init") and hasattr(solver, "update")):
        raise InputError(
            f"solver must be an optax optimiser, such as optax.lbfgs(); got {shown(solver)}."
        )
    declared = _checked_parameters(model, regressors)
    if fault := fault_in_distribution(model):
        warn(fault, InferenceWarning)
    return Problem(model, regressors, read_constraints(model, declared, constraints), solver)


def require_few_parameters(model: Specification, count: int, limit: int) -> None:
    """Raise ``InputError`` if ``count`` parameters are more than a model's own ``limit``."""
    if count > limit:
        raise InputError(
            f"{model!r} has {count} parameters, and the limit is {limit}. "
            "Use lower orders or fewer regressors."
        )


@lru_cache(maxsize=256)
def _checked_parameters(model: Model, regressors: Regressors) -> tuple[Parameter, ...]:
    """Return the declared parameters, refusing an unused regressor, a repeat, or too many."""
    declared = model.parameters(regressors)
    placed = [*(parameter.name for parameter in declared), *model.absorbed_regressors(regressors)]
    limit = model.max_parameters if isinstance(model, VarianceModel) else sys.maxsize
    if unused := [name for name in regressors.mean + regressors.variance if name not in placed]:
        raise InputError(f"{model!r} has no place for the regressor {unused[0]}. Leave it out.")
    count = sum(parameter.size for parameter in declared)
    require_few_parameters(model, count, limit)
    checks.fits_in_memory(f"The names of {count:,} parameters", 512 * count, "Use fewer.")
    arrays = [parameter for parameter in declared if parameter.shape]
    names = Counter(parameter.name for parameter in (*arrays, *entries_of(declared)))
    if repeated := [name for name, times in names.items() if times > 1]:
        raise InputError(f"{model!r} has two parameters named {repeated[0]!r}. Rename one.")
    if (dist := model.error_law) and any(parameter.shape for parameter in dist.parameters):
        raise InputError(f"The parameters of {dist!r} must be scalars. Give each its own name.")
    return declared
