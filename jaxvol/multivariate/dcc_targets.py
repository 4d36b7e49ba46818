"""The matrices that DCC takes from the sample, or in a simulation from its parameters.

They are S, and under asymmetry N, the mean of n n′ where n = min(z, 0). Each has shape (n, n).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, as_operand
from jaxvol.models.multivariate import Dynamics
from jaxvol.runtime import arrays as xp


class Targets(NamedTuple):
    """S and N.

    Attributes
    ----------
    rho
        The correlation matrix that a fit reports.
    mean
        S: the same, or under rmgarch's conventions the covariance matrix with those correlations.
    negative
        N, or None if there is no asymmetry.
    """

    rho: Array
    mean: Array
    negative: Array | None


class Course(NamedTuple):
    """All that the recursion of Q needs besides its parameters and its shocks.

    Attributes
    ----------
    target
        The constant of the recursion, divided by 1 − a − b. Without asymmetry that is S.
    first
        Q in the first row.
    """

    target: Array
    first: Array


def unit_diagonal(matrices: Array) -> Array:
    """Scale covariance matrices, of shape (..., n, n), to correlations, on NumPy or on JAX."""
    scale = 1 / xp.sqrt(matrices.diagonal(0, -2, -1))
    scaled = matrices * (scale[..., :, None] * scale[..., None, :])
    if xp.on_host(matrices):
        # Writing to a view of the diagonals saves NumPy a pass over all the matrices.
        np.einsum("...ii->...i", scaled)[...] = 1.0
        return scaled
    return jnp.where(jnp.eye(matrices.shape[-1], dtype=bool), 1.0, scaled)


def of_shocks(
    dynamics: Dynamics, x: Array, weight: Array, held: Array, shift: Array | float = 0.0
) -> Targets:
    """Compute the targets from shocks of shape (rows, n), under weights of shape (rows,).

    The entries of ``held`` that are not NaN take the place of the sample correlations, and
    ``shift`` is added to all.
    """
    total, weight = weight.sum(), weight[:, None]

    def products(values: Array, *, centred: bool) -> Array:
        values = jnp.where(weight != 0, values, 0.0)
        values -= (weight * values).sum(axis=0) / total if centred else 0.0
        return (weight * values).T @ values / (total - centred)

    covariance = products(x, centred=True)
    mean = rho = jnp.where(jnp.isnan(held), unit_diagonal(covariance), held) + shift
    if dynamics.as_rmgarch:
        scale = jnp.sqrt(covariance.diagonal())
        mean = rho * scale[:, None] * scale
    if not dynamics.asymmetric:
        return Targets(rho, mean, None)
    return Targets(rho, mean, products(jnp.minimum(x, 0.0), centred=dynamics.as_rmgarch))


def implied(dynamics: Dynamics, theta: Floats, rho: Floats) -> Targets:
    """Return the targets of normal or multivariate t errors with the correlations ``rho``."""
    negative = None
    if dynamics.asymmetric:
        negative = (rho * np.arccos(-rho) + np.sqrt(1 - rho**2)) / (2 * math.pi)
        if dynamics.as_rmgarch:
            nu = theta[-1] if dynamics.student else 1e6
            ratio = math.exp(math.lgamma((nu - 1) / 2) - math.lgamma(nu / 2))
            negative -= (nu - 2) * ratio**2 / (4 * math.pi)
    return Targets(
        as_operand(rho), as_operand(rho), None if negative is None else as_operand(negative)
    )


def largest_ratio(targets: Targets) -> float:
    """Return δ, the largest eigenvalue of S⁻¹N. Q stays positive definite if a + b + δg ≤ 1."""
    if targets.negative is None:
        return 0.0
    factor = np.linalg.cholesky(targets.mean)
    whitened = np.linalg.solve(factor, np.linalg.solve(factor, targets.negative).T)
    return float(np.linalg.eigvalsh(whitened)[-1])


def first_q(dynamics: Dynamics, theta: Array, targets: Targets) -> Array:
    """Return Q in the first row: S, or under rmgarch's conventions what follows S and no shock."""
    if not dynamics.as_rmgarch:
        return targets.mean
    tilt = 0.0 if targets.negative is None else -targets.negative
    return dynamics.step(theta, targets.mean, 0 * targets.mean, targets.mean, tilt)


def course_of(dynamics: Dynamics, theta: Array, targets: Targets) -> Course:
    """Join the targets into a ``Course``, on NumPy or on JAX."""
    target = targets.mean
    if targets.negative is not None:
        # The constraint keeps the divisor above zero unless g is zero too.
        target = target - theta[2] / xp.maximum(1 - theta[0] - theta[1], 1e-300) * targets.negative
    return Course(target, first_q(dynamics, theta, targets))
