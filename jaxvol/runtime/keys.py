"""Keys for the disk cache, which must change whenever the compiled code would.

A program has up to two. ``of_text`` is a digest of the traced program, so it is right for any
code, but a process must trace before it can look it up. ``of_call`` needs no tracing: it names the
function and its arguments, and relies on a digest of this package's source for what they do. So it
exists only where no code from outside the package takes part.
"""

import dataclasses
import hashlib
import os
import platform
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType

import jax
import numpy as np
from jaxlib.version import __version__ as jaxlib_version

from jaxvol.import_time import IMPORTED_AT
from jaxvol.models.base import Specification
from jaxvol.runtime.devices import usable_bytes
from jaxvol.runtime.ownership import PLAIN_TYPES, package_of

_PACKAGE = Path(__file__).parents[1]
_TRUSTED = {"jaxvol", "jax", "numpy", *sys.stdlib_module_names}
# The lines of /proc/cpuinfo that say what a processor can run, on x86 and on Arm.
_PROCESSOR_FACTS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU part")


class _NotBuiltInError(Exception):
    """Raised on meeting a value whose behaviour the package's source does not determine."""


# Raise this when ``xla.to_bytes`` changes, since a text's key outlives a release of jaxvol.
_STORED_FORM = 2


def of_text(text: str, context: object, device: jax.Device) -> str:
    """Return the key of a traced program, whose ``text`` is from ``xla.identifying_text``.

    ``context`` and ``device`` are as in ``of_call``.
    """
    return _digest(_STORED_FORM, _platform(device), context, text)


def of_call(
    function: Callable[..., object],
    static: object,
    context: object,
    libraries: Iterable[str],
    device: jax.Device,
) -> str | None:
    """Return the key of a call, or None if code from outside the package takes part in it.

    Parameters
    ----------
    function : callable
        The function to be compiled.
    static : tuple
        Its static arguments.
    context : object
        All else that decides the program, such as shapes and compiler options. Its ``repr`` must
        be the same in every process.
    libraries : iterable of str
        The packages whose code the function traces, besides JAX. Their versions enter the key.
    device : jax.Device
        Where the program runs.
    """
    try:
        described = _source_digest(), _describe(function), _describe(static)
    except _NotBuiltInError:
        return None
    return _digest(_platform(device), described, context, [*map(_version, libraries)])


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _platform(device: jax.Device) -> tuple[object, ...]:
    """Collect the versions, flags and hardware on which machine code depends."""
    versions = sys.version, jax.__version__, jaxlib_version, np.__version__
    hardware = device.platform, device.id, device.device_kind, device.client.platform_version
    # A program may cut its work into blocks that fit the device's memory.
    return versions, os.environ.get("XLA_FLAGS"), hardware, usable_bytes(device), _processor()


@cache
def _processor() -> list[str]:
    """List the processor's make and features, in which machines that share a folder may differ."""
    facts = []
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            # A blank line ends the first processor's entry.
            if not line.strip():
                break
            if line.startswith(_PROCESSOR_FACTS):
                facts.append(line)
    # Where the features are unknown, the machine's name stands for them.
    return [platform.machine(), *(facts or [platform.node(), platform.processor()])]


@cache
def _version(library: str) -> str:
    from importlib.metadata import version

    return version(library)


@cache
def _source_digest() -> str:
    """Return a digest of the package's source.

    Raises ``_NotBuiltInError`` if the files may not be those that this process imported.
    """
    digest, paths = hashlib.sha256(), sorted(_PACKAGE.rglob("*.py"))
    try:
        for path in paths:
            # A file that is newer than the import may not be the one that was loaded.
            if path.stat().st_ctime > IMPORTED_AT:
                raise _NotBuiltInError
            digest.update(path.read_bytes())
    except OSError:
        raise _NotBuiltInError from None
    if not paths:
        raise _NotBuiltInError
    return digest.hexdigest()


def is_built_in(value: object) -> bool:
    """Whether a static argument is made of the package's own classes alone, unpatched."""
    try:
        _describe(value)
    except _NotBuiltInError:
        return False
    return True


def _full_name(thing: object) -> str:
    """Return ``module:name`` for one of the package's importable functions or classes.

    Raises ``_NotBuiltInError`` for any other, and for a lambda or a local function.
    """
    module, name = getattr(thing, "__module__", ""), getattr(thing, "__qualname__", "<")
    if not module.startswith("jaxvol.") or "<" in name:
        raise _NotBuiltInError
    return f"{module}:{name}"


def _describe(value: object) -> object:
    """Reduce a static argument to nested plain values, whose ``repr`` is alike in every process.

    They hold all that decides its equality, and for a model also the settings of its classes.
    Raises ``_NotBuiltInError`` if any part of it comes from outside the package.
    """
    if type(value) in PLAIN_TYPES:
        return value
    if type(value) is tuple:
        return [*map(_describe, value)]
    if isinstance(value, FunctionType):
        _require_own_code(value)
        return _full_name(value)
    name = _full_name(type(value))
    if isinstance(value, tuple):
        return name, _describe(tuple(value))
    if isinstance(value, Specification):
        parts = (value, *(getattr(value, x, value) for x in ("distribution", "mean_equation")))
        kinds = dict.fromkeys(kind for part in parts for kind in type(part).__mro__)
        settings = [*_class_settings(k for k in kinds if k.__module__.startswith("jaxvol."))]
        return name, _describe(tuple(sorted(vars(value).items()))), settings
    if not dataclasses.is_dataclass(value):
        raise _NotBuiltInError
    compared = (getattr(value, field.name) for field in dataclasses.fields(value) if field.compare)
    return name, _describe(tuple(compared))


def _class_settings(kinds: Iterable[type]) -> Iterator[tuple[str, str]]:
    """Yield the name and text of each constant and function in these classes and their modules.

    A script may have changed the constants. Raises ``_NotBuiltInError`` if it has replaced one of
    the functions with its own.
    """
    owners = dict.fromkeys(x for kind in kinds for x in (kind, sys.modules[kind.__module__]))
    for owner in owners:
        for name, member in vars(owner).items():
            if name.startswith("__"):
                continue
            inner = getattr(member, "fget", None) or getattr(member, "__func__", member)
            if isinstance(inner, FunctionType):
                if isinstance(owner, type) or package_of(inner.__module__) not in _TRUSTED:
                    _require_own_code(inner)
                yield name, inner.__qualname__
            elif isinstance(member, (*PLAIN_TYPES, tuple, dict)):
                yield name, repr(member)


def _require_own_code(function: FunctionType) -> None:
    """Raise ``_NotBuiltInError`` unless the function was written in one of the package's files."""
    if not function.__code__.co_filename.startswith(str(_PACKAGE)):
        raise _NotBuiltInError
