"""Simulate the recursion of the conditional correlations, on NumPy or on JAX.

A simulation has few paths of many steps, and compiles the recursion. A forecast has many paths of
few steps, which NumPy finishes sooner than they could be compiled.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvol.array_types import as_operand
from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate.dcc_recursion import advance, shock, unit_diagonal
from jaxvol.multivariate.dependence import Mixer
from jaxvol.runtime import arrays as xp


class CorrelatedPaths(NamedTuple):
    """Simulated errors of n series, with the states of the recursion that gave them.

    Attributes
    ----------
    z
        The correlated standardised errors, of shape (steps, n, paths).
    shocks
        What entered the recursion for them, of the same shape.
    correlations
        Their conditional correlations, of shape (steps, paths, n, n).
    """

    z: Array
    shocks: Array
    correlations: Array


def simulate(
    dynamics: Dynamics, theta: Array, target: Array, first_q: Array, noise: Array, mix: Mixer
) -> CorrelatedPaths:
    """Turn uncorrelated ``noise``, of shape (steps, n, paths), into errors that follow DCC.

    ``theta`` holds a and b. ``target`` is S, and ``first_q`` is every path's Q at the first step,
    both of shape (n, n). ``mix`` gives one step's noise that step's correlations.
    """

    def step(q: Array, uncorrelated: Array) -> tuple[Array, CorrelatedPaths]:
        correlations = unit_diagonal(q)
        z = mix(correlations, uncorrelated)
        if xp.on_host(z):
            # NumPy is fast only along a long contiguous axis, and Q inherits this layout.
            z = as_operand(np.ascontiguousarray(z))
        x = shock(dynamics, q.diagonal(0, 1, 2), z.T)
        return advance(dynamics, theta, target, q, x), CorrelatedPaths(z, x.T, correlations)

    q = xp.library(noise).broadcast_to(first_q, (noise.shape[-1], *first_q.shape))
    if xp.on_host(noise):
        return _scan_on_host(step, q, noise)
    return jax.lax.scan(step, q, noise)[1]


def _scan_on_host(
    step: Callable[[Array, Array], tuple[Array, CorrelatedPaths]], q: Array, noise: Array
) -> CorrelatedPaths:
    """Stack the outputs of ``step`` along ``noise``, as ``jax.lax.scan`` does, in NumPy arrays."""
    z, shocks = np.empty(noise.shape), np.empty(noise.shape)
    correlations = np.empty((len(noise), *q.shape))
    for time, uncorrelated in enumerate(noise):
        q, (z[time], shocks[time], correlations[time]) = step(q, uncorrelated)
    return CorrelatedPaths(as_operand(z), as_operand(shocks), as_operand(correlations))
