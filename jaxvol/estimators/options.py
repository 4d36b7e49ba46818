"""From the user's arguments to the engine's problem and settings."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvol.data import checks
from jaxvol.data.named_values import by_name, within
from jaxvol.errors import InputError, shown
from jaxvol.filter.constraint_values import require_constraints
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Parameter
from jaxvol.solver.settings import SEARCHES, Settings

MAX_ITERATIONS = 300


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
