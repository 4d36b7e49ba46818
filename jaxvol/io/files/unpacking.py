"""The bytes of a file, unpacked if it is an archive, within a limit of size."""

import bz2
import gzip
import io
import lzma
import os
import stat
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import IO

from jaxvol.errors import InputError
from jaxvol.io.files.cells import listed

MAX_BYTES = 1_000_000_000
ZIP = b"PK\x03\x04"

# How each kind of packed stream begins, its name, and the module that opens it.
_STREAMS: dict[bytes | tuple[bytes, ...], tuple[str, ModuleType]] = {
    b"\x1f\x8b": ("gzip", gzip),
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): ("bzip2", bz2),
    b"\xfd7zXZ\x00": ("xz", lzma),
}
# What an archive may hold beside its table.
_NO_TABLES = (".pdf", ".md", ".html", ".htm", ".json", ".xml", ".doc", ".docx", ".checksum", "/")
_NO_TABLE_NAMES = (".", "readme", "license", "licence", "metadata")
_PIECE = 2**22
# What unpacks to more than this is measured before it is kept, so a refusal takes little memory.
_KEPT_AT_ONCE = 2**26


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return the contents of an ordinary file that is within the limit of size."""
    try:
        name = os.path.expanduser(path)
        # Asked before opening, since opening a pipe waits for its writer.
        status = os.stat(name)
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe, a socket or a device"
            raise InputError(f"This is {kind}. Name an ordinary file.")
        if status.st_size > MAX_BYTES:
            raise _too_large(f"has {status.st_size:,} bytes")
        with open(name, "rb") as stream:
            return stream.read(status.st_size)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        remedy = "Download it first." if "://" in str(path) else "Check the path."
        raise InputError(f"{getattr(error, 'strerror', error)}. {remedy}") from None


def unpacked(data: bytes, member: str | None) -> tuple[bytes, str]:
    """Return the file inside an archive, and a note of that. Other data come back as they are.

    ``member`` is the user's choice among the files of a zip archive, or None.
    """
    try:
        if data.startswith(ZIP):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if not {"[Content_Types].xml", "xl/workbook.xml", "mimetype"} & {*archive.namelist()}:
                return _from_zip(archive, member)
        if member is not None:
            raise InputError(f"member={member!r} is for zip archives, and this is none.")
        for mark, (kind, module) in _STREAMS.items():
            if data.startswith(mark):
                return _within_limit(partial(_open_stream, module, data)), kind
    except InputError:
        raise
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"The file is damaged ({error}). Download or save it again.") from None
    except RuntimeError as error:  # A password, or a method of packing that Python lacks.
        raise InputError(f"The archive cannot be opened ({error}). Unpack it first.") from None
    return data, ""


def _from_zip(archive: zipfile.ZipFile, member: str | None) -> tuple[bytes, str]:
    """Return the named file of a zip archive, or else its only table, and a note of which."""
    names = [name for name in archive.namelist() if not name.endswith("/")]
    if member is None:
        found = [name for name in names if _may_be_table(name.lower())] or names
        # HistData puts a report beside its table, under the same name.
        reports = {name[:-4] + ".txt" for name in found if name.endswith(".csv")}
        found = [name for name in found if name not in reports]
    else:
        found = [name for name in names if name == member] or [
            name for name in names if name.rpartition("/")[2].lower() == member.lower()
        ]
    if not names:
        raise InputError("The archive holds no file.")
    if not found:
        raise InputError(f"member={member!r} is not in the archive. Choose from {listed(names)}.")
    if len(found) > 1:
        raise InputError(
            f"The archive holds {listed(found)}. Choose one, as in member={found[0]!r}."
        )
    if (size := archive.getinfo(found[0]).file_size) > MAX_BYTES:
        raise _too_large(f"unpacks to {size:,} bytes")
    return _within_limit(partial(archive.open, found[0])), f"{found[0]!r} in a zip archive"


def _may_be_table(name: str) -> bool:
    return not name.endswith(_NO_TABLES) and not name.rpartition("/")[2].startswith(_NO_TABLE_NAMES)


def _open_stream(module: ModuleType, data: bytes) -> IO[bytes]:
    stream: IO[bytes] = module.open(io.BytesIO(data))
    return stream


def _within_limit(opener: Callable[[], IO[bytes]]) -> bytes:
    """Unpack the stream that ``opener`` opens, and refuse it once it has passed the limit."""
    with opener() as stream:
        start = stream.read(_KEPT_AT_ONCE)
        size = len(start)
        while size <= MAX_BYTES and (piece := stream.read(_PIECE)):
            size += len(piece)
    if size == len(start):
        return start
    if size > MAX_BYTES:
        raise _too_large("unpacks to more bytes than may be read")
    with opener() as stream:
        return stream.read(size)


def _too_large(fact: str) -> InputError:
    return InputError(
        f"The file {fact}, and the limit is {MAX_BYTES:,}. Split it, or keep only the columns that "
        "you need."
    )
