"""Where the chains start: around the modes, with the curvature there as the first metric."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvol.array_types import Floats
from jaxvol.errors import InputError

# The log density and its gradient at each row.
Probe = Callable[[Floats], tuple[Floats, Floats]]

# A mode this far below the highest, in log density, still gets chains of its own.
_RIVAL = 3.0
# In standard deviations, so that chains which fail to mix stay visibly apart.
_APART = 2.0


def starts(
    probe: Probe, candidates: Floats, weight: float, chains: int, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """A position for each chain, and the covariance of the normal law that fits the top mode.

    ``weight`` is about the size of the log density's curvature.
    """
    candidates = candidates[np.isfinite(probe(candidates)[0])]
    if not len(candidates):
        raise InputError(
            "The posterior density is zero at every starting point. Check that priors, fixed, "
            "bounds and constraints leave room for one another, or pass start=."
        )
    found = sorted((_climb(probe, start, weight) for start in candidates), key=lambda r: r.fun)
    covariance = _curvature(probe, found[0].x, np.abs(np.diag(found[0].hess_inv)) / weight)
    root = np.linalg.cholesky(covariance)
    modes = [found[0].x]
    for rival in found[1:]:
        distances = np.linalg.norm(np.linalg.solve(root, (rival.x - modes).T), axis=0)
        if (rival.fun - found[0].fun) * weight < _RIVAL and distances.min() > _APART:
            modes.append(rival.x)
    centres = np.resize(modes, (chains, len(root)))
    offsets = _APART * random.standard_normal(centres.shape) @ root.T
    # Where the normal law fits badly, an offset can land far out in a tail or behind a wall.
    lowest = probe(centres)[0] - _APART**2 * (len(root) + 10)
    for _ in range(60):
        if (near := probe(centres + offsets)[0] > lowest).all():
            break
        offsets[~near] /= 2
    return centres + offsets, covariance


def _climb(probe: Probe, start: Floats, weight: float) -> Any:
    from scipy.optimize import minimize

    def loss(position: Floats) -> tuple[float, Floats]:
        (value,), (gradient,) = probe(position[None])
        if not np.isfinite(value + gradient.sum()):
            return 1e100, np.zeros_like(position)
        return -value / weight, -gradient / weight

    options: Any = {"gtol": 0.01 / weight, "maxiter": 100 + 10 * len(start)}
    return minimize(loss, start, jac=True, method="BFGS", options=options)


def _curvature(probe: Probe, mode: Floats, variances: Floats) -> Floats:
    """The inverse Hessian, by differences wide enough to step over a kink."""
    steps = np.clip(0.1 * np.sqrt(variances), 1e-8, 0.01)
    ahead, behind = (probe(mode + sign * np.diag(steps))[1] for sign in (1, -1))
    hessian = np.nan_to_num((behind - ahead) / (2 * steps[:, None]), posinf=0, neginf=0)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # Along a flat direction, the prior alone gives a spread of a few units.
    values = np.maximum(np.abs(values), max(0.1, 1e-12 * np.abs(values).max()))
    return np.asarray(vectors / values @ vectors.T)
