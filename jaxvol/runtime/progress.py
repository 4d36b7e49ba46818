"""A progress bar that appears only on long work."""

import html
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jaxvol.data import checks

_PATIENCE_SECONDS = 2.0
# Each redrawing is a message to the notebook, which drops them if they come too fast.
_REDRAW_SECONDS = 0.1


@contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Draw a bar, and yield a function that advances it by a count of units.

    The bar is full at ``total`` units. ``show`` is the user's ``progress`` argument. If it is None,
    the bar appears after two seconds, only in a terminal or a notebook, and is removed at the end.
    """
    in_notebook = _in_notebook()
    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if show is None else checks.flag("progress", show)):
        yield lambda _: None
        return
    bar = (_NotebookBar if in_notebook else _TerminalBar)(label, total, transient=show is None)
    timer = threading.Timer(_PATIENCE_SECONDS, bar.start)
    if show:
        bar.start()
    else:
        timer.start()
    try:
        yield bar.advance
    finally:
        timer.cancel()
        if timer.is_alive():
            timer.join()
        bar.stop()


def _in_notebook() -> bool:
    """Whether this process is the kernel of Jupyter, Colab or the like."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _TerminalBar:
    """A bar on standard error."""

    def __init__(self, label: str, total: int, transient: bool) -> None:
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        self._bar = Progress(
            *Progress.get_default_columns(),
            MofNCompleteColumn(),
            console=Console(stderr=True),
            transient=transient,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task(label, total=total)

    def start(self) -> None:
        self._bar.start()

    def advance(self, count: int) -> None:
        self._bar.advance(self._task, count)

    def stop(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()


class _NotebookBar:
    """A bar in a cell's output. It is plain HTML, since rich's needs ipywidgets there."""

    def __init__(self, label: str, total: int, transient: bool) -> None:
        self._label, self._total, self._transient = html.escape(label), total, transient
        self._output = sys.modules["IPython.display"].DisplayHandle()
        self._done = 0
        self._drawn_at: float | None = None

    def start(self) -> None:
        self._output.display(self._picture(), raw=True)
        self._drawn_at = time.monotonic()

    def advance(self, count: int) -> None:
        self._done += count
        if self._drawn_at is not None and time.monotonic() > self._drawn_at + _REDRAW_SECONDS:
            self._output.update(self._picture(), raw=True)
            self._drawn_at = time.monotonic()

    def stop(self) -> None:
        if self._drawn_at is not None:
            self._output.update({"text/html": ""} if self._transient else self._picture(), raw=True)

    def _picture(self) -> dict[str, str]:
        """Return the bar as HTML and as text, by their media types."""
        count = f"{self._done:,}/{self._total:,}"
        bar = f'<progress value="{self._done}" max="{self._total}"></progress>'
        return {"text/html": f"{self._label} {bar} {count}", "text/plain": count}
