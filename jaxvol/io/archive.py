"""The saved file: a zip of ``result.json`` and raw arrays, which holds no code.

The JSON has the format's version, the kind of result, and its record as ``json_values`` encodes it.
Each array is a member ``arrays/<number>`` with its bytes in C order.
"""

import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from jaxvol.errors import InputError, shown
from jaxvol.io.json_values import decode, encode

FORMAT = 1
_MANIFEST = "result.json"


def as_path(name: str, given: object) -> Path:
    """Return the argument ``name`` as a path, with ``~`` expanded."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{name} must be a path; got {shown(given)}.")
    return Path(given).expanduser()


def write_whole(path: Path, fill: Callable[[IO[bytes]], object]) -> None:
    """Write a file atomically: ``fill`` writes to a draft, which then replaces ``path``."""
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
    """Refuse a path at which no file can be made. ``name`` is the argument that gave it."""
    if not path.parent.is_dir():
        raise InputError(
            f"{name} {str(path)!r} lies in a folder that does not exist. Make it first."
        )
    if path.exists() and not path.is_file():
        raise InputError(f"{name} {str(path)!r} is a folder or a device. Give the name of a file.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{name} {str(path)!r} lies in a folder that you may not write to.")


def write(path: Path, kind: str, record: Mapping[str, object]) -> None:
    """Save a result's record, with ``kind`` as the name of the class that can restore it."""
    require_writable("path", path)
    arrays: list[NDArray[np.generic]] = []
    manifest = {"format": FORMAT, "kind": kind, "record": encode(record, arrays)}

    def fill(stream: IO[bytes]) -> None:
        with zipfile.ZipFile(stream, "w") as archive:
            archive.writestr(_MANIFEST, json.dumps(manifest, indent=1, allow_nan=False))
            for number, array in enumerate(arrays):
                archive.writestr(f"arrays/{number}", array.tobytes())

    write_whole(path.resolve(), fill)


def is_saved(path: Path) -> bool:
    """Tell whether a file begins as a saved result does."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        head = stream.read(30 + len(_MANIFEST))
    return head.startswith(b"PK") and head.endswith(_MANIFEST.encode())


def read(path: Path) -> tuple[str, dict[str, Any]]:
    """Return the kind of result in a saved file, and its record."""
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
            record = decode(manifest["record"], archive.read) if version <= FORMAT else None
    except Exception as error:
        raise damaged(path, error) from error
    if record is None:
        raise InputError(
            f"{str(path)!r} has format {version}, and this jaxvol reads up to {FORMAT}. Upgrade it."
        )
    return str(manifest.get("kind")), record


def damaged(path: Path, cause: Exception) -> InputError:
    """Return the error for a saved file whose reading failed with ``cause``."""
    return InputError(f"{str(path)!r} is damaged ({type(cause).__name__}: {cause}). Use a backup.")
