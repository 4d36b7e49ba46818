"""A multivariate log model as a filter of ln e², its normal quasi-likelihood, and its paths.

The filter predicts ln e² by ln σ² + E ln z², which is the VARMA form. The covariance of its errors
is concentrated out of the likelihood. Throughout, ``theta`` holds the k coefficients, equation by
equation, and ``elnz2`` each series' E ln z², of shape (n,).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.models.elementary import log
from jaxvol.models.log.multi_loggarch import MultiLogModel, Past, RegressorValues
from jaxvol.runtime import loops
from jaxvol.runtime.devices import on_cpu
from jaxvol.runtime.xla import native

# About so many arrays of the data's size are held for one row of the Hessian.
_STORED_ARRAYS = 32


class VarmaSample(NamedTuple):
    """The data of the filter, with time down the rows, padded with zeros.

    Attributes
    ----------
    logs
        ln e² wherever it is ``seen``, of shape (rows, n).
    seen
        False for a residual of zero and for padding, of shape (rows, n).
    real
        Which rows are not padding, of shape (rows,).
    x
        The regressors as the model arranges them, with as many rows. A function g may be undefined
        at zero, so their padding repeats the last row.
    weight
        What each row's term is multiplied by, of shape (rows,). None stands for 1.
    """

    logs: Array
    seen: Array
    real: Array
    x: RegressorValues
    weight: Array | None = None

    @property
    def complete(self) -> Array:
        """Which rows have no zero, and so are in the likelihood, of shape (rows,)."""
        return self.seen.all(axis=1)


def levels(model: MultiLogModel, theta: Array, elnz2: Array, sample: VarmaSample) -> Array:
    """Return ln σ², of shape (rows, n).

    Before the sample, ln e² is its sample mean. For a zero, it is its prediction.
    """
    mean = sample.logs.sum(axis=0) / sample.seen.sum(axis=0)
    return levels_after(model, theta, elnz2, sample, mean)


def levels_after(
    model: MultiLogModel, theta: Array, elnz2: Array, sample: VarmaSample, mean: Array
) -> Array:
    """Return ``levels`` after a past in which ln e² has always been ``mean``, of shape (n,)."""
    coefficients = theta.reshape(len(elnz2), -1)

    def step(past: Past, row: VarmaSample) -> tuple[Past, Array]:
        level = model.level(coefficients, past, row.x)
        logs = jnp.where(row.seen, row.logs, level + elnz2)
        moved = model.advance(past, logs, level, jnp.zeros_like(level))
        return jax.tree.map(lambda new, old: jnp.where(row.real, new, old), moved, past), level

    return loops.scan(step, model.begin(mean, mean - elnz2), sample)[1]


def loss(model: MultiLogModel, theta: Array, elnz2: Array, sample: VarmaSample) -> Array:
    """Return minus the quasi-log-likelihood of ln e²."""
    return _whitened(levels(model, theta, elnz2, sample), elnz2, sample)[0]


def loss_with_derivatives(
    model: MultiLogModel, theta: Array, elnz2: Array, sample: VarmaSample
) -> tuple[Array, Array, Array]:
    """Return the loss, its gradient of shape (k,), and its expected Hessian of shape (k, k)."""
    total, _, errors, jacobian = _linearized(model, theta, elnz2, sample)
    rows = jacobian.reshape(-1, len(theta))
    return total, -errors.ravel() @ rows, rows.T @ rows


def derivatives(
    model: MultiLogModel, theta: Array, elnz2: Array, sample: VarmaSample
) -> tuple[Array, Array, Array]:
    """Return the derivatives from which the standard errors are made.

    They are each row's weighted score, as (rows, k); the derivatives of ln σ², as (rows, n, k);
    and those of the loss's gradient in ``theta`` and then ``elnz2``, of shape (k, k + n).
    """
    _, of_levels, errors, jacobian = _linearized(model, theta, elnz2, sample)

    def gradient(both: Array) -> Array:
        return jnp.asarray(jax.grad(loss, 1)(model, *jnp.split(both, [len(theta)]), sample))

    both = jnp.concatenate([theta, elnz2])

    def along(direction: Array) -> Array:
        change: Array = jax.jvp(gradient, (both,), (direction,))[1]
        return change

    hessian = loops.map_rows(along, jnp.eye(len(both)), _STORED_ARRAYS * sample.logs.size).T
    return (errors[..., None] * jacobian).sum(axis=1), of_levels, hessian


def regressor_terms(
    model: MultiLogModel, coefficients: Array, x: RegressorValues
) -> tuple[Array, Array]:
    """Return what the regressors add to ln σ², as (rows, n), and its derivatives.

    ``coefficients`` has shape (n, terms). The derivatives, of shape (rows, n, terms), are those of
    each equation in its own coefficients.
    """

    def terms(shift: Array) -> tuple[Array, Array]:
        values = jax.vmap(lambda row: model.regressor_term(coefficients + shift, row))(x)
        return values, values

    slopes, values = jax.jacfwd(terms, has_aux=True)(jnp.zeros(coefficients.shape[1]))
    return values, slopes


def paths(
    model: MultiLogModel, coefficients: Array, first: Past, x: RegressorValues, z: Array
) -> tuple[Array, Array]:
    """Return the shocks and variances that errors ``z`` give, all of shape (steps, n, paths).

    ``coefficients`` has shape (n, terms), ``first`` holds the lags before the first step, and ``x``
    the regressors as the model arranges them, one row a step.
    """

    def step(past: Past, row: tuple[RegressorValues, Array]) -> tuple[Past, tuple[Array, Array]]:
        regressors, error = row
        level = model.level(coefficients, past, regressors)
        shock = jnp.exp(level / 2) * error
        moved = model.advance(past, level + log(error**2), level, shock)
        return moved, (shock, jnp.exp(level))

    def one_path(z: Array) -> tuple[Array, Array]:
        return loops.scan(step, first, (x, z))[1]

    return jax.vmap(one_path, in_axes=-1, out_axes=-1)(z)


def _whitened(levels: Array, elnz2: Array, sample: VarmaSample) -> tuple[Array, Array, Array]:
    """Return the loss, the errors scaled to unit covariance, and the matrix that scales them.

    The errors have shape (rows, n), with zeros in a row that is not complete. Each is multiplied
    by the root of any weight.
    """
    count = sample.complete.sum()
    errors = jnp.where(sample.complete[:, None], sample.logs - levels - elnz2, 0.0)
    if sample.weight is not None:
        count = (sample.complete * sample.weight).sum()
        errors *= jnp.sqrt(sample.weight)[:, None]
    factor = jnp.linalg.cholesky(errors.T @ errors / count)
    root = jnp.linalg.inv(factor)
    total = count * (jnp.log(jnp.diag(factor)) + math.log(2 * math.pi * math.e) / 2).sum()
    return total, errors @ root.T, root


def _linearized(
    model: MultiLogModel, theta: Array, elnz2: Array, sample: VarmaSample
) -> tuple[Array, Array, Array, Array]:
    """Return the loss, the Jacobian of ln σ², the whitened errors, and that Jacobian whitened.

    The Jacobians have shape (rows, n, k). The whitened one is zero in a row that is not complete.
    """

    def scan(theta: Array, elnz2: Array, sample: VarmaSample) -> tuple[Array, Array]:
        def twice(theta: Array) -> tuple[Array, Array]:
            values = levels(model, theta, elnz2, sample)
            return values, values

        both: tuple[Array, Array] = jax.jacfwd(twice, has_aux=True)(theta)
        return both

    jacobian, values = native(scan, theta, elnz2, sample, cpu=on_cpu())
    total, errors, root = _whitened(values, elnz2, sample)
    counted = jnp.where(sample.complete[:, None, None], jacobian, 0.0)
    if sample.weight is not None:
        counted *= jnp.sqrt(sample.weight)[:, None, None]
    return total, jacobian, errors, jnp.einsum("ij,tjk->tik", root, counted)
