"""The covariances of estimators that solve least-squares equations."""

from collections.abc import Sequence

import numpy as np

from jaxvol.array_types import Bools, Floats
from jaxvol.estimators.log import restrictions
from jaxvol.stats.covariance import covariance


def sandwich_covariances(
    kind: str, equations: Sequence[Floats], held: Bools, normals: Floats
) -> Floats:
    """Return the covariance matrices of n series' estimates, of shape (n, k, k).

    Parameters
    ----------
    kind
        ``"robust"`` for White's covariance. Otherwise it is the ordinary one, corrected for the
        degrees of freedom.
    equations
        The fields of a ``Sandwich``, with the series first. They may go on to further parameters,
        such as E ln z², which are free and are left out of the result.
    held
        The parameters that are taken as known, of shape (n, k).
    normals
        The gradients of the constraints that bind, of shape (n, m, k).
    """
    bread, robust, ordinary, count = equations
    size, extra = held.shape[1], bread.shape[1] - held.shape[1]
    tied = restrictions.rank(np.where(held[:, None], 0.0, np.nan_to_num(normals)))
    with np.errstate(divide="ignore", invalid="ignore"):
        correction = count / (count - (~held).sum(axis=1) + tied)
    filling = robust if kind == "robust" else ordinary * correction[:, None, None]
    normals = np.pad(normals, ((0, 0), (0, 0), (0, extra)))
    held = np.pad(held, ((0, 0), (0, extra)))
    return covariance("robust", bread, filling, normals, held, size_by=bread)[:, :size, :size]
