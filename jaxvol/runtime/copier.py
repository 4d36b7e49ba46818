"""The deep copy of a user's code from which a snapshot is made."""

import abc
import argparse
import builtins
import collections
import dataclasses
import hashlib
import io
import pickle
import sys
import weakref
from collections.abc import Callable, MutableMapping, MutableSequence, MutableSet
from contextlib import suppress
from functools import cached_property, partial
from types import (
    CellType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from jaxvol.models.base import Specification
from jaxvol.models.inheritance import drop_stale_formulas
from jaxvol.runtime.ownership import PLAIN_TYPES, find, is_library, module_of, names_in, package_of
from jaxvol.runtime.stand_ins import ModuleCopy, memoized

Value = TypeVar("Value")

# The attribute that marks a copied function or class. It says whether the copy is whole in itself.
MARK = "_jaxvol_snapshot"
_JITTED = type(jax.jit(abs))
# Libraries' objects that may hold a user's values or functions.
_HOLDERS = {
    *(set, frozenset, SimpleNamespace, argparse.Namespace, partial, jax.custom_jvp, jax.custom_vjp),
    *(collections.deque, collections.OrderedDict, collections.defaultdict, collections.ChainMap),
}
# Python makes these anew for each class. A user's __init_subclass__ must not see the copies.
_NOT_COPIED = {"__abstractmethods__", "_abc_impl", "__init_subclass__", "__slotnames__", MARK}
# Code that uses one of these may read what lies outside the process, which cannot be copied.
_OUTSIDE_MODULES = {"os", "posix", "nt", "sys", "io", "_io", "time", "random", "pathlib"}
_OUTSIDE_NAMES = {"open", "load", "loadtxt", "genfromtxt", "read_csv"}
# With these, code can reach its own module's variables, or another's, by a name that it computes.
_ANY_VARIABLE, _ANY_ATTRIBUTE = {"globals", "eval", "exec"}, {"getattr", "vars", "__dict__", "eval"}


def _holds(value: Any) -> bool:
    """Whether an object is a collection whose items can change."""
    return isinstance(value, MutableMapping | MutableSequence | MutableSet)


class Copier:
    """One deep copy.

    Attributes:
        content: All that it has met, in order. Equal contents give copies that behave alike.
        reads_outside: Whether the content may not decide the behaviour.
        has_uncopied_code: Whether it met a user's class with methods that it had to leave as it is.
    """

    def __init__(self) -> None:
        self.content: list[Any] = []
        self.reads_outside = self.has_uncopied_code = False
        # By identity: the order in which it was met, the original, and the copy.
        self._seen: dict[int, tuple[int, Any, Any]] = {}
        self._namespaces: dict[int, dict[str, Any]] = {}
        self._modules: list[tuple[ModuleType, ModuleCopy]] = []
        self._attributes: set[str] = set()
        self._model_packages: set[str] = set()
        self._classes: list[type] = []
        # Functions are filled in last, since they are what closes a circle of references.
        self._pending: collections.deque[Callable[[], None]] = collections.deque()

    def whole(self, value: Any) -> Any:
        """The finished copy of ``value``."""
        copy = self.copy(value)
        while self._pending or self._fill_modules():
            while self._pending:
                self._pending.popleft()()
        for module, stand_in in self._modules if self._attributes & _ANY_ATTRIBUTE else ():
            self._share(vars(module), vars(stand_in))
        for kind in self._classes:
            if issubclass(kind, Specification):
                drop_stale_formulas(kind)
        return copy

    def copy(self, value: Any) -> Any:
        """The copy of one object, in which functions may still be empty."""
        kind = type(value)
        if kind in PLAIN_TYPES or isinstance(value, np.generic):
            self.content.append((kind, repr(value)))
            return value
        if kind is tuple:
            self.content.append((tuple, len(value)))
            return tuple(map(self.copy, value))
        if id(value) in self._seen:
            self.content.append(self._seen[id(value)][0])
            return self._seen[id(value)][2]
        return self._noted(value, self._new_copy(value))

    def _new_copy(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, ModuleType):
            return self._module(value)
        self.reads_outside |= package_of(module_of(value)) in _OUTSIDE_MODULES
        if isinstance(value, type):
            return self._class(value)
        if kind is FunctionType:
            return self._function(value)
        if isinstance(value, jax.core.Tracer):
            self.reads_outside = True
            return self._same(value)
        if isinstance(value, jax.Array):
            return self._same(value)
        if kind is np.ndarray and not value.dtype.hasobject:
            digest = hashlib.sha256(value.tobytes()).digest()
            self.content.append((value.shape, value.dtype, digest))
            return value.copy()
        if kind in (list, dict):
            self.content.append((kind, len(value)))
            return self._filled(self._noted(value, kind()), value)
        if self._is_users(module_of(value)) or isinstance(value, Specification):
            return self._instance(value)
        return self._library_object(value)

    def _library_object(self, value: Any) -> Any:
        kind, package = type(value), package_of(module_of(value))
        self.content.append(kind)
        if kind is MethodType:
            return MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if kind in (staticmethod, classmethod):
            return kind(self.copy(value.__func__))
        if kind is property:
            return property(*self.copy((value.fget, value.fset, value.fdel)))
        if kind is cached_property:
            copy = cached_property(self.copy(value.func))
            copy.attrname = value.attrname
            return copy
        if self._is_named_in_library(value):
            return self._same(value)
        if kind is _JITTED:
            state = value.__getstate__()
            static = {name: state[name] for name in ("static_argnums", "static_argnames")}
            self.content.append(repr(static))
            return jax.jit(self.copy(state["fun"]), **static)
        described = package == "jaxvol" and dataclasses.is_dataclass(value)
        if kind in _HOLDERS or described:
            return self._rebuilt(value)
        if kind in (MappingProxyType, weakref.WeakKeyDictionary):
            return kind(self.copy(dict(value)))
        if hasattr(kind, "cache_clear"):
            return memoized(self.copy(value.__wrapped__))
        # Python's other objects, such as locks and sentinels, must keep their identity.
        if package == "jaxvol" or (package in sys.stdlib_module_names and not _holds(value)):
            return self._same(value)
        return self._through_pickle(value)

    def _through_pickle(self, value: Any) -> Any:
        """A copy by the object's own rules, in which the user's code is copied by ours."""
        inner: list[Any] = []

        def place_of(item: Any) -> int | None:
            if not (isinstance(item, FunctionType | type) and self._is_users(module_of(item))):
                return None
            inner.append(self.copy(item))
            return len(inner) - 1

        class Writer(pickle.Pickler):
            persistent_id = staticmethod(place_of)

        class Reader(pickle.Unpickler):
            persistent_load = inner.__getitem__

        try:
            Writer(stream := io.BytesIO()).dump(value)
            self.content.append(hashlib.sha256(stream.getvalue()).digest())
            return Reader(io.BytesIO(stream.getvalue())).load()
        except Exception:
            self.reads_outside = True
            return self._same(value)

    def _module(self, module: ModuleType) -> Any:
        self.reads_outside |= package_of(module.__name__) in _OUTSIDE_MODULES
        if not self._is_users(module.__name__):
            return self._same(module)
        self.content.append(module.__name__)
        self._modules.append((module, ModuleCopy(module.__name__)))
        return self._modules[-1][1]

    def _fill_modules(self) -> bool:
        """Copy the attributes of modules that any code so far names. Say if there were any."""
        wanted = [
            (module, copy, name)
            for module, copy in self._modules
            for name in sorted(self._attributes & vars(module).keys() - vars(copy).keys())
            if not name.startswith("__")
        ]
        for module, copy, name in wanted:
            self._filled(vars(copy), {name: vars(module)[name]})
        return bool(wanted)

    def _function(self, function: FunctionType) -> Any:
        users = self._is_users(module_of(function))
        # A library's closure, such as the result of jax.vmap, may hold a function of the user's.
        if not users and (not function.__closure__ or self._is_named_in_library(function)):
            return self._same(function)
        namespace = function.__globals__
        if users:
            fresh = {name: namespace.get(name) for name in ("__name__", "__package__")}
            fresh["__builtins__"] = builtins
            namespace = self._namespaces.setdefault(id(namespace), fresh)
        self.content.append(function.__code__)
        cells = tuple(map(self._cell, function.__closure__ or ()))
        copy = FunctionType(function.__code__, namespace, function.__name__, None, cells)
        copy.__module__, copy.__qualname__ = function.__module__, function.__qualname__

        def fill() -> None:
            copy.__defaults__ = self.copy(function.__defaults__)
            copy.__kwdefaults__ = self.copy(function.__kwdefaults__)
            self._filled(vars(copy), {**vars(function), MARK: True})
            if users:
                names, variables = names_in(function.__code__), function.__globals__
                self._attributes |= names.attributes
                self.reads_outside |= not _OUTSIDE_NAMES.isdisjoint(names.attributes)
                self.reads_outside |= any(
                    self._is_users(name) or name in _OUTSIDE_MODULES for name in names.imports
                )
                self._filled(
                    namespace, {x: variables[x] for x in names.variables if x in variables}
                )
                if _ANY_VARIABLE.intersection(names.variables):
                    self._share(variables, namespace)
                    vars(copy)[MARK] = False

        self._pending.append(fill)
        return copy

    def _share(self, variables: dict[str, Any], copies: dict[str, Any]) -> None:
        """Add the variables that no code names, uncopied. That keeps their present bindings."""
        self.reads_outside = True
        copies.update({k: v for k, v in variables.items() if k not in copies and k[:2] != "__"})

    def _cell(self, cell: CellType) -> CellType:
        if id(cell) not in self._seen:
            copy = self._noted(cell, CellType())

            def fill() -> None:
                # A cell is empty until its variable is first set.
                with suppress(ValueError):
                    copy.cell_contents = self.copy(cell.cell_contents)

            self._pending.append(fill)
        shared: CellType = self.copy(cell)
        return shared

    def _class(self, kind: type) -> type:
        if issubclass(kind, Specification) and package_of(kind.__module__) != "jaxvol":
            self._model_packages.add(package_of(kind.__module__))
        if not self._is_users(kind.__module__):
            return self._same(kind)
        members = {
            name: member
            for name, member in vars(kind).items()
            if name not in _NOT_COPIED
            and not isinstance(member, MemberDescriptorType | GetSetDescriptorType)
        }
        bases = self.copy(kind.__bases__)
        if not self._can_copy(kind):
            self._noted(kind, self._same(kind))
            self._filled({}, members)
            self.has_uncopied_code |= any(
                isinstance(x, FunctionType) and self._is_users(module_of(x))
                for x in members.values()
            )
            return kind
        first: dict[str, Any] = {
            x: members.pop(x) for x in ("__slots__", "__orig_bases__") if x in members
        }
        first |= {"__module__": kind.__module__, "__qualname__": kind.__qualname__, MARK: True}
        self.content.append(kind.__qualname__)
        copy: type = self._noted(kind, type(kind)(kind.__name__, bases, first))
        for name, member in self._filled({}, members).items():
            setattr(copy, name, member)
        self._classes.append(abc.update_abstractmethods(copy))
        return copy

    def _can_copy(self, kind: type) -> bool:
        """Whether no library could tell a user's class from its copy."""
        named_tuple = issubclass(kind, tuple) and hasattr(kind, "_fields")
        ordinary = (object, abc.ABC, Generic, *[tuple] * named_tuple)
        return (
            type(kind) in (type, abc.ABCMeta)
            and (named_tuple or not jax.tree_util.is_tree_node(kind))
            and all(
                base in ordinary
                or package_of(base.__module__) == "jaxvol"
                or self._is_users(base.__module__)
                for base in kind.__mro__
            )
        )

    def _instance(self, value: Any) -> Any:
        kind = self.copy(type(value))
        if not self._can_copy(type(value)):
            return self._rebuilt(value)
        if isinstance(value, tuple):
            return tuple.__new__(kind, self.copy(tuple(value)))
        copy = self._noted(value, object.__new__(kind))
        self._set_state(copy, self.copy(object.__getstate__(value)))
        return copy

    def _rebuilt(self, value: Any) -> Any:
        """A copy by the protocol of ``pickle``, or the object itself if it has none."""
        try:
            recipe = value.__reduce_ex__(4)
        except Exception:
            return self._same(value)
        if isinstance(recipe, str):
            return self._same(value)
        padded: list[Any] = [*recipe, None, None, None]
        make, arguments, state, items, pairs = padded[:5]
        copy = self._noted(value, make(*self.copy(arguments)))
        if copy is value:
            return value
        for item in items or ():
            copy.append(self.copy(item))
        self._filled(copy, dict(pairs or ()))
        if state is not None:
            setter = getattr(type(copy), "__setstate__", self._set_state)
            setter(copy, self.copy(state))
        return copy

    @staticmethod
    def _set_state(copy: Any, state: Any) -> None:
        """Set the attributes from a dict, or from a pair of dicts if the class has slots."""
        for part in state if isinstance(state, tuple) else [state]:
            for name, value in (part or {}).items():
                object.__setattr__(copy, name, value)

    def _filled(self, target: Any, source: Any) -> Any:
        """``target`` with copies of the items of a list or a dict."""
        if isinstance(source, list):
            target.extend(map(self.copy, source))
        else:
            for key, item in list(source.items()):
                target[self.copy(key)] = self.copy(item)
        return target

    def _is_users(self, module: str) -> bool:
        return not is_library(module) or package_of(module) in self._model_packages

    def _is_named_in_library(self, value: Any) -> bool:
        """Whether this is a library's own function, however it is wrapped."""
        if not callable(value):
            return False
        module, name = (getattr(value, x, None) for x in ("__module__", "__qualname__"))
        if not (isinstance(module, str) and isinstance(name, str)):
            return False
        self.reads_outside |= package_of(module) in _OUTSIDE_MODULES
        return not self._is_users(module) and find(module, name) is value

    def _same(self, value: Value) -> Value:
        """An object that stands for itself. The copy keeps it alive, and so its identity unique."""
        self.content.append(("same", id(value)))
        return value

    def _noted(self, original: Any, copy: Value) -> Value:
        self._seen.setdefault(id(original), (len(self._seen), original, copy))
        return copy
