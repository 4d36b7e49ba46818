"""The likelihood of ``dcc_recursion`` for a block of tables, which lie side by side in lanes.

The arguments and results of the compiled functions have the tables first. Inside, the lanes are
last, so that each entry of Q is a vector across the tables. With few series the density is written
out entry by entry, since a library call for each small matrix would cost far more than its
arithmetic. With more, a block is one table, and the library factors a segment of its rows at once.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.models.elementary import log
from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate.dcc_recursion import SEGMENT, Curvature, log_density, shock
from jaxvol.runtime import lanes, loops
from jaxvol.runtime.devices import on_cpu
from jaxvol.runtime.xla import native

Result = TypeVar("Result")

# The code that is written out grows with the cube of the number of series.
_MOST_WRITTEN_OUT = 6
_LANES = 16


class Block(NamedTuple):
    """The standardised residuals of some tables, with a multiple of ``SEGMENT`` rows.

    Attributes
    ----------
    z
        The residuals, of shape (tables, rows, n), with zeros in a row that is not ``real``.
    real
        Which rows the recursion sees, of shape (tables, rows).
    weight
        Each row's weight in the likelihood and in S, of shape (tables, rows).
    held
        The entries of S that are fixed, and NaN for the rest, of shape (tables, n, n).
    shift
        What is added to S, of the same shape.
    target
        S with that shift, where it is known not to depend on a and b, and otherwise None.
    """

    z: Array
    real: Array
    weight: Array
    held: Array
    shift: Array
    target: Array | None


def width(series: int) -> int:
    """Return the number of tables in a block."""
    return _LANES if series <= _MOST_WRITTEN_OUT else 1


def loss(dynamics: Dynamics, theta: Array, block: Block) -> Array:
    """Return minus the log-likelihoods, as (tables,), at ``theta`` of shape (tables, 2)."""

    def total(theta: Array, block: Block) -> Array:
        return -(block.weight * _terms(dynamics, theta, block)).sum(axis=0)

    return _in_lanes(total, theta, block)


def loss_with_derivatives(
    dynamics: Dynamics, theta: Array, block: Block
) -> tuple[Array, Array, Array]:
    """Return ``loss``, its gradient as (tables, 2), and the information as (tables, 2, 2)."""

    def totals(theta: Array, block: Block) -> tuple[Array, Array, Array]:
        terms, scores = _with_scores(dynamics, theta, block)
        weighted = block.weight * scores
        information = (weighted[:, None] * scores).sum(axis=2)
        return -(block.weight * terms).sum(axis=0), -weighted.sum(axis=1), information

    return _in_lanes(totals, theta, block)


def curvature(dynamics: Dynamics, theta: Array, block: Block) -> tuple[Array, Curvature]:
    """Return each row's score at a weight of one, as (tables, 2, rows), and each ``Curvature``."""

    def both(theta: Array, block: Block) -> tuple[Array, Curvature]:
        def total(theta: Array, z: Array, shift: Array) -> Array:
            moved = block._replace(z=z, shift=shift, target=None)
            return (block.weight * _terms(dynamics, theta, moved)).sum()

        def gradients(theta: Array) -> tuple[Array, ...]:
            return tuple(jax.grad(total, (0, 1, 2))(theta, block.z, block.shift))

        def along(direction: Array) -> tuple[Array, ...]:
            change: tuple[Array, ...] = jax.jvp(gradients, (theta,), (direction,))[1]
            return change

        second = Curvature(*jax.lax.map(along, _directions(theta)))
        return _with_scores(dynamics, theta, block)[1], second

    return _in_lanes(both, theta, block)


def _in_lanes(function: Callable[[Array, Block], Result], theta: Array, block: Block) -> Result:
    """Run a function that takes and gives arrays with the lanes last."""
    return lanes.series_first(native(function, *lanes.series_last((theta, block)), cpu=on_cpu()))


def _directions(theta: Array) -> Array:
    """Return a unit change in a and then in b, in every lane, of shape (2, 2, lanes)."""
    return lanes.eye(len(theta), theta)


def _with_scores(dynamics: Dynamics, theta: Array, block: Block) -> tuple[Array, Array]:
    """Return ``_terms``, and their derivatives in a and b, of shape (2, rows, lanes)."""

    def along(direction: Array) -> tuple[Array, Array]:
        terms = partial(_terms, dynamics, block=block)
        both: tuple[Array, Array] = jax.jvp(terms, (theta,), (direction,))
        return both

    return jax.vmap(along, out_axes=(None, 0))(_directions(theta))


def _terms(dynamics: Dynamics, theta: Array, block: Block) -> Array:
    """Return each row's normal log density of z, less its constant, of shape (rows, lanes)."""
    x = _shocks(dynamics, theta, block)
    target = _target(x, block) if block.target is None else block.target
    written_out = block.z.shape[1] <= _MOST_WRITTEN_OUT

    def step(q: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x, real = row
        return jnp.where(real, dynamics.step(theta, target, x[:, None] * x, q), q), q

    @jax.checkpoint
    def segment(q: Array, rows: tuple[Array, ...]) -> tuple[Array, Array]:
        x, z, real = rows
        q, matrices = loops.scan(step, q, (x, real))
        return q, (_density_by_entries if written_out else _density_by_library)(matrices, z)

    rows = tuple(v.reshape(-1, SEGMENT, *v.shape[1:]) for v in (x, block.z, block.real))
    found: Array = jax.lax.scan(segment, target, rows)[1]
    return found.reshape(block.real.shape)


def _shocks(dynamics: Dynamics, theta: Array, block: Block) -> Array:
    """Return what enters the recursion, of shape (rows, n, lanes)."""
    if not dynamics.corrected:
        return block.z

    def step(diagonal: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        z, real = row
        moved = dynamics.step(theta, 1.0, z**2 * diagonal, diagonal)
        return jnp.where(real, moved, diagonal), diagonal

    diagonals = loops.scan(step, jnp.ones_like(block.z[0]), (block.z, block.real))[1]
    return shock(dynamics, diagonals, block.z)


def _target(x: Array, block: Block) -> Array:
    """Return S, of shape (n, n, lanes): the shocks' weighted correlations, unless they are held."""
    weight, count = block.weight[:, None], x.shape[1]
    centred = x - (weight * x).sum(axis=0) / block.weight.sum(axis=0)
    if count <= _MOST_WRITTEN_OUT:
        products = ((weight * centred)[:, None] * centred[:, :, None]).sum(axis=0)
    else:
        products = jnp.einsum("til,tjl->ijl", weight * centred, centred)
    scale = jax.lax.rsqrt(lanes.diagonal(products))
    scaled = products * scale[:, None] * scale
    return jnp.where(jnp.isnan(block.held), scaled, block.held) + block.shift


def _density_by_entries(q: Array, z: Array) -> Array:
    """Return the terms for Q of shape (rows, n, n, lanes) and z of shape (rows, n, lanes).

    Gaussian elimination takes out one series at a time, and its pivots multiply to |Q|. The term
    is NaN where Q is not positive definite.
    """
    series = range(z.shape[1])
    rest = {(i, j): q[:, i, j] for i in series for j in range(i + 1)}
    w = [z[:, i] * jnp.sqrt(rest[i, i]) for i in series]
    pivots, squares = [], []
    for k in series:
        pivots.append(jnp.where(rest[k, k] > 0, rest[k, k], jnp.nan))
        inverse = 1 / pivots[k]
        squares.append(w[k] ** 2 * inverse)
        for i in series[k + 1 :]:
            multiple = rest[i, k] * inverse
            w[i] -= multiple * w[k]
            for j in range(k + 1, i + 1):
                rest[i, j] -= multiple * rest[j, k]
    determinant = math.prod(pivots[1:], start=1.0) / math.prod(q[:, i, i] for i in series[1:])
    return -(log(jnp.asarray(determinant)) + sum(squares)) / 2


def _density_by_library(q: Array, z: Array) -> Array:
    """Do as ``_density_by_entries`` for a block of one table."""
    diagonal = jnp.diagonal(q[..., 0], axis1=1, axis2=2)
    density = log_density(q[..., 0], z[..., 0] * jnp.sqrt(diagonal))
    return (density + jnp.log(diagonal).sum(axis=1) / 2)[:, None]
