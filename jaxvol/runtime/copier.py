"""The deep copy of a user's code from which a snapshot is made.

``copy.deepcopy`` shares functions, classes and modules with the original. This copies those that
the user wrote, with the global variables and closures that they read, and shares only libraries'
code. It records all that it meets in a ``Fingerprint``.
"""

import abc
import argparse
import builtins
import collections
import dataclasses
import io
import pickle
import sys
import weakref
from collections.abc import Callable, Mapping, MutableMapping, MutableSequence, MutableSet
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
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxvol.models.base import Specification
from jaxvol.models.inheritance import drop_stale_formulas
from jaxvol.runtime.fingerprint import Fingerprint
from jaxvol.runtime.ownership import (
    PLAIN_TYPES,
    Ownership,
    find,
    module_of,
    names_in,
    package_of,
)
from jaxvol.runtime.stand_ins import ModuleCopy, memoized

Key = TypeVar("Key")
Value = TypeVar("Value")

# The attribute that marks a copied function or class. It is False if the copy shares variables
# with the original, and so cannot be sent to another process by value.
MARK = "_jaxvol_snapshot"
_JITTED = type(jax.jit(abs))
# Libraries' objects that may hold a user's values or functions.
_CONTAINERS = {
    *(set, frozenset, SimpleNamespace, argparse.Namespace, partial, jax.custom_jvp, jax.custom_vjp),
    *(collections.deque, collections.OrderedDict, collections.defaultdict, collections.ChainMap),
}
# Python makes these anew for each class. A user's __init_subclass__ must not see the copies.
_NOT_COPIED = {"__abstractmethods__", "_abc_impl", "__init_subclass__", "__slotnames__", MARK}
# With these, code can reach its own module's variables by a name that it computes.
_DYNAMIC_VARIABLE_ACCESS = {"globals", "eval", "exec"}
# With these, it can reach another module's.
_DYNAMIC_ATTRIBUTE_ACCESS = {"getattr", "vars", "__dict__", "eval"}


class _Seen(NamedTuple):
    """An object that has been copied. Holding the original keeps its ``id`` from being reused."""

    order: int
    original: object
    copy: object


class Copier:
    """The state of one deep copy, which ``complete_copy`` makes.

    Attributes
    ----------
    fingerprint : Fingerprint
        All that has been met so far.
    """

    def __init__(self) -> None:
        self.fingerprint = Fingerprint()
        self._ownership = Ownership()
        # Both are keyed by the id of the original: any object, and a module's global variables.
        self._seen: dict[int, _Seen] = {}
        self._namespaces: dict[int, dict[str, object]] = {}
        self._modules: list[tuple[ModuleType, ModuleCopy]] = []
        # The names that any copied code may look up in an object, and so in a module.
        self._attributes: set[str] = set()
        self._classes: list[type] = []
        # Functions are filled in last, since they are what closes a circle of references.
        self._pending: collections.deque[Callable[[], None]] = collections.deque()

    def complete_copy(self, value: Value) -> Value:
        """Copy ``value``, and then all that its functions read, until nothing new is met."""
        copy: Value = self._copy(value)
        while self._pending or self._fill_modules():
            while self._pending:
                self._pending.popleft()()
        if self._attributes & _DYNAMIC_ATTRIBUTE_ACCESS:
            for module, stand_in in self._modules:
                self._share_variables(vars(module), vars(stand_in))
        for kind in self._classes:
            if issubclass(kind, Specification):
                drop_stale_formulas(kind)
        return copy

    def _copy(self, value: Any) -> Any:
        """Return the one copy of an object. Functions in it may still lack their variables."""
        kind = type(value)
        if kind in PLAIN_TYPES or isinstance(value, np.generic):
            self.fingerprint.add((kind, repr(value)))
            return value
        if kind is tuple:
            self.fingerprint.add((tuple, len(value)))
            return tuple(map(self._copy, value))
        if (seen := self._seen.get(id(value))) is not None:
            self.fingerprint.add(seen.order)
            return seen.copy
        return self._remember(value, self._copy_unseen(value))

    def _copy_unseen(self, value: Any) -> object:
        """Copy an object that is met for the first time, by the rule for its kind."""
        kind = type(value)
        if isinstance(value, ModuleType):
            return self._copy_module(value)
        self.fingerprint.check_module(module_of(value))
        if isinstance(value, type):
            return self._copy_class(value)
        if kind is FunctionType:
            return self._copy_function(value)
        if isinstance(value, jax.core.Tracer):
            self.fingerprint.reads_outside = True
            return self._share(value)
        if isinstance(value, jax.Array):
            return self._share(value)
        if kind is np.ndarray and not value.dtype.hasobject:
            self.fingerprint.add((value.shape, value.dtype))
            self.fingerprint.add_bytes(value.tobytes())
            return value.copy()
        if kind in (list, dict):
            self.fingerprint.add((kind, len(value)))
            return self._copy_list(value) if kind is list else self._copy_dict(value)
        if self._ownership.is_users(module_of(value)) or isinstance(value, Specification):
            return self._copy_instance(value)
        return self._copy_library_object(value)

    def _copy_list(self, items: list[Value]) -> list[Value]:
        """Copy a list. The copy is remembered before it is filled, since it may contain itself."""
        copy: list[Value] = self._remember(items, [])
        copy.extend(map(self._copy, items))
        return copy

    def _copy_dict(self, items: dict[Key, Value]) -> dict[Key, Value]:
        """Copy a dict, which like a list may contain itself."""
        copy: dict[Key, Value] = self._remember(items, {})
        self._copy_items(items, copy)
        return copy

    # Modules and functions

    def _copy_module(self, module: ModuleType) -> ModuleType | ModuleCopy:
        """Return a library's module itself, or an empty stand-in for a user's."""
        self.fingerprint.check_module(module.__name__)
        if not self._ownership.is_users(module.__name__):
            return self._share(module)
        self.fingerprint.add(module.__name__)
        stand_in = ModuleCopy(module.__name__)
        self._modules.append((module, stand_in))
        return stand_in

    def _fill_modules(self) -> bool:
        """Copy the modules' attributes that any code so far names. Return whether any was new."""
        wanted = [
            (module, stand_in, name)
            for module, stand_in in self._modules
            for name in sorted(self._attributes & vars(module).keys() - vars(stand_in).keys())
            if not name.startswith("__")
        ]
        for module, stand_in, name in wanted:
            self._copy_items({name: vars(module)[name]}, vars(stand_in))
        return bool(wanted)

    def _copy_function(self, function: FunctionType) -> FunctionType:
        """Return a function with the same code, whose defaults and variables are copied later."""
        is_users = self._ownership.is_users(module_of(function))
        # A library's closure, such as the result of jax.vmap, may hold a function of the user's.
        if not is_users and (not function.__closure__ or self._is_library_function(function)):
            return self._share(function)
        namespace = function.__globals__
        if is_users:
            fresh: dict[str, object] = {x: namespace.get(x) for x in ("__name__", "__package__")}
            fresh["__builtins__"] = builtins
            namespace = self._namespaces.setdefault(id(namespace), fresh)
        self.fingerprint.add(function.__code__)
        cells = tuple(map(self._copy_cell, function.__closure__ or ()))
        copy = FunctionType(function.__code__, namespace, function.__name__, None, cells)
        copy.__module__, copy.__qualname__ = function.__module__, function.__qualname__

        def fill() -> None:
            copy.__defaults__ = self._copy(function.__defaults__)
            copy.__kwdefaults__ = self._copy(function.__kwdefaults__)
            self._copy_items({**vars(function), MARK: True}, vars(copy))
            if is_users:
                self._copy_globals(function, copy)

        self._pending.append(fill)
        return copy

    def _copy_globals(self, function: FunctionType, copy: FunctionType) -> None:
        """Give ``copy`` its own copies of the global variables that a user's function names."""
        names, variables = names_in(function.__code__), function.__globals__
        self._attributes |= names.attributes
        self.fingerprint.check_names(names, self._ownership)
        named = {name: variables[name] for name in names.variables if name in variables}
        self._copy_items(named, copy.__globals__)
        if _DYNAMIC_VARIABLE_ACCESS.intersection(names.variables):
            self._share_variables(variables, copy.__globals__)
            vars(copy)[MARK] = False

    def _share_variables(self, variables: Mapping[str, object], copies: dict[str, object]) -> None:
        """Add to ``copies`` the variables that no code names, uncopied but as they are bound."""
        self.fingerprint.reads_outside = True
        for name, value in list(variables.items()):
            if not name.startswith("__"):
                copies.setdefault(name, value)

    def _copy_cell(self, cell: CellType) -> CellType:
        """Return the one copy of a closure's variable, whose value is copied later."""
        if id(cell) not in self._seen:
            copy = self._remember(cell, CellType())

            def fill() -> None:
                # A cell is empty until its variable is first set.
                with suppress(ValueError):
                    copy.cell_contents = self._copy(cell.cell_contents)

            self._pending.append(fill)
        shared: CellType = self._copy(cell)
        return shared

    def _is_library_function(self, value: object) -> bool:
        """Whether a library has this callable under its own name, however it is wrapped."""
        if not callable(value):
            return False
        module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
        if not (isinstance(module, str) and isinstance(name, str)):
            return False
        self.fingerprint.check_module(module)
        return not self._ownership.is_users(module) and find(module, name) is value

    # Classes and their instances

    def _copy_class(self, kind: type) -> type:
        """Return a new class with copies of a user's members, or else the class itself."""
        if issubclass(kind, Specification) and package_of(kind.__module__) != "jaxvol":
            self._ownership.adopt(kind.__module__)
        if not self._ownership.is_users(kind.__module__):
            return self._share(kind)
        members = {
            name: member
            for name, member in vars(kind).items()
            if name not in _NOT_COPIED
            and not isinstance(member, MemberDescriptorType | GetSetDescriptorType)
        }
        bases = self._copy(kind.__bases__)
        if not self._can_copy_class(kind):
            self._remember(kind, self._share(kind))
            # The copies are dropped, but a change to a member must still change the fingerprint.
            self._copy_items(members, {})
            self.fingerprint.has_uncopied_code |= any(
                isinstance(member, FunctionType) and self._ownership.is_users(module_of(member))
                for member in members.values()
            )
            return kind
        # The class is made with as little as it needs, since its other members may refer to it.
        initial: dict[str, object] = {
            x: members.pop(x) for x in ("__slots__", "__orig_bases__") if x in members
        }
        initial |= {"__module__": kind.__module__, "__qualname__": kind.__qualname__, MARK: True}
        self.fingerprint.add(kind.__qualname__)
        copy: type = self._remember(kind, type(kind)(kind.__name__, bases, initial))
        copied: dict[str, object] = {}
        self._copy_items(members, copied)
        for name, member in copied.items():
            setattr(copy, name, member)
        self._classes.append(abc.update_abstractmethods(copy))
        return copy

    def _can_copy_class(self, kind: type) -> bool:
        """Whether no library could tell a user's class from its copy.

        One could if the class has a library's metaclass or base, or is registered as a pytree.
        """
        named_tuple = issubclass(kind, tuple) and hasattr(kind, "_fields")
        return (
            type(kind) in (type, abc.ABCMeta)
            and (named_tuple or not jax.tree_util.is_tree_node(kind))
            and all(
                base in (object, abc.ABC, Generic)
                or (named_tuple and base is tuple)
                or package_of(base.__module__) == "jaxvol"
                or self._ownership.is_users(base.__module__)
                for base in kind.__mro__
            )
        )

    def _copy_instance(self, value: object) -> object:
        """Copy a model or an instance of a user's class, as an instance of that class's copy."""
        kind = self._copy(type(value))
        if not self._can_copy_class(type(value)):
            return self._copy_by_reduce(value)
        if isinstance(value, tuple):
            return tuple.__new__(kind, self._copy(tuple(value)))
        copy = self._remember(value, object.__new__(kind))
        _set_state(copy, self._copy(object.__getstate__(value)))
        return copy

    # Libraries' objects

    def _copy_library_object(self, value: Any) -> object:
        """Copy an instance of a library's class, which may wrap or hold the user's code."""
        kind, package = type(value), package_of(module_of(value))
        self.fingerprint.add(kind)
        if kind is MethodType:
            return MethodType(self._copy(value.__func__), self._copy(value.__self__))
        if kind in (staticmethod, classmethod):
            return kind(self._copy(value.__func__))
        if kind is property:
            return property(*self._copy((value.fget, value.fset, value.fdel)))
        if kind is cached_property:
            copy = cached_property(self._copy(value.func))
            copy.attrname = value.attrname
            return copy
        if self._is_library_function(value):
            return self._share(value)
        if kind is _JITTED:
            state = value.__getstate__()
            static = {name: state[name] for name in ("static_argnums", "static_argnames")}
            self.fingerprint.add(repr(static))
            return jax.jit(self._copy(state["fun"]), **static)
        if kind in _CONTAINERS or (package == "jaxvol" and dataclasses.is_dataclass(value)):
            return self._copy_by_reduce(value)
        if kind in (MappingProxyType, weakref.WeakKeyDictionary):
            return kind(self._copy(dict(value)))
        if hasattr(kind, "cache_clear"):
            return memoized(self._copy(value.__wrapped__))
        # Python's other objects, such as locks and sentinels, must keep their identity.
        is_collection = isinstance(value, MutableMapping | MutableSequence | MutableSet)
        if package == "jaxvol" or (package in sys.stdlib_module_names and not is_collection):
            return self._share(value)
        return self._copy_by_pickle(value)

    def _copy_by_reduce(self, value: object) -> object:
        """Rebuild an object from copies of what ``__reduce_ex__`` gives, or else share it."""
        try:
            recipe = value.__reduce_ex__(4)
        except Exception:
            return self._share(value)
        if isinstance(recipe, str):
            return self._share(value)
        # The last three parts of the recipe are optional.
        padded: list[Any] = [*recipe, None, None, None]
        make, arguments, state, items, pairs, *_ = padded
        copy = self._remember(value, make(*self._copy(arguments)))
        if copy is value:
            return value
        for item in items or ():
            copy.append(self._copy(item))
        self._copy_items(dict(pairs or ()), copy)
        if state is not None:
            setter = getattr(type(copy), "__setstate__", _set_state)
            setter(copy, self._copy(state))
        return copy

    def _copy_by_pickle(self, value: object) -> object:
        """Pickle and load an object, but copy the user's functions and classes in it as usual."""
        users_code: list[object] = []

        def set_aside(item: object) -> int | None:
            is_code = isinstance(item, FunctionType | type)
            if not (is_code and self._ownership.is_users(module_of(item))):
                return None
            users_code.append(self._copy(item))
            return len(users_code) - 1

        class Writer(pickle.Pickler):
            persistent_id = staticmethod(set_aside)

        class Reader(pickle.Unpickler):
            persistent_load = users_code.__getitem__

        try:
            Writer(stream := io.BytesIO()).dump(value)
            self.fingerprint.add_bytes(stream.getvalue())
            return Reader(io.BytesIO(stream.getvalue())).load()
        except Exception:
            self.fingerprint.reads_outside = True
            return self._share(value)

    # Bookkeeping

    def _copy_items(self, source: Mapping[Key, Value], target: dict[Key, Value]) -> None:
        """Put a copy of each key and value of ``source`` into ``target``."""
        for key, item in list(source.items()):
            target[self._copy(key)] = self._copy(item)

    def _share(self, value: Value) -> Value:
        """Let an object stand for its own copy."""
        self.fingerprint.add_identity(value)
        return value

    def _remember(self, original: object, copy: Value) -> Value:
        """Note an object's copy, so that every later reference to it gets the same one."""
        if id(original) not in self._seen:
            self._seen[id(original)] = _Seen(len(self._seen), original, copy)
        return copy


def _set_state(
    instance: object, state: dict[str, object] | tuple[dict[str, object] | None, ...] | None
) -> None:
    """Set attributes from a dict, or from a pair of dicts if the class has slots."""
    for part in state if isinstance(state, tuple) else [state]:
        for name, value in (part or {}).items():
            object.__setattr__(instance, name, value)
