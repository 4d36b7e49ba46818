"""The compiled programs that a process keeps, bounded in number and in memory maps.

Each executable holds up to several hundred maps, and Linux by default allows a process 65,530.
Past that the compiler crashes.
"""

import gc
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import jax

Kept = TypeVar("Kept")

MOST_PROGRAMS = 512
_MOST_MAPS = 30_000
# So many are kept whatever else in the process holds maps: enough for one model's work.
_FEWEST_PROGRAMS = 16
# Reading the list of maps takes milliseconds, so it is done after every few new programs.
_CHECK_EVERY = 8
_MAPS = Path("/proc/self/maps")


class _Token:
    """An object that only JAX's own caches hold, so that it dies when they are cleared."""


# Tracing this puts its static argument, the token, into JAX's cache.
_holder = jax.jit(lambda token: (), static_argnums=0)


class Programs:
    """A thread-safe store of programs by key.

    Those used longest ago are dropped first, and ``jax.clear_caches`` drops them all.
    """

    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, object] = OrderedDict()
        # One thread builds at a time, so that two which want the same program compile it once.
        self._building, self._looking = threading.RLock(), threading.Lock()
        self._token: Callable[[], _Token | None] = lambda: None
        self._added = 0

    def __len__(self) -> int:
        return len(self._kept)

    def get(self, key: Hashable, build: Callable[[], Kept]) -> Kept:
        """Return the program under this key, which ``build`` makes if there is none."""
        found: Kept | None = self._find(key)
        if found is not None:
            return found
        with self._building:
            self._renew_token()
            found = self._find(key)
            if found is None:
                self._evict()
                found = build()
                with self._looking:
                    self._kept[key] = found
            return found

    def clear(self) -> None:
        """Drop every program."""
        self._keep(0)

    def _find(self, key: Hashable) -> Any:
        """Return the program under this key, or None, and mark it as the one used last."""
        with self._looking:
            if self._token() is None:
                self._kept.clear()
            found = self._kept.get(key)
            if found is not None:
                self._kept.move_to_end(key)
            return found

    def _renew_token(self) -> None:
        """Hand JAX the token again, so that it does not age out of JAX's bounded cache."""
        with self._looking:
            token = self._token()
            if token is None:
                self._kept.clear()
                token = _Token()
                self._token = weakref.ref(token)
        _holder.trace(token)

    def _evict(self) -> None:
        """Drop old programs until one more fits within the limits on number and on memory maps."""
        self._added += 1
        self._keep(MOST_PROGRAMS - 1)
        if self._added % _CHECK_EVERY:
            return
        while len(self) > _FEWEST_PROGRAMS and _count_maps() > _MOST_MAPS:
            self._keep(max(len(self) * 2 // 3, _FEWEST_PROGRAMS))
            # An executable is part of a reference cycle.
            gc.collect()

    def _keep(self, count: int) -> None:
        """Drop all but the ``count`` programs that were used last."""
        with self._looking:
            while len(self._kept) > count:
                self._kept.popitem(last=False)


def _count_maps() -> int:
    """Count this process's memory maps. The result is 0 on a system that does not list them."""
    try:
        return _MAPS.read_bytes().count(b"\n")
    except OSError:
        return 0
