"""Covariances of estimates, with whatever binds held as it is."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxvol.array_types import Floats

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
    held: NDArray[np.bool_],
    *,
    size_by: Floats | None = None,
) -> Floats:
    """One covariance matrix for each series along the first axis.

    Args:
        kind: One of ``KINDS``.
        hessian: That of minus the log-likelihood.
        information: The sum of the scores' outer products.
        normals: The gradients of the constraints, zero for those that do not bind.
        held: Parameters that are fixed, on a bound or unidentified.
        size_by: The matrix whose diagonal gives the parameters' scales, if not the information.

    The rows and columns of a parameter that cannot move are NaN. So is all of a matrix whose
    likelihood is not curved downwards in every direction left free.
    """
    size_by = information if size_by is None else size_by
    size = np.sqrt(np.abs(np.diagonal(size_by, axis1=1, axis2=2)))
    free = ~held & (size > 0)
    unit = np.divide(1, size, out=np.zeros_like(size), where=free)
    pairs = free[:, :, None] & free[:, None]
    scale = unit[:, :, None] * unit[:, None]
    hessian, information = (np.where(pairs, x, 0.0) * scale for x in (hessian, information))
    normals = np.where(free[:, None], normals, 0.0) * unit[:, None]
    usable = np.isfinite(hessian + information).all(axis=(1, 2)) & np.isfinite(normals).all((1, 2))
    hessian, information, normals = (
        _where(usable, x, 0.0) for x in (hessian, information, normals)
    )

    identity = np.eye(held.shape[1])
    projector = identity * free[:, None]
    if normals.any():
        normals /= np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-300)
        projector = projector - np.linalg.pinv(normals, 1e-10) @ normals
    curvature = projector @ (information if kind == "opg" else hessian) @ projector
    curvature += identity - projector
    usable &= np.linalg.eigvalsh(curvature)[:, 0] > 1e-13
    result = projector @ np.linalg.inv(_where(usable, curvature, identity)) @ projector
    if kind == "robust":
        result = result @ information @ result
    moves = usable[:, None] & (np.diagonal(projector, axis1=1, axis2=2) > 1e-12)
    # In a matrix that is all but singular, rounding can leave a variance below zero.
    moves &= np.diagonal(result, axis1=1, axis2=2) >= 0
    return np.where(moves[:, :, None] & moves[:, None], result * scale, np.nan)


def _where(chosen: NDArray[np.bool_], matrices: Floats, other: Any) -> Floats:
    return np.where(chosen[:, None, None], matrices, other)
