"""Objects that take the place of a user's modules and cached functions in a snapshot.

Unlike the originals, both can be pickled by value, and so sent to a worker with the snapshot.
"""

import importlib
from collections.abc import Callable, Hashable
from typing import TypeVar

Result = TypeVar("Result")


class ModuleCopy:
    """A stand-in for a user's module, with copies of the attributes that the copied code names.

    Every other attribute is read from the module itself.
    """

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(self.__name__), name)


def memoized(function: Callable[..., Result]) -> Callable[..., Result]:
    """Cache a function's results, in place of ``functools.cache``, which pickles only by name."""
    results: dict[Hashable, Result] = {}

    def remembering(*arguments: Hashable, **keywords: Hashable) -> Result:
        if (key := (arguments, *keywords.items())) not in results:
            results[key] = function(*arguments, **keywords)
        return results[key]

    return remembering
