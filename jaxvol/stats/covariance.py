"""The covariance of maximum likelihood estimates, with the binding constraints held fixed."""

import numpy as np

from jaxvol.array_types import Bools, Floats

KINDS = {
    "robust": "robust (sandwich)",
    "hessian": "inverse Hessian",
    "opg": "outer product of scores",
}


def covariance(
    kind: str,
    hessian: Floats,
    information: Floats,
    normals: Floats,
    held: Bools,
    *,
    size_by: Floats | None = None,
) -> Floats:
    """Compute the covariance matrix of the estimates for each series in a batch.

    With H the Hessian and J the information, it is H⁻¹ J H⁻¹ for ``"robust"`` (the sandwich), H⁻¹
    for ``"hessian"`` and J⁻¹ for ``"opg"``. Inverses are taken within the directions that the
    binding constraints leave free.

    Parameters
    ----------
    kind : str
        One of ``KINDS``.
    hessian : array of shape (series, k, k)
        The Hessian of minus the log-likelihood.
    information : array of shape (series, k, k)
        The sum of the scores' outer products.
    normals : array of shape (series, constraints, k)
        The gradients of the constraints, zero for those that do not bind.
    held : boolean array of shape (series, k)
        The parameters that are fixed, on a bound or unidentified.
    size_by : array of shape (series, k, k), default None
        The matrix whose diagonal gives the parameters' scales. By default it is ``information``.

    Returns
    -------
    array of shape (series, k, k)
        The rows and columns of a parameter that cannot move are NaN. So is all of a matrix whose
        likelihood is not curved downwards in every direction left free.
    """
    # Each parameter is rescaled, so that the thresholds below do not depend on its units.
    size_by = information if size_by is None else size_by
    size = np.sqrt(np.abs(np.diagonal(size_by, axis1=1, axis2=2)))
    free = ~held & (size > 0)
    if free.all() and not normals.any() and np.isfinite(hessian + information).all():
        scale = (1 / size)[:, :, None] * (1 / size)[:, None]
        return _sandwich(kind, hessian * scale, information * scale, scale)
    unit = np.divide(1, size, out=np.zeros_like(size), where=free)
    pairs = free[:, :, None] & free[:, None]
    scale = unit[:, :, None] * unit[:, None]
    hessian, information = (np.where(pairs, x, 0.0) * scale for x in (hessian, information))
    normals = np.where(free[:, None], normals, 0.0) * unit[:, None]
    usable = np.asarray(np.isfinite(np.hstack([hessian + information, normals])).all(axis=(1, 2)))
    hessian, information, normals = (
        _where(usable, x, 0.0) for x in (hessian, information, normals)
    )

    projector = np.eye(held.shape[1]) * free[:, None]
    if normals.any():
        normals /= np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-300)
        projector = projector - np.linalg.pinv(normals, 1e-10) @ normals
    return _where(usable, _sandwich(kind, hessian, information, scale, projector), np.nan)


def _sandwich(
    kind: str, hessian: Floats, information: Floats, scale: Floats, projector: Floats | None = None
) -> Floats:
    """Compute ``covariance`` from finite, rescaled matrices, and multiply it by ``scale``.

    ``projector`` projects on the free directions, and is None if all are free. Every array has
    shape (series, k, k).
    """
    identity, curvature = np.eye(hessian.shape[1]), information if kind == "opg" else hessian
    if projector is not None:
        # The identity fills the other directions, so that an inverse exists.
        curvature = projector @ curvature @ projector + (identity - projector)
    usable = np.linalg.eigvalsh(curvature)[:, 0] > 1e-13
    result, moves = np.linalg.inv(_where(usable, curvature, identity)), usable[:, None]
    if projector is not None:
        result = projector @ result @ projector
        moves = moves & (projector.diagonal(axis1=1, axis2=2) > 1e-12)
    if kind == "robust":
        result = result @ information @ result
    # In a matrix that is all but singular, rounding can leave a variance below zero.
    moves = moves & (result.diagonal(axis1=1, axis2=2) >= 0)
    return np.where(moves[:, :, None] & moves[:, None], result * scale, np.nan)


def _where(chosen: Bools, matrices: Floats, other: Floats | float) -> Floats:
    """Keep the ``matrices`` of the series that ``chosen`` marks, and put ``other`` for the rest."""
    return np.where(chosen[:, None, None], matrices, other)
