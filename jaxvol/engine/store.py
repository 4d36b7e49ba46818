"""Traced programs, kept beside JAX's persistent compilation cache.

That cache is keyed by the traced program, so a new process must trace before it can hit it, and
tracing the solver takes longer than all the imports. Here a program is keyed by its arguments and
by this package's source. Code from anywhere else has no such key, and is always traced.
"""

import dataclasses
import hashlib
import json
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jax.export
from jaxlib.version import __version__ as jaxlib_version

from jaxvol.models.base import Description

_PLAIN = (type(None), bool, int, float, str, bytes)
_PACKAGE = Path(__file__).parents[1]
_SETTINGS = (
    "jax_enable_x64",
    "jax_random_seed_offset",
    "jax_default_prng_impl",
    "jax_default_matmul_precision",
)
_CONTAINERS = {"tuple": tuple, "list": list}


class _ForeignError(Exception):
    """Something that the package's source does not determine."""


class Stored:
    """``jax.jit`` with ``static`` leading arguments, which reuses programs that are on disk."""

    def __init__(self, function: Callable[..., Any], static: int, options: dict[str, Any]) -> None:
        self.function, self.static = function, static
        self.traced = jax.jit(function, static_argnums=range(static), compiler_options=options)
        self.loaded = jax.jit(
            self._from_disk, static_argnums=range(static), compiler_options=options
        )

    def __call__(self, *arguments: Any) -> Any:
        return (self.loaded if _jax_folder() else self.traced)(*arguments)

    def _from_disk(self, *arguments: Any) -> Any:
        device = jax.config.values["jax_default_device"] or jax.default_backend()
        moved = getattr(device, "platform", device) != jax.default_backend()
        if moved or not jax.sharding.get_abstract_mesh().empty:
            return self.function(*arguments)
        static, dynamic = arguments[: self.static], arguments[self.static :]
        leaves, structure = jax.tree.flatten(dynamic)
        types = [(x.shape, str(x.dtype), x.weak_type) for x in map(jax.typeof, leaves)]
        try:
            key = _source(), _name(self.function), _describe(static), _outline(dynamic), types
        except _ForeignError:
            return self.function(*arguments)
        settings = jax.default_backend(), [jax.config.values[name] for name in _SETTINGS]
        digest = hashlib.sha256(repr((key, settings)).encode()).hexdigest()
        path = Path(_jax_folder(), f"jaxvol-{self.function.__name__}-{digest}")
        if found := _read(path):
            return _rebuild(found[0], iter(found[1].call(*leaves)))

        outlines = []

        def flat(*leaves: Any) -> list[Any]:
            result = self.function(*static, *jax.tree.unflatten(structure, leaves))
            outlines.append(_outline(result))
            return jax.tree.leaves(result)

        # A program that calls back into Python, or a library of unstable interface, has no export.
        try:
            exported = jax.export.export(jax.jit(flat))(*leaves)
        except (_ForeignError, NotImplementedError, ValueError):
            return self.function(*arguments)
        _write(path, json.dumps(outlines[0]).encode() + b"\n" + exported.serialize())
        return _rebuild(outlines[0], iter(exported.call(*leaves)))


def _jax_folder() -> str:
    """The folder of JAX's persistent cache, if that is on and local."""
    config: Any = jax.config
    folder = config.jax_compilation_cache_dir or ""
    return folder if config.jax_enable_compilation_cache and "://" not in folder else ""


def _read(path: Path) -> tuple[Any, jax.export.Exported] | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(stored[32:]).digest() != stored[:32]:
        return None
    outline, _, program = stored[32:].partition(b"\n")
    return json.loads(outline), jax.export.deserialize(bytearray(program))


def _write(path: Path, content: bytes) -> None:
    # A folder that cannot be written to costs only time.
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)


@cache
def _source() -> str:
    """A digest of the source that this process runs."""
    digest = hashlib.sha256(f"{jax.__version__} {jaxlib_version}".encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        if path.stat().st_ctime > sys.modules["jaxvol"]._imported_at:
            raise _ForeignError
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _name(thing: Any) -> str:
    """The full name of one of the package's own functions or classes."""
    module, name = getattr(thing, "__module__", ""), getattr(thing, "__qualname__", "<")
    if not module.startswith("jaxvol.") or "<" in name:
        raise _ForeignError
    return f"{module}:{name}"


def _describe(value: Any) -> Any:
    """All that decides a static argument's equality, as plain values."""
    if type(value) in _PLAIN:
        return value
    if type(value) is tuple:
        return [*map(_describe, value)]
    name = _name(type(value))
    if isinstance(value, tuple):
        return name, _describe(tuple(value))
    if isinstance(value, Description):
        parts = (value, *(getattr(value, x, value) for x in ("distribution", "mean_equation")))
        if any(_is_patched(kind) for part in parts for kind in type(part).__mro__):
            raise _ForeignError
        return name, _describe(tuple(sorted(vars(value).items())))
    if not dataclasses.is_dataclass(value):
        raise _ForeignError
    compared = (getattr(value, field.name) for field in dataclasses.fields(value) if field.compare)
    return name, _describe(tuple(compared))


def _is_patched(kind: type) -> bool:
    """Whether a method from outside has been set on one of the package's classes."""
    codes = (getattr(getattr(x, "fget", x), "__code__", None) for x in vars(kind).values())
    named = (code for name, code in zip(vars(kind), codes, strict=True) if name[:2] != "__")
    return any(code and not code.co_filename.startswith(str(_PACKAGE)) for code in named)


def _outline(tree: Any) -> Any:
    """A pytree's structure as JSON. JAX would export it only with every named tuple registered."""
    if tree is None:
        return None
    if type(tree) is dict and all(isinstance(key, str) for key in tree):
        return {key: _outline(tree[key]) for key in sorted(tree)}
    if isinstance(tree, tuple | list):
        kind = type(tree).__name__ if type(tree) in _CONTAINERS.values() else _name(type(tree))
        return [kind, *map(_outline, tree)]
    if not jax.tree_util.all_leaves([tree]):
        raise _ForeignError
    return 0


def _rebuild(outline: Any, leaves: Any) -> Any:
    """The inverse of ``_outline``, with these leaves."""
    if isinstance(outline, dict):
        return {key: _rebuild(part, leaves) for key, part in outline.items()}
    if not isinstance(outline, list):
        return None if outline is None else next(leaves)
    kind, parts = outline[0], [_rebuild(part, leaves) for part in outline[1:]]
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](parts)
    module, name = kind.split(":")
    return getattr(sys.modules[module], name)(*parts)
