"""A multivariate log model as a filter of ln e², its normal quasi-likelihood, and its paths.

The filter predicts ln e² by ln σ² + E ln z², which is the VARMA form. The covariance of its errors
is concentrated out of the likelihood.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.models.elementary import log
from jaxvol.models.log.multi_loggarch import MultiLogModel, Past
from jaxvol.runtime.devices import on_cpu
from jaxvol.runtime.xla import native


class VarmaSample(NamedTuple):
    """Time down the rows, padded with zeros.

    Attributes:
        logs: ln e², where ``seen``.
        seen: False for a zero and for padding.
        real: Which rows are not padding.
        x: The regressors.
    """

    logs: Array
    seen: Array
    real: Array
    x: Array

    @property
    def complete(self) -> Array:
        """The rows of the likelihood: those with no zero."""
        return self.seen.all(axis=1)


def levels(model: MultiLogModel, theta: Array, elnz2: Array, sample: VarmaSample) -> Array:
    """ln σ² at each row. Earlier ln e² are their mean, and a zero's is its prediction."""
    coefficients = theta.reshape(len(elnz2), -1)

    def step(past: Past, row: VarmaSample) -> tuple[Past, Array]:
        level = model.level(coefficients, past, row.x)
        logs = jnp.where(row.seen, row.logs, level + elnz2)
        moved = model.advance(past, logs, level, jnp.zeros_like(level))
        return jax.tree.map(lambda new, old: jnp.where(row.real, new, old), moved, past), level

    mean = sample.logs.sum(axis=0) / sample.seen.sum(axis=0)
    return jax.lax.scan(step, model.begin(mean, mean - elnz2), sample)[1]


def loss(model: MultiLogModel, theta: Array, elnz2: Array, sample: VarmaSample) -> Array:
    """Minus the quasi-log-likelihood of ln e²."""
    return _whitened(levels(model, theta, elnz2, sample), elnz2, sample)[0]


def loss_with_derivatives(
    model: MultiLogModel, theta: Array, elnz2: Array, sample: VarmaSample
) -> tuple[Array, Array, Array]:
    """The loss, its gradient, and the expected Hessian."""
    total, _, errors, jacobian = _linearized(model, theta, elnz2, sample)
    rows = jacobian.reshape(-1, len(theta))
    return total, -errors.ravel() @ rows, rows.T @ rows


def derivatives(
    model: MultiLogModel, theta: Array, elnz2: Array, sample: VarmaSample
) -> tuple[Array, Array, Array]:
    """Each row's score and derivative of ln σ², and the gradient's with respect to both vectors."""
    _, of_levels, errors, jacobian = _linearized(model, theta, elnz2, sample)

    def gradient(both: Array) -> Array:
        return jnp.asarray(jax.grad(loss, 1)(model, *jnp.split(both, [len(theta)]), sample))

    both = jnp.concatenate([theta, elnz2])
    along = lambda direction: jax.jvp(gradient, (both,), (direction,))[1]  # noqa: E731
    hessian = jax.lax.map(along, jnp.eye(len(both))).T
    return (errors[..., None] * jacobian).sum(axis=1), of_levels, hessian


def path(
    model: MultiLogModel, coefficients: Array, first: Past, x: Array, z: Array
) -> tuple[Array, Array]:
    """The shocks and variances that standardised errors give."""

    def step(past: Past, row: tuple[Array, Array]) -> tuple[Past, tuple[Array, Array]]:
        level = model.level(coefficients, past, row[0])
        shock = jnp.exp(level / 2) * row[1]
        moved = model.advance(past, level + log(row[1] ** 2), level, shock)
        return moved, (shock, jnp.exp(level))

    return jax.lax.scan(step, first, (x, z))[1]


def _whitened(levels: Array, elnz2: Array, sample: VarmaSample) -> tuple[Array, Array, Array]:
    """The loss, the errors with unit covariance, and the matrix that gives them that."""
    count = sample.complete.sum()
    errors = jnp.where(sample.complete[:, None], sample.logs - levels - elnz2, 0.0)
    factor = jnp.linalg.cholesky(errors.T @ errors / count)
    root = jnp.linalg.inv(factor)
    total = count * (jnp.log(jnp.diag(factor)) + math.log(2 * math.pi * math.e) / 2).sum()
    return total, errors @ root.T, root


def _linearized(
    model: MultiLogModel, theta: Array, elnz2: Array, sample: VarmaSample
) -> tuple[Array, Array, Array, Array]:
    def scan(theta: Array, elnz2: Array, sample: VarmaSample) -> tuple[Array, Array]:
        twice = lambda theta: (levels(model, theta, elnz2, sample),) * 2  # noqa: E731
        both: tuple[Array, Array] = jax.jacfwd(twice, has_aux=True)(theta)
        return both

    jacobian, values = native(scan, theta, elnz2, sample, cpu=on_cpu())
    total, errors, root = _whitened(values, elnz2, sample)
    counted = jnp.where(sample.complete[:, None, None], jacobian, 0.0)
    return total, jacobian, errors, jnp.einsum("ij,tjk->tik", root, counted)
