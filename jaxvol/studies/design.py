"""What decides a study's results, in the form that a checkpoint stores."""

import hashlib
import inspect
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxvol.engine.problem import SEARCHES, Constraint, Problem
from jaxvol.engine.schedule import precision
from jaxvol.fitting.estimation import Estimation
from jaxvol.fitting.simulation import Process


def digest(arrays: Any) -> str:
    """A fingerprint of a pytree of numbers."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(arrays):
        total.update(np.ascontiguousarray(leaf, "<f8").tobytes())
    return total.hexdigest()[:16]


def describe_function(function: Any) -> str:
    """A function's name, with a fingerprint of the names and plain values that it uses."""
    if isinstance(function, partial):
        bound = _plain([*function.args, *function.keywords.values()])
        return f"{describe_function(function.func)} {bound}"
    name = getattr(function, "__name__", type(function).__name__)
    code = getattr(function, "__code__", None)
    if code is None:
        return name
    # Bytecode differs between versions of Python, and a lambda's source line holds its whole call.
    cells = inspect.getclosurevars(function).nonlocals.values()
    values = [*code.co_consts, *code.co_names, *(function.__defaults__ or ()), *cells]
    return f"{name} {hashlib.sha256(_plain(values).encode()).hexdigest()[:16]}"


def describe_estimation(estimation: Estimation) -> dict[str, Any]:
    """The model and the options of its fit."""
    problem, settings = estimation.problem, estimation.settings
    ranges = zip(problem.names, settings.lower.tolist(), settings.upper.tolist(), strict=True)
    return {
        "model": repr(problem.model),
        "method": problem.method,
        "bounds": {
            name: str(ends)
            for (name, *ends), own in zip(ranges, settings.narrowed, strict=True)
            if own
        },
        "constraints": [_describe_constraint(problem, c) for c in problem.extra_constraints],
        "covariance": estimation.covariance,
        "start": str(settings.start.tolist()),
        "search": SEARCHES[int(settings.search)],
        "tolerance": float(settings.tolerance),
        "max_iterations": int(settings.max_iterations),
        "solver": None if problem.optimizer is None else "optax",
    }


def _describe_constraint(problem: Problem, constraint: Constraint) -> str:
    """Its name, or what it computes at an arbitrary point."""
    if isinstance(constraint.key, str):
        return constraint.key
    with precision():
        values = constraint.function(problem.named(np.linspace(0.11, 0.23, len(problem.names))))
    shown = ", ".join(f"{float(value):.10g}" for value in values.values())
    return f"{'equality' if constraint.equality else 'inequality'} {shown}"


def _plain(values: list[Any]) -> str:
    return repr([value for value in values if isinstance(value, str | int | float)])


def describe_process(process: Process) -> dict[str, Any]:
    """What decides a simulation's paths."""
    return {
        "true model": repr(process.model),
        "params": process.params,
        "nobs": len(process.rows.y),
        "burn": process.burn,
        "seed": process.seed,
        "regressors and gaps": digest(process.rows),
    }
