"""Compile a function and run it. Every program of the package is made here.

A call looks for its executable in memory, then on disk by the call's own key, and only then
traces the function. The traced text is looked up in turn, so calls that differ in ways which do
not reach the program compile it once.
"""

import pickle
import weakref
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxvol.array_types import Floats, PyTree
from jaxvol.runtime import devices, disk, keys, memory, xla
from jaxvol.runtime.templates import Templated, renamed
from jaxvol.runtime.xla import Effort

Result = TypeVar("Result")
Static = TypeVar("Static", bound=Hashable)
# The structure of a call's arrays, the type of each, and the settings under which it is traced.
_Signature = tuple[PyTreeDef, tuple[Hashable, ...], tuple[Hashable, ...]]

# With at most so many numbers in its arguments, a program runs for less time than optimising takes.
_FEW_NUMBERS = 2**15
_NUMPY = np.ndarray, np.generic

_programs = memory.Programs()
# The executables that are still in use, by the key of their traced text.
_by_text: "weakref.WeakValueDictionary[str, Compiled]" = weakref.WeakValueDictionary()

xla.require_sound_version()


class _Built(NamedTuple):
    """An executable from flat arrays to flat arrays, and the structure of the function's result."""

    executable: Compiled
    layout: PyTreeDef


@dataclass(frozen=True)
class Program(Generic[Result]):
    """A function to be compiled, like ``jax.jit``, in the caller's precision.

    For example, ``Program(persistence, static=1)(problem, theta)`` compiles ``persistence`` once
    for each template of ``problem`` and each shape of ``theta``. Making a ``Program`` costs
    nothing, and equal ones share their executables.

    Attributes
    ----------
    function : callable
        A function at the top level of a module.
    static : int, default 0
        How many leading arguments are hashable values that decide the program. The rest are
        pytrees of arrays.
    effort : Effort, default None
        How hard to optimise. None chooses by the size of the arguments.
    templated : bool, default True
        Whether the numbers and names in a first argument that is ``Templated`` are passed as data.
        It must be False if the function hands that argument to a custom rule of JAX's.
    donate : bool, default False
        Whether the result may overwrite the first array.
    libraries : tuple of str, default ()
        The packages whose code the function traces, besides JAX.
    """

    function: Callable[..., Result]
    _: KW_ONLY
    static: int = 0
    effort: Effort | None = None
    templated: bool = True
    donate: bool = False
    libraries: tuple[str, ...] = ()

    def __call__(self, *arguments: object) -> Result:
        static, data = arguments[: self.static], arguments[self.static :]
        if not (self.templated and static and isinstance(static[0], Templated)):
            return self._run(static, data, None)
        template, numbers, names = static[0].split
        found = self._run((template, *static[1:]), renamed(data, names), np.array(numbers))
        return renamed(found, {new: old for old, new in names.items()})

    def _run(self, static: tuple[Hashable, ...], data: PyTree, numbers: Floats | None) -> Result:
        """Find or build the executable for these arguments, and run it.

        ``data`` is the tuple of arguments that are not static. ``numbers`` is the vector that was
        taken out of the template ``static[0]``, or None if there is no template.
        """
        leaves, structure = jax.tree.flatten((data, numbers))
        result: Result
        if devices.jit_is_disabled():
            return self._apply(static, *jax.tree.map(jnp.asarray, (data, numbers)))
        # Under a transformation, even a model that is given known arrays may hold traced ones.
        if devices.is_tracing() or any(map(_needs_jit, leaves)):
            jitted = _programs.get(
                (self, static, devices.on_cpu()), lambda: jax.jit(partial(self._apply, static))
            )
            result = jitted(data, numbers)
            return result
        signature = structure, tuple(map(_type_of, leaves)), devices.tracing_settings()
        key = self, static, signature, devices.placement(), devices.on_cpu()
        built = _programs.get(key, partial(self._build, static, signature, leaves))
        result = jax.tree.unflatten(built.layout, built.executable(*leaves))
        return result

    def _apply(self, static: tuple[Hashable, ...], data: PyTree, numbers: Array | None) -> Result:
        """Put ``numbers`` back into the template and call the function. This is what JAX traces."""
        if numbers is not None:
            template, *others = static
            assert isinstance(template, Templated)
            static = template.filled(list(numbers)), *others
        return self.function(*static, *data)

    def _build(
        self, static: tuple[Hashable, ...], signature: _Signature, leaves: Sequence[ArrayLike]
    ) -> _Built:
        """Load the executable from disk, or else trace the function, compile it and store it.

        ``leaves`` are the call's arrays in a flat list, of which only the types matter.
        """
        structure, types, _ = signature
        device, effort = devices.current_device(), self.effort
        if effort is None:
            effort = Effort.LEAST if sum(map(np.size, leaves)) <= _FEW_NUMBERS else Effort.SOME
        cpu = device.platform == "cpu"
        options = xla.options(effort, cpu)
        context = signature, options, self.templated, self.donate, devices.on_cpu()
        call_key = keys.of_call(self.function, static, context, self.libraries, device)
        if call_key and (built := _load_call(call_key, device)):
            return built

        # The structure of the result is known only once the function has been traced.
        layouts = []

        def flat(*leaves: Array) -> list[Array]:
            results, layout = jax.tree.flatten(
                self._apply(static, *jax.tree.unflatten(structure, leaves))
            )
            layouts.append(layout)
            return results

        def whole(*leaves: Array) -> list[Array]:
            # As one machine function, a small program compiles in less than half the time.
            return xla.native(flat, *leaves, cpu=cpu and effort is Effort.LEAST)

        whole.__name__ = self.function.__name__
        lowered = jax.jit(whole, donate_argnums=(0,) if self.donate else ()).lower(*leaves)
        if (text := xla.identifying_text(lowered)) is None:
            executable, _ = xla.compile_lowered(lowered, options)
            return _Built(executable, layouts[0])
        text_key = keys.of_text(text, (types, options), device)
        executable = _load_text(text_key, device) or _compile(text_key, lowered, options)
        if call_key:
            disk.write(call_key, pickle.dumps((text_key, layouts[0])))
        return _Built(executable, layouts[0])


def call(
    function: Callable[..., PyTree],
    *arguments: object,
    static: int = 0,
    effort: Effort | None = None,
) -> Any:
    """Run ``function`` as a ``Program`` in float64, and return its result in NumPy arrays.

    ``static`` and ``effort`` are as in ``Program``.
    """
    with devices.precision():
        return to_numpy(Program(function, static=static, effort=effort)(*arguments))


def stored_fact(function: Callable[[Static], Result], static: Static) -> Result:
    """Return ``function(static)``, from the disk cache if an earlier call has stored it.

    It is for a small result that only tracing can find, so that a later process need not trace.
    Nothing is stored if a user's code takes part.
    """
    key = keys.of_call(function, (static,), "fact", (), devices.current_device())
    if key and (content := disk.read(key)):
        stored: Result = pickle.loads(content)
        return stored
    fact = function(static)
    if key:
        disk.write(key, pickle.dumps(fact))
    return fact


def forget() -> None:
    """Drop the programs in memory, so that each is traced again."""
    _programs.clear()


def to_device(tree: PyTree) -> PyTree:
    """Move a pytree of arrays to the device once, for programs that read it many times."""
    return jax.device_put(tree)


def to_numpy(tree: PyTree) -> PyTree:
    """Convert a program's result to NumPy arrays, which may be read-only."""
    return jax.tree.map(np.asarray, tree)


def _needs_jit(leaf: object) -> bool:
    """Whether an argument is being traced, or has been placed on particular devices."""
    if isinstance(leaf, _NUMPY):
        return False
    return isinstance(leaf, jax.core.Tracer) or getattr(leaf, "committed", False)


def _type_of(leaf: object) -> Hashable:
    """Return an argument's shape and dtype, and whether JAX takes it as weakly typed."""
    if isinstance(leaf, _NUMPY):
        return leaf.shape, leaf.dtype, False
    # An array knows its own type, and asking JAX takes several times as long.
    abstract = leaf.aval if hasattr(leaf, "aval") else jax.typeof(leaf)
    return abstract.shape, abstract.dtype, abstract.weak_type


def _load_call(key: str, device: jax.Device) -> _Built | None:
    """Load the program for a key from ``keys.of_call``, or return None.

    The file under that key holds no code, only the key of the text and the result's structure.
    """
    if (content := disk.read(key)) is None:
        return None
    text_key, layout = pickle.loads(content)
    executable = _load_text(text_key, device)
    return None if executable is None else _Built(executable, layout)


def _load_text(key: str, device: jax.Device) -> Compiled | None:
    """Find the executable for a key from ``keys.of_text`` in memory or on disk, or return None."""
    executable = _by_text.get(key)
    if executable is None and (content := disk.read(key)):
        # Whatever stops a stored program from loading, compiling it again is the remedy.
        with suppress(Exception):
            executable = _by_text[key] = xla.from_bytes(content, device)
    return executable


def _compile(key: str, lowered: Lowered, options: xla.Options) -> Compiled:
    """Compile a traced program, and store it under the key of its text if it can be stored."""
    executable, storable = xla.compile_lowered(lowered, options)
    try:
        content = xla.to_bytes(executable)
    except Exception:
        # It holds something besides its text, or the backend cannot write it out.
        return executable
    _by_text[key] = executable
    if storable:
        disk.write(key, content)
    return executable
