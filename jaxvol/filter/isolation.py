"""Keep a series that fails from spoiling the derivatives of a batch from which it is masked out.

Reverse mode multiplies a failure's derivative, NaN, by the zero that the mask gives it. The product
is NaN, and is added to the gradient of whatever the series share.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.array_types import PyTree

Extra = TypeVar("Extra")


def with_failures_isolated(
    function: Callable[..., tuple[Array, Extra]], *arguments: PyTree
) -> tuple[Array, Extra]:
    """Return ``function(*arguments)``, with derivatives that are safe to mask if it fails.

    The function returns a pair, and has failed if its first result is not all finite. A failure's
    derivative is NaN wherever it is used, and adds nothing where it is masked out.

    To know of the failure in time takes a run ahead of the one that is differentiated. The compiler
    drops that run if no derivative is taken.
    """
    traced_once = jax.jit(function)
    failed = ~jnp.isfinite(traced_once(*jax.lax.stop_gradient(arguments))[0]).all()
    gated = jax.tree.map(lambda x: jnp.where(failed, jax.lax.stop_gradient(x), x), arguments)
    result, extra = traced_once(*gated)
    return _poisoned_on_failure(result, arguments, failed), extra


@jax.custom_jvp
def _poisoned_on_failure(result: Array, arguments: PyTree, failed: Array) -> Array:
    """Return ``result``. If ``failed``, any nonzero derivative through it turns into NaN."""
    return result


@_poisoned_on_failure.defjvp
def _poisoned_on_failure_jvp(
    primals: tuple[Array, PyTree, Array], tangents: tuple[Array, PyTree, Array]
) -> tuple[Array, Array]:
    _, _, failed = primals
    of_result, of_arguments, _ = tangents

    def spoiled(_: object, change: Array) -> Array:
        return jnp.where(failed & (change != 0), jnp.nan, jnp.zeros_like(change))

    # This is JAX's one public way to state a linear map together with its transpose.
    changes = [
        jax.lax.custom_linear_solve(lambda x: x, change, spoiled, spoiled).sum()
        for change in jax.tree.leaves(of_arguments)
    ]
    return _poisoned_on_failure(*primals), of_result + sum(changes)
