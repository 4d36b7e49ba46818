"""The pure functions ``loglik`` and ``estimate``, for ``jax.jit``, ``vmap`` and ``grad``.

Unlike ``fit``, they compute in the caller's precision and return plain arrays. Their data may be
traced, so a failure is a NaN in the result and not an error.
"""

from collections.abc import Mapping
from typing import Literal, TypedDict, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxvol.array_types import BoundsLike, DataLike, ParamsLike, as_operand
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
from jaxvol.filter.constraints import ConstraintsLike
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


class _EstimateKeywords(TypedDict, total=False):
    """The keyword arguments of ``estimate`` besides ``return_status``, for its overloads."""

    method: str | None
    mean_x: DataLike | None
    variance_x: DataLike | None
    dt: DataLike | None
    start: ParamsLike | None
    fixed: ParamsLike | None
    bounds: BoundsLike | None
    constraints: ConstraintsLike | None
    search: str
    tolerance: float | None
    max_iterations: int


@explains_keywords
def loglik(
    model: Model,
    params: ParamsLike,
    y: DataLike,
    weights: DataLike | None = None,
    *,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
) -> Array:
    """Compute the log-likelihood of one series, as a function that JAX can transform.

    It can be traced in every argument but the model, so only names and shapes are checked. Data
    with a missing value or an array ``dt`` that is not positive, and parameters that make a
    variance negative, give NaN.

    Parameters
    ----------
    model : Model
        Such as ``GARCH(dist="t")``.
    params : dict or array_like
        Every parameter by name, or a vector in the order of ``model.parameter_names``.
    y : array_like of shape (nobs,)
        The returns. Use ``jax.vmap`` for several series.
    weights : array_like or float, optional
        A factor for each observation's term, or one for all.
    mean_x, variance_x, dt : array_like, optional
        The regressors and the time gaps, as in ``fit``.

    Returns
    -------
    jax.Array of shape ()
        The log-likelihood with all its constants, in the caller's precision. That is float32 unless
        JAX's 64-bit mode is on.

    Raises
    ------
    InputError
        If a parameter is missing or unknown, or an argument has the wrong shape.

    Examples
    --------
    >>> import jaxvol as jv
    >>> import jax
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> params = {"mu": 0.0, "omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
    >>> round(float(jv.loglik(jv.GARCH(), params, returns)))
    -2356

    The score has the structure of the parameters:

    >>> score = jax.grad(lambda p: jv.loglik(jv.GARCH(), p, returns))(params)
    >>> round(float(score["omega"]))
    889
    """
    problem, rows = _read_series(model, y, weights, mean_x, variance_x, dt)
    given = named_values.all_by_name("params", params, problem.names)
    for name, value in given.items():
        if np.ndim(value) != 0 or value is None or isinstance(value, str):
            raise InputError(f"params[{name!r}] must be a number. Use jax.vmap for many.")
    theta = xp.stack([_as_floats(value) for value in given.values()])
    total: Array = _loglik(problem, is_tracing(), theta, rows)
    return total


@overload
def estimate(
    model: Model,
    y: DataLike,
    weights: DataLike | None = ...,
    *,
    return_status: Literal[False] = ...,
    **keywords: Unpack[_EstimateKeywords],
) -> Array: ...
@overload
def estimate(
    model: Model,
    y: DataLike,
    weights: DataLike | None = ...,
    *,
    return_status: Literal[True],
    **keywords: Unpack[_EstimateKeywords],
) -> tuple[Array, Array]: ...
@explains_keywords
def estimate(
    model: Model,
    y: DataLike,
    weights: DataLike | None = None,
    *,
    return_status: bool = False,
    method: str | None = None,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    start: ParamsLike | None = None,
    fixed: ParamsLike | None = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike | None = None,
    search: str = "auto",
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Array | tuple[Array, Array]:
    """Compute the estimates of ``fit`` as a vector, as a function that JAX can transform.

    Derivatives with respect to the data and the weights come from the first-order conditions,
    with whatever binds held binding. Under ``vmap`` the series are solved as one batch, and one
    that fails spoils no derivative from which it is masked out.

    Parameters
    ----------
    model : Model
        Such as ``GARCH(dist="t")``.
    y : array_like of shape (nobs,)
        The returns, with no gaps. They can be traced.
    weights, mean_x, variance_x, dt : array_like, optional
        As in ``fit``, with no gaps. They can be traced.
    return_status : bool, default False
        Whether to return the ``Status`` too.
    method, start, fixed, bounds, constraints, search, max_iterations
        As in ``fit``. They cannot be traced.
    tolerance : float, optional
        As in ``fit``, and not traced. The default is 1e-6 in float64, and 0.01 in float32.

    Returns
    -------
    params : jax.Array of shape (k,)
        The estimates in the order of ``Fit.params``, in the caller's precision. They are NaN unless
        the first-order conditions are certified.
    status : jax.Array of shape ()
        The ``Status`` as an integer, only if ``return_status`` is set.

    Raises
    ------
    InputError
        If an option cannot be used, or the data have the wrong shape or too few observations.

    Examples
    --------
    >>> import jaxvol as jv
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True)
    >>> params, status = jv.estimate(jv.GARCH(), returns, return_status=True)
    >>> [round(x, 2) for x in params[1:].tolist()]  # omega, alpha[1] and beta[1]
    [0.03, 0.09, 0.9]
    >>> jv.Status(int(status)).name
    'CONVERGED'
    """
    options = FitOptions.among(locals())
    problem, rows = _read_series(model, y, weights, mean_x, variance_x, dt)
    estimator = read_estimator(model, problem.regressors, dt is not None, options)
    checks.enough("y", len(rows.y), estimator.skip, int(np.sum(~estimator.fixed)))
    if _can_search_as_fit_does(estimator, rows):
        params, status = _search_as_fit_does(estimator, to_numpy(rows))
    else:
        params, status = _estimate(estimator.problem, is_tracing(), estimator.settings, rows)
    return (params, status) if checks.flag("return_status", return_status) else params


def _can_search_as_fit_does(estimator: Estimator, rows: Row) -> bool:
    """Tell whether a search is needed on known data in float64, which can take any route."""
    return not is_tracing() and rows.y.dtype == np.float64 and estimator.searches


def _search_as_fit_does(estimator: Estimator, rows: Row) -> tuple[Array, Array]:
    """Solve one series, in NumPy arrays of shape (nobs,), by the route that ``fit`` would take.

    Return the estimates, of shape (k,) and NaN unless certified, and the ``Status``.
    """
    nobs, arrays = len(rows.y), len(jax.tree.leaves(rows))
    route = estimator.route(1, nobs, rows.weight is not None, np.asarray(rows.y))
    plan = estimator.plan(1, nobs, arrays, route)
    batch = repeated_batch(rows, plan.rows(1), plan.capacity, 1)
    with precision():
        solution = estimator.solve(plan, batch, 1)
    found: tuple[Array, Array] = to_device(
        implicit.certified(solution.params[0], solution.status[0], rows)
    )
    return found


def _loglik_of_vector(problem: Problem, traced: bool, theta: Array, rows: Row) -> Array:
    """Return the log-likelihood of ``rows``, of shape (nobs,), at ``theta``, of shape (k,).

    If the call is ``traced``, a series that gives NaN is kept from spoiling others' derivatives.
    """

    def total(theta: Array, rows: Row) -> tuple[Array, None]:
        series = Series(rows, jnp.int32(len(rows.y)))
        summary = problem.model.summarize(series)
        found = log_likelihood(problem.model, problem.named(theta), series, summary)
        # Traced gaps cannot be refused, so one that is not positive gives NaN.
        validity = 1 if rows.dt is None else jnp.where(rows.dt.min() > 0, 1.0, jnp.nan)
        return found * validity, None

    return (with_failures_isolated(total, theta, rows) if traced else total(theta, rows))[0]


def _estimate_of_rows(
    problem: Problem, traced: bool, settings: Settings, rows: Row
) -> tuple[Array, Array]:
    """Return the estimates, of shape (k,) and NaN unless certified, and the ``Status``.

    The arrays of ``rows`` have shape (nobs,). ``traced`` is as in ``_loglik_of_vector``.
    """

    def certified(rows: Row) -> tuple[Array, Array]:
        return implicit.certified(*estimator_for(problem, settings).estimate(rows), rows)

    return with_failures_isolated(certified, rows) if traced else certified(rows)


# Only a call that is being traced can be differentiated.
_loglik = Program(_loglik_of_vector, static=2)
_estimate = Program(_estimate_of_rows, static=2, effort=Effort.SOME, templated=False)


def _read_series(
    model: Model,
    y: DataLike,
    weights: DataLike | None,
    mean_x: DataLike | None,
    variance_x: DataLike | None,
    dt: DataLike | None,
) -> tuple[Problem, Row]:
    """Validate and align the data as ``fit`` does, and return them in arrays of shape (nobs,).

    A JAX array's values may not be known yet, so its row numbers go through the validation in its
    place, and then say which of its rows to take.
    """
    validation.require_model(model)
    table = as_table("y", _row_numbers(y)).require_readable()
    if len(table.columns) != 1:
        raise InputError(f"y has shape {table.values.shape}. Pass one series, and use jax.vmap.")
    if len(table.index) <= model.skip:
        raise InputError(
            f"y has {len(table.index)} observations; at least {model.skip + 1} are needed."
        )
    panel = read_panel(
        table,
        weights=_row_numbers(weights),
        mean_x=_row_numbers(mean_x),
        variance_x=_row_numbers(variance_x),
        dt=_row_numbers(dt),
    )
    regressors = Regressors(coefficient_names(panel.mean_x), coefficient_names(panel.variance_x))
    rows = Row(
        y=_columns(table, y)[0],
        weight=None if panel.weights is None else _columns(panel.weights, weights)[0],
        mean_x=dict(zip(regressors.mean, _columns(panel.mean_x, mean_x), strict=True)),
        variance_x=dict(
            zip(regressors.variance, _columns(panel.variance_x, variance_x), strict=True)
        ),
        dt=None if panel.dt is None else _columns(panel.dt, dt)[0],
    )
    return validation.read_problem(model, regressors, dt is not None), rows


def _row_numbers(data: object) -> object:
    """Replace each JAX array in an argument by its row numbers, in its shape; a scalar by 1."""
    if isinstance(data, Mapping):
        return {name: _row_numbers(column) for name, column in data.items()}
    if not isinstance(data, jax.Array):
        return data
    return np.indices(data.shape)[0] if data.ndim else 1.0


def _columns(table: Table | None, given: object) -> list[Array]:
    """Return the columns of the table that was read from ``_row_numbers(given)``.

    Each has shape (nobs,). Where it holds row numbers, those rows of the JAX array take its place.
    """
    if table is None:
        return []
    sources = list(given.values()) if isinstance(given, Mapping) else [given]
    columns = []
    for j, values in enumerate(table.values.T):
        source = sources[j if len(sources) > 1 else 0]
        if not isinstance(source, jax.Array):
            columns.append(_as_floats(values))
        elif source.ndim == 0:
            columns.append(jnp.full(len(values), source, float))
        else:
            column = source if source.ndim == 1 else source[:, j]
            in_order = np.array_equal(values, np.arange(len(column)))
            columns.append((column if in_order else column[values.astype(int)]).astype(float))
    return columns


def _as_floats(values: ArrayLike) -> Array:
    """Convert to the caller's precision, with NumPy where possible, since JAX would compile."""
    if isinstance(values, jax.Array):
        return jnp.asarray(values, jnp.result_type(float))
    return as_operand(np.asarray(values, jnp.result_type(float)))
