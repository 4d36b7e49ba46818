"""Join errors of any distributions by a normal copula, so that they have given correlations.

A Cholesky factor times independent errors would keep only the first one's distribution, and thin
the tails of the rest. Here each error's normal score is mixed instead, and carried back. That
shrinks a correlation a little, so the scores are given the larger one which ends at the wanted
value. With z = Σ a[k] He[k](score) / √k! in Hermite polynomials, scores of correlation ρ give two
errors the correlation Σ a[k] b[k] ρ^k.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax.linalg import cholesky

from jaxvol.array_types import Floats, as_operand
from jaxvol.models import normal_scores
from jaxvol.models.base import Params
from jaxvol.models.distributions import Distribution
from jaxvol.models.normal_scores import SCORES

_TERMS = 16
_NEWTON_STEPS = 6
_LOWEST_EIGENVALUE = 1e-8


class Copula(NamedTuple):
    """The tables that describe each series' error distribution to the copula.

    Attributes
    ----------
    quantiles : Array, shape (series, len(SCORES))
        Each series' table from ``normal_scores.quantiles``.
    hermite : Array, shape (series, _TERMS + 1)
        The Hermite coefficients a[1], a[2] and so on. The last stands for all that follow.
    """

    quantiles: Array
    hermite: Array


def quantiles_of(dist: Distribution, shape: Params) -> Array:
    """Tabulate one row of ``Copula.quantiles``, for ``dist`` at the parameters ``shape``."""
    params = {**shape, **dist.constants(shape)}
    return normal_scores.quantiles(lambda z: dist.logpdf(params, z))


def from_quantiles(rows: Sequence[Floats | Array]) -> Copula:
    """Build the copula's tables in NumPy, from each series' result of ``quantiles_of``."""
    tables, weights = np.array(rows), np.exp(-(SCORES**2) / 2)
    weights /= weights.sum()
    centred = tables - (tables @ weights)[:, None]
    polynomials = np.polynomial.hermite_e.hermevander(SCORES, _TERMS)[:, 1:]
    polynomials /= np.sqrt([float(math.factorial(k + 1)) for k in range(_TERMS)])
    terms = (centred * weights) @ polynomials / np.sqrt(centred**2 @ weights)[:, None]
    rest = np.sqrt(np.maximum(1 - (terms**2).sum(axis=1), 0.0))
    return Copula(as_operand(tables), as_operand(np.column_stack([terms, rest])))


def joined(copula: Copula, correlations: Array, noise: Array) -> Array:
    """Turn independent errors into correlated ones, each of which keeps its own distribution.

    Parameters
    ----------
    copula : Copula
        The tables of the series' distributions.
    correlations : Array, shape (paths, series, series) or (1, series, series)
        The correlations that the errors should have, for each path or for all of them.
    noise : Array, shape (series, paths)
        Independent errors from those distributions.

    Returns
    -------
    Array, shape (series, paths)
        The correlated errors.
    """
    scores = jax.vmap(normal_scores.to_scores)(copula.quantiles, noise)
    mixed = (_score_factors(copula, correlations) * scores.T[:, None]).sum(axis=2)
    return jax.vmap(normal_scores.from_scores)(copula.quantiles, mixed.T)


def attained(copula: Copula, correlations: Array) -> Array:
    """Compute the correlation matrix that ``joined`` delivers when it is asked for this one.

    Both have shape (series, series). They differ where unlike tails put a correlation out of reach.
    """
    factor = _score_factors(copula, correlations[None])[0]
    return _error_correlations(copula, factor @ factor.T)


def _error_correlations(copula: Copula, of_scores: Array) -> Array:
    """Convert the scores' correlations to the errors', both of shape (..., series, series)."""
    total = jnp.zeros_like(of_scores)
    for term in copula.hermite.T[::-1]:
        total = (total + term[:, None] * term) * of_scores
    return total


def _score_factors(copula: Copula, correlations: Array) -> Array:
    """Compute the Cholesky factors of the scores' correlations that give the errors these ones.

    The argument and the result have shape (paths, series, series). Newton's method solves for each
    entry on its own, so a matrix may come out indefinite, and is then repaired.
    """

    def newton(_: int, guess: Array) -> Array:
        direction = jnp.ones_like(guess)
        value, slope = jax.jvp(lambda x: _error_correlations(copula, x), (guess,), (direction,))
        return jnp.clip(guess - (value - correlations) / jnp.maximum(slope, 0.01), -1.0, 1.0)

    identity = jnp.eye(correlations.shape[-1], dtype=bool)
    wanted = jnp.where(identity, 1.0, jax.lax.fori_loop(0, _NEWTON_STEPS, newton, correlations))
    factors = cholesky(wanted, symmetrize_input=False)
    definite = jnp.isfinite(factors).all(axis=(1, 2), keepdims=True)

    def repaired() -> Array:
        """Raise the eigenvalues of each indefinite matrix, restore its diagonal, and factor it."""
        values, vectors = jnp.linalg.eigh(wanted)
        nearest = vectors * jnp.maximum(values, _LOWEST_EIGENVALUE)[:, None] @ vectors.mT
        size = jnp.sqrt(jnp.diagonal(nearest, 0, 1, 2))
        return jnp.where(definite, factors, cholesky(nearest / size[:, None] / size[..., None]))

    return jnp.asarray(jax.lax.cond(definite.all(), lambda: factors, repaired))
