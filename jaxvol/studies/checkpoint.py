"""A folder from which an interrupted study resumes.

``design.json`` holds the format's version and what decides the results. Each finished chunk is a
file ``<first>-<stop>.npz`` with the arrays of ``Replications``. Every file is written under another
name and then renamed, so that it is whole or absent whenever the process dies or the disk fills.
"""

import json
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from jaxvol.errors import DataWarning, InputError, shown, warn
from jaxvol.io import archive
from jaxvol.studies.replications import Replications

FORMAT = 1
_DESIGN = "design.json"

FolderLike = str | os.PathLike[str]


def as_folder(given: object) -> Path:
    """Check the user's ``checkpoint``, and return it as a path."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"checkpoint must be the path of a folder; got {shown(given)}.")
    return Path(given).expanduser()


class Checkpoint:
    """The folder of one study's finished chunks.

    Parameters
    ----------
    folder
        It is created if need be. One that holds another design, or other files, is refused.
    design
        What decides the study's results, as ``Job.design`` gives it.
    """

    def __init__(self, folder: FolderLike, design: Mapping[str, object]) -> None:
        self.folder = as_folder(folder)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise self.refusal("is a file, not a folder") from None
        text = json.dumps({"format": FORMAT, "design": design}, indent=1)
        if (self.folder / _DESIGN).exists():
            # The stored design has been through JSON, so this one must too before they compare.
            self._require_same_design(json.loads(text)["design"])
        elif any(not path.name.startswith(".") for path in self.folder.iterdir()):
            raise self.refusal("holds other files")
        else:
            self._write(_DESIGN, lambda stream: stream.write(text.encode()))

    def load(self) -> Iterator[tuple[range, Replications]]:
        """Read the finished chunks one by one in order, and skip any that overlaps another."""
        files = []
        for path in self.folder.iterdir():
            if match := re.fullmatch(r"(\d+)-(\d+)\.npz", path.name):
                files.append((int(match[1]), int(match[2]), path.name))
        reached = 0
        for first, stop, name in sorted(files):
            if first >= reached and (replications := self._read(name, stop - first)):
                yield range(first, stop), replications
                reached = stop

    def save(self, chunk: range, replications: Replications) -> None:
        """Write a finished chunk to its own file."""
        name = f"{chunk.start:010}-{chunk.stop:010}.npz"
        self._write(name, lambda stream: np.savez(stream, **replications.to_record()))

    def refusal(self, cause: str) -> InputError:
        """Return the error for a folder that cannot be used. ``cause`` follows its name."""
        return InputError(f"checkpoint {str(self.folder)!r} {cause}. Choose another folder.")

    def _require_same_design(self, design: Mapping[str, object]) -> None:
        """Refuse a folder whose design is unreadable or differs, and name the first difference."""
        try:
            content = json.loads((self.folder / _DESIGN).read_bytes())
            version, stored = int(content["format"]), dict(content["design"])
        except (ValueError, KeyError, TypeError):
            raise self.refusal(f"has a damaged {_DESIGN}") from None
        if version > FORMAT:
            raise self.refusal(f"has format {version}, which needs a newer jaxvol")
        for key in {**design, **stored}:
            if design.get(key) != stored.get(key):
                raise self.refusal(
                    f"belongs to another design: its {key} is {stored.get(key)}, and this call's "
                    f"is {design.get(key)}"
                )

    def _read(self, name: str, count: int) -> Replications | None:
        """Read a chunk of ``count`` replications. If it is damaged, delete it and return None."""
        try:
            with (self.folder / name).open("rb") as stream, np.load(stream) as arrays:
                replications = Replications.from_record(arrays)
            if len(replications.codes) == count:
                return replications
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
            pass
        warn(f"{self.folder / name} is damaged, so its replications are run again.", DataWarning)
        (self.folder / name).unlink()
        return None

    def _write(self, name: str, fill: Callable[[IO[bytes]], object]) -> None:
        """Write one file whole or not at all. ``fill`` puts its content in a stream."""
        try:
            archive.write_whole(self.folder / name, fill)
        except OSError as error:
            error.add_note(
                f"The finished chunks in {self.folder} are whole. The same call resumes."
            )
            raise
