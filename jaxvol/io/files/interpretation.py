"""Turn a table of text into dated series, and keep account of each decision."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxvol.array_types import Bools, Floats, Positions
from jaxvol.data.tables import label_text
from jaxvol.errors import InputError
from jaxvol.io.files import column_choice, tickers
from jaxvol.io.files.body import EMPTY, TEXT
from jaxvol.io.files.cells import JOINT, NOT_BOTH, Column, counted, listed
from jaxvol.io.files.column_choice import OneSeries, UnclearColumn
from jaxvol.io.files.column_names import PRICE_ROLES, fold, role
from jaxvol.io.files.date_columns import find_dates, order_doubt, read_dates
from jaxvol.io.files.date_parts import DateColumns
from jaxvol.io.files.dates import time_order
from jaxvol.io.files.decisions import Reading
from jaxvol.io.files.grid import Grid
from jaxvol.io.files.numerals import decimal_mark, to_numbers
from jaxvol.io.files.tickers import Tickers
from jaxvol.io.files.vendor_codes import decode

# So many early rows are searched for what a header does not say.
_EARLY_ROWS = 200


@dataclass(frozen=True)
class Request:
    """The user's keywords that concern the table, as in ``read_file``."""

    column: str | int | None
    all_columns: bool
    returns: bool
    date_column: str | int | bool | None
    ticker_column: str | int | bool | None
    date_format: str | None
    day_first: bool | None
    decimal: str | None


class Interpretation:
    """The reading of one table, in steps that each build on what the earlier ones found.

    Attributes
    ----------
    doubts
        What the user should be warned of. An empty text is no doubt.
    roles
        What the header says of each of the result's columns, such as "volume", or None.
    """

    def __init__(self, grid: Grid, request: Request, notes: list[str], semicolons: bool) -> None:
        """Take a table, with ``notes`` on how its file was opened and whether it has semicolons."""
        self._grid, self._request, self._semicolons = grid, request, semicolons
        self._notes, self.doubts = list(notes), list(grid.doubts)
        self.roles: list[str | None] = []
        # The ticker that the user asked for, and the column in which it was found.
        self._ticker: str | None = None
        self._ticker_at: int | None = None
        self._date_columns = DateColumns()
        self._dates: pd.DatetimeIndex | None = None
        # The labels of the series that a long table still holds, if there are several.
        self._long: Tickers | None = None

    def read(self) -> Reading:
        """Find the dates, the tickers and the series, and convert them."""
        asked = self._find_asked_column()
        self._date_columns = find_dates(self._grid, self._request.date_column, asked)
        self._drop_empty_end(asked)
        date_text, date_notes = self._read_dates(asked)
        labels = [position for position in self._label_positions() if position != asked]
        self._long = self._find_tickers(labels)
        chosen, reason = self._choose_series(asked)
        frame, missing = self._read_values(chosen)
        self._notes += date_notes

        grid, dates, values = self._grid, self._dates, frame.iloc[:, 0].to_numpy()
        sure = self._is_sure
        if not sure and len(chosen) == 1 and (dates is None or dates.is_unique):
            leaping = tickers.find_tickers_by_level(grid, labels, dates, values)
            self._long = leaping or self._long
            sure = leaping is not None and grid.roles[leaping.position] == "label"
        if (long := self._long) and self._widens:
            frame = self._widened(long, values)
        else:
            if long:
                example = self._example(long, next(iter(chosen)), asked=asked is not None)
                column = grid.columns[long.position]
                self.doubts.append(tickers.joining_doubt(column, long, dates, example, sure))
            if dates is not None and date_text is not None:
                order, notes = time_order(date_text, dates, labelled=bool(labels))
                frame, self._notes = frame.set_axis(dates).iloc[order], self._notes + notes
        self.roles = [grid.roles[at] for at in chosen] * (len(frame.columns) // len(chosen))
        return self._account(frame, chosen, reason, missing)

    @property
    def _is_sure(self) -> bool:
        """Whether the table surely has tickers: by their header, the user, or repeated dates."""
        if self._long is None:
            return False
        named = self._grid.roles[self._long.position] in tickers.SURE_ROLES
        repeats = self._dates is not None and self._dates.has_duplicates
        return named or repeats or self._request.ticker_column is not None

    @property
    def _widens(self) -> bool:
        """Whether each ticker of a long table is to have a column."""
        return self._request.all_columns and self._is_sure

    def _widened(self, long: Tickers, values: Floats) -> pd.DataFrame:
        """Return a long table's ``values``, of shape (rows,), with a column for each ticker."""
        column, dates = self._grid.columns[long.position], self._dates
        self.doubts.append(tickers.spelling_doubt(long))
        if dates is not None and dates.is_unique:
            self.doubts.append(
                f"The tickers in {column.name!r} share no date, and are read as separate series. "
                "If a symbol only changed, pass ticker_column=False."
            )
        return tickers.widened(column, long, dates, values)

    def _find_asked_column(self) -> int | None:
        """Return the position of the user's ``column``. If that is a ticker, keep only its rows."""
        grid, wanted = self._grid, self._request.column
        if wanted is None:
            return None
        if any(grid.tickers):
            numeric = column_choice.numeric_positions(grid, ())
            for ticker, position in column_choice.closes_by_ticker(grid, numeric).items():
                if fold(ticker) == fold(str(wanted)):
                    self._ticker = ticker
                    return position
        labels = self._label_positions()
        if grid.matches(wanted) and not tickers.is_ticker(grid, labels, wanted):
            return grid.find("column", wanted)
        if (found := tickers.pick_ticker(grid, labels, str(wanted))) is None:
            long = tickers.find_tickers(grid, labels, None)
            others = f" Or name one of the tickers {listed(long.names)}." if long else ""
            raise InputError(f"{grid.absence('column', wanted)}{others}")
        long, code, field = found
        if repr(long.names[code]) in (doubt := tickers.spelling_doubt(long)):
            self.doubts.append(doubt)
        self._ticker, self._ticker_at = f"{long.names[code]} {field}".strip(), long.position
        self._grid = grid.take(np.flatnonzero(long.codes == code), "other tickers")
        return grid.find("column", field) if field else None

    def _drop_empty_end(self, asked: int | None) -> None:
        """Drop the rows below a table that is shorter than one beside it."""
        grid, found = self._grid, self._date_columns
        if asked is not None and found.positions and found.passed_over:
            texts = (grid.columns[at].text for at in (found.positions[0], asked))
            rows = max(text.rstrip(f"{JOINT} ").count(JOINT) + 1 for text in texts)
            self._grid = grid.take(np.arange(rows), EMPTY)

    def _read_dates(self, asked: int | None) -> tuple[Column | None, list[str]]:
        """Read each row's date, and return the text that they come from and notes on them."""
        grid, request, found = self._grid, self._request, self._date_columns
        if found.positions:
            keywords = request.day_first, request.date_format, request.date_column is not None
            text, dates, notes = read_dates(grid, found, *keywords)
            self._dates = dates.rename(grid.labels[found.positions[0]] or None)
            return text, notes
        if request.date_format is not None:
            raise InputError("date_format is given, but no dates are read. Name their date_column.")
        self.doubts.append(order_doubt(grid, asked))
        return None, ["no dates"]

    def _label_positions(self) -> list[int]:
        """Return the columns that could hold tickers: the user's, or else any likely ones."""
        grid, wanted = self._grid, self._request.ticker_column
        if wanted is not None:
            return [] if wanted is False else [grid.find("ticker_column", wanted)]
        return [] if grid.several else tickers.label_positions(grid, self._date_columns.used)

    def _find_tickers(self, labels: list[int]) -> Tickers | None:
        """Return the column that tells several series apart, if there is one."""
        if self._request.ticker_column is None:
            return tickers.find_tickers(self._grid, labels, self._dates)
        named = (tickers.read_labels(self._grid, position) for position in labels)
        return next((found for found in named if len(found.names) > 1), None)

    def _choose_series(self, asked: int | None) -> tuple[dict[int, Column], str]:
        """Return the columns to read by position, under the names they are to have, and why."""
        grid, request, long = self._grid, self._request, self._long
        if (
            request.all_columns
            and request.column is not None
            and (not self._widens or self._ticker)
        ):
            raise InputError(f"Pass column={request.column!r}{NOT_BOTH}")
        position, reason = asked, "as asked"
        if position is None:
            labels = {self._ticker_at, long.position if long else None}
            numeric = column_choice.numeric_positions(grid, self._date_columns.used | labels)
            if request.all_columns and not self._widens:
                return column_choice.every_series(grid, numeric), "every series"
            dated = self._dates is not None
            search = OneSeries(grid, numeric, self._early_rows, dated, request.decimal)
            try:
                position, reason, doubt = search.choose(request.returns)
            except UnclearColumn as error:
                raise self._unclear_field(error, numeric) from None
            self.doubts.append(doubt)
        name = self._ticker or (grid.several and asked is None and grid.tickers[position])
        if grid.several and grid.other_names and str(request.column) == str(position + 1):
            name = grid.labels[position]  # A ticker in a title does not rename what is numbered.
        column = grid.columns[position]
        return {position: replace(column, name=name) if name else column}, reason

    def _early_rows(self) -> Positions:
        """Return some of the first rows of the first series, in time order."""
        rows = np.arange(len(self._grid.columns[0].lines))
        if self._long:
            rows = rows[self._long.codes == 0]
        if self._dates is not None:
            rows = rows[self._dates[rows].argsort(kind="stable")]
        return rows[:_EARLY_ROWS]

    def _unclear_field(self, error: UnclearColumn, numeric: list[int]) -> InputError:
        """Return the error for several numeric columns, which in a long table are fields."""
        grid, long = self._grid, self._long
        if not (long or self._ticker):
            return InputError(str(error))
        fields = [
            grid.handle(at) for at in (numeric[:6] if error.likely is None else [error.likely])
        ]
        remedy = "Choose one"
        if not self._request.all_columns:
            remedy = "Give one after a ticker"
            fields = [f"{long.names[0] if long else self._ticker} {field}" for field in fields]
        choices = " or ".join(f"column={field!r}" for field in fields)
        others = f" The tickers are {listed(long.names)}." if long else ""
        return InputError(
            f"The file is a long table with the values {listed(grid.names(numeric))}. {remedy}, as "
            f"in {choices}.{others}"
        )

    def _example(self, long: Tickers, position: int, *, asked: bool) -> str:
        """Return a ``column`` that picks the first ticker in the column at ``position``."""
        # In a table of fields and values, the labels are Open, Close and so on.
        ticker = min(filter(None, long.names), key=lambda name: role(name) not in PRICE_ROLES)
        # A ticker such as 1 would be taken for a column's number.
        needs_field = asked or self._grid.matches(ticker)
        return f"{ticker} {self._grid.handle(position)}" if needs_field else ticker

    def _read_values(self, chosen: dict[int, Column]) -> tuple[pd.DataFrame, dict[str, Bools]]:
        """Return the chosen columns as numbers, and the rows on which any is missing, by cause."""
        grid, columns = self._grid, list(chosen.values())
        if (decimal := self._request.decimal) is None:
            dated = self._date_columns.positions
            dotted = any(re.match(r"\W*\d\d?\.\s?\d\d?\.", grid.columns[at].text) for at in dated)
            others = (grid.columns[at] for at in column_choice.numeric_positions(grid, dated))
            decimal = decimal_mark(columns, others, self._semicolons or dotted)
        self._notes += ["decimal commas"] * (decimal == ",")
        self._notes += ["percentages divided by 100"] * any("%" in one.text for one in columns)
        values: dict[str, Floats] = {}
        missing: dict[str, Bools] = {}
        holders: dict[str, list[str]] = {}
        for position, column in chosen.items():
            decoded = decode(grid.labels[position], column, to_numbers(column, decimal))
            values[column.name] = decoded.values
            for mark, rows in decoded.missing.items():
                missing[mark] = rows | missing.get(mark, False)
                holders.setdefault(mark, []).append(column.name)
            self._notes.append(decoded.note)
            self.doubts += decoded.doubts
        if len(chosen) > 1:
            missing = {f"{mark}, in {listed(holders[mark])}": x for mark, x in missing.items()}
        frame = pd.DataFrame(values, copy=False)
        if frame.isna().all(axis=None):
            names = listed(grid.names(range(len(grid.columns))))
            raise InputError(f"{columns[0].name!r} holds no numbers. The columns are {names}.")
        return frame, missing

    def _account(
        self, frame: pd.DataFrame, chosen: dict[int, Column], reason: str, missing: dict[str, Bools]
    ) -> Reading:
        """Describe what was read."""
        grid, long, dated = self._grid, self._long, self._date_columns.positions
        is_widened = self._widens
        subject = repr(frame.columns[0])
        if len(frame.columns) > 1:
            subject = counted(len(frame.columns), "ticker" if is_widened else "column")
        summary = f"{counted(len(frame), 'row')} of {subject}"
        if dated:
            summary += f" from {label_text(frame.index[0])} to {label_text(frame.index[-1])}"
        notes = self._notes
        if self._request.all_columns and not is_widened:
            notes.append(column_choice.left_out(grid, {*dated, *chosen}))
        notes.append("" if any(grid.labels) else "no header")
        if TEXT in grid.dropped:
            notes.append(f"{counted(len(grid.dropped[TEXT]), 'line')} of text passed over")
        if any("tables" in cause for cause in grid.dropped):
            notes.append("another table left out")
        # A date on which a ticker has no row is not missing from the file.
        gaps = np.sum(list(missing.values()) if is_widened else frame.isna().to_numpy(), dtype=int)
        notes.append(f"{gaps:,} missing" if gaps else "")
        label = long.position if long else self._ticker_at
        return Reading(
            frame,
            ", ".join([summary, *dict.fromkeys(filter(None, notes))]),
            grid.names(chosen),
            reason,
            grid.names(dated),
            None if label is None else grid.columns[label].name,
            grid.dropped,
            {mark: grid.columns[0].lines[rows] for mark, rows in missing.items()},
        )
