"""Convert the values in a result's record to what JSON can hold, and back.

A value that JSON lacks becomes an object with one key that starts with ``$``, such as
``{"$tuple": [1, 2]}``. Numeric arrays stay outside the JSON, which refers to them by number.
"""

import datetime
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol.errors import InputError


def encode(value: object, arrays: list[NDArray[np.generic]]) -> object:
    """Return ``value`` in a form that JSON can hold.

    Each numeric array is appended to ``arrays`` in little-endian order, and is replaced by its
    position in that list, its dtype and its shape.
    """

    def inner(item: object) -> object:
        return encode(item, arrays)

    if isinstance(value, np.ndarray):
        if value.dtype.kind == "O":
            return {"$objects": inner(value.tolist())}
        arrays.append(value.astype(value.dtype.newbyteorder("<"), copy=False))
        return {"$array": [len(arrays) - 1, arrays[-1].dtype.str, value.shape]}
    if isinstance(value, pd.Index):
        return {"$index": inner(_index_record(value))}
    if isinstance(value, np.generic):
        return inner(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return list(map(inner, value))
    if isinstance(value, tuple):
        return {"$tuple": list(map(inner, value))}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: inner(item) for key, item in value.items()}
        return {"$pairs": [list(map(inner, pair)) for pair in value.items()]}
    if isinstance(value, datetime.datetime | pd.Period | datetime.timedelta):
        return {"$one": inner(pd.Index([value]))}
    if isinstance(value, datetime.date):
        return {"$date": value.isoformat()}
    if isinstance(value, datetime.time):
        return {"$time": value.isoformat()}
    raise InputError(
        f"The label {value!r} cannot be saved. Label the data with text, numbers or dates."
    )


def decode(value: object, member: Callable[[str], bytes]) -> Any:
    """Rebuild a value from the result of ``encode``. ``member`` reads an array's bytes by name."""
    if isinstance(value, list):
        return [decode(item, member) for item in value]
    if not isinstance(value, dict):
        return value
    decoded = {key: decode(item, member) for key, item in value.items()}
    tag = next(iter(decoded), "")
    if not tag.startswith("$"):
        return decoded
    content = decoded[tag]
    match tag:
        case "$array":
            number, dtype, shape = content
            return np.frombuffer(member(f"arrays/{number}"), dtype).reshape(shape).copy()
        case "$objects":
            return np.fromiter(content, object, len(content))
        case "$index":
            return _restore_index(content)
        case "$float":
            return float(content)
        case "$tuple":
            return tuple(content)
        case "$pairs":
            return dict(content)
        case "$one":
            return content[0]
        case "$date":
            return datetime.date.fromisoformat(content)
        case "$time":
            return datetime.time.fromisoformat(content)
    raise KeyError(tag)


def _index_record(index: pd.Index) -> dict[str, object]:
    """Describe a pandas index by plain values and arrays, with its names, frequency and zone."""
    record: dict[str, object] = {"names": list(index.names)}
    if isinstance(index, pd.MultiIndex):
        unnamed = index.set_names([None] * index.nlevels)  # A level's name can be a number too.
        return record | {"levels": [unnamed.get_level_values(i) for i in range(index.nlevels)]}
    if isinstance(index, pd.RangeIndex):
        return record | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return record | {"ordinals": index.asi8, "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        # A calendar with holidays of its own has no name that would bring it back.
        name = index.freqstr
        plain = name is not None and index.freq == pd.tseries.frequencies.to_offset(name)
        record |= {"freq": name if plain else None, "zone": _time_zone(index)}
        return record | {
            "values": (index if index.tz is None else index.tz_convert(None)).to_numpy()
        }
    return record | {"values": index.to_numpy(), "objects": index.dtype == object}


def _time_zone(index: pd.DatetimeIndex) -> str | float | None:
    """Return the name of an index's time zone, or else its offset in seconds, or None if naive."""
    if index.tz is None:
        return None
    name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
    offsets = (index.tz_localize(None) - index.tz_convert(None)).total_seconds().unique()
    if name is None and len(offsets) > 1:
        raise InputError(f"The time zone {index.tz!r} cannot be saved. Use tz_convert to name it.")
    return name or float(offsets[0])


def _restore_index(record: dict[str, Any]) -> pd.Index:
    """Rebuild the pandas index that ``_index_record`` described."""
    index: pd.Index
    if "levels" in record:
        index = pd.MultiIndex.from_arrays(record["levels"])
    elif "range" in record:
        index = pd.RangeIndex(*record["range"])
    elif "ordinals" in record:
        index = pd.PeriodIndex.from_ordinals(record["ordinals"], freq=record["freq"])
    elif record.get("objects"):
        index = pd.Index(record["values"], dtype=object, tupleize_cols=False)
    else:
        index = pd.Index(record["values"], tupleize_cols=False)
    if (zone := record.get("zone")) is not None:
        named = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(0, zone))
        index = pd.DatetimeIndex(index).tz_localize("UTC").tz_convert(named)
    if "zone" in record and record["freq"]:
        index = pd.DatetimeIndex(index, freq=record["freq"])
    return index.set_names(record["names"])
