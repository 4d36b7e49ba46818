"""The covariances of estimators that solve least-squares equations."""

from collections.abc import Sequence

import numpy as np

from jaxvol.array_types import Bools, Floats
from jaxvol.estimators.log import restrictions
from jaxvol.stats.covariance import covariance


def sandwich_covariances(
    kind: str, equations: Sequence[Floats], held: Bools, normals: Floats
) -> Floats:
    """The covariances from the arrays of a ``Sandwich``, for the parameters that ``held`` lists.

    The equations may go on to further parameters, which are free and are then left out.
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
