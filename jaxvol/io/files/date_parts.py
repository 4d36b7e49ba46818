"""Dates that are spread over several columns, such as a year, a month and a day."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from jaxvol.io.files.cells import JOINT, Column, trim
from jaxvol.io.files.column_names import DATE_PARTS
from jaxvol.io.files.grid import Grid
from jaxvol.io.files.numerals import is_whole
from jaxvol.io.files.spellings import YEAR, is_clock

# What each part of a date adds to the text of the whole.
_PART_TEXTS = {"year": "{}", "quarter": "Q{}", "month": "-{}", "day": "-{}"}
_PART_TEXTS |= {"hour": " {}:00", "minute": ":{:0>2}", "second": ":{:0>2}"}


class DateColumns(NamedTuple):
    """The columns that make up the dates.

    Attributes
    ----------
    positions
        One column, a date and a time, or the parts of a date. It is empty if there are no dates.
    template
        How their cells are joined into one date, for ``str.format``.
    passed_over
        Other columns that hold dates or times, and so are no series.
    in_parts
        Whether the year, the month and any day each have a column.
    day_first
        Whether the template puts the day before the month, if that is known.
    """

    positions: Sequence[int] = ()
    template: str = "{}"
    passed_over: Sequence[int] = ()
    in_parts: bool = False
    day_first: bool | None = None

    @property
    def used(self) -> set[int]:
        """The positions of all columns that hold dates or their parts."""
        return {*self.positions, *self.passed_over}


def named_parts(grid: Grid) -> DateColumns | None:
    """Find columns headed year, month, day and so on, unless another has whole dates."""
    found: dict[str, int] = {}
    for position, (role, column) in enumerate(zip(grid.roles, grid.columns, strict=True)):
        if role == "date" and _lies_within(column, 1, 31):
            role = "day"
        if role == "date":
            return None
        if role in DATE_PARTS and column.sample and (role == "month" or is_whole(column)):
            found.setdefault(role, position)
    if "month" in found:
        found.pop("quarter", None)
    if "year" not in found or not {"month", "quarter"} & set(found):
        return None
    month = grid.columns[found.get("month", found["year"])]
    if "month" in found and not is_whole(month) and re.search(r"\d", month.sample[0]):
        return None  # It holds the year too.
    wanted = [part for part in DATE_PARTS if part in found or part not in ("quarter", "month")]
    parts = wanted[: next((i for i, part in enumerate(wanted) if part not in found), None)]
    template = "".join(_PART_TEXTS[part] for part in parts).replace(":00:", ":")
    if _lies_within(grid.columns[found["year"]], 0, 99) and parts[1:3] == ["month", "day"]:
        positions = [found[part] for part in ("day", "month", "year")]
        return DateColumns(positions, "{}.{}.{:0>2}", in_parts=True, day_first=True)
    positions = [found[part] for part in parts]
    clock = [at for at, role in enumerate(grid.roles) if role == "time" and parts[-1] == "day"]
    if clock and all(map(is_clock, grid.columns[clock[0]].sample or [""])):
        return DateColumns([*positions, clock[0]], template + " {}", in_parts=True)
    return DateColumns(
        positions, template, sorted(set(found.values()) - set(positions)), in_parts=True
    )


def unnamed_parts(grid: Grid, series: int | None) -> DateColumns | None:
    """Find a year, a month and perhaps a day in the first columns, by their values alone."""
    columns = grid.columns[: min(3, len(grid.columns) - 1, 3 if series is None else series)]
    if not columns or len(grid.columns[-1].lines) < 3 or "date" in grid.roles:
        return None
    # A year that does not repeat is the date by itself.
    if any(grid.labels) and len(set(columns[0].sample)) == len(columns[0].sample):
        return None
    columns = columns[: next((at for at in (1, 2) if "period" in grid.roles[at : at + 1]), None)]
    kinds = "".join(
        "y" if all(re.fullmatch(YEAR, cell) for cell in column.sample or [""])
        else "m" if _lies_within(column, 1, 12)
        else "d" if _lies_within(column, 1, 31)
        else "-"
        for column in columns
    )  # fmt: skip
    if re.fullmatch(r"ym[md]", kinds):
        return DateColumns(range(3), "{}-{}-{}", in_parts=True)
    if re.fullmatch(r"[md][md]y", kinds):
        return DateColumns(range(3), "{}/{}/{}", in_parts=True)
    if kinds.startswith("ym") and not _lies_within(columns[1], 1, 4):
        return DateColumns(range(2), "{}-{}", in_parts=True)
    return None


def _lies_within(column: Column, lowest: int, highest: int) -> bool:
    """Tell whether a column's sample has whole numbers from ``lowest`` to ``highest``."""
    whole = bool(column.sample) and is_whole(column)
    return whole and all(lowest <= float(cell) <= highest for cell in column.sample)


def joined(columns: list[Column], template: str) -> Column:
    """Join the cells of some columns, row by row, into one column of whole dates."""
    first, *rest = columns
    if not rest:
        return first
    bare = lru_cache(2**17)(lambda cell: trim(cell).removesuffix(".0" * (":" not in cell)))
    parts = [map(bare, column.cells()) for column in rest]
    blocks = (
        JOINT.join(map(template.format, map(bare, block.split(JOINT)), *parts))
        for block in first.blocks()
    )
    return replace(first, text=JOINT.join(blocks))
