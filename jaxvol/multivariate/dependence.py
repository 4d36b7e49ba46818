"""Three ways to give uncorrelated errors their correlations. None depends on the series' order.

Normal or jointly t errors are mixed by a Cholesky factor, any others by a normal copula, and
resampled residuals by a symmetric root. ``dcc_paths`` applies one of these at every step.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax.linalg import cholesky

from jaxvol.array_types import Floats, as_operand
from jaxvol.errors import DataWarning, warn
from jaxvol.models import copula
from jaxvol.models.base import Params
from jaxvol.models.copula import Copula
from jaxvol.models.distributions import Distribution, Normal, StudentT
from jaxvol.models.multivariate import Dynamics, MultivariateModel
from jaxvol.runtime import arrays as xp
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort

# From correlations of shape (paths, n, n), or (1, n, n) for all paths, and uncorrelated noise of
# shape (n, paths), to errors of the noise's shape that have those correlations.
Mixer = Callable[[Array, Array], Array]
# For each series, its error distribution and the values of that distribution's parameters.
ErrorDistributions = Sequence[tuple[Distribution, Mapping[str, float]]]

# A copula that misses a correlation by more than this is reported.
_LARGEST_MISS = 0.01
# The number under which the scale of a joint t is drawn.
_NO_SERIES = 2**31 - 1


class JointT(StudentT):
    """One series' share of a multivariate t: a normal error times a scale that all series share."""


def is_elliptical(distributions: Iterable[Distribution]) -> bool:
    """Whether the errors are jointly normal or jointly t, as any weighted sum of them then is."""
    return all(distribution in (Normal(), JointT()) for distribution in distributions)


def joint_distributions(
    model: MultivariateModel, params: Mapping[str, float], own: ErrorDistributions
) -> ErrorDistributions:
    """Return the margins' ``own`` distributions, or those of a joint t that takes their place."""
    if not Dynamics.of(model).student:
        return own
    return [(JointT(), {"nu": np.float64(params["nu"])})] * len(own)


def draw_errors(
    distribution: Distribution, shape: Params, key: Array, series: Array, size: int
) -> Array:
    """Draw uncorrelated errors of shape (size,) for a numbered series, from a key that all share.

    ``shape`` holds the values of the distribution's parameters.
    """
    own = jax.random.fold_in(key, series)
    if not isinstance(distribution, JointT):
        return distribution.sample({**shape, **distribution.constants(shape)}, own, size)
    shared, nu = jax.random.fold_in(key, _NO_SERIES), shape["nu"]
    scale = jnp.sqrt((nu - 2) / (2 * jax.random.gamma(shared, nu / 2, (size,))))
    return scale * jax.random.normal(own, (size,))


def copula_of(
    distributions: ErrorDistributions, correlations: Floats, labels: Sequence[str] | None
) -> Copula | None:
    """Return the copula that joins these distributions, or None if they are elliptical.

    Warns
    -----
    DataWarning
        If it cannot give ``correlations``, of shape (n, n). ``labels`` names the series for that,
        and None leaves the check out.
    """
    if is_elliptical(distribution for distribution, _ in distributions):
        return None
    shapes = [
        (distribution, {k: np.float64(v) for k, v in shape.items()})
        for distribution, shape in distributions
    ]
    found = copula.from_quantiles(
        [call(copula.quantiles_of, *shape, static=1, effort=Effort.SOME) for shape in shapes]
    )
    if labels is None:
        return found
    attained = call(copula.attained, found, correlations, effort=Effort.SOME)
    misses = np.abs(attained - correlations)
    if misses.max() > _LARGEST_MISS:
        i, j = np.unravel_index(misses.argmax(), misses.shape)
        warn(
            f"In the paths, {labels[i]} and {labels[j]} have a correlation of {attained[i, j]:.3f} "
            f"where the model has {correlations[i, j]:.3f}. A normal copula can come no nearer "
            "while each series keeps its own error distribution.",
            DataWarning,
        )
    return found


def by_factor(correlations: Array, noise: Array) -> Array:
    """Mix elliptical noise by the Cholesky factor, on NumPy or on JAX.

    The joint distribution of such errors is the same under any root of the matrix.
    """
    if xp.on_host(noise):
        return as_operand(np.einsum("rij,jr->ri", np.linalg.cholesky(correlations), noise).T)
    return (cholesky(correlations, symmetrize_input=False) * noise.T[:, None]).sum(axis=2).T


def by_copula(joint: Copula, correlations: Array, noise: Array) -> Array:
    """Mix noise of any distributions by a normal copula, on NumPy or on JAX."""
    if xp.on_host(noise):
        return as_operand(call(copula.joined, joint, correlations, noise, effort=Effort.SOME))
    return copula.joined(joint, correlations, noise)


def by_symmetric_root(correlations: Array, noise: Array) -> Array:
    """Mix resampled rows of ``decorrelated`` by the matrix's symmetric root, on NumPy or on JAX."""
    if xp.on_host(noise):
        root = _power(np.asarray(correlations), 0.5)
        return as_operand((root @ noise.T[..., None])[..., 0].T)
    values, vectors = jnp.linalg.eigh(correlations, symmetrize_input=False)
    rotated = (vectors * noise.T[..., None]).sum(axis=1) * jnp.sqrt(values)
    return jnp.asarray((vectors * rotated[:, None]).sum(axis=2).T)


def mixer_for(joint: Copula | None) -> Mixer:
    """Return the mixer for drawn noise, given what ``copula_of`` found for its distributions."""
    return by_factor if joint is None else partial(by_copula, joint)


def decorrelated(z: Floats, correlations: Floats) -> Floats:
    """Remove the conditional correlations, of shape (rows, n, n), from z, of shape (rows, n).

    The result has the shape of z, a mean of zero and a unit covariance matrix.
    """
    z = (z - z.mean(axis=0)) / z.std(axis=0)
    pool = (_power(correlations, -0.5) @ z[..., None])[..., 0]
    pool -= pool.mean(axis=0)
    return np.asarray(pool @ _power(pool.T @ pool / len(pool), -0.5))


def _power(matrices: Floats, power: float) -> Floats:
    """Raise symmetric positive definite matrices, of shape (..., n, n), to a power."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * values[..., None, :] ** power @ vectors.mT)
