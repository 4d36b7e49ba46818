"""Describe what decides a study's results, so that a checkpoint can tell one study from another.

The descriptions are stored in users' checkpoints and compared as they stand. They are therefore
part of the checkpoint format: a change of one character makes existing folders unusable.
"""

import hashlib
import inspect
from functools import partial

import jax
import numpy as np

from jaxvol.array_types import PyTree
from jaxvol.estimators.estimator import Estimator
from jaxvol.filter.problem import Constraint, Problem
from jaxvol.filter.process import Process
from jaxvol.models.base import Specification
from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate.batched.varma_fits import VarmaEstimator
from jaxvol.multivariate.correlation_fit import problem_of
from jaxvol.multivariate.joint_estimator import JointEstimator
from jaxvol.multivariate.multi_simulation import JointProcess
from jaxvol.runtime.devices import precision
from jaxvol.solver.settings import SEARCHES, Settings

# Values that JSON can hold, under the labels by which an error names a difference.
Design = dict[str, object]


def digest(arrays: PyTree) -> str:
    """Return a fingerprint, of 16 hexadecimal digits, of the numbers in a tree of arrays."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(arrays):
        total.update(np.ascontiguousarray(leaf, "<f8").tobytes())
    return total.hexdigest()[:16]


def describe_process(process: Process | JointProcess) -> Design:
    """Describe all that decides the paths of a simulation."""
    return {
        "true model": repr(process.model),
        "params": process.params,
        "nobs": len(process.rows.y),
        "burn": process.burn,
        "seed": process.seed,
        "regressors and gaps": digest(process.rows),
    }


def describe_estimator(estimator: Estimator) -> Design:
    """Describe a model and the options of its fit."""
    problem = estimator.problem
    search = _describe_search(problem, estimator.settings, estimator.covariance)
    return {"model": repr(problem.model), "method": problem.method} | search


def describe_joint_estimator(estimator: JointEstimator, *, with_start: bool = True) -> Design:
    """Describe a multivariate model, its series and the options of both steps of its fit."""
    first, labels = estimator.first, estimator.layout.labels
    second = problem_of(Dynamics.of(estimator.layout.model))
    steps = {"the correlations": _describe_search(second, estimator.settings, "")}
    if estimator.composite:
        steps["the correlations"]["method"] = "composite"
    if isinstance(first, VarmaEstimator):
        problem, settings, fixed, covariance = first.varma
        steps["the variances"] = _describe_search(problem, settings, covariance) | {"fixed": fixed}
    else:
        for group in first.groups:
            steps |= {labels[i]: describe_estimator(group.estimator) for i in group.names}
    design: Design = {"model": repr(estimator.layout.model), "series": labels}
    design["fixed correlations"] = digest(np.nan_to_num(estimator.held, nan=2.0))
    for subject, step in steps.items():
        design |= {f"{k} of {subject}": v for k, v in step.items() if with_start or k != "start"}
    return design


def _describe_search(problem: Problem, settings: Settings, covariance: str) -> Design:
    """Describe the options of one estimation."""
    ranges = zip(problem.names, settings.lower.tolist(), settings.upper.tolist(), strict=True)
    return {
        "bounds": {
            name: str([lower, upper])
            for (name, lower, upper), set_by_user in zip(ranges, settings.narrowed, strict=True)
            if set_by_user
        },
        "constraints": [_describe_constraint(problem, c) for c in problem.extra_constraints],
        "covariance": covariance,
        "start": str(settings.start.tolist()),
        "search": SEARCHES[int(settings.search)],
        "tolerance": float(settings.tolerance),
        "max_iterations": int(settings.max_iterations),
        "solver": None if problem.optimizer is None else "optax",
    }


def _describe_constraint(problem: Problem, constraint: Constraint) -> str:
    """Return a built-in constraint's name, or the values of a user's at an arbitrary point."""
    if isinstance(constraint.key, str):
        return constraint.key
    with precision():
        values = constraint.function(problem.named(np.linspace(0.11, 0.23, len(problem.names))))
    shown = ", ".join(f"{float(value):.10g}" for value in values.values())
    return f"{'equality' if constraint.equality else 'inequality'} {shown}"


def describe_function(function: object) -> str:
    """Return a function's name, with a fingerprint of the names and plain values that it uses."""
    inner = function.func if isinstance(function, partial) else function
    name = getattr(inner, "__name__", type(inner).__name__)
    content = _plain_content(function, getattr(inner, "__module__", None), set())
    return f"{name} {hashlib.sha256(repr(content).encode()).hexdigest()[:16]}"


def _plain_content(value: object, module: str | None, visited: set[int]) -> object:
    """Reduce a value to nested lists of the strings and numbers in it, or to [] if it has none.

    A function of ``module`` gives its constants, names, defaults and the variables that it reads,
    unless its ``id`` is among those already ``visited``. Bytecode is left out, because it differs
    between versions of Python.
    """
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, Specification):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return digest(value)
    parts: list[object] = []
    if isinstance(value, tuple):
        parts = list(value)
    elif isinstance(value, partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif inspect.isfunction(value) and value.__module__ == module and id(value) not in visited:
        visited.add(id(value))
        code, outer = value.__code__, inspect.getclosurevars(value)
        variables = sorted({**outer.globals, **outer.nonlocals}.items())
        parts = [code.co_consts, code.co_names, value.__defaults__, *variables]
    contents = [_plain_content(part, module, visited) for part in parts]
    return [content for content in contents if content != []]
