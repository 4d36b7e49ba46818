"""All that depends on XLA's version: its options, its executables as bytes, and its loops.

These use names that are experimental in JAX or internal to XLA, so they are kept in one place.
"""

import copyreg
import math
import pickle
import re
from collections.abc import Callable
from enum import Enum
from functools import cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import serialize_executable
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.stages import Compiled, Lowered
from jaxlib.version import __version__ as jaxlib_version

from jaxvol.array_types import PyTree
from jaxvol.runtime.devices import on_cpu

Result = TypeVar("Result")
Options = dict[str, str | int | bool]

# The operations that ``native`` can join in one machine function. Library calls, sorts and scatters
# are not among them. A model that uses an operation not listed here is compiled as usual.
_PLAIN_OPERATIONS = frozenset(
    """abs add add_any and asinh atan atanh bitcast_convert_type broadcast_in_dim clamp
    closed_call concatenate convert_element_type copy cos cosh custom_jvp_call digamma div
    dynamic_slice dynamic_update_slice eq erf erfc exp expm1 floor ge gt integer_pow iota is_finite
    jit le lgamma log log1p logistic lt max min mul ne neg not or pad polygamma pow reduce
    reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tanh transpose unstack while""".split()  # noqa: SIM905
)
# Random draws and lookups can join it too. Samples that must keep their digits do not ask for that.
_DRAWS = frozenset(
    """erf_inv gather random_bits random_fold_in random_seed random_split random_unwrap random_wrap
    xor""".split()  # noqa: SIM905
)


# Options that this jaxlib does not know. None of them changes a result.
_refused: set[str] = set()
# How often JAX's own persistent cache has supplied an executable.
_jax_cache_hits = 0


class Effort(Enum):
    """How hard the compiler optimises for a CPU.

    ``MOST`` compiles in two thirds of the time of ``FULL``, and runs as fast unless a loop works on
    large arrays. ``SOME`` compiles a little sooner still, and runs a few percent slower. ``LEAST``
    compiles in half that time again, but its loops run five to ten times slower and round
    differently, so it never makes samples.
    """

    LEAST = 0
    SOME = 1
    MOST = 2
    FULL = 3


def require_sound_version() -> None:
    """Refuse a jaxlib that is known to give wrong numbers."""
    if re.match(r"0\.10\.2(?!\d)", jaxlib_version):
        raise RuntimeError(
            "jaxlib 0.10.2 miscomputes some batched matrix-vector products with no error (jax "
            'issue 39103), so jaxvol does not run on it. Run: pip install "jax!=0.10.2,!=0.11.1" '
            '"jaxlib!=0.10.2,!=0.11.1"'
        )


def options(effort: Effort, cpu: bool) -> Options:
    """Return the compiler's options for one program. No process-wide ``XLA_FLAGS`` are needed."""
    if not cpu:
        # XLA fails to compile some derivatives of matrix products as Triton kernels, such as those
        # of the corrected DCC. cuBLAS takes them all.
        return {"xla_gpu_enable_triton_gemm": False}
    chosen: Options = {
        "xla_backend_optimization_level": effort.value,
        "xla_cpu_prefer_vector_width": 512,
        # Chunks already fill the cores, so an operation split among them would only wait.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    if jaxlib_version.startswith("0.10."):
        # The older emitters compile many small kernels in half the time.
        chosen["xla_cpu_use_fusion_emitters"] = False
    if effort is Effort.FULL:
        # Operations that are scheduled side by side hop between cores, and leave their data behind.
        chosen["xla_cpu_enable_concurrency_optimized_scheduler"] = False
    else:
        # Splitting a small program among threads costs more time and memory maps than it saves.
        chosen["xla_cpu_parallel_codegen_split_count"] = 1
    return chosen


def identifying_text(lowered: Lowered) -> str | None:
    """Return a text that is equal only for programs that compute the same, or None if none is.

    JAX drops the arguments that a program does not read, so the text names those that are left.
    Having JAX keep them all would make its caches hold every executable for good.
    """
    module = lowered.compiler_ir("stablehlo")
    if module is None:
        return None
    main = next(op for op in module.body.operations if op.attributes["sym_name"].value == "main")
    read = [re.search(r"\w+\[\d+\]", str(argument.location)) for argument in main.arguments]
    text = lowered.as_text()
    # A call back into Python is not part of the text.
    if "callback" in text or not all(read):
        return None
    return f"{[name and name[0] for name in read]} {text}"


def compile_lowered(lowered: Lowered, wanted: Options) -> tuple[Compiled, bool]:
    """Compile a traced program, and return the executable and whether it can be stored.

    An option in ``wanted`` that XLA refuses is left out. An executable that came out of JAX's
    own persistent cache cannot be stored: it has lost its object code, so a copy made from it would
    load and then fail when called.
    """
    _watch_jax_cache()
    before = _jax_cache_hits
    while True:
        tried = {name: value for name, value in wanted.items() if name not in _refused}
        try:
            # JAX's annotation leaves out the integer options, which it accepts.
            executable = lowered.compile(tried or None)  # type: ignore[arg-type]
            return executable, _jax_cache_hits == before
        except jax.errors.JaxRuntimeError as error:
            named = {name for name in tried if name in str(error)}
            if not named:
                raise
            _refused.update(named)


@cache
def _watch_jax_cache() -> None:
    """Start to count the hits in JAX's persistent cache, once in a process."""

    def count(event: str, **_: object) -> None:
        global _jax_cache_hits
        if event.endswith("/cache_hits"):
            _jax_cache_hits += 1

    jax.monitoring.register_event_listener(count)


def to_bytes(executable: Compiled) -> bytes:
    """Serialise an executable's machine code, with the layout of its arguments and results."""
    # JAX 0.12 marks the usual layout by a single object, which it compares by identity. Pickled by
    # value, a copy would reach the loaded program's results, and a loop over those would not trace.
    marker = getattr(jax.typeof(np.float32(0)), "layout", None)
    if repr(marker) == "AutoLayout":
        copyreg.pickle(type(marker), repr)
    return pickle.dumps(serialize_executable.serialize(executable))


def from_bytes(content: bytes, device: jax.Device) -> Compiled:
    """Load an executable from ``to_bytes``. The content is code, so its source must be trusted."""
    code, arguments, results = pickle.loads(content)
    # For AVX-512, XLA lists two tuning hints among the processor's features. On loading, it finds
    # that no processor has them, and logs a long error for each. The code does not depend on them.
    # It adds them again wherever AVX-512 is listed, so that goes too. A file's key already holds
    # the processor's features.
    code = code.replace(b",+prefer-no-", b",-prefer-no-").replace(b",+avx512", b",-avx512")
    if b"lapack_" in code:
        _connect_lapack()
    executable: Compiled = serialize_executable.deserialize_and_load(
        code, arguments, results, backend=device.client, execution_devices=[device]
    )
    return executable


@cache
def _connect_lapack() -> None:
    """Make JAX find LAPACK, without which a loaded program that calls it crashes.

    JAX looks for LAPACK only when it first lowers a call to it.
    """
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(
        lowering_platforms=("cpu",)
    )


def is_plain(jaxpr: Jaxpr, allowed: frozenset[str] = _PLAIN_OPERATIONS) -> bool:
    """Whether a program is only arithmetic and loops, so that it can be one machine function."""
    return all(
        (equation.primitive.name in allowed or _is_vector_product(equation))
        and all(is_plain(inner, allowed) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )


def _is_vector_product(equation: JaxprEqn) -> bool:
    """Whether a product is by one vector, or sums nothing. XLA calls a library for any other."""
    if equation.primitive.name != "dot_general":
        return False
    shapes = (operand.aval.shape for operand in equation.invars)  # type: ignore[attr-defined]
    pairs = zip(shapes, equation.params["dimension_numbers"][0], strict=True)
    return any(
        not axes or (len(axes) == 1 and math.prod(shape) == shape[axes[0]]) for shape, axes in pairs
    )


def _stored(vector: Array) -> Array:
    """Return ``vector`` unchanged, but have XLA compute it once, however many operations read it.

    XLA's CPU backend gives each result a loop of its own, and repeats cheap arithmetic in all the
    loops that need it.
    """
    if vector.shape[-1:] == (1,) or not on_cpu():
        return vector
    if not jaxlib_version.startswith("0.10."):
        stored: Array = jax.lax.optimization_barrier(vector)
        return stored
    # This version drops barriers before it fuses, but never repeats a reduction.
    reduced: Array = _reduced_with_itself(vector)
    return reduced


@partial(jax.jit, inline=True)
def _reduced_with_itself(vector: Array) -> Array:
    """Reduce two copies of an array to one. The ``jit`` has it traced once for each shape."""
    twice = jnp.broadcast_to(vector, (2, *vector.shape))
    reduced: Array = jax.lax.reduce(twice, np.zeros((), vector.dtype), _either_bits, (0,))
    return reduced


def _either_bits(a: Array, b: Array) -> Array:
    """Join two numbers' bits by "or". For a number and itself, that compiles to nothing."""
    word = f"int{8 * a.dtype.itemsize}"
    return (a.view(word) | b.view(word)).view(a.dtype)


once = jax.custom_jvp(_stored)
# This stores the derivative too, and so allows forward mode alone.
once_with_tangent = jax.custom_jvp(_stored)


@once.defjvp
def _once_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return once(primals[0]), tangents[0]


@once_with_tangent.defjvp
def _once_with_tangent_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return once_with_tangent(primals[0]), once_with_tangent(tangents[0])


def after(earlier: PyTree, later: Result) -> Result:
    """Return ``later`` unchanged, but have XLA compute it after the arrays of ``earlier``.

    XLA's CPU backend updates a loop's carry in place only if it can prove that whatever reads the
    old value has run, and otherwise copies it. The condition here reads one bit that is always set,
    which XLA does not see, and the machine code omits.
    """
    bits: Array | int = 1
    for x in jax.tree.leaves(earlier):
        bits |= x[(0,) * x.ndim].view(f"int{8 * x.dtype.itemsize}")
    ordered: Result = jax.tree.map(lambda x: jnp.where(bits != 0, x, jnp.zeros_like(x)), later)
    return ordered


def native(
    function: Callable[..., Result], *arguments: PyTree, cpu: bool, draws: bool = False
) -> Result:
    """Return ``function(*arguments)``, compiled as one machine function where that helps.

    Left alone, jaxlib 0.10 dispatches every operation of a loop body separately, which costs more
    than the arithmetic. A frontend attribute on the call prevents that for this call only. It
    changes speed and never results. It is set only if ``cpu`` is true and the function passes
    ``is_plain``, which with ``draws`` admits random numbers. Later versions of jaxlib need no help.
    """
    if not (cpu and jaxlib_version.startswith("0.10.")):
        return function(*arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    # XLA aborts on such a call if any operand ends up unread. So each is read once, and a known
    # constant is no operand, since XLA would move it inside.
    traced = {i: x for i, x in enumerate(closed.consts) if isinstance(x, jax.core.Tracer)}

    def run(traced: dict[int, Array], leaves: list[Array]) -> tuple[list[Array], Array | int]:
        firsts = [x[(0,) * x.ndim].astype(float) for x in (*traced.values(), *leaves) if x.size]
        constants = [traced.get(i, x) for i, x in enumerate(closed.consts)]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves), sum(firsts)

    called = jax.jit(run)(traced, jax.tree.leaves(arguments))
    if is_plain(closed.jaxpr, _PLAIN_OPERATIONS | _DRAWS if draws else _PLAIN_OPERATIONS):
        called = set_xla_metadata(called, xla_cpu_small_call="true", inlineable="false")
        called = jax.lax.optimization_barrier(called)
    result: Result = jax.tree.unflatten(jax.tree.structure(shapes), called[0])
    return result
