"""A bundle of cutting planes, for kinks such as where a mean equals an observation under |e|.

At a kink no gradient vanishes. As in a bundle method, the solver keeps the tangent planes of a few
nearby points on other sides of it, called cuts, and minimises the largest of the planes. A point is
certified when a convex combination of those gradients vanishes, which is the first-order condition
for a loss that is not smooth.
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
    """The bundle: a fixed number of slots, each with the tangent plane at an earlier point.

    Attributes
    ----------
    x, gradient
        The points and the gradients there, each of shape (cuts, k, lanes).
    loss
        The loss there, of shape (cuts, lanes). It is infinite in an empty slot.
    weight
        Each cut's share in the latest convex combination of gradients, of shape (cuts, lanes).
    """

    x: Array
    loss: Array
    gradient: Array
    weight: Array


def no_cuts(x: Array, kinked_parameters: int) -> Cuts:
    """Return an empty bundle for points like ``x``, of shape (k, lanes).

    ``kinked_parameters`` counts the parameters along which the loss has kinks. A smooth loss gets
    no slots, and so pays for none.
    """
    count = min(kinked_parameters + 1, _MOST_CUTS) if kinked_parameters else 0
    vectors, scalars = xp.zeros((count, *x.shape), x), xp.zeros((count, *x.shape[1:]), x)
    return Cuts(vectors, scalars + np.inf, vectors, scalars)


def depths(cuts: Cuts, x: Array, loss: Array, metric: Metric) -> Array:
    """Return each cut's linearisation error at ``x``, of shape (cuts, lanes).

    That is how far its plane lies from ``loss``, the loss at ``x``. Since the loss need not be
    convex, it is raised for a plane that was taken far away. It is infinite in an empty slot.
    """
    away = lanes.transpose(x - cuts.x)
    below = loss - cuts.loss - lanes.dot(lanes.transpose(cuts.gradient), away)
    scaled = lanes.multiply(lanes.transpose(metric.factor), away)
    depth = xp.maximum(xp.abs(below), 0.05 * lanes.dot(scaled, scaled))
    return xp.where(xp.isfinite(depth), depth, np.inf)


def crossed_kink(step: Array, change: Array, metric: Metric) -> Array:
    """Whether the gradient changed more along a short step than curvature can explain.

    The step and the gradient's change have shape (k, lanes), and the result has shape (lanes,).
    """
    length = metric.squared_length(step)
    return (metric.score_statistic(change) > 25 * length) & (length < 0.1)


def add_cut(
    cuts: Cuts, depth: Array, wanted: Array, x: Array, loss: Array, gradient: Array
) -> Cuts:
    """Put the tangent plane at ``x`` in the least useful slot of each lane that ``wanted`` marks.

    That is the slot of greatest ``depth`` among those with no weight, or else the one of least
    weight. ``depth`` has shape (cuts, lanes), ``x`` and ``gradient`` have shape (k, lanes), and
    ``wanted`` and ``loss`` have shape (lanes,).
    """
    slot = wanted & lanes.first_largest(xp.where(cuts.weight > 0, -cuts.weight, depth))
    return Cuts(
        xp.where(slot[:, None], x, cuts.x),
        xp.where(slot, loss, cuts.loss),
        xp.where(slot[:, None], gradient, cuts.gradient),
        cuts.weight,
    )
