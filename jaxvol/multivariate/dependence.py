"""Three ways to give independent errors their correlations. None depends on the series' order."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxvol.array_types import Floats
from jaxvol.errors import DataWarning, warn
from jaxvol.models import copula
from jaxvol.models.copula import Copula
from jaxvol.models.distributions import Distribution, Normal
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort

# From correlation matrices, one a path or one for all, and noise of shape (series, paths), to z.
Mixer = Callable[[Floats, Floats], Floats]
Laws = Sequence[tuple[Distribution, Mapping[str, float]]]

_LARGEST_MISS = 0.01


def copula_of(laws: Laws, correlations: Floats, labels: Sequence[str]) -> Copula | None:
    """The copula of these distributions and shapes, or None if all are normal and need none.

    Warns:
        DataWarning: If it cannot give these correlations.
    """
    if all(law == Normal() for law, _ in laws):
        return None
    shapes = [(law, {k: np.float64(v) for k, v in shape.items()}) for law, shape in laws]
    found = copula.from_quantiles(
        [call(copula.quantiles_of, *shape, static=1, effort=Effort.SOME) for shape in shapes]
    )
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


def by_factor(correlations: Floats, noise: Floats) -> Floats:
    """For normal errors, whose joint distribution is the same under any root of the matrix."""
    return np.asarray(np.einsum("rij,jr->ri", np.linalg.cholesky(correlations), noise).T)


def by_copula(joint: Copula, correlations: Floats, noise: Floats) -> Floats:
    """For errors drawn from any other distributions."""
    return np.asarray(call(copula.joined, joint, correlations, noise, effort=Effort.SOME))


def by_symmetric_root(correlations: Floats, noise: Floats) -> Floats:
    """For rows of ``decorrelated``."""
    return np.asarray((_power(correlations, 0.5) @ noise.T[..., None])[..., 0].T)


def decorrelated(z: Floats, correlations: Floats) -> Floats:
    """Rows of residuals less their conditional correlations, with mean 0 and unit covariance."""
    z = (z - z.mean(axis=0)) / z.std(axis=0)
    pool = (_power(correlations, -0.5) @ z[..., None])[..., 0]
    pool -= pool.mean(axis=0)
    return np.asarray(pool @ _power(pool.T @ pool / len(pool), -0.5))


def _power(matrices: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * values[..., None, :] ** power @ vectors.mT)
