"""Find the posterior's modes, and scatter the chains' starting positions around them.

Positions are on the real line, and have length d. The curvature at the highest mode gives the
sampler its first covariance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxvol.array_types import Floats
from jaxvol.errors import InputError

# From positions of shape (n, d) to the log density, of shape (n,), and its gradient, (n, d).
DensityAndGradient = Callable[[Floats], tuple[Floats, Floats]]

# A mode this far below the highest, in log density, still gets chains of its own.
_RIVAL_GAP = 3.0
_SAME_HEIGHT = 0.1
# How far from its mode a chain starts, in standard deviations, so that chains which fail to mix
# stay visibly apart. Two modes that are nearer than this count as one.
_DISPERSION = 2.0


class _Mode(NamedTuple):
    """Where a search for a mode ended.

    Attributes
    ----------
    position
        The point, of shape (d,).
    loss
        Minus the log density there, divided by the weight.
    variances
        The search's rough estimate of the posterior variances, of shape (d,).
    """

    position: Floats
    loss: float
    variances: Floats


def starting_positions(
    evaluate: DensityAndGradient,
    candidates: Floats,
    weight: float,
    chains: int,
    random: np.random.Generator,
    *,
    mirrored: bool = False,
) -> tuple[Floats, Floats]:
    """Search for modes from each row of ``candidates``, and share the chains out among them.

    ``weight`` is K times the observations' total weight, which is about the size of the log
    density's curvature. If the model is ``mirrored``, as one with regimes is, a mode as high as the
    highest is that one with its parts swapped, and gets no chains.

    Returns
    -------
    positions : array of shape (chains, d)
        Where each chain starts.
    covariance : array of shape (d, d)
        The covariance of the normal approximation at the highest mode.
    """
    log_densities, _ = evaluate(candidates)
    candidates = candidates[np.isfinite(log_densities)]
    if not len(candidates):
        raise InputError(
            "The posterior density is zero at every starting point. Check that priors, fixed, "
            "bounds and constraints leave room for one another, or pass start=."
        )
    found = [_find_mode(evaluate, start, weight) for start in candidates]
    best, *rivals = sorted(found, key=lambda mode: mode.loss)
    covariance = _inverse_hessian(evaluate, best)
    root = np.linalg.cholesky(covariance)
    modes = [best.position]
    for rival in rivals:
        differences = rival.position - np.array(modes)
        distances = np.linalg.norm(np.linalg.solve(root, differences.T), axis=0)
        gap = (rival.loss - best.loss) * weight
        if mirrored * _SAME_HEIGHT <= gap < _RIVAL_GAP and distances.min() > _DISPERSION:
            modes.append(rival.position)
    centres = np.resize(modes, (chains, len(root)))
    offsets = _DISPERSION * random.standard_normal(centres.shape) @ root.T
    # Where the normal approximation is poor, an offset can land far out in a tail or past a hard
    # constraint. Such an offset is halved until it does not.
    at_centres, _ = evaluate(centres)
    lowest = at_centres - _DISPERSION**2 * (len(root) + 10)
    for _ in range(60):
        near = evaluate(centres + offsets)[0] > lowest
        if near.all():
            break
        offsets[~near] /= 2
    return centres + offsets, covariance


def _find_mode(evaluate: DensityAndGradient, start: Floats, weight: float) -> _Mode:
    """Maximise the log density by BFGS from ``start``, of shape (d,)."""
    from scipy.optimize import minimize

    def loss(position: Floats) -> tuple[float, Floats]:
        (value,), (gradient,) = evaluate(position[None])
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return 1e100, np.zeros_like(position)
        return -value / weight, -gradient / weight

    found = minimize(
        loss,
        start,
        jac=True,
        method="BFGS",
        options={"gtol": 0.01 / weight, "maxiter": 100 + 10 * len(start)},
    )
    return _Mode(found.x, found.fun, np.abs(np.diag(np.asarray(found.hess_inv))) / weight)


def _inverse_hessian(evaluate: DensityAndGradient, mode: _Mode) -> Floats:
    """Return the inverse of minus the Hessian at a mode, made positive definite, of shape (d, d).

    The Hessian comes from central differences of the gradient, wide enough to step over a kink.
    """
    steps = np.clip(0.1 * np.sqrt(mode.variances), 1e-8, 0.01)
    _, ahead = evaluate(mode.position + np.diag(steps))
    _, behind = evaluate(mode.position - np.diag(steps))
    hessian = np.nan_to_num((behind - ahead) / (2 * steps[:, None]), posinf=0, neginf=0)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # Along a flat direction, the prior alone gives a spread of a few units.
    values = np.maximum(np.abs(values), max(0.1, 1e-12 * np.abs(values).max()))
    return np.asarray(vectors / values @ vectors.T)
