"""The saved file: a zip of ``result.json`` and raw arrays, which holds no code.

The JSON has the format's version, the kind of result, and its record. A value that JSON lacks is
an object with one key that starts with ``$``. An array names a member with its bytes, in C order.
"""

import datetime
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxvol.errors import InputError, shown

FORMAT = 1
_MANIFEST = "result.json"
_TIMES: dict[str, Any] = {"$date": datetime.date, "$time": datetime.time}


def as_path(name: str, given: Any) -> Path:
    """An argument as a path."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{name} must be a path; got {shown(given)}.")
    return Path(given).expanduser()


def write_whole(path: Path, fill: Callable[[IO[bytes]], object]) -> None:
    """Write under another name and then rename, so that a file is whole or as it was."""
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with draft.open("wb") as stream:
            fill(stream)
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


def require_writable(name: str, path: Path) -> None:
    """Refuse a path at which no file can be made."""
    if not path.parent.is_dir():
        raise InputError(
            f"{name} {str(path)!r} lies in a folder that does not exist. Make it first."
        )
    if path.exists() and not path.is_file():
        raise InputError(f"{name} {str(path)!r} is a folder or a device. Give the name of a file.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{name} {str(path)!r} lies in a folder that you may not write to.")


def write(path: Path, kind: str, record: Mapping[str, Any]) -> None:
    """Save a record."""
    require_writable("path", path)
    arrays: list[Any] = []
    manifest = {"format": FORMAT, "kind": kind, "record": _encoded(record, arrays)}

    def fill(stream: IO[bytes]) -> None:
        with zipfile.ZipFile(stream, "w") as archive:
            archive.writestr(_MANIFEST, json.dumps(manifest, indent=1, allow_nan=False))
            for number, array in enumerate(arrays):
                archive.writestr(f"arrays/{number}", array.tobytes())

    write_whole(path.resolve(), fill)


def is_saved(path: Path) -> bool:
    """Whether a file begins as one of ours does."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        head = stream.read(30 + len(_MANIFEST))
    return head.startswith(b"PK") and head.endswith(_MANIFEST.encode())


def read(path: Path) -> tuple[str, dict[str, Any]]:
    """The kind of result in a file, and its record."""
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    if not is_saved(path):
        raise InputError(
            f"{str(path)!r} is not a result that jaxvol saved, or its start is damaged."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            # Members are stored as they are, so a small file cannot unpack to a large one.
            if any(item.compress_type != zipfile.ZIP_STORED for item in archive.infolist()):
                raise ValueError("it has been packed again")
            manifest = json.loads(archive.read(_MANIFEST))
            version = int(manifest["format"])
            record = _decoded(manifest["record"], archive.read) if version <= FORMAT else None
    except Exception as error:
        raise damaged(path, error) from error
    if record is None:
        raise InputError(
            f"{str(path)!r} has format {version}, and this jaxvol reads up to {FORMAT}. Upgrade it."
        )
    return str(manifest.get("kind")), record


def damaged(path: Path, cause: Exception) -> InputError:
    """The error for a file that makes no sense."""
    return InputError(f"{str(path)!r} is damaged ({type(cause).__name__}: {cause}). Use a backup.")


def _encoded(value: Any, arrays: list[Any]) -> Any:
    def inner(item: Any) -> Any:
        return _encoded(item, arrays)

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
    for tag, kind in _TIMES.items():
        if isinstance(value, kind):
            return {tag: value.isoformat()}
    raise InputError(
        f"The label {value!r} cannot be saved. Label the data with text, numbers or dates."
    )


def _decoded(value: Any, member: Callable[[str], bytes]) -> Any:
    if isinstance(value, list):
        return [_decoded(item, member) for item in value]
    if not isinstance(value, dict):
        return value
    value = {key: _decoded(item, member) for key, item in value.items()}
    tag, content = next(iter(value.items()), ("", value))
    if tag == "$array":
        number, dtype, shape = content
        return np.frombuffer(member(f"arrays/{number}"), dtype).reshape(shape).copy()
    if tag in _TIMES:
        return _TIMES[tag].fromisoformat(content)
    readers: dict[str, Callable[[Any], Any]] = {
        "$objects": lambda items: np.fromiter(items, object, len(items)),
        "$index": _index,
        "$float": float,
        "$tuple": tuple,
        "$pairs": dict,
        "$one": lambda index: index[0],
    }
    return readers[tag](content) if tag.startswith("$") else value


def _index_record(index: Any) -> dict[str, Any]:
    record: dict[str, Any] = {"names": list(index.names)}
    if isinstance(index, pd.MultiIndex):
        index = index.set_names([None] * index.nlevels)  # A level's name can be a number too.
        return record | {"levels": [index.get_level_values(i) for i in range(index.nlevels)]}
    if isinstance(index, pd.RangeIndex):
        return record | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return record | {"ordinals": index.asi8, "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        # A calendar with holidays of its own has no name that would bring it back.
        plain = index.freq is not None and index.freq == pd.tseries.frequencies.to_offset(
            index.freqstr
        )
        record |= {"freq": index.freqstr if plain else None, "zone": _zone(index)}
        return record | {
            "values": (index if index.tz is None else index.tz_convert(None)).to_numpy()
        }
    return record | {"values": index.to_numpy(), "objects": index.dtype == object}


def _zone(index: pd.DatetimeIndex) -> str | float | None:
    """A time zone's name, or else its offset in seconds."""
    if index.tz is None:
        return None
    name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
    offsets = (index.tz_localize(None) - index.tz_convert(None)).total_seconds().unique()
    if name is None and len(offsets) > 1:
        raise InputError(f"The time zone {index.tz!r} cannot be saved. Use tz_convert to name it.")
    return name or float(offsets[0])


def _index(record: dict[str, Any]) -> pd.Index:
    index: Any
    if "levels" in record:
        index = pd.MultiIndex.from_arrays(record["levels"])
    elif "range" in record:
        index = pd.RangeIndex(*record["range"])
    elif "ordinals" in record:
        index = pd.PeriodIndex.from_ordinals(record["ordinals"], freq=record["freq"])
    else:
        dtype: Any = object if record.get("objects") else None
        index = pd.Index(record["values"], dtype, tupleize_cols=False)
    if (zone := record.get("zone")) is not None:
        named = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(0, zone))
        index = index.tz_localize("UTC").tz_convert(named)
    if "zone" in record and record["freq"]:
        index = pd.DatetimeIndex(index, freq=record["freq"])
    named_index: pd.Index = index.set_names(record["names"])
    return named_index
