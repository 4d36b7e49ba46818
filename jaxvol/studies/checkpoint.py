"""A folder from which an interrupted study resumes.

``design.json`` holds the format's version and what decides the results. Each finished chunk is
a file ``<first>-<stop>.npz`` with the arrays of ``Replications``. Every file is written under another
name and then renamed, so that it is whole or absent whenever the process dies or the disk fills.
"""

import json
import os
import re
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxvol.errors import DataWarning, InputError, shown, warn
from jaxvol.io import archive, saved_keys
from jaxvol.studies.replications import Replications

FORMAT = 1
_DESIGN = "design.json"


def as_folder(given: Any) -> Path:
    """``checkpoint=`` as a path."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"checkpoint must be the path of a folder; got {shown(given)}.")
    return Path(given).expanduser()


class Checkpoint:
    """Opens or starts the folder, and refuses one that belongs to anything else."""

    def __init__(self, folder: Any, design: Mapping[str, Any]) -> None:
        self.folder = as_folder(folder)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise self.refusal("is a file, not a folder") from None
        wanted = json.dumps({"format": FORMAT, "design": design}, indent=1)
        if (self.folder / _DESIGN).exists():
            self._require(json.loads(wanted)["design"])
        elif any(not p.name.startswith(".") for p in self.folder.iterdir()):
            raise self.refusal("holds other files")
        else:
            self._write(_DESIGN, lambda stream: stream.write(wanted.encode()))

    def load(self) -> dict[range, Replications]:
        """The finished chunks, in order and without overlap."""
        names = (re.fullmatch(r"(\d+)-(\d+)\.npz", path.name) for path in self.folder.iterdir())
        found, reached = {}, 0
        for first, stop, name in sorted((int(m[1]), int(m[2]), m[0]) for m in names if m):
            if first >= reached and (records := self._read(name, stop - first)):
                found[range(first, stop)], reached = records, stop
        return found

    def save(self, chunk: range, records: Replications) -> None:
        """Keep a finished chunk."""
        name = f"{chunk.start:010}-{chunk.stop:010}.npz"
        self._write(
            name, lambda stream: np.savez(stream, **saved_keys.REPLICATIONS.record(records))
        )

    def refusal(self, cause: str) -> InputError:
        """The error for a folder that cannot be used."""
        return InputError(f"checkpoint {str(self.folder)!r} {cause}. Choose another folder.")

    def _require(self, design: Mapping[str, Any]) -> None:
        try:
            stored = json.loads((self.folder / _DESIGN).read_bytes())
            version, theirs = int(stored["format"]), dict(stored["design"])
        except (ValueError, KeyError, TypeError):
            raise self.refusal(f"has a damaged {_DESIGN}") from None
        if version > FORMAT:
            raise self.refusal(f"has format {version}, which needs a newer jaxvol")
        for key in {**design, **theirs}:
            if design.get(key) != theirs.get(key):
                raise self.refusal(
                    f"belongs to another design: its {key} is {theirs.get(key)}, and this call's "
                    f"is {design.get(key)}"
                )

    def _read(self, name: str, count: int) -> Replications | None:
        try:
            with (self.folder / name).open("rb") as stream, np.load(stream) as arrays:
                records = Replications(**saved_keys.REPLICATIONS.arguments(arrays))
            if len(records.codes) == count:
                return records
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
            pass
        warn(f"{self.folder / name} is damaged, so its replications are run again.", DataWarning)
        (self.folder / name).unlink()
        return None

    def _write(self, name: str, fill: Callable[[IO[bytes]], object]) -> None:
        try:
            archive.write_whole(self.folder / name, fill)
        except OSError as error:
            error.add_note(
                f"The finished chunks in {self.folder} are whole. The same call resumes."
            )
            raise
