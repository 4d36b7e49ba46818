"""Send results and jobs to other processes, with the user's code that they hold.

A snapshot travels whole, so a worker runs the code as it stood at the call, and not as its own
import of the user's module would have it.
"""

import importlib
import io
import pickle
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import Self, SupportsIndex

from jaxvol.runtime.copier import MARK
from jaxvol.runtime.ownership import find, is_library, module_of
from jaxvol.runtime.snapshot import snapshot


class Picklable:
    """An object that ``pickle`` can store even if it holds lambdas or local classes."""

    def __reduce_ex__(
        self, protocol: SupportsIndex
    ) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        return pickle.loads, (dumps(self),)

    def __copy__(self) -> Self:
        # Without this, copy.copy would go through __reduce_ex__ and copy everything.
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy


def dumps(value: object) -> bytes:
    """Serialise a value, with the user's code that it holds, for ``pickle.loads``."""
    try:
        return _dumps(value, by_value=True)
    except (pickle.PicklingError, TypeError):
        # The code reads something that cannot travel, such as a lock, so it must be imported.
        return _dumps(value, by_value=False)


def _dumps(value: object, *, by_value: bool) -> bytes:
    """Serialise a value with ``cloudpickle``.

    With ``by_value`` the bytes hold a copy of each of the user's functions and classes. Without it,
    those that can be imported are stored by name alone.
    """
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, item: object) -> object:
            if isinstance(item, Picklable):
                return object.__reduce_ex__(item, pickle.HIGHEST_PROTOCOL)
            if isinstance(item, FunctionType | type) and not is_library(module_of(item)):
                module, name = item.__module__, item.__qualname__
                if not by_value and module != "__main__" and find(module, name) is not None:
                    return _by_name, (module, name, None)
                if by_value and vars(item).get(MARK) is False:
                    raise pickle.PicklingError(f"{name} computes the names of its variables.")
                # Loading a class that cloudpickle has stored overwrites the user's own methods.
                if MARK not in vars(item) and (copy := snapshot(item)) is not item:
                    return _by_name, (module, name, copy)
            return super().reducer_override(item)

    stream = io.BytesIO()
    Pickler(stream, pickle.HIGHEST_PROTOCOL).dump(value)
    return stream.getvalue()


def _by_name(module: str, name: str, copy: object) -> object:
    """Return the user's own function or class if this process can import it, or else ``copy``."""
    with suppress(ImportError, ValueError, TypeError):
        importlib.import_module(module)
    return find(module, name) or copy
