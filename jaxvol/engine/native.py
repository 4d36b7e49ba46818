"""Have XLA's CPU backend compile a loop as one function.

Left alone, jaxlib 0.10 dispatches every operation of a loop body separately, which costs more
than the arithmetic. A frontend attribute on the call prevents that for this call only, so no
process-wide ``XLA_FLAGS`` are needed. The attribute changes speed and never results. Later
versions of jaxlib need no help.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxlib.version import __version__ as jaxlib_version

Result = TypeVar("Result")

# Library calls, sorts and scatters cannot be part of such a function. A model that uses an
# operation not listed here runs on the ordinary path.
_PLAIN = frozenset(
    """abs add add_any and asinh atan atanh bitcast_convert_type broadcast_in_dim clamp
    closed_call concatenate convert_element_type copy cos cosh custom_jvp_call digamma div
    dynamic_slice eq erf erfc exp expm1 ge gt integer_pow iota is_finite jit le lgamma log log1p
    logistic lt max min mul ne neg not or pad polygamma pow reduce_and reduce_max reduce_min
    reduce_or reduce_sum rem reshape rsqrt scan select_n shift_left shift_right_arithmetic sign
    sin sinh slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack
    while""".split()  # noqa: SIM905
)


def is_plain(jaxpr: Jaxpr) -> bool:
    """Whether a program is only arithmetic and loops."""
    return all(
        (equation.primitive.name in _PLAIN or _is_vector_product(equation))
        and all(map(is_plain, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _is_vector_product(equation: Any) -> bool:
    """Whether it multiplies by a single vector. XLA calls a library for any larger product."""
    if equation.primitive.name != "dot_general":
        return False
    shapes = (operand.aval.shape for operand in equation.invars)
    pairs = zip(shapes, equation.params["dimension_numbers"][0], strict=True)
    return any(len(axes) == 1 and math.prod(shape) == shape[axes[0]] for shape, axes in pairs)


@jax.custom_jvp
def once(vector: Array) -> Array:
    """The same numbers, computed once and stored, however many operations read them.

    XLA's CPU backend gives each result a loop of its own, and repeats cheap arithmetic in all the
    loops that need it.
    """
    if vector.size == 1 or jax.default_backend() != "cpu":
        return vector
    if not jaxlib_version.startswith("0.10."):
        stored: Array = jax.lax.optimization_barrier(vector)
        return stored
    # This version drops barriers before it fuses, but never repeats a reduction.
    return jnp.broadcast_to(vector, (2, *vector.shape)).max(axis=0)


@once.defjvp
def _once_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return once(primals[0]), once(tangents[0])


def native(function: Callable[..., Result], *arguments: Any, cpu: bool) -> Result:
    """``function(*arguments)``, compiled whole where that helps and can be done."""
    if not (cpu and jaxlib_version.startswith("0.10.")):
        return function(*arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def run(constants: list[Any], leaves: list[Any]) -> tuple[list[Any], Any]:
        # XLA aborts on such a call if any operand ends up unread, so each is read once.
        firsts = [x[(0,) * x.ndim].astype(float) for x in (*constants, *leaves) if x.size]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves), sum(firsts)

    called = jax.jit(run)(closed.consts, jax.tree.leaves(arguments))
    if is_plain(closed.jaxpr):
        called = set_xla_metadata(called, xla_cpu_small_call="true", inlineable="false")
        called = jax.lax.optimization_barrier(called)
    result: Result = jax.tree.unflatten(jax.tree.structure(shapes), called[0])
    return result
