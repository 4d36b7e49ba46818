"""The replications that a study has yet to start, cut into chunks as workers ask for them."""

from collections import deque
from collections.abc import Sequence
from itertools import pairwise


class Backlog:
    """The numbers that no chunk has taken yet. Its length is their count.

    Parameters
    ----------
    wanted
        The numbers of all the replications.
    finished
        The chunks that need not run, in order.
    chunk_size
        The user's size of a chunk, or None to leave it to the workers.
    """

    def __init__(self, wanted: range, finished: Sequence[range], chunk_size: int | None) -> None:
        self.chunk_size, self._total = chunk_size, len(wanted)
        neighbours = pairwise([wanted[:0], *finished, wanted[self._total :]])
        gaps = (range(before.stop, after.start) for before, after in neighbours)
        self._gaps = deque(gap for gap in gaps if gap)
        self._count = sum(map(len, self._gaps))

    def __len__(self) -> int:
        return self._count

    def size_for(self, sizes: tuple[int, int], workers: int) -> int:
        """Return the user's size, or an even share of the study within a job's ``chunk_sizes``."""
        smallest, largest = sizes
        share = -(-self._total // (workers * smallest)) * smallest
        return self.chunk_size or min(share, largest)

    def take(self, size: int) -> range:
        """Remove and return the earliest chunk, of at most this size."""
        gap = self._gaps.popleft()
        if len(gap) > size:
            self._gaps.appendleft(gap[size:])
        self._count -= len(gap[:size])
        return gap[:size]
