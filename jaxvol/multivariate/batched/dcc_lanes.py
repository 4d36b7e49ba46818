"""The likelihood of ``dcc_recursion`` for a block of tables, which lie side by side in lanes.

The compiled functions take ``theta`` and give their results with the tables first. They take a
``Block`` with the tables last, so that each entry of Q is a vector across the lanes. With few
series the density is that of ``dcc_entries``. With more, a block is one table, and a library
factors a segment of its rows at once.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate.batched import dcc_entries
from jaxvol.multivariate.dcc_densities import joint_density
from jaxvol.multivariate.dcc_recursion import SEGMENT, Curvature, shock
from jaxvol.runtime import lanes, loops
from jaxvol.runtime.devices import on_cpu
from jaxvol.runtime.xla import native

Result = TypeVar("Result")
_Arrays = tuple[Array, ...]

# The code that is written out grows with the cube of the number of series.
_MOST_WRITTEN_OUT = 6
# Fewer lanes would pay more for calls, and more would stand idle as the searches end.
_LANES = 40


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
        method = _gradients_by_entries if _is_written_out(block) else _gradients
        gradients = partial(method, dynamics, block=block._replace(target=None))

        def along(direction: Array) -> tuple[Array, Curvature]:
            scores, second = jax.jvp(gradients, (theta,), (direction,))[1]
            return scores, Curvature(*second)

        if _is_written_out(block):
            return jax.vmap(along)(_directions(theta))
        found: tuple[Array, Curvature] = jax.lax.map(along, _directions(theta))
        return found

    return _in_lanes(both, theta, block)


def _is_written_out(block: Block) -> bool:
    """Whether a block has so few series that it takes ``dcc_entries``."""
    return block.z.shape[1] <= _MOST_WRITTEN_OUT


def _in_lanes(function: Callable[[Array, Block], Result], theta: Array, block: Block) -> Result:
    """Run a function that takes ``theta`` and gives its results with the lanes last."""
    return lanes.series_first(native(function, theta.T, block, cpu=on_cpu()))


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
    advance, rows = partial(_advance, dynamics, theta, target), (x, block.real)
    if _is_written_out(block):

        def step(q: Array, row: tuple[tuple[Array, Array], Array]) -> tuple[Array, Array]:
            return advance(q, row[0])[0], dcc_entries.density(q, row[1])

        return loops.scan(step, target, (rows, block.z))[1]

    # Reverse mode then holds one matrix for each segment, and not several for each row.
    @jax.checkpoint
    def segment(q: Array, part: tuple[tuple[Array, Array], Array]) -> tuple[Array, Array]:
        q, matrices = loops.scan(advance, q, part[0])
        return q, joint_density(matrices[..., 0], part[1][..., 0])[:, None]

    segments = jax.tree.map(lambda v: v.reshape(-1, SEGMENT, *v.shape[1:]), (rows, block.z))
    found: Array = jax.lax.scan(segment, target, segments)[1]
    return found.reshape(block.real.shape)


def _advance(
    dynamics: Dynamics, theta: Array, target: Array, q: Array, row: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return the next Q and this one, as (n, n, lanes), given a row's shocks and its ``real``."""
    x, real = row
    return jnp.where(real, dynamics.step(theta, target, lanes.outer(x, x), q), q), q


def _gradients(dynamics: Dynamics, theta: Array, block: Block) -> tuple[Array, _Arrays]:
    """Return ``_terms``, and the log-likelihood's gradients in a and b, in z and in S."""

    def terms(theta: Array, z: Array, shift: Array) -> Array:
        return _terms(dynamics, theta, block._replace(z=z, shift=shift))

    values, pull_back = jax.vjp(terms, theta, block.z, block.shift)
    return values, pull_back(block.weight)


def _gradients_by_entries(dynamics: Dynamics, theta: Array, block: Block) -> tuple[Array, _Arrays]:
    """Do as ``_gradients`` by one pass back through the rows, which stores nothing but Q.

    Reverse mode would store every intermediate of the density, and take three times as long.
    """

    def shocks_and_target(theta: Array, z: Array) -> tuple[Array, Array]:
        x = _shocks(dynamics, theta, block._replace(z=z))
        return x, _target(x, block)

    (x, target), pull_back = jax.vjp(shocks_and_target, theta, block.z)
    a, b = theta

    def step(carry: _Arrays, row: _Arrays) -> tuple[_Arrays, _Arrays]:
        """Take the gradient in the next row's Q back to this row's, and add to the sums."""
        (later, of_a, of_b, total), (q, x, z, real, weight) = carry, row
        of_q, of_z = dcc_entries.slopes(q, z)
        felt = jnp.where(real, later, 0.0)
        earlier = weight * of_q + jnp.where(real, b * later, later)
        sums = of_a + felt * (lanes.outer(x, x) - target), of_b + felt * (q - target), total + felt
        outputs = dcc_entries.density(q, z), 2 * a * lanes.apply(felt, x), weight * of_z
        return (earlier, *sums), outputs

    matrices = loops.scan(partial(_advance, dynamics, theta, target), target, (x, block.real))[1]
    rows: _Arrays = matrices, x, block.z, block.real, block.weight
    zeros: _Arrays = (jnp.zeros_like(target),) * 4
    sums, outputs = jax.lax.scan(step, zeros, rows, reverse=True)
    (first, of_a, of_b, total), (terms, of_x, of_z) = sums, outputs
    of_theta = jnp.stack([of_a, of_b]).sum(axis=(1, 2))
    of_target = first + (1 - a - b) * total
    more_of_theta, more_of_z = pull_back((of_x, of_target))
    return terms, (of_theta + more_of_theta, of_z + more_of_z, of_target)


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
    weight = block.weight[:, None]
    centred = x - (weight * x).sum(axis=0) / block.weight.sum(axis=0)
    if _is_written_out(block):
        products = ((weight * centred)[:, None] * centred[:, :, None]).sum(axis=0)
    else:
        products = jnp.einsum("til,tjl->ijl", weight * centred, centred)
    scale = jax.lax.rsqrt(lanes.diagonal(products))
    scaled = products * scale[:, None] * scale
    return jnp.where(jnp.isnan(block.held), scaled, block.held) + block.shift
