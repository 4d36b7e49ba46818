"""From the user's arguments to the engine's problem and settings."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxvol.data import checks
from jaxvol.errors import InferenceWarning, InputError, shown, suggest, warn
from jaxvol.filter import evaluation
from jaxvol.filter.constraints import read_constraints
from jaxvol.filter.problem import SEARCHES, Problem, Settings
from jaxvol.filter.standardization import fault_in_distribution
from jaxvol.models.base import Model, Parameter, Regressors, checked_model
from jaxvol.models.multivariate import MultivariateModel
from jaxvol.models.variance import VarianceModel
from jaxvol.runtime.snapshot import snapshot

MAX_ITERATIONS = 300


def require_model(model: Any) -> None:
    """Refuse a first argument that is not a usable model."""
    if isinstance(model, MultivariateModel):
        raise InputError(
            f"{model!r} is one model of several series together, which only fit and simulate "
            "take. Call fit with one series a column; for a study, loop over the paths of simulate."
        )
    checked_model("model", model)


def read_problem(
    model: Model, regressors: Regressors, has_dt: bool, constraints: Any = None, solver: Any = None
) -> Problem:
    """Check a model against its data, and attach the user's constraints and optimiser.

    The problem holds a snapshot of any code of the user's.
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


def read_settings(
    problem: Problem,
    *,
    start: Any = None,
    fixed: Any = None,
    bounds: Any = None,
    search: str = "auto",
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Settings:
    """Check the options that need no new compilation, and put them in vectors."""
    parameters, names = problem.parameters, problem.names
    lower, upper = np.array([(p.lower, p.upper) for p in parameters], float).T.copy()
    narrowed, begin = np.zeros(len(names), bool), np.full(len(names), np.nan)
    for name, pair in by_name("bounds", bounds, names).items():
        i = names.index(name)
        (lower[i], upper[i]), narrowed[i] = _range(parameters[i], pair), True
    for name, value in by_name("fixed", fixed, names).items():
        i = names.index(name)
        lower[i] = upper[i] = within(f"fixed[{name!r}]", value, lower[i], upper[i])
        narrowed[i] = True
    for name, value in by_name("start", start, names).items():
        i = names.index(name)
        value = checks.number(f"start[{name!r}]", value)
        if lower[i] < upper[i]:
            begin[i] = within(f"start[{name!r}]", value, lower[i], upper[i])
    if (lower == upper).all():
        require_constraints("fixed", problem, lower)
    dtype = jnp.result_type(float)
    if tolerance is None:
        tolerance = 1e-6 if dtype == np.float64 else 1e-2
    if checks.number("tolerance", tolerance, positive=True) > 0.1:
        raise InputError(f"tolerance is in standard errors, and at most 0.1; got {tolerance}.")
    vectors: list[Any] = [
        *(lower.astype(dtype), upper.astype(dtype), narrowed, begin.astype(dtype)),
        np.asarray(tolerance, dtype),
        np.int32(checks.integer("max_iterations", max_iterations, 1, 10**6)),
        np.int32(SEARCHES.index(checks.choice("search", search, SEARCHES))),
    ]
    return Settings(*vectors)


def by_name(argument: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    """A mapping from some of the names, or a vector with a value for each, as a dict."""
    if given is None:
        return {}
    if isinstance(given, Mapping | pd.Series):
        for name in given.keys():  # noqa: SIM118 (a Series iterates over its values)
            if name not in names:
                raise InputError(f"{argument} names no parameter {name!r}. {suggest(name, names)}")
        return {str(name): value for name, value in given.items()}
    sized = (
        not isinstance(given, str | set)
        and hasattr(given, "__len__")
        and getattr(given, "shape", None) != ()
    )
    if not sized or len(given) != len(names):
        got = f"{len(given)} values" if sized else shown(given)
        raise InputError(
            f"{argument} must map names to values, or hold {len(names)} values in the order "
            f"{', '.join(names)}; got {got}."
        )
    return dict(zip(names, given, strict=True))


def all_by_name(argument: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    """As ``by_name``, with no name left out."""
    values = by_name(argument, given, names)
    if absent := [name for name in names if name not in values]:
        raise InputError(f"{argument} lacks {', '.join(map(repr, absent))}. Give every parameter.")
    return {name: values[name] for name in names}


def within(subject: str, value: Any, lower: float, upper: float) -> float:
    """``value`` as a number in a parameter's range."""
    number = checks.number(subject, value)
    if not lower <= number <= upper:
        raise InputError(f"{subject} is {number:g}, outside its range of {lower:g} to {upper:g}.")
    return number


def violations(problem: Problem, theta: Any) -> str:
    """The constraints that these parameters break, as the end of a message."""
    values, gradients = evaluation.constraints_at(problem, theta)
    rounding = max(1e-12, 8 * float(np.finfo(values.dtype).eps))
    with np.errstate(all="ignore"):
        slacks = evaluation.relative_slack(cast(Any, np.asarray(theta)), values, gradients)
    found = zip(problem.constraint_kinds(), values, slacks, strict=True)
    broken = [
        label
        for (label, equality), value, slack in found
        if not (value == 0 or (value > 0 and not equality))
        and not (abs(slack) if equality else -slack) <= rounding
    ]
    lift = any(label.startswith("persistence <=") for label in broken)
    hint = " To lift the limit, give the model max_persistence=None" * lift
    if lift and getattr(problem.model, "presample", None) == "unconditional":
        hint += " and presample=1.0, or another first variance"
    hint += "." * lift
    return f"{'; '.join(broken)}.{hint}" if broken else ""


def require_constraints(argument: str, problem: Problem, theta: Any) -> None:
    """Refuse a full set of parameters that breaks a constraint."""
    if broken := violations(problem, theta):
        raise InputError(f"The values in {argument} break a constraint: {broken}")


def require_few(model: Model, count: int, limit: int = checks.MAX_PARAMETERS) -> None:
    """Refuse a model with so many parameters that compiling it would take too long."""
    if count > limit:
        raise InputError(
            f"{model!r} has {count} parameters, and the limit is {limit}. "
            "Use lower orders or fewer regressors."
        )


def _range(parameter: Parameter, pair: Any) -> tuple[float, float]:
    subject = f"bounds[{parameter.name!r}]"
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(
            f"{subject} must be (lower, upper), with None for no change; got {shown(pair)}."
        )
    ends, widest = [], (parameter.lower, parameter.upper)
    for end, own in zip(pair, widest, strict=True):
        kept = end is None or np.isinf(checks.number(subject, end, infinite=True))
        ends.append(own if kept else within(f"An end of {subject}", end, *widest))
    if ends[0] > ends[1]:
        raise InputError(f"{subject} has its lower end {ends[0]:g} above its upper {ends[1]:g}.")
    return ends[0], ends[1]


@lru_cache(maxsize=256)
def _checked_names(model: Model, regressors: Regressors) -> tuple[str, ...]:
    names = tuple(parameter.name for parameter in model.parameters(regressors))
    placed, limit = names, checks.MAX_PARAMETERS
    if isinstance(model, VarianceModel):
        placed, limit = names + model.absorbed_regressors(regressors), model.max_parameters
    if unused := [name for name in regressors.mean + regressors.variance if name not in placed]:
        raise InputError(f"{model!r} has no place for the regressor {unused[0]}. Leave it out.")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{model!r} has two parameters named {repeated[0]!r}. Rename one.")
    require_few(model, len(names), limit)
    return names
