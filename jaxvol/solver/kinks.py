"""Corners of the likelihood, such as where a mean equals an observation under |e|.

At a corner no gradient vanishes. The solver keeps the tangent planes of a few nearby points on
other sides of it, called cuts, and minimises the largest of the planes. A point is certified
when a convex combination of those gradients vanishes, which is the one-sided condition.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes
from jaxvol.solver.curvature import Metric

# Each active kink needs a cut, and there can be one for each parameter of the mean.
_MOST_CUTS = 6


class Cuts(NamedTuple):
    """Points, with the cut first and the lane last. An empty slot has an infinite loss."""

    x: Array
    loss: Array
    gradient: Array
    weight: Array


def no_cuts(x: Array, kinked_parameters: int) -> Cuts:
    """Empty slots."""
    count = min(kinked_parameters + 1, _MOST_CUTS) if kinked_parameters else 0
    vectors, scalars = xp.zeros((count, *x.shape), x), xp.zeros((count, *x.shape[1:]), x)
    return Cuts(vectors, scalars + np.inf, vectors, scalars)


def depths(cuts: Cuts, x: Array, loss: Array, metric: Metric) -> Array:
    """How far each plane lies below the loss at ``x``; more if it was taken far away."""
    away = lanes.transpose(x - cuts.x)
    below = loss - cuts.loss - lanes.dot(lanes.transpose(cuts.gradient), away)
    scaled = lanes.multiply(lanes.transpose(metric.factor), away)
    depth = xp.maximum(xp.abs(below), 0.05 * lanes.dot(scaled, scaled))
    return xp.where(xp.isfinite(depth), depth, np.inf)


def crossed_kink(step: Array, change: Array, metric: Metric) -> Array:
    """Whether the gradient changed more along a short step than curvature can explain."""
    length = metric.squared_length(step)
    return (metric.score_statistic(change) > 25 * length) & (length < 0.1)


def add_cut(
    cuts: Cuts, depth: Array, wanted: Array, x: Array, loss: Array, gradient: Array
) -> Cuts:
    """Put a point in the least useful slot of the lanes that want it."""
    slot = wanted & lanes.first_largest(xp.where(cuts.weight > 0, -cuts.weight, depth))
    return Cuts(
        xp.where(slot[:, None], x, cuts.x),
        xp.where(slot, loss, cuts.loss),
        xp.where(slot[:, None], gradient, cuts.gradient),
        cuts.weight,
    )
