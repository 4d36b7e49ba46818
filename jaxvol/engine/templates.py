"""Take a model's numbers and its regressors' names out, so that they do not decide a program.

``GARCH(presample=0.5)`` and ``GARCH(presample=2.0)`` then share their compiled code, and so do two
fits whose regressors differ only in name.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any, TypeVar

from jax import Array

from jaxvol.models.base import Model, Params, Regressors, TracedNumber
from jaxvol.runtime.keys import is_built_in

SomeModel = TypeVar("SomeModel", bound=Model)

# Each number that can be data, with the value that marks its place in a template. The usual limit
# of 1 on the persistence stays in the program.
_PLACEHOLDERS = {"presample": 1.0, "max_persistence": 0.5}


def without_numbers(model: SomeModel) -> tuple[SomeModel, tuple[float, ...]]:
    """The model with a placeholder for each number that can be data, and those numbers."""
    numbers = []

    def take(name: str, value: float) -> float:
        numbers.append(value)
        return _PLACEHOLDERS[name]

    return _mapped(model, take), tuple(numbers)


def with_numbers(template: SomeModel, numbers: Iterator[float]) -> SomeModel:
    """The inverse of ``without_numbers``, taking as many numbers as it needs."""
    return _mapped(template, lambda *_: next(numbers))


def is_being_traced(model: Model) -> bool:
    """Whether any of a model's numbers is a traced array."""
    return any(
        isinstance(value, TracedNumber) or (isinstance(value, Model) and is_being_traced(value))
        for value in vars(model).values()
    )


def positional_names(model: Model, regressors: Regressors) -> dict[str, str]:
    """A name by position for each regressor's coefficient.

    There are none if the model has code of the user's, which may read a regressor by its name.
    """
    if not any(regressors) or not _is_built_in(without_numbers(model)[0]):
        return {}
    return {
        name: f"{equation}[{position:04}]"
        for equation, names in regressors._asdict().items()
        for position, name in enumerate(names)
    }


@dataclass(frozen=True)
class WithNames:
    """A constraint's formula, given parameters under the names of ``positional_names``."""

    formula: Callable[..., dict[str, Array]]
    names: Mapping[str, str]

    def __call__(self, params: Params, *numbers: Any) -> dict[str, Array]:
        own = {new: old for old, new in self.names.items()}
        return self.formula({own.get(name, name): x for name, x in params.items()}, *numbers)


_is_built_in = lru_cache(maxsize=256)(is_built_in)


def _mapped(model: SomeModel, change: Callable[[str, float], float]) -> SomeModel:
    """A copy with ``change(name, value)`` for each number that can be data, in inner models too."""
    changes: dict[str, Any] = {}
    for name, value in sorted(vars(model).items()):
        if isinstance(value, Model) and _is_own_class(type(model)):
            changes[name] = _mapped(value, change)
        elif _can_be_data(type(model), name, value):
            changes[name] = change(name, value)
    if not changes:
        return model
    changed = copy.copy(model)
    vars(changed).update(changes)
    return changed


def _can_be_data(kind: type, name: str, value: object) -> bool:
    if name not in _PLACEHOLDERS or type(value) is not float:
        return False
    if name == "max_persistence" and value == 1:
        return False
    # Only the package's own code knows of ``TracedNumber``.
    return not any(_reads(parent, name) for parent in kind.__mro__ if not _is_own_class(parent))


def _is_own_class(kind: type) -> bool:
    return kind.__module__.startswith("jaxvol.")


def _reads(kind: type, name: str) -> bool:
    """Whether a class's methods, or the functions that they name, mention this attribute."""
    seen: set[CodeType] = set()

    def mentions(code: CodeType, scope: Mapping[str, Any]) -> bool:
        seen.add(code)
        inner = (c for c in code.co_consts if isinstance(c, CodeType))
        return (
            name in code.co_names
            or name in code.co_consts
            or any(mentions(c, scope) for c in inner)
            or any(holds(scope.get(used)) for used in code.co_names)
        )

    def holds(member: Any) -> bool:
        for wrapped in ("fget", "func", "__func__", "__wrapped__"):
            member = getattr(member, wrapped, member)
        code = getattr(member, "__code__", None)
        return (
            isinstance(code, CodeType) and code not in seen and mentions(code, member.__globals__)
        )

    # The methods that dataclasses write, and the checks of a new model, are not traced.
    return any(holds(member) for key, member in vars(kind).items() if not key.startswith("__"))
