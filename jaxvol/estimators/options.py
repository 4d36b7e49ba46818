"""The options of a fit as the user gives them, and as the solver's settings."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import jax
import numpy as np

from jaxvol.array_types import BoundsLike, ParamsLike, as_operand
from jaxvol.data import checks
from jaxvol.data.keywords import unknown_keyword
from jaxvol.data.named_values import by_name, within
from jaxvol.errors import InputError, shown
from jaxvol.filter.constraint_values import require_constraints
from jaxvol.filter.constraints import ConstraintsLike
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Parameter
from jaxvol.solver.settings import SEARCHES, Settings

MAX_ITERATIONS = 300


@dataclass(frozen=True, kw_only=True, eq=False)
class FitOptions:
    """The arguments of ``fit`` that do not concern the data, as given and not yet checked.

    Every function that estimates makes one of these, and hands it on whole. ``fit`` documents them.
    """

    method: str | None = None
    start: ParamsLike | None = None
    fixed: ParamsLike | None = None
    bounds: BoundsLike | None = None
    constraints: ConstraintsLike | None = None
    covariance: str = "robust"
    solver: object = None
    search: str = "auto"
    tolerance: float | None = None
    max_iterations: int = MAX_ITERATIONS

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Pick the options out of a function's arguments, such as its ``locals()``."""
        return cls(**{name: arguments[name] for name in OPTION_NAMES if name in arguments})

    @classmethod
    def from_keywords(
        cls, function: str, keywords: Mapping[str, object], without: str = ""
    ) -> Self:
        """Read the options among the ``**keywords`` of the public function named ``function``.

        A keyword that is no option raises ``InputError``, as does the option named ``without``.
        """
        known = [name for name in OPTION_NAMES if name != without]
        for name in keywords:
            if name not in known:
                raise unknown_keyword(function, name, known)
        return cls.among(keywords)

    @property
    def given(self) -> list[str]:
        """The names of the options, apart from ``method``, that differ from their defaults."""
        names = []
        for name, default in _DEFAULTS.items():
            value = getattr(self, name)
            # An array cannot be compared with None by ``!=``.
            differs = value is not None if default is None else value != default
            if differs:
                names.append(name)
        return names


OPTION_NAMES = tuple(field.name for field in fields(FitOptions))
_DEFAULTS = {field.name: field.default for field in fields(FitOptions) if field.name != "method"}


def read_settings(problem: Problem, options: FitOptions) -> Settings:
    """Check the options that need no new compilation, and put them in the solver's arrays.

    Those are ``start``, ``fixed``, ``bounds``, ``search``, ``tolerance`` and ``max_iterations``.
    """
    parameters, names = problem.parameters, problem.names
    lower, upper = np.array([(p.lower, p.upper) for p in parameters], float).T.copy()
    narrowed, start = np.zeros(len(names), bool), np.full(len(names), np.nan)
    for name, pair in by_name("bounds", options.bounds, names, shared=True).items():
        i = names.index(name)
        (lower[i], upper[i]), narrowed[i] = _range(parameters[i], pair), True
    for name, value in by_name("fixed", options.fixed, names).items():
        i = names.index(name)
        lower[i] = upper[i] = within(f"fixed[{name!r}]", value, lower[i], upper[i])
        narrowed[i] = True
    for name, value in by_name("start", options.start, names).items():
        i = names.index(name)
        value = checks.number(f"start[{name!r}]", value)
        if lower[i] < upper[i]:
            start[i] = within(f"start[{name!r}]", value, lower[i], upper[i])
    if (lower == upper).all():
        require_constraints("fixed", problem, lower)
    dtype, tolerance = jax.dtypes.canonicalize_dtype(float), options.tolerance
    if tolerance is None:
        tolerance = 1e-6 if dtype == np.float64 else 1e-2
    if checks.number("tolerance", tolerance, positive=True) > 0.1:
        raise InputError(f"tolerance is in standard errors, and at most 0.1; got {tolerance}.")
    max_iterations = checks.integer("max_iterations", options.max_iterations, 1, 10**6)
    search = checks.choice("search", options.search, SEARCHES)
    return Settings(
        lower=as_operand(lower.astype(dtype)),
        upper=as_operand(upper.astype(dtype)),
        narrowed=as_operand(narrowed),
        start=as_operand(start.astype(dtype)),
        tolerance=as_operand(np.asarray(tolerance, dtype)),
        max_iterations=as_operand(np.int32(max_iterations)),
        search=as_operand(np.int32(SEARCHES.index(search))),
    )


def _range(parameter: Parameter, pair: Any) -> tuple[float, float]:
    """Check the user's (lower, upper) for a parameter. None or infinity keeps the model's end."""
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
