"""Let one thread at a time run a program that factors a stack of matrices.

On a CPU, jaxlib shares a large stack out among the threads of its pool, and waits for them on one
of those same threads. If several programs do so at once, every thread waits and none works, and
the process hangs. Such a program already uses all the cores, so little is lost by taking turns.
"""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from jaxvol.array_types import PyTree
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort

# A stack of matrices with at most so many rows is too little work to be shared out.
_SMALL_MATRIX = 4

_turn = threading.Lock()


def call_in_turn(
    size: int, function: Callable[..., PyTree], *arguments: object, static: int
) -> Any:
    """Do as ``call``, with some effort, for a program that factors matrices of ``size`` rows."""
    with _turn if size > _SMALL_MATRIX else nullcontext():
        return call(function, *arguments, static=static, effort=Effort.SOME)
