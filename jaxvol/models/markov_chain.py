"""The arithmetic of a hidden Markov chain with a few states.

A distribution over the K states is a sequence of K arrays, and a transition matrix a sequence of
such rows. Each entry then stays a vector of its own in a batch, which compiles to the fastest loop.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.models.elementary import exp, log, reciprocal

Probabilities = tuple[Array, ...]
Transitions = Sequence[Sequence[Array]]


def stationary(moves: Transitions) -> Probabilities:
    """Compute the stationary distribution, by removing one state at a time.

    This elimination of Grassmann, Taksar and Heyman (1985) never subtracts, and so keeps its digits
    where the chain hardly moves.
    """
    table, count = [list(row) for row in moves], len(moves)
    for last in reversed(range(1, count)):
        leaving = sum(table[last][:last])
        for i in range(last):
            table[i][last] = table[i][last] / leaving
            for j in range(last):
                table[i][j] = table[i][j] + table[i][last] * table[last][j]
    weights = [jnp.ones_like(moves[0][0])]
    for j in range(1, count):
        weights.append(weighted(weights, [table[i][j] for i in range(j)]))
    return tuple(weight / sum(weights) for weight in weights)


def moved_on(probabilities: Sequence[Array], moves: Transitions) -> Probabilities:
    """Compute the distribution of the next state."""
    return tuple(weighted(probabilities, column) for column in zip(*moves, strict=True))


def updated(predicted: Probabilities, logliks: Sequence[Array]) -> tuple[Probabilities, Array]:
    """Apply Bayes' rule to an observation with these log densities, as Hamilton's filter does.

    Return the filtered distribution, and the observation's log density under the mixture.
    """
    top = logliks[0]
    for loglik in logliks[1:]:
        top = jnp.maximum(top, loglik)
    top = jax.lax.stop_gradient(top)
    joint = [p * exp(loglik - top) for p, loglik in zip(predicted, logliks, strict=True)]
    total = sum(joint[1:], joint[0])
    return tuple(x * reciprocal(total) for x in joint), top + log(total)


def smoothed(filtered: Probabilities, is_real: Array, moves: Transitions) -> Probabilities:
    """Run Kim's smoother back along filtered probabilities, each of shape (time,).

    ``is_real`` is False on the padding that ends the series.
    """

    def step(
        later: Probabilities, item: tuple[Probabilities, Array]
    ) -> tuple[Probabilities, Probabilities]:
        own, has_next = item
        ratios = [a / b for a, b in zip(later, moved_on(own, moves), strict=True)]
        now = tuple(
            jnp.where(has_next, p * weighted(row, ratios), p)
            for p, row in zip(own, moves, strict=True)
        )
        return now, now

    items = filtered, jnp.append(is_real[1:], False)
    return jax.lax.scan(step, tuple(p[0] for p in filtered), items, reverse=True)[1]


def drawn(probabilities: Probabilities, uniform: Array) -> Probabilities:
    """Draw a state by inversion, and return its indicators."""
    passed, total = [jnp.ones_like(uniform)], jnp.zeros_like(uniform)
    for p in probabilities[:-1]:
        total += p
        passed.append(jnp.where(uniform >= total, 1.0, 0.0).astype(uniform.dtype))
    return tuple(a - b for a, b in zip(passed, [*passed[1:], 0 * uniform], strict=True))


def weighted(weights: Sequence[Array], values: Sequence[Array]) -> Array:
    """Sum each value times its weight."""
    first, *others = (w * x for w, x in zip(weights, values, strict=True))
    return sum(others, first)
