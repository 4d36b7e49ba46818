"""The files of the disk cache: private, checksummed, written atomically and bounded in size.

A cache is only a saving. A file that cannot be read or trusted counts as absent, and a folder
that cannot be written to costs only time.
"""

import hashlib
import os
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path

from jaxvol.runtime.cache import cache_folder

MOST_BYTES = 256 * 2**20
_PREFIX, _SUFFIX = "jaxvol-", ".program"
_DIGEST_BYTES = 32
# Listing the folder takes longer than a write, so it is done once for each share written.
_TRIM_SHARE = 1 / 32

_written_since_trim: dict[Path, int] = {}


def read(key: str) -> bytes | None:
    """Return what was written under this key, or None.

    A file counts only if its checksum is right and only this user could have written it.
    """
    folder = cache_folder()
    if folder is None:
        return None
    path = folder / f"{_PREFIX}{key}{_SUFFIX}"
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            digest, packed = file.read(_DIGEST_BYTES), file.read()
    except OSError:
        return None
    if digest != _digest(key, packed):
        return None
    # The time of the last use decides what is dropped first.
    with suppress(OSError):
        os.utime(path)
    return zlib.decompress(packed)


def write(key: str, content: bytes) -> None:
    """Store ``content`` under this key. If the cache is full, drop the files used longest ago."""
    folder = cache_folder()
    if folder is None:
        return
    packed = zlib.compress(content, 1)
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The file is made readable by its owner alone. One that a crash leaves behind has the
        # usual prefix and suffix, so it is dropped in its turn.
        handle, temporary = tempfile.mkstemp(_SUFFIX, f"{_PREFIX}unfinished-", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_digest(key, packed) + packed)
            os.replace(temporary, folder / f"{_PREFIX}{key}{_SUFFIX}")
        finally:
            Path(temporary).unlink(missing_ok=True)
        written = _written_since_trim.get(folder, MOST_BYTES) + len(packed)
        if written > _TRIM_SHARE * MOST_BYTES:
            _trim(folder)
            written = 0
        _written_since_trim[folder] = written


def _digest(key: str, packed: bytes) -> bytes:
    """Return a file's checksum. It covers the key, so that a renamed file is not trusted."""
    return hashlib.sha256(key.encode() + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    """Whether a file belongs to this user, and nobody else may write to it."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _trim(folder: Path) -> None:
    """Delete the cache's files, those used longest ago first, until ``_TRIM_SHARE`` is free."""
    files = []
    for path in folder.glob(f"{_PREFIX}*{_SUFFIX}"):
        # Another process may be trimming too.
        with suppress(OSError):
            status = path.stat()
            files.append((status.st_mtime_ns, status.st_size, path))
    free_bytes = (1 - _TRIM_SHARE) * MOST_BYTES
    for _, size, path in sorted(files, reverse=True):
        free_bytes -= size
        if free_bytes < 0:
            with suppress(OSError):
                path.unlink()
