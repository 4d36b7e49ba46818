"""Objects that take the place of a user's modules and cached functions in a snapshot."""

import importlib
from collections.abc import Callable, Hashable
from typing import Any


def memoized(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like ``functools.cache``, whose result ``pickle`` can store only by its name."""
    results: dict[Hashable, Any] = {}

    def remembering(*arguments: Any, **keywords: Any) -> Any:
        if (key := (arguments, *keywords.items())) not in results:
            results[key] = function(*arguments, **keywords)
        return results[key]

    return remembering


class ModuleCopy:
    """Stands for a user's module. It has copies of the attributes that the copied code names."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(self.__name__), name)
