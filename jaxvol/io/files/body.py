"""Tell a table's rows of data from the comments among them, and from whatever follows it."""

import re
from collections.abc import Iterator
from itertools import chain

from jaxvol.errors import InputError
from jaxvol.io.files.cells import Row, counted, is_missing, shape_of, trim
from jaxvol.io.files.column_names import TIME_ROLES, role
from jaxvol.io.files.header import FAULTY, cell_kind, clean_names
from jaxvol.io.files.numerals import is_number
from jaxvol.io.files.spellings import YEAR, is_date, spelling_of

# Why a line was not read as data.
TEXT, EMPTY, HEADER_AGAIN = "text", "no date and no value", "the header again"


class Body:
    """The rows of one table. Iterating yields them once, each cut or padded to ``width`` cells.

    Attributes
    ----------
    dropped
        The lines that were passed over, by the reason.
    rest
        The rows from the next table's title on, or None. It is set when the iteration ends.
    stamp_at
        The position of the cell that dates a row, if any does.
    """

    def __init__(
        self, first: list[Row], later: Iterator[Row], labels: list[str], usual: str, is_text: bool
    ) -> None:
        """Take the ``first`` rows of data, which have been looked at, and the ``later`` ones.

        ``usual`` is the kind of the typical row, and ``is_text`` says that the file is no workbook.
        """
        self._rows, self._labels, self._usual = chain(first, later), labels, usual
        self.width = len(labels)
        # A text row that ends before its last number has lost a cell, and nothing says which.
        self._needed = min(usual.rfind("n") + 1, self.width) if is_text else 0
        self.stamp_at = max(usual.find("d"), 0)
        stamps = [self.stamp(cells) for _, cells in first]
        self._first_stamp = stamps[0]
        # The line on which each of the first dates first stands.
        self._first_lines = {self.stamp(cells): line for line, cells in reversed(first)}
        # A month or a year in the first column is spelled like a number.
        counted_time = self.width > 1 and re.fullmatch(rf"{YEAR}(\d\d)?", stamps[0])
        dates = filter(is_date, stamps) if "d" in usual else stamps[:1] if counted_time else []
        self._form = _form_of(next(iter(dates), ""))
        self.dropped: dict[str, list[int]] = {}
        self.rest: Iterator[Row] | None = None

    def __iter__(self) -> Iterator[Row]:
        notes: list[Row] = []
        set_apart = False
        at, last, width, previous = self.stamp_at, self._usual.rfind("n"), self.width, 0
        full = width if width > max(at, last) else -1
        for row in self._rows:
            line, cells = row
            if not notes:
                set_apart = line - 1 > previous > 0
                previous = line
                if set_apart and self._is_other_period(cells):
                    self.rest = chain([row], self._rows)
                    return
                # Nearly every row passes this quick test.
                if len(cells) == full and cells[0][:1] != "#":
                    stamp = cells[at]
                    if stamp[:1].isdigit() or (stamp[-1:].isdigit() and is_number(cells[last])):
                        yield row
                        continue
            previous = line
            if cells[0][:1] == "#" and self._is_comment(cells):
                self._drop(TEXT, [row])
            elif "d" in self._usual and all(map(is_missing, cells)):
                self._drop(EMPTY, [row])
            elif self._is_note(cells, set_apart or bool(notes)):
                notes.append(row)
            elif notes and not self._goes_on(notes, cells, set_apart):
                self.rest = chain(notes, [row], self._rows)
                return
            else:
                self._drop(HEADER_AGAIN, notes)
                notes = []
                yield line, self._fitted(line, cells)
        self._drop(TEXT, notes)

    def stamp(self, cells: list[str]) -> str:
        """Return the cell that would date this row."""
        return trim("".join(cells[self.stamp_at : self.stamp_at + 1]))

    def is_alike(self, cells: list[str]) -> bool:
        """Tell whether a row could be one of this table's: as wide, and dated in the same way."""
        fits = self._needed <= len(cells) and not "".join(cells[self.width :]).strip()
        if self._form is None:
            return fits and cell_kind(cells[0]) == self._usual[0] and any(map(_is_value, cells))
        return fits and _form_of(self.stamp(cells)) == self._form

    def _is_other_period(self, cells: list[str]) -> bool:
        """Tell whether a row is dated, but by years where the table has months, say."""
        return self._form is not None and _form_of(self.stamp(cells)) not in (None, self._form)

    def _drop(self, reason: str, rows: list[Row]) -> None:
        for line, _ in rows:
            self.dropped.setdefault(reason, []).append(line)

    def _is_header(self, cells: list[str]) -> bool:
        return clean_names(cells) == clean_names(self._labels)

    def _is_comment(self, cells: list[str]) -> bool:
        """Tell whether a row that begins with # is a comment, and not #N/A or a name such as #1."""
        if self._usual[0] == "t":
            return not any(map(_is_value, cells))
        return not is_missing(cells[0]) and not FAULTY.fullmatch(cells[0])

    def _is_note(self, cells: list[str], set_apart: bool) -> bool:
        """Tell whether a row is words. ``set_apart`` says that a blank line or words precede it."""
        if any(map(_is_value, cells)):
            # Such as "Copyright 2024", if spaces part the cells.
            begins_with_word = set_apart and cells[0][:1].isalpha() and len(cells) != self.width
            return begins_with_word and self._form is not None and not is_date(self.stamp(cells))
        if self._form is not None and not all(map(is_missing, cells)):
            return not (cells[0][:1].isdigit() and FAULTY.fullmatch(cells[0]))
        # Without dates, a word is a faulty value unless it is clearly something else.
        if re.match(r"[^\W\d][\w ]*:|\x1a", cells[0]):
            return True
        words = not all(is_missing(cell) or FAULTY.fullmatch(cell) for cell in cells)
        undated = role(self._labels[0]) in TIME_ROLES and not trim(cells[0])
        return self.width > 1 and words and (set_apart or undated or self._is_header(cells))

    def _goes_on(self, notes: list[Row], cells: list[str], set_apart: bool) -> bool:
        """Tell whether a row of values below some words is this table's, or begins another.

        ``set_apart`` says that a blank line precedes the words. If neither is clear, it raises.
        """
        alike = self.is_alike(cells)
        seen_on = self._first_lines.get(self.stamp(cells), notes[0][0])
        starts_again = self._form is not None and seen_on < notes[0][0]
        if all(self._is_header(words) for _, words in notes):
            # Downloads that were joined end to end repeat the header, but not the first date.
            has_tickers = any(role(label) in ("security", "ticker") for label in self._labels)
            from_the_top = self.stamp(cells) == self._first_stamp
            return alike and (has_tickers or (self._form is not None and not from_the_top))
        # A header names the last of the columns below it, perhaps with no cell above the dates.
        names = [clean_names(words) for _, words in notes]
        has_header = any(len(row) >= max(len(clean_names(cells)) - 1, 2) for row in names)
        is_other = starts_again or not alike
        # Any one of these signs could be a fault in the file, so it takes two.
        if has_header + is_other + (set_apart or len(notes) > 1) >= 2:
            return False
        raise InputError(
            f"Line {notes[0][0]} holds text in the midst of the data. Delete it, or begin it "
            "with #. If a second table follows, give that a header."
        )

    def _fitted(self, line: int, cells: list[str]) -> list[str]:
        """Cut or pad a row to the table's width, unless that would lose or misplace a value."""
        only_a_date = len(cells) == 1 and is_date(cells[0])
        if "".join(cells[self.width :]).strip() or (len(cells) < self._needed and not only_a_date):
            raise InputError(
                f"Line {line} has {counted(len(cells), 'cell')}, where the table has {self.width}. "
                "Give each row a cell for each column, and put quotes around a cell that "
                'holds the delimiter, as in "1,234.5".'
            )
        return cells[: self.width] + [""] * (self.width - len(cells))


def _is_value(cell: str) -> bool:
    return cell_kind(cell) in "dn"


def _form_of(stamp: str) -> str | None:
    """Return whether a cell names a "day", a "month" or a "year", or None if it is no date."""
    if (spelling := spelling_of(shape_of(stamp))) is None:
        return None
    if "day" in spelling.spans or "first" in spelling.spans:
        return "day"
    return "year" if len(spelling.spans) == 1 else "month"
