"""Quantiles and tail means of any error distribution, computed from its density alone.

They give a forecast its value at risk and its expected shortfall.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.models.base import Params, Scalar
from jaxvol.models.distributions import Distribution
from jaxvol.models.quadrature import half_line, unit_interval

_BISECTIONS = 56


def tail(dist: Distribution, params: Params, probability: Array) -> tuple[Array, Array]:
    """Compute a quantile of z by bisection, and the mean of z beyond it.

    Parameters
    ----------
    dist : Distribution
        The distribution of z, which has unit variance.
    params : Params
        Its parameters, together with its constants.
    probability : Array, shape ()
        The probability of falling below the quantile.

    Returns
    -------
    quantile, tail_mean : Array, shape ()
        The mean is over the upper tail if ``probability`` exceeds one half, and else the lower.
    """
    return tail_of_density(partial(dist.logpdf, params), dist.mode(params), probability)


def tail_of_density(
    logpdf: Callable[[Array], Array], mode: Scalar, probability: Array
) -> tuple[Array, Array]:
    """Do as ``tail`` for any log density of mean 0 and variance 1, with a corner at ``mode``."""
    # The upper tail is the lower one of the mirror image, so neither loses digits.
    side = jnp.where(probability > 0.5, -1.0, 1.0)
    mass = jnp.minimum(probability, 1 - probability)

    def bisect(_iteration: int, ends: Array) -> Array:
        middle = ends.mean()
        below, _ = _lower_partial_moments(logpdf, mode, side, jnp.sinh(middle))
        return jnp.where(below < mass, ends.at[0].set(middle), ends.at[1].set(middle))

    # By Cantelli's inequality the quantile of any z with unit variance lies between these.
    ends = jnp.arcsinh(jnp.stack([-(mass**-0.5), jnp.ones_like(mass)]))
    quantile = jnp.sinh(jax.lax.fori_loop(0, _BISECTIONS, bisect, ends).mean())
    return side * quantile, side * _lower_partial_moments(logpdf, mode, side, quantile)[1] / mass


def _lower_partial_moments(
    logpdf: Callable[[Array], Array], mode: Scalar, side: Array, x: Array
) -> tuple[Array, Array]:
    """Integrate the scalars P(u < x) and E[u 1(u < x)], where u = side × z and ``side`` is ±1.

    The range is split at zero and at the mode, where the density may have corners.
    """
    (far, far_weights), (share, share_weights) = half_line(), unit_interval()
    mode = side * mode
    cuts = jnp.minimum(jnp.stack([jnp.minimum(mode, 0.0), jnp.maximum(mode, 0.0), x]), x)
    widths = jnp.diff(cuts)[:, None]
    nodes = jnp.concatenate([cuts[0] - far, (cuts[:2, None] + widths * share).ravel()])
    weights = jnp.concatenate([jnp.exp(far_weights), (widths * jnp.exp(share_weights)).ravel()])
    # Far out, a density can overflow on its way to zero.
    masses = weights * jnp.nan_to_num(jnp.exp(logpdf(side * nodes)))
    return masses.sum(), (masses * nodes).sum()
