"""``loglik`` and ``estimate``: pure functions for ``jit``, ``vmap`` and ``grad``."""

from collections.abc import Mapping
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data import checks, named_values
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.panel import coefficient_names, read_panel
from jaxvol.data.series import Regressors, Row, Series
from jaxvol.data.tables import Table, as_table
from jaxvol.errors import InputError
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.likelihood import implicit
from jaxvol.estimators.methods import estimator_for, read_estimator
from jaxvol.estimators.options import MAX_ITERATIONS, FitOptions
from jaxvol.filter import validation
from jaxvol.filter.isolation import with_failures_isolated
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import log_likelihood
from jaxvol.models.base import Model
from jaxvol.runtime import arrays as xp
from jaxvol.runtime.devices import is_tracing, precision
from jaxvol.runtime.padding import repeated_batch
from jaxvol.runtime.programs import Program, to_device, to_numpy
from jaxvol.runtime.xla import Effort
from jaxvol.solver.settings import Settings


@explains_keywords
def loglik(
    model: Model,
    params: Any,
    y: Any,
    weights: Any = None,
    *,
    mean_x: Any = None,
    variance_x: Any = None,
    dt: Any = None,
) -> Array:
    """The log-likelihood of one series, in the caller's precision.

    It can be traced in every argument but the model, so only names and shapes are checked. Data
    with a missing value or a ``dt`` that is not positive, and parameters that make a variance
    negative, give NaN.

    Args:
        model: Such as ``GARCH(dist="t")``.
        params: Every parameter by name, or a vector in the order of ``model.parameter_names``.
        y, weights, mean_x, variance_x, dt: As in ``fit``.
    """
    problem, rows = _read(model, y, weights, mean_x, variance_x, dt)
    given = named_values.all_by_name("params", params, problem.names)
    for name, value in given.items():
        if np.ndim(value) != 0 or value is None or isinstance(value, str):
            raise InputError(f"params[{name!r}] must be a number. Use jax.vmap for many.")
    theta = xp.stack([_as_floats(value) for value in given.values()])
    total: Array = _loglik(problem, is_tracing(), theta, rows)
    return total


@overload
def estimate(
    model: Model, y: Any, weights: Any = ..., *, return_status: Literal[False] = ..., **more: Any
) -> Array: ...
@overload
def estimate(
    model: Model, y: Any, weights: Any = ..., *, return_status: Literal[True], **more: Any
) -> tuple[Array, Array]: ...
@explains_keywords  # type: ignore[misc]
def estimate(
    model: Model,
    y: Any,
    weights: Any = None,
    *,
    return_status: bool = False,
    method: str | None = None,
    mean_x: Any = None,
    variance_x: Any = None,
    dt: Any = None,
    start: Any = None,
    fixed: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    search: str = "auto",
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Array | tuple[Array, Array]:
    """The estimates of ``fit`` as a vector, in the caller's precision; NaN unless certified.

    Derivatives with respect to the data and the weights come from the first-order conditions,
    with whatever binds held binding. Under ``vmap`` the series are solved as one batch, and one
    that fails spoils no derivative from which it is masked out.

    Args:
        model: Such as ``GARCH(dist="t")``.
        y, weights, mean_x, variance_x, dt: As in ``fit``, with no gaps. These can be traced.
        return_status: Also return the ``Status``, as an integer.
        tolerance: As in ``fit``. In float32 the default is 0.01.

    The other arguments are those of ``fit``, and cannot be traced.
    """
    options = FitOptions.among(locals())
    problem, rows = _read(model, y, weights, mean_x, variance_x, dt)
    estimator = read_estimator(model, problem.regressors, dt is not None, options)
    checks.enough("y", len(rows.y), estimator.skip, int(np.sum(~estimator.fixed)))
    if _searches_as_fit_does(estimator, rows):
        params, status = _searched(estimator, to_numpy(rows))
    else:
        params, status = _estimate(estimator.problem, is_tracing(), estimator.settings, rows)
    return (params, status) if checks.flag("return_status", return_status) else params


def _searches_as_fit_does(estimator: Estimator, rows: Row) -> bool:
    """Whether a search is needed, on known data in float64, so that it can take any route."""
    return not is_tracing() and rows.y.dtype == np.float64 and estimator.searches


def _searched(estimator: Estimator, rows: Any) -> tuple[Array, Array]:
    nobs, arrays = len(rows.y), len(jax.tree.leaves(rows))
    plan = estimator.plan(
        1, nobs, arrays, estimator.route(1, nobs, rows.weight is not None, rows.y)
    )
    batch = repeated_batch(rows, plan.rows(1), plan.capacity, 1)
    with precision():
        solution = estimator.solve(plan, batch, 1)
    found: tuple[Array, Array] = to_device(
        implicit.certified(solution.params[0], solution.status[0], rows)
    )
    return found


def _loglik_of_vector(problem: Problem, traced: bool, theta: Array, rows: Row) -> Array:
    def total(theta: Array, rows: Row) -> tuple[Array, None]:
        series = Series(rows, jnp.int32(len(rows.y)))
        summary = problem.model.summarize(series)
        found = log_likelihood(problem.model, problem.named(theta), series, summary)
        return found * (1 if rows.dt is None else jnp.where(rows.dt.min() > 0, 1.0, jnp.nan)), None

    return (with_failures_isolated(total, theta, rows) if traced else total(theta, rows))[0]


def _estimate_of_rows(
    problem: Problem, traced: bool, settings: Settings, rows: Row
) -> tuple[Array, Array]:
    def certified(rows: Row) -> tuple[Array, Array]:
        return implicit.certified(*estimator_for(problem, settings).estimate(rows), rows)

    return with_failures_isolated(certified, rows) if traced else certified(rows)


# Only a call that is being traced can be differentiated.
_loglik = Program(_loglik_of_vector, static=2)
_estimate = Program(_estimate_of_rows, static=2, effort=Effort.SOME, templated=False)


def _read(
    model: Model, y: Any, weights: Any, mean_x: Any, variance_x: Any, dt: Any
) -> tuple[Problem, Row]:
    """Pass the arguments through the usual door, by way of their row numbers if they are JAX's."""
    validation.require_model(model)
    given = {"y": y, "weights": weights, "mean_x": mean_x, "variance_x": variance_x, "dt": dt}
    table = as_table("y", _stand_in(y)).require_readable()
    if len(table.columns) != 1:
        raise InputError(f"y has shape {table.values.shape}. Pass one series, and use jax.vmap.")
    if len(table.index) <= model.skip:
        raise InputError(
            f"y has {len(table.index)} observations; at least {model.skip + 1} are needed."
        )
    panel = read_panel(table, **{k: _stand_in(v) for k, v in given.items() if k != "y"})

    def columns(table: Table | None) -> list[Array]:
        if table is None:
            return []
        source = given[table.name]
        parts = list(source.values()) if isinstance(source, Mapping) else [source]
        found = []
        for j, values in enumerate(table.values.T):
            part = parts[j if len(parts) > 1 else 0]
            if not isinstance(part, jax.Array):
                found.append(_as_floats(values))
            elif part.ndim == 0:
                found.append(jnp.full(len(values), part, float))
            else:
                column = part if part.ndim == 1 else part[:, j]
                in_order = np.array_equal(values, np.arange(len(column)))
                found.append((column if in_order else column[values.astype(int)]).astype(float))
        return found

    regressors = Regressors(coefficient_names(panel.mean_x), coefficient_names(panel.variance_x))
    rows = Row(
        columns(table)[0],
        next(iter(columns(panel.weights)), None),
        dict(zip(regressors.mean, columns(panel.mean_x), strict=True)),
        dict(zip(regressors.variance, columns(panel.variance_x), strict=True)),
        next(iter(columns(panel.dt)), None),
    )
    return validation.read_problem(model, regressors, dt is not None), rows


def _as_floats(values: Any) -> Any:
    """In the caller's precision. NumPy converts what it can, since JAX would compile to do so."""
    library = jnp if isinstance(values, jax.Array) else np
    return library.asarray(values, jnp.result_type(float))


def _stand_in(data: Any) -> Any:
    """A JAX array's row numbers in its shape, since its values may not be known yet."""
    if isinstance(data, Mapping):
        return {name: _stand_in(column) for name, column in data.items()}
    if not isinstance(data, jax.Array):
        return data
    return np.indices(data.shape)[0] if data.ndim else 1.0
