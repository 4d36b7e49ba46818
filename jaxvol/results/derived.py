"""Results that a method of another result makes, such as forecasts, and how they are saved.

Such a result is decided by its source and the call's arguments, seed included. So the file holds
those, and ``load`` makes the call again. That is far smaller than the paths, and leaves every
method working.
"""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
import pandas as pd

from jaxvol.data.tables import is_polars, polars_to_pandas
from jaxvol.errors import InputError
from jaxvol.io.saved_keys import Record
from jaxvol.results.saved_result import Saved, nested, restore_nested

Method = TypeVar("Method", bound=Callable[..., object])

# The only methods that a file may name.
_METHODS = ("forecast", "portfolio", "__getitem__")


class _Call(NamedTuple):
    """The call that made a result. Its arguments are in the form that ``_stored`` gives."""

    source: Saved
    method: str
    arguments: list[object]
    keywords: dict[str, object]


class Derived(Saved):
    """A result that is saved as the call that made it, which ``saved_as_call`` notes."""

    _call: _Call | None = None

    def _record(self) -> Record:
        if self._call is None:
            raise InputError("This result cannot be saved alone. Save the one that made it.")
        return self._call._asdict() | {"source": nested(self._call.source)}

    @classmethod
    def _restore(cls, record: Record, model: object) -> Self:
        method = _METHODS[_METHODS.index(record["method"])]
        keywords = {name: _given(value) for name, value in record["keywords"].items()}
        source = restore_nested(record["source"], model)
        result: Self = getattr(source, method)(*map(_given, record["arguments"]), **keywords)
        return result


def saved_as_call(method: Method) -> Method:
    """Decorate a method of a result, so that the ``Derived`` that it returns can be saved."""
    assert method.__name__ in _METHODS

    @wraps(method)
    def noted(source: Saved, *arguments: object, **keywords: object) -> object:
        result = cast(Derived, method(source, *arguments, **keywords))
        named = {name: _stored(value) for name, value in keywords.items()}
        result._call = _Call(source, method.__name__, [*map(_stored, arguments)], named)
        return result

    return cast(Method, noted)


def _stored(value: object) -> object:
    """Copy an argument into what a file can hold. A labelled one becomes a tuple with its kind."""
    if is_polars(value):
        value = polars_to_pandas(value)
        if isinstance(value, pd.DataFrame):
            dates = [name for name, kind in value.dtypes.items() if kind.kind == "M"]
            value = value.set_index(dates[0]) if dates else value
    if isinstance(value, pd.DataFrame):
        return "frame", value.to_numpy(float, copy=True), value.index, value.columns
    if isinstance(value, pd.Series):
        return "series", value.to_numpy(float, copy=True), value.index, value.name
    if isinstance(value, Mapping):
        return {key: _stored(item) for key, item in value.items()}
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, tuple):
        return "tuple", list(map(_stored, value))
    return np.array(value) if hasattr(value, "__len__") and not isinstance(value, str) else value


def _given(value: Any) -> object:
    """Invert ``_stored``."""
    match value:
        case ("frame", values, index, columns):
            return pd.DataFrame(values, index, columns)
        case ("series", values, index, name):
            return pd.Series(values, index, name=name)
        case ("tuple", items):
            return tuple(map(_given, items))
        case dict():
            return {key: _given(item) for key, item in value.items()}
    return value
