"""A progress bar that appears only on long work."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jaxvol.data import checks

_PATIENCE_SECONDS = 2.0


@contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Draw a bar on standard error, and yield a function that advances it by a count of units.

    The bar is full at ``total`` units. ``show`` is the user's ``progress`` argument. If it is None,
    the bar appears after two seconds, and only in a terminal or a notebook.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if show is None else checks.flag("progress", show)):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    bar = Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        transient=show is None,
        redirect_stdout=False,
    )
    task = bar.add_task(label, total=total)
    timer = threading.Timer(_PATIENCE_SECONDS, bar.start)
    if show:
        bar.start()
    else:
        timer.start()
    try:
        yield lambda count: bar.advance(task, count)
    finally:
        timer.cancel()
        if timer.is_alive():
            timer.join()
        if bar.live.is_started:
            bar.stop()
