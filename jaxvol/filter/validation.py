"""Check a model against its data, and make the ``Problem`` that the filter runs."""

from functools import lru_cache

from jaxvol.data import checks
from jaxvol.data.series import Regressors
from jaxvol.errors import InferenceWarning, InputError, shown, warn
from jaxvol.filter.constraints import read_constraints
from jaxvol.filter.problem import Problem
from jaxvol.filter.standardization import fault_in_distribution
from jaxvol.models.base import Model, Specification, checked_model
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.models.variance import VarianceModel
from jaxvol.runtime.snapshot import snapshot


def require_model(model: object) -> None:
    """Raise ``InputError`` unless ``model`` is a usable model of one series."""
    if isinstance(model, MultivariateModel):
        raise InputError(
            f"{model!r} is one model of several series together, which only fit and simulate "
            "take. Call fit with one series a column; for a study, loop over the paths of simulate."
        )
    checked_model("model", model)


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
    names = _checked_names(model, regressors)
    if fault := fault_in_distribution(model):
        warn(fault, InferenceWarning)
    return Problem(model, regressors, read_constraints(model, names, constraints), solver)


def require_few_parameters(
    model: Specification, count: int, limit: int = checks.MAX_PARAMETERS
) -> None:
    """Raise ``InputError`` if ``count`` parameters are more than compile in reasonable time."""
    if count > limit:
        raise InputError(
            f"{model!r} has {count} parameters, and the limit is {limit}. "
            "Use lower orders or fewer regressors."
        )


@lru_cache(maxsize=256)
def _checked_names(model: Model, regressors: Regressors) -> tuple[str, ...]:
    """Return the parameters' names, refusing an unused regressor, a repeat, or too many names."""
    names = tuple(parameter.name for parameter in model.parameters(regressors))
    placed, limit = names, checks.MAX_PARAMETERS
    if isinstance(model, VarianceModel):
        placed, limit = names + model.absorbed_regressors(regressors), model.max_parameters
    if unused := [name for name in regressors.mean + regressors.variance if name not in placed]:
        raise InputError(f"{model!r} has no place for the regressor {unused[0]}. Leave it out.")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{model!r} has two parameters named {repeated[0]!r}. Rename one.")
    require_few_parameters(model, len(names), limit)
    return names
