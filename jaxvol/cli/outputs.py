"""What the command prints and writes."""

import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from jaxvol.cli import portfolios
from jaxvol.cli.arguments import PrintOptions, WriteOptions
from jaxvol.cli.inputs import Data
from jaxvol.data.tables import label_text
from jaxvol.errors import InputError
from jaxvol.io import archive
from jaxvol.io.files.decisions import line_ranges
from jaxvol.results.report import Report, as_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_TABLES = (".csv", ".tsv", ".xlsx")


class _Savable(Protocol):
    """A result that can be written to a file."""

    def save(self, path: Path, /) -> None: ...


class Output:
    """The destinations of one run, which are checked before any work is done.

    ``source`` is the file that the run reads, and so must not overwrite.
    """

    def __init__(self, options: PrintOptions, source: Path | None) -> None:
        self._options = options
        self._read: dict[str, object] = {"read": None}
        self._plot = options.plot if isinstance(options, WriteOptions) else None
        self._save = options.save if isinstance(options, WriteOptions) else None
        if options.json and options.csv:
            raise InputError("Pass --json or --csv, not both.")
        taken = [source.resolve()] if source else []
        for flag, path in (("plot", self._plot), ("save", self._save)):
            if path is None:
                continue
            archive.require_writable(f"--{flag}", path)
            if path.resolve() in taken:
                raise InputError(f"--{flag} {path} would overwrite another file of this command.")
            taken.append(path.resolve())
        if (save := self._save) and save.suffix.lower() in _TABLES:
            raise InputError(
                f"--save writes a result for jaxvol.load, not a table. For one, use --csv > {save}."
            )
        if save and save.exists() and save.stat().st_size and not archive.is_saved(save):
            raise InputError(f"--save {save} would overwrite a file that is not a saved result.")
        if (plot := self._plot) and plot.suffix.lower() not in _PICTURES:
            raise InputError(f"--plot {plot} must end in one of {', '.join(_PICTURES)}.")

    def note_input(self, description: str, data: Data | None = None) -> None:
        """Say what was read: above a table, or on standard error if the output is JSON or CSV.

        If that is the ``data`` of a file, the reader's decisions follow.
        """
        self._read, lines = {"read": description}, [description]
        if data is not None:
            reading = data.reading
            names = "columns", "reason", "date_columns", "ticker_column"
            facts = {name: getattr(reading, name) for name in names}
            for name, cases in (("dropped", reading.dropped), ("missing", reading.missing)):
                facts[name] = {cause: line_ranges(own) for cause, own in cases.items()}
            self._read["reading"] = facts | {"warnings": data.warnings}
            lines += reading.details
        self._say("\n".join(lines))

    def note_portfolio(self, weights: "pd.Series[float]") -> None:
        """Say which portfolio the figures are of, in the same place as what was read."""
        self._read["portfolio"] = weights
        self._say(portfolios.described(weights))

    def _say(self, text: str) -> None:
        is_table = not (self._options.json or self._options.csv)
        print(text, file=sys.stdout if is_table else sys.stderr)

    def finish(
        self,
        report: Callable[[], Report],
        table: Callable[[], pd.DataFrame],
        facts: Callable[[], Mapping[str, object]],
        saved: _Savable | None = None,
        draw: Callable[[], "Figure"] | None = None,
    ) -> None:
        """Print the result in the one form that was asked for, and write any files.

        ``report``, ``table`` and ``facts`` make the text, the CSV and the JSON, and only one of
        them is called. ``saved`` is the result for ``--save``, and ``draw`` makes the figure for
        ``--plot``.
        """
        with working("Summarising"):
            if self._options.json:
                text = json.dumps(
                    _as_json_value({**self._read, **facts()}), indent=1, allow_nan=False
                )
            else:
                text = as_csv(table()).rstrip("\n") if self._options.csv else report().as_text()
        # A closed pipe must not lose the files, nor a failed write the text.
        try:
            self._write(saved, draw)
        finally:
            print(text)

    def _write(self, saved: _Savable | None, draw: Callable[[], "Figure"] | None) -> None:
        """Write the files that ``--save`` and ``--plot`` ask for."""
        if (path := self._save) and saved is not None:
            saved.save(path)
            print(f"Wrote {path}", file=sys.stderr)
        if (path := self._plot) and draw:
            figure, kind = draw(), path.suffix[1:].lower()
            archive.write_whole(path.resolve(), lambda f: figure.savefig(f, format=kind, dpi=130))
            print(f"Wrote {path}", file=sys.stderr)


def attributes(source: object, *names: str) -> dict[str, object]:
    """Return these attributes of a result by name, for its JSON."""
    return {name: getattr(source, name) for name in names}


@contextmanager
def working(label: str) -> Iterator[None]:
    """Show a spinner on standard error, if that is a terminal."""
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner

    if not sys.stderr.isatty():
        yield
        return
    with Live(
        Spinner("dots", label), console=Console(stderr=True), transient=True, redirect_stdout=False
    ):
        yield


def _as_json_value(value: object) -> object:
    """Convert a value for JSON, with tables by row, NaN as null, and infinities as text."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("index")
    if isinstance(value, Mapping | pd.Series):
        return {label_text(key): _as_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return list(map(_as_json_value, value))
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if value is None or value is pd.NA:
        return None
    return value if isinstance(value, str | int | float) else label_text(value)
