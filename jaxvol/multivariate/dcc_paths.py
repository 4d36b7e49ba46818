"""Simulate the recursion of the conditional correlations, on NumPy or on JAX.

A simulation has few paths of many steps, and compiles the recursion. A forecast has many paths of
few steps, which NumPy finishes sooner than they could be compiled, unless it is one of many.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import as_operand
from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate.dcc_recursion import advance, shock
from jaxvol.multivariate.dcc_targets import unit_diagonal
from jaxvol.multivariate.dependence import Mixer, by_factor
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import loops
from jaxvol.runtime.devices import on_cpu

# Past so many series, a step that is written out entry by entry takes no fewer launches.
_MOST_WRITTEN_OUT = 5

# The lower triangle of a matrix for each path: arrays of shape (paths,), by row and column.
_Triangle = dict[tuple[int, int], Array]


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

    ``target`` is that of a ``Course``, and ``first_q`` is every path's Q at the first step,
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
    if is_written_out(mix, len(target)) and not on_cpu():
        return by_entries(dynamics, theta, target, q, noise)
    return loops.scan(step, q, noise)[1]


def is_written_out(mix: Mixer, count: int) -> bool:
    """Whether ``by_entries`` can stand for ``simulate`` with this mixer and so many series."""
    return mix is by_factor and count <= _MOST_WRITTEN_OUT


def by_entries(
    dynamics: Dynamics, theta: Array, target: Array, q: Array, noise: Array
) -> CorrelatedPaths:
    """Simulate as ``by_factor`` mixes, from ``q`` of shape (paths, n, n), one entry at a time.

    A library's Cholesky factor costs an accelerator several launches in every step, whereas
    arithmetic on vectors across the paths fuses from one step to the next.
    """
    series = range(len(target))
    pairs = [(i, j) for i in series for j in range(i + 1)]

    def step(q: _Triangle, uncorrelated: Array) -> tuple[_Triangle, tuple[Array, Array, _Triangle]]:
        factor: _Triangle = {}
        for i, j in pairs:
            rest = q[i, j] - sum(factor[i, k] * factor[j, k] for k in range(j))
            factor[i, j] = jnp.sqrt(rest) if i == j else rest / factor[j, j]
        # The factor of the correlations is that of Q, with each row over the root of its diagonal.
        mixed = [sum(factor[i, j] * uncorrelated[j] for j in range(i + 1)) for i in series]
        z = [mixed[i] / jnp.sqrt(q[i, i]) for i in series]
        x = [shock(dynamics, q[i, i], z[i]) for i in series]
        n = [jnp.minimum(own, 0.0) for own in x]
        moved = {
            (i, j): dynamics.step(theta, target[i, j], x[i] * x[j], q[i, j], n[i] * n[j])
            for i, j in pairs
        }
        return moved, (jnp.stack(z), jnp.stack(x), q)

    z, shocks, entries = loops.scan(step, {(i, j): q[:, i, j] for i, j in pairs}, noise)[1]
    rows = [jnp.stack([entries[max(i, j), min(i, j)] for j in series], -1) for i in series]
    return CorrelatedPaths(z, shocks, unit_diagonal(jnp.stack(rows, -2)))


def _scan_on_host(
    step: Callable[[Array, Array], tuple[Array, CorrelatedPaths]], q: Array, noise: Array
) -> CorrelatedPaths:
    """Stack the outputs of ``step`` along ``noise``, as ``jax.lax.scan`` does, in NumPy arrays."""
    z, shocks = np.empty(noise.shape), np.empty(noise.shape)
    correlations = np.empty((len(noise), *q.shape))
    for time, uncorrelated in enumerate(noise):
        q, (z[time], shocks[time], correlations[time]) = step(q, uncorrelated)
    return CorrelatedPaths(as_operand(z), as_operand(shocks), as_operand(correlations))
