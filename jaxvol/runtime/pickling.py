"""Send results and jobs to other processes, with the user's code that they hold.

A snapshot travels whole, so a worker runs the code as it stood at the call, and not as its own
import of the user's module would have it.
"""

import importlib
import io
import pickle
from contextlib import suppress
from types import FunctionType
from typing import Any, Self

from jaxvol.runtime.copier import MARK
from jaxvol.runtime.ownership import find, is_library, module_of
from jaxvol.runtime.snapshot import snapshot


class Picklable:
    """An object that ``pickle`` can store even if it holds lambdas or local classes."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return pickle.loads, (dumps(self),)

    def __copy__(self) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy


def dumps(value: Any) -> bytes:
    """Bytes for ``pickle.loads``."""
    try:
        return _dumps(value, whole=True)
    except (pickle.PicklingError, TypeError):
        # The code reads something that cannot travel, such as a lock, so it must be imported.
        return _dumps(value, whole=False)


def _dumps(value: Any, *, whole: bool) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, Picklable):
                return object.__reduce_ex__(item, pickle.HIGHEST_PROTOCOL)
            if isinstance(item, FunctionType | type) and not is_library(module_of(item)):
                name = item.__module__, item.__qualname__
                if not whole and name[0] != "__main__" and find(*name) is not None:
                    return _by_name, (*name, None)
                if whole and vars(item).get(MARK) is False:
                    raise pickle.PicklingError(f"{name[1]} computes the names of its variables.")
                # Loading a class that cloudpickle has stored overwrites the user's own methods.
                if MARK not in vars(item) and (copy := snapshot(item)) is not item:
                    return _by_name, (*name, copy)
            return super().reducer_override(item)

    stream = io.BytesIO()
    Pickler(stream, pickle.HIGHEST_PROTOCOL).dump(value)
    return stream.getvalue()


def _by_name(module: str, name: str, copy: Any) -> Any:
    """The user's own function or class if this process has it, and otherwise its copy."""
    with suppress(ImportError, ValueError, TypeError):
        importlib.import_module(module)
    return find(module, name) or copy
