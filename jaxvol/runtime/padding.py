"""Pad arrays along time to one of a few lengths, since each new length is compiled afresh."""

from typing import TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxvol.array_types import as_operand
from jaxvol.data.series import Row, Series

Entry = TypeVar("Entry", bound=np.generic)


def rounded_length(length: int, least: int) -> int:
    """Return ``length`` rounded up to a power of two, or ``least`` if that is more."""
    return max(least, 1 << (length - 1).bit_length())


def close_length(length: int) -> int:
    """Return ``length`` rounded up by at most an eighth, for a program that scans its padding."""
    return length + -length % max(1 << max(length.bit_length() - 4, 0), 16)


def pad_rows(values: NDArray[Entry], length: int, fill: float = 0.0) -> NDArray[Entry]:
    """Return ``values``, which has time first, followed by rows of ``fill`` up to ``length``."""
    padded = np.full((length, *values.shape[1:]), fill, values.dtype)
    padded[: len(values)] = values
    return padded


def repeated_batch(rows: Row, size: int, capacity: int, count: int) -> Series:
    """Return a batch of shape (size, capacity), in which the first ``count`` series are ``rows``.

    The other series have length zero. The arrays are read-only views of one padded copy.
    """

    def repeated(column: ArrayLike) -> NDArray[np.generic]:
        return np.broadcast_to(pad_rows(np.asarray(column), capacity), (size, capacity))

    length = np.where(np.arange(size) < count, len(rows.y), 0).astype(np.int32)
    return Series(jax.tree.map(repeated, rows), as_operand(length))


def with_capacity(batch: Series, capacity: int) -> Series:
    """Return a batch of shape (series, time) with its padding cut or extended to ``capacity``."""
    more = max(capacity - batch.rows.y.shape[1], 0)
    rows = jax.tree.map(lambda x: np.pad(x[:, :capacity], ((0, 0), (0, more))), batch.rows)
    return Series(rows, batch.length)
