"""Choose the columns of a table that hold the series."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxvol.array_types import Floats, Positions
from jaxvol.errors import InputError
from jaxvol.io.files import bars
from jaxvol.io.files.cells import JOINT, READ_ALL, Column, listed
from jaxvol.io.files.column_names import (
    DATE_PARTS,
    LABEL_ROLES,
    PRICE_ROLES,
    SIDE_ROLES,
    fold,
    is_plain,
    mentions,
)
from jaxvol.io.files.grid import Grid
from jaxvol.io.files.numerals import decimal_mark, is_number, is_numeric, is_whole, to_numbers
from jaxvol.io.files.spellings import is_date

_REASONS = {"adjusted": "the adjusted close", "close": "the close", "raw": "the unadjusted close"}
_REASONS |= {"price": "the price", "settle": "the settlement price", "return": "the returns"}
_REASONS |= {"side": "the bid or the ask"}
# A table with more columns of numbers than this is not searched for one asset's bars.
_MOST_QUOTES = 25


class Choice(NamedTuple):
    """The position of the column that is taken, why it is, and any doubt to warn of."""

    position: int
    reason: str
    doubt: str = ""


class UnclearColumn(InputError):
    """Several columns could be the series. ``likely`` is the position of the best guess, if any."""

    def __init__(self, message: str, likely: int | None = None) -> None:
        super().__init__(message)
        self.likely = likely


def numeric_positions(grid: Grid, others: Collection[int | None]) -> list[int]:
    """Return the positions of the numeric columns, less ``others``, codes and row numbers."""
    found = [
        position
        for position, (column, role) in enumerate(zip(grid.columns, grid.roles, strict=True))
        if position not in others
        and is_numeric(column)
        and not all(map(is_date, column.sample))
        and (role != "date" or fold(grid.labels[position]) == "data")
    ]
    # A ticker that stays the same is a code, but TIC may also name a series.
    codes = [at for at in found if grid.roles[at] == "ticker" and len(grid.columns[at].runs) == 1]
    found = [at for at in found if at not in codes] or found
    no_series = ("security", "time")
    found = [
        at for at in found if not (grid.roles[at] in no_series and is_whole(grid.columns[at]))
    ] or found
    if len(found) > 1 and found[0] == 0 and grid.labels[0] in ("", "Unnamed: 0", "rownames"):
        sample = grid.columns[0].sample
        counts = [[str(row + first) for row in range(len(sample))] for first in (0, 1)]
        if any(grid.labels) and sample in counts:
            return found[1:]
    return found


def closes_by_ticker(grid: Grid, positions: Sequence[int]) -> dict[str, int]:
    """Return the position of each ticker's close, in a table whose header has tickers."""
    owned: dict[str, list[int]] = {}
    for position in positions:
        owned.setdefault(grid.tickers[position], []).append(position)
    closes = {
        ticker: _best_named(grid, own, PRICE_ROLES) for ticker, own in owned.items() if ticker
    }
    return {ticker: found[0] for ticker, found in closes.items() if len(found) == 1}


def every_series(grid: Grid, numeric: list[int]) -> dict[int, Column]:
    """Return all series of a wide table by position, under the names that they are to have."""
    if grid.several and (closes := closes_by_ticker(grid, numeric)):
        return {at: replace(grid.columns[at], name=ticker) for ticker, at in closes.items()}
    names = grid.names(numeric)
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two columns are named {repeated!r}. Rename one.")
    return {at: grid.columns[at] for at in numeric or [_faulty_series(grid)]}


def left_out(grid: Grid, used: set[int]) -> str:
    """Return a note of the tickers or named columns that are not among ``used``, or ""."""
    if grid.several:
        taken = {grid.tickers[position] for position in used}
        names = [name for name in dict.fromkeys(grid.tickers) if name not in taken]
    else:
        names = [label for position, label in enumerate(grid.labels) if position not in used]
    return f"{listed(names)} left out" if (names := list(filter(None, names))) else ""


class OneSeries:
    """The search for the one series of a table: its only one, or an asset's close.

    ``numeric`` has the positions of the numeric columns. ``rows`` gives some early rows of one
    series in time order, and ``dated`` says whether that order is known. ``decimal`` is the user's.
    """

    def __init__(
        self,
        grid: Grid,
        numeric: list[int],
        rows: Callable[[], Positions],
        dated: bool,
        decimal: str | None,
    ) -> None:
        self._grid, self._numeric, self._roles = grid, numeric, list(grid.roles)
        self._rows, self._dated, self._decimal = rows, dated, decimal

    def choose(self, returns: bool) -> Choice:
        """Return the series, or raise ``UnclearColumn``. ``returns`` prefers those to prices."""
        grid, numeric = self._grid, self._numeric
        if grid.several and (closes := closes_by_ticker(grid, numeric)):
            if len(closes) == 1:
                return Choice(next(iter(closes.values())), "the close")
            raise _unclear(list(closes), next(iter(closes)))
        is_quotes = {"open", "high", "low"} <= set(self._roles) or any(grid.tickers)
        # A close that is full of faults is reported, and not passed over for the next best.
        filled = [position for position, column in enumerate(grid.columns) if column.sample]
        among, wanted = filled if is_quotes else numeric, ("return",) * returns + PRICE_ROLES
        named = _best_named(grid, among, wanted)
        if len(named) == 1 and self._is_misnamed(named[0]):
            self._roles[named[0]] = None
            named = _best_named(grid, [at for at in among if at != named[0]], wanted)
        rivals = list(filter(self._may_be_series, numeric))
        if len(named) == 1 and (is_quotes or self._stands_alone(named[0], rivals)):
            return self._checked(named[0])
        if (
            numeric
            and not rivals
            and (empty := _best_named(grid, range(len(grid.columns)), PRICE_ROLES))
        ):
            return Choice(empty[0], "the close")  # Reading it says what is wrong with it.
        if len(numeric) < 2:
            return Choice(numeric[0] if numeric else _faulty_series(grid), "the only numbers")
        if not named and (choice := self._by_values()):
            return choice
        if len(rivals) == 1 and all(map(self._is_count, set(numeric) - set(rivals))):
            return Choice(rivals[0], "the only numbers that are no volume or code")
        raise self._doubt(named, rivals)

    def _may_be_series(self, position: int) -> bool:
        """Tell whether a numeric column is neither a by-product of prices nor a constant code."""
        column, role = self._grid.columns[position], self._roles[position]
        is_constant = len(column.sample) >= 5 and len(column.runs) == 1
        is_index = not position and not self._grid.labels[0] and any(self._grid.labels)
        is_named = role in (*LABEL_ROLES, *DATE_PARTS, "period")
        is_code = is_whole(column) and (is_constant or is_index or is_named)
        return not is_code and role not in SIDE_ROLES

    def _is_count(self, position: int) -> bool:
        """Tell whether a column that may not be the series is surely a volume or a code."""
        grid, role = self._grid, self._roles[position]
        if role == "volume":
            return fold(grid.labels[position]) in ("volume", "vol.") or is_whole(
                grid.columns[position]
            )
        return role not in SIDE_ROLES

    def _is_misnamed(self, position: int) -> bool:
        """Tell whether the values belie a header such as "C", "Adj" or "SPY Adj Close"."""
        label = self._grid.labels[position]
        if len(label) == 1 and label.isascii():
            return not self._is_in_bar(position)
        closes = _best_named(self._grid, self._numeric, ["close"])
        is_clear = mentions(label, "close") and is_plain(label)
        if self._roles[position] != "adjusted" or is_clear or not closes:
            return False
        pair = [self._quotes[at] for at in (position, closes[0]) if at in self._quotes]
        return len(pair) == 2 and bars.move_apart(*pair)

    def _stands_alone(self, position: int, rivals: list[int]) -> bool:
        """Tell whether the other columns only describe the asset whose price is at ``position``."""
        unknown = [at for at in rivals if self._roles[at] not in (*PRICE_ROLES, "return")]
        # One column named LOW, or a few odd names among hundreds, may be tickers.
        beside = [self._roles[at] for at in self._numeric if is_plain(self._grid.labels[at])]
        sides = sum(
            0.5 if role in ("open", "high", "low") else role in SIDE_ROLES for role in beside
        )
        is_asset = (
            sides >= 1 and self._roles[position] != "price" and len(self._numeric) <= _MOST_QUOTES
        )
        return not unknown or is_asset or self._is_in_bar(position)

    def _is_in_bar(self, position: int) -> bool:
        return self._bar is not None and position in self._bar.inside

    def _checked(self, position: int) -> Choice:
        """Return a close that was found by its name, unless the values speak against it."""
        role = self._roles[position] or ""
        unknown = [at for at in self._numeric if self._roles[at] is None]
        lasts = [at for at in self._numeric if self._roles[at] == "price"]
        if role == "adjusted" or role == "return" or not (unknown or lasts):
            return Choice(position, _REASONS[role])
        quotes, bar = self._quotes, self._bar
        # Brokers call yesterday's close "close" and today's "last".
        for last in lasts if bar and position not in bar.inside and position in quotes else ():
            today, yesterday = quotes.get(last), quotes[position]
            if today is not None and np.mean(yesterday[1:] == today[:-1]) > 0.9:
                name = self._grid.columns[position].name
                return Choice(last, f"the last price, as {name!r} is that of the day before")
        return self._beside_adjusted(Choice(position, _REASONS[role]))

    def _beside_adjusted(self, choice: Choice) -> Choice:
        """Add a doubt if a column of unknown meaning looks like the adjusted form of this close."""
        grid, quotes, bar = self._grid, self._quotes, self._bar
        bounds, inside = ([bar.high, bar.low], bar.inside) if bar else ([], [])
        for at, values in quotes.items() if choice.position in quotes else ():
            if self._roles[at] is not None or at in bounds:
                continue
            if bars.looks_adjusted(values, quotes[choice.position], must_step=at in inside):
                if not grid.labels[at] and at == choice.position + 1:  # As Yahoo has them.
                    return Choice(at, "the adjusted close, by its values")
                taken, other = grid.names([choice.position, at])
                return choice._replace(
                    doubt=f"{taken!r} was read, but {other!r} looks like its adjusted form. Choose "
                    f"with column={grid.handle(at)!r} or column={grid.handle(choice.position)!r}."
                )
        return choice

    def _by_values(self) -> Choice | None:
        """Find the close of a bar whose columns have no names, or unknown ones."""
        if (bar := self._bar) is None:
            return None
        unnamed = [position for position in bar.inside if self._roles[position] is None]
        if len(unnamed) == 1 and "open" in self._roles:
            close: int | None = unnamed[0]
        else:
            close = bars.close_of(bar, self._quotes, self._dated, any(self._grid.labels))
        if close is None or close not in unnamed:
            return None
        high, low = self._grid.names([bar.high, bar.low])
        return self._beside_adjusted(Choice(close, f"the close, between {low!r} and {high!r}"))

    def _doubt(self, named: list[int], rivals: list[int]) -> UnclearColumn:
        """Return the error that lists the series, and names the likely one if there is one."""
        grid, bar = self._grid, self._bar
        if bar and not named and len(inside := [at for at in bar.inside if at in rivals]) > 1:
            choices = " or ".join(f"column={grid.handle(position)!r}" for position in inside)
            return UnclearColumn(
                f"The file has an open and a close, and does not show which is which. Pass the "
                f"close: {choices}."
            )
        rivals = [at for at in rivals if self._roles[at] != "time"]
        closes = [at for at in rivals if mentions(grid.labels[at], *PRICE_ROLES)]
        # Whole numbers beside fractions are counts or codes.
        fractional = [at for at in rivals if not is_whole(grid.columns[at])]
        adjusted = [at for at in closes if mentions(grid.labels[at], "adjusted")]
        guesses = adjusted or named or closes or fractional or rivals
        is_guess = not (named or closes) and (bar or "open" in self._roles or not any(grid.labels))
        likely = None if not guesses or (is_guess and len(guesses) > 1) else guesses[0]
        cells = [column.sample[0] for column in grid.columns if column.sample]
        split = len(cells) == 2 and not any(grid.labels) and is_number(",".join(cells))
        error = _unclear(grid.names(self._numeric), None if likely is None else grid.handle(likely))
        hint = " If each line is one number, pass decimal=','." if split else ""
        return UnclearColumn(f"{error}{hint}", likely)

    @cached_property
    def _quotes(self) -> dict[int, Floats]:
        """The values on the early rows of the numeric columns that can be read, by position."""
        if len(self._numeric) > _MOST_QUOTES:
            return {}
        rows, places = np.unique(self._rows(), return_inverse=True)
        columns = {at: _only_numbers(self._grid.columns[at].take(rows)) for at in self._numeric}
        quotes = {}
        for position, column in columns.items():
            try:
                mark = self._decimal or decimal_mark([column], columns.values(), False)
                quotes[position] = to_numbers(column, mark)[places]
            except InputError:
                continue
        return quotes

    @cached_property
    def _bar(self) -> bars.Bar | None:
        return bars.find_bar(self._quotes, named=any(self._grid.labels))


def _only_numbers(column: Column) -> Column:
    """Empty a column's faulty cells, which are reported only if it is chosen."""
    return replace(column, text=JOINT.join(cell * is_number(cell) for cell in column.cells()))


def _best_named(grid: Grid, positions: Sequence[int], wanted: Sequence[str]) -> list[int]:
    """Return those of ``positions`` that have the first of the ``wanted`` roles that any has."""
    by_role = ([at for at in positions if grid.roles[at] == role] for role in wanted)
    found = next(filter(None, by_role), [])
    # "Close" goes before "Close USD" and "log Close".
    bare = [at for at in found if fold(grid.labels[at]) in ("close", "adj close")]
    return bare if len(bare) == 1 else found


def _faulty_series(grid: Grid) -> int:
    """Return the column that was meant for numbers, whose reading names the first cell at fault."""
    for position, column in reversed(list(enumerate(grid.columns))):
        if column.sample and not any(map(is_date, column.sample)):
            return position
    names = listed(grid.names(range(len(grid.columns))))
    raise InputError(f"None of the columns {names} holds a series of numbers.")


def _unclear(names: list[str], example: str | int | None) -> UnclearColumn:
    """Return the error that lists a file's series, with a ``column`` that picks the likely one."""
    choose = "Choose one by its name or number, with the keyword column"
    if example is not None:
        choose = f"Choose one, as in column={example!r}"
    return UnclearColumn(f"The file has {len(names)} series: {listed(names)}. {choose}.{READ_ALL}")
