"""``estimate``: the estimates of ``fit``, as a function that JAX can transform."""

from typing import Literal, TypedDict, Unpack, overload

import jax
import numpy as np
from jax import Array

from jaxvol.array_types import BoundsLike, DataLike, ParamsLike
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.series import Row
from jaxvol.estimators.estimator import Estimator
from jaxvol.estimators.likelihood import implicit
from jaxvol.estimators.methods import estimator_for, read_estimator
from jaxvol.estimators.options import MAX_ITERATIONS, FitOptions
from jaxvol.filter.constraints import ConstraintsLike
from jaxvol.filter.isolation import with_failures_isolated
from jaxvol.filter.problem import Problem
from jaxvol.models.base import Model
from jaxvol.pure.traced_arguments import read_series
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
    realized: DataLike | None
    midas_x: DataLike | None
    start: ParamsLike | None
    fixed: ParamsLike | None
    bounds: BoundsLike | None
    constraints: ConstraintsLike | None
    search: str
    tolerance: float | None
    max_iterations: int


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
    realized: DataLike | None = None,
    midas_x: DataLike | None = None,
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
    weights, mean_x, variance_x, dt, realized, midas_x : array_like, optional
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
    problem, rows = read_series(model, y, weights, mean_x, variance_x, dt, realized, midas_x)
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


def _estimate_of_rows(
    problem: Problem, traced: bool, settings: Settings, rows: Row
) -> tuple[Array, Array]:
    """Return the estimates, of shape (k,) and NaN unless certified, and the ``Status``.

    The arrays of ``rows`` have shape (nobs,). If the call is ``traced``, a series that fails is
    kept from spoiling others' derivatives.
    """

    def certified(rows: Row) -> tuple[Array, Array]:
        return implicit.certified(*estimator_for(problem, settings).estimate(rows), rows)

    return with_failures_isolated(certified, rows) if traced else certified(rows)


# Only a call that is being traced can be differentiated.
_estimate = Program(_estimate_of_rows, static=2, effort=Effort.SOME, templated=False)
