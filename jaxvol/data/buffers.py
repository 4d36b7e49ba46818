"""The memory of a padded batch, and the copy of a panel's columns into its rows."""

import weakref
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from jaxvol.array_types import Floats

# The C library hands larger blocks than 32 MB back to the system. To get their pages again can take
# as long as the fits on a virtual machine. So two blocks of about a chunk's size are kept.
_KEPT_SIZES = range(24 * 2**20 // 8, 40 * 2**20 // 8)
_spare: deque[Floats] = deque(maxlen=2)

# A tile of so many rows and columns stays in the cache while it is transposed.
_TILE_ROWS, _TILE_COLUMNS = 128, 200


def aligned_zeros(size: int, capacity: int) -> Floats:
    """Return zeros of shape (size, capacity) on a 64-byte boundary, which JAX need not copy."""
    count = size * capacity + 8
    buffer = _recycled_zeros(count) if count in _KEPT_SIZES else np.zeros(count)
    offset = -buffer.__array_interface__["data"][0] % 64 // 8
    return buffer[offset : offset + size * capacity].reshape(size, capacity)


def _recycled_zeros(count: int) -> Floats:
    """Return a vector of zeros whose memory becomes a spare block once nothing refers to it."""
    block = np.empty(0)
    with suppress(IndexError):
        block = _spare.pop()
    if len(block) < count:
        block = np.empty(count)
    # A view of a view refers to the first array that does not rest on another, which is this one.
    zeros = np.frombuffer(block.data, count=count)
    weakref.finalize(zeros, _spare.append, block)
    zeros.fill(0.0)
    return zeros


def copy_transposed(target: Floats, source: Floats, columns: Sequence[int]) -> None:
    """Copy ``columns`` of ``source``, of shape (rows, series), into the rows of ``target``."""
    chosen = source[
        :, slice(columns.start, columns.stop) if isinstance(columns, range) else columns
    ]
    if chosen.strides[0] <= chosen.strides[1] or len(columns) == 1:
        target[:] = chosen.T
        return
    for first in range(0, len(columns), _TILE_COLUMNS):
        series = slice(first, first + _TILE_COLUMNS)
        for start in range(0, len(chosen), _TILE_ROWS):
            times = slice(start, start + _TILE_ROWS)
            # The source's rows may be a power of two apart, and share cache sets. A copy's do not.
            target[series, times] = chosen[times, series].copy().T
