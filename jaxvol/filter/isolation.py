"""Keep a series that fails from spoiling the derivatives of a batch from which it is masked out.

Reverse mode multiplies a failure's derivative, NaN, by the zero that the mask gives it. The product
is NaN, and is added to the gradient of whatever the series share.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.array_types import PyTree
from jaxvol.models.derivatives import Varied

Extra = TypeVar("Extra")


def with_failures_isolated(
    function: Callable[..., tuple[Array, Extra]], *arguments: PyTree
) -> tuple[Array, Extra]:
    """Return ``function(*arguments)``, with derivatives that are safe to mask if it fails.

    The function returns a pair, and has failed if its first result is not all finite. A failure's
    derivative is NaN wherever it is used, and adds nothing where it is masked out.
    """
    # Only arguments are seen by a rule, so any traced array that the model holds becomes one.
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    held = {i: x for i, x in enumerate(traced.consts) if isinstance(x, jax.core.Tracer)}
    known = [None if i in held else x for i, x in enumerate(traced.consts)]
    program, structure = traced.jaxpr, jax.tree.structure(shapes)

    def run(held: dict[int, Array], leaves: list[Array]) -> PyTree:
        constants = [held.get(i, x) for i, x in enumerate(known)]
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(program, constants, *leaves))

    isolated = jax.custom_jvp(run)

    @partial(isolated.defjvp, symbolic_zeros=True)
    def _(primals: PyTree, tangents: PyTree) -> PyTree:
        varied = Varied(tangents)
        # To stop a further derivative in time takes a run ahead. If none is taken, the compiler
        # drops that run.
        doomed = _has_failed(run(*jax.lax.stop_gradient(primals)))
        gate = partial(_held_if, doomed)
        # Under vmap a gate gives each series its own copy, so it spares the solver's settings.
        gated = primals[0], list(map(gate, primals[1]))
        gated = varied.put(gated, list(map(gate, varied.among(primals))))

        # Linearising first tells of a failure before any tangent goes in.
        found, linear = jax.linearize(lambda x: run(*varied.put(gated, x)), varied.among(gated))
        failed = _has_failed(found)
        change, of_extra = linear([jnp.where(failed, 0.0, x) for x in varied.tangents])
        return found, (change + _poison(failed, varied.tangents, change.shape), of_extra)

    result: tuple[Array, Extra] = isolated(held, jax.tree.leaves(arguments))
    return result


def _has_failed(found: tuple[Array, object]) -> Array:
    return ~jnp.isfinite(found[0]).all()


def _held_if(condition: Array, x: Array) -> Array:
    """Return ``x``, with no derivative if the scalar ``condition`` holds."""
    is_float = jnp.issubdtype(x.dtype, jnp.floating)
    return jnp.where(condition, jax.lax.stop_gradient(x), x) if is_float else x


def _poison(failed: Array, tangents: list[Array], shape: tuple[int, ...]) -> Array | int:
    """Return zeros of this shape, or NaN if ``failed`` and any tangent is not zero.

    Its transpose does likewise. It takes no sum, since JAX 0.10 can abort on the sum of a large
    derivative that is mostly padding (jax issue 39264).
    """

    def spoiled(_: object, change: Array) -> Array:
        return jnp.where(failed & (change != 0).any(), jnp.nan, jnp.zeros_like(change))

    if not tangents:
        return 0
    # This is JAX's one public way to state a linear map together with its transpose. The map must
    # be square, so the tangents and the result share one vector.
    size = math.prod(shape)
    joined = jnp.pad(jnp.concatenate([x.ravel() for x in tangents]), (size, 0))
    spoilt: Array = jax.lax.custom_linear_solve(lambda x: x, joined, spoiled, spoiled)
    return spoilt[:size].reshape(shape)
