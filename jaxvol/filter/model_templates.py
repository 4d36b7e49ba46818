"""Take a model's numbers and its regressors' names out, so that they do not decide a program.

``GARCH(presample=0.5)`` and ``GARCH(presample=2.0)`` then share their compiled code, and so do two
fits whose regressors differ only in name. This is for built-in models alone: a user's code may read
a number or a name in ways that cannot be followed.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

from jax import Array

from jaxvol.data.series import Regressors
from jaxvol.models.base import Model, Params, TracedNumber
from jaxvol.runtime.keys import is_built_in

SomeModel = TypeVar("SomeModel", bound=Model)

# Each number that can be data, with the value that marks its place in a template.
_PLACEHOLDERS = {"presample": 1.0, "max_persistence": 0.5}
# This stays in the program, since models and estimators ask whether the limit is the usual one.
_USUAL_LIMIT = "max_persistence", 1.0


def without_numbers(model: SomeModel) -> tuple[SomeModel, tuple[float, ...]]:
    """Return the model with a placeholder for each number that can be data, and those numbers.

    A model with any code of the user's comes back as it is, with no numbers.
    """
    numbers = []

    def take(name: str, value: float) -> float:
        numbers.append(value)
        return _PLACEHOLDERS[name]

    template = _map_numbers(model, take)
    return (template, tuple(numbers)) if not numbers or _is_built_in(template) else (model, ())


def with_numbers(template: SomeModel, numbers: Iterator[float]) -> SomeModel:
    """Undo ``without_numbers``, taking from the iterator as many numbers as the template needs."""
    return _map_numbers(template, lambda *_: next(numbers))


def is_being_traced(model: Model) -> bool:
    """Whether any number of a model, or of a model inside it, stands for a traced array."""
    return any(
        isinstance(value, TracedNumber) or (isinstance(value, Model) and is_being_traced(value))
        for value in vars(model).values()
    )


def positional_names(model: Model, regressors: Regressors) -> dict[str, str]:
    """Map each regressor's coefficient to a name that gives only its equation and its position.

    The map is empty for a user's model, whose names stay as they are.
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
    """A constraint's formula, adapted to parameters under the names of ``positional_names``.

    ``names`` is that function's map. The formula itself still sees the original names.
    """

    formula: Callable[..., dict[str, Array]]
    names: Mapping[str, str]

    def __call__(self, params: Params, *numbers: Sequence[Array]) -> dict[str, Array]:
        own = {new: old for old, new in self.names.items()}
        return self.formula({own.get(name, name): x for name, x in params.items()}, *numbers)


_is_built_in = lru_cache(maxsize=256)(is_built_in)


def _map_numbers(model: SomeModel, change: Callable[[str, float], float]) -> SomeModel:
    """Return the model with ``change(name, value)`` in place of each number that can be data.

    Inner models are changed too. The model that is given stays as it is.
    """
    changes: dict[str, Model | float] = {}
    if not type(model).__module__.startswith("jaxvol."):
        return model
    for name, value in sorted(vars(model).items()):
        if isinstance(value, Model):
            changes[name] = _map_numbers(value, change)
        elif name in _PLACEHOLDERS and type(value) is float and (name, value) != _USUAL_LIMIT:
            changes[name] = change(name, value)
    if not changes:
        return model
    changed = copy.copy(model)
    vars(changed).update(changes)
    return changed
