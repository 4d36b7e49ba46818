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

from jaxvol.runtime import devices, disk, keys, memory, xla
from jaxvol.runtime.templates import Templated, renamed
from jaxvol.runtime.xla import Effort

Result = TypeVar("Result")

# With at most so many numbers in its arguments, a program runs for less time than optimising takes.
_FEW_NUMBERS = 2**15
_NUMPY = np.ndarray, np.generic

_programs = memory.Programs()
_by_text: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()

xla.require_sound_version()


class _Built(NamedTuple):
    """An executable from flat arrays to flat arrays, and the pytree that its results make."""

    executable: Any
    layout: Any


@dataclass(frozen=True)
class Program(Generic[Result]):
    """A function to be compiled, like ``jax.jit``, in the caller's precision.

    Attributes:
        function: A function at the top level of a module.
        static: How many leading arguments are hashable values that decide the program. The rest
            are pytrees of arrays.
        effort: How hard to optimise. None chooses by the size of the arguments.
        templated: Whether the numbers and names in a first argument that is ``Templated`` are
            data. That cannot be if the function hands it to a custom rule of JAX's.
        donate: Whether the result may overwrite the first array.
        libraries: The packages whose code the function traces, besides JAX.

    Example:
        ``Program(inspection.persistence, static=1)(problem, theta)``
    """

    function: Callable[..., Result]
    _: KW_ONLY
    static: int = 0
    effort: Effort | None = None
    templated: bool = True
    donate: bool = False
    libraries: tuple[str, ...] = ()

    def __call__(self, *arguments: Any) -> Result:
        static, data = arguments[: self.static], arguments[self.static :]
        if not (self.templated and static and isinstance(static[0], Templated)):
            return self._run(static, data, None)
        template, numbers, names = static[0].split
        found = self._run((template, *static[1:]), renamed(data, names), np.array(numbers))
        return renamed(found, {new: old for old, new in names.items()})

    def _run(self, static: tuple[Hashable, ...], data: tuple[Any, ...], numbers: Any) -> Result:
        leaves, structure = jax.tree.flatten((data, numbers))
        result: Result
        if devices.jit_is_disabled():
            return self._apply(static, *jax.tree.map(jnp.asarray, (data, numbers)))
        # Under a transformation, even a model that is given known arrays may hold traced ones.
        if devices.is_tracing() or any(map(_needs_jit, leaves)):
            jitted = _programs.get((self, static), lambda: jax.jit(partial(self._apply, static)))
            result = jitted(data, numbers)
            return result
        shapes = structure, tuple(map(_type_of, leaves)), devices.tracing_settings()
        key = self, static, shapes, devices.chosen_device()
        built = _programs.get(key, partial(self._build, static, shapes, leaves))
        result = jax.tree.unflatten(built.layout, built.executable(*leaves))
        return result

    def _apply(self, static: tuple[Any, ...], data: tuple[Any, ...], numbers: Any) -> Result:
        if numbers is not None:
            static = static[0].filled(list(numbers)), *static[1:]
        return self.function(*static, *data)

    def _build(self, static: tuple[Hashable, ...], shapes: Any, leaves: Sequence[Any]) -> _Built:
        device, effort = devices.current_device(), self.effort
        if effort is None:
            effort = Effort.LEAST if sum(map(np.size, leaves)) <= _FEW_NUMBERS else Effort.SOME
        cpu = device.platform == "cpu"
        options = xla.options(effort, cpu)
        context = shapes, options, self.templated, self.donate, devices.on_cpu()
        call_key = keys.of_call(self.function, static, context, self.libraries, device)
        if call_key and (built := _load_call(call_key, device)):
            return built

        layouts = []

        def flat(*leaves: Any) -> list[Any]:
            results, layout = jax.tree.flatten(
                self._apply(static, *jax.tree.unflatten(shapes[0], leaves))
            )
            layouts.append(layout)
            return results

        def whole(*leaves: Any) -> list[Any]:
            # As one machine function, a small program compiles in less than half the time.
            return xla.native(flat, *leaves, cpu=cpu and effort is Effort.LEAST)

        whole.__name__ = self.function.__name__
        lowered = jax.jit(whole, donate_argnums=(0,) * self.donate).lower(*leaves)
        if (text := xla.identifying_text(lowered)) is None:
            return _Built(xla.compile_lowered(lowered, options)[0], layouts[0])
        text_key = keys.of_text(text, (shapes[1], options), device)
        executable = _load_text(text_key, device) or _compile(text_key, lowered, options)
        if call_key:
            disk.write(call_key, pickle.dumps((text_key, layouts[0])))
        return _Built(executable, layouts[0])


def call(
    function: Callable[..., Any], *arguments: object, static: int = 0, effort: Effort | None = None
) -> Any:
    """A ``Program`` run in float64, with its result in NumPy arrays."""
    with devices.precision():
        return to_numpy(Program(function, static=static, effort=effort)(*arguments))


def stored_fact(function: Callable[[Any], Result], static: Hashable) -> Result:
    """``function(static)``, kept on disk: for a plain fact that only tracing can find."""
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


def to_device(tree: Any) -> Any:
    """Arrays moved to the device once, for programs that read them many times."""
    return jax.device_put(tree)


def to_numpy(tree: Any) -> Any:
    """A program's result in NumPy arrays, which may be read-only."""
    return jax.tree.map(np.asarray, tree)


def _needs_jit(leaf: Any) -> bool:
    """Whether an argument is being traced, or has been placed on particular devices."""
    if isinstance(leaf, _NUMPY):
        return False
    return isinstance(leaf, jax.core.Tracer) or getattr(leaf, "committed", False)


def _type_of(leaf: Any) -> Hashable:
    if isinstance(leaf, _NUMPY):
        return leaf.shape, leaf.dtype, False
    # An array knows its own type, and asking JAX takes several times as long.
    abstract = leaf.aval if hasattr(leaf, "aval") else jax.typeof(leaf)
    return abstract.shape, abstract.dtype, abstract.weak_type


def _load_call(key: str, device: Any) -> _Built | None:
    if (content := disk.read(key)) is None:
        return None
    text_key, layout = pickle.loads(content)
    executable = _load_text(text_key, device)
    return None if executable is None else _Built(executable, layout)


def _load_text(key: str, device: Any) -> Any:
    executable = _by_text.get(key)
    if executable is None and (content := disk.read(key)):
        # Whatever stops a stored program from loading, compiling it again is the remedy.
        with suppress(Exception):
            executable = _by_text[key] = xla.from_bytes(content, device)
    return executable


def _compile(key: str, lowered: Any, options: dict[str, Any]) -> Any:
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
