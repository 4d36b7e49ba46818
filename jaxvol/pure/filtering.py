"""``loglik`` and ``filter_path``: a model's filter, as functions that JAX can transform."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvol.array_types import DataLike, ParamsLike, PyTree
from jaxvol.data import checks
from jaxvol.data.keywords import explains_keywords
from jaxvol.data.series import Row, Series
from jaxvol.filter.isolation import with_failures_isolated
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import filter_rows
from jaxvol.models.base import Model, Output
from jaxvol.pure.traced_arguments import named, read_params, read_series, validity
from jaxvol.runtime.devices import is_tracing
from jaxvol.runtime.programs import Program


class FilterPath(NamedTuple):
    """Each observation's conditional mean and variance, and its residual, of shape (nobs,)."""

    mean: Array
    variance: Array
    resid: Array


@explains_keywords
def loglik(
    model: Model,
    params: ParamsLike,
    y: DataLike,
    weights: DataLike | None = None,
    *,
    pointwise: bool = False,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    realized: DataLike | None = None,
    midas_x: DataLike | None = None,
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
        Every parameter by name, or a vector in the order of ``model.parameter_names``. One with a
        shape can be given as an array.
    y : array_like of shape (nobs,)
        The returns. Use ``jax.vmap`` for several series.
    weights : array_like or float, optional
        A factor for each observation's term, or one for all.
    pointwise : bool, default False
        Whether to return each observation's term, times its weight, in place of their sum.
    mean_x, variance_x, dt, realized, midas_x : array_like, optional
        The regressors and the model's other data, as in ``fit``.

    Returns
    -------
    jax.Array of shape (), or (nobs,) if ``pointwise``
        The log-likelihood with all its constants, in the caller's precision. That is float32 unless
        JAX's 64-bit mode is on. A row that serves only as a lag of the mean has a term of zero.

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

    The Jacobian of the terms holds each observation's score:

    >>> scores = jax.jacfwd(lambda p: jv.loglik(jv.GARCH(), p, returns, pointwise=True))(params)
    >>> scores["omega"].shape, round(float(scores["omega"].sum()))
    ((1197,), 889)
    """
    problem, rows = read_series(model, y, weights, mean_x, variance_x, dt, realized, midas_x)
    run = _terms if checks.flag("pointwise", pointwise) else _total
    return Program(run, static=2)(problem, is_tracing(), read_params(problem, params), rows)


@explains_keywords
def filter_path(
    model: Model,
    params: ParamsLike,
    y: DataLike,
    *,
    mean_x: DataLike | None = None,
    variance_x: DataLike | None = None,
    dt: DataLike | None = None,
    realized: DataLike | None = None,
    midas_x: DataLike | None = None,
) -> FilterPath:
    """Run a model's filter along one series, as a function that JAX can transform.

    It can be traced in every argument but the model, so only names and shapes are checked.

    Parameters
    ----------
    model : Model
        Such as ``GARCH(dist="t")``.
    params : dict or array_like
        Every parameter, as in ``loglik``.
    y : array_like of shape (nobs,)
        The returns. Use ``jax.vmap`` for several series.
    mean_x, variance_x, dt, realized, midas_x : array_like, optional
        The regressors and the model's other data, as in ``fit``.

    Returns
    -------
    FilterPath
        A named tuple of ``mean``, ``variance`` and ``resid``, each of shape (nobs,) and in the
        caller's precision. The first two are those of row t given the rows before it and the
        start-up. A row that serves only as a lag of the mean has NaN, as it has in a ``Fit``.

    Raises
    ------
    InputError
        If a parameter is missing or unknown, or an argument has the wrong shape.

    Examples
    --------
    >>> import jaxvol as jv
    >>> import jax
    >>> returns = jv.to_returns(jv.datasets.dax(), percent=True).to_numpy()
    >>> params = {"mu": 0.0, "omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
    >>> def last_variance(params):
    ...     return jv.filter_path(jv.GARCH(), params, returns).variance[-1]

    The intercept adds omega / (1 − beta) to a late variance:

    >>> round(float(jax.grad(last_variance)(params)["omega"]), 3)
    5.0
    """
    problem, rows = read_series(model, y, None, mean_x, variance_x, dt, realized, midas_x)
    return Program(_path, static=2)(problem, is_tracing(), read_params(problem, params), rows)


# The functions that are compiled take the result of ``read_params``, and rows of shape (nobs,). If
# the call is ``traced``, a series that gives NaN is kept from spoiling others' derivatives.


def _total(problem: Problem, traced: bool, params: PyTree, rows: Row) -> Array:
    """Return the log-likelihood."""
    return _filtered(problem, traced, params, rows, lambda output: output.loglik.sum())


def _terms(problem: Problem, traced: bool, params: PyTree, rows: Row) -> Array:
    """Return the log-likelihood's terms, of shape (nobs,)."""
    terms = _filtered(problem, traced, params, rows, lambda output: output.loglik)
    return jnp.pad(terms, (problem.model.skip, 0))


def _path(problem: Problem, traced: bool, params: PyTree, rows: Row) -> FilterPath:
    """Return the result of ``filter_path``."""
    skip = problem.model.skip
    variance, resid = _filtered(
        problem, traced, params, rows, lambda output: jnp.stack([output.variance, output.resid])
    )
    parts = rows.y[skip:] - resid, variance, resid
    return FilterPath(*(jnp.pad(x, (skip, 0), constant_values=jnp.nan) for x in parts))


def _filtered(
    problem: Problem, traced: bool, params: PyTree, rows: Row, keep: Callable[[Output], Array]
) -> Array:
    """Run the filter, and return what ``keep`` makes of the outputs of all rows."""

    def run(params: PyTree, rows: Row) -> tuple[Array, None]:
        model, series = problem.model, Series(rows, jnp.int32(len(rows.y)))
        output = filter_rows(model, named(problem, params), series, model.summarize(series))
        return keep(output) * validity(rows), None

    return (with_failures_isolated(run, params, rows) if traced else run(params, rows))[0]
