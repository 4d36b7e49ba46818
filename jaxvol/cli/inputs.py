"""Turn the command's options into a model and its data."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypedDict, TypeVar

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol.cli.arguments import CommonOptions, FileOptions
from jaxvol.data.suspect_values import ADVICE
from jaxvol.data.tables import label_text
from jaxvol.errors import DataWarning, InputError, warn
from jaxvol.io import archive
from jaxvol.io.files.decisions import Reading
from jaxvol.io.files.reading import read_file
from jaxvol.models.multivariate import MultivariateModel

_Number = TypeVar("_Number", int, float)


class DataKeywords(TypedDict):
    """The keywords that go with the returns in a call of ``fit`` or a function like it."""

    missing: Literal["raise", "drop"]
    dt: "float | pd.Series[float] | pd.DataFrame | None"
    realized: "pd.Series[float] | None"
    midas_x: "pd.Series[float] | None"


@dataclass(frozen=True)
class Data:
    """The data that a command read from its file.

    Attributes
    ----------
    values
        The file's chosen columns: a Series, or a DataFrame under ``--all``.
    y
        Their returns, in the same form.
    description
        One line that says what was read, and how.
    reading
        What the reader decided.
    warnings
        What it warned of.
    options
        The options under which it was read.
    realized, midas_x
        The columns that the flags of those names chose, or None.
    """

    values: "pd.Series[float] | pd.DataFrame"
    y: "pd.Series[float] | pd.DataFrame"
    description: str
    reading: Reading
    warnings: list[str]
    options: CommonOptions
    realized: "pd.Series[float] | None"
    midas_x: "pd.Series[float] | None"

    def keywords(self, *models: jv.Model | MultivariateModel) -> DataKeywords:
        """Return the keywords that go with the returns. Unequal gaps are calendar days."""
        # A gap among the returns of prices is one series' holiday, which the next return bridges.
        drop = self.options.drop_missing or not self.options.returns
        # So is a date on which a ticker of a long table has no row.
        drop |= self.reading.ticker_column is not None and not self.reading.missing
        missing: Literal["raise", "drop"] = "drop" if drop else "raise"
        timed = [model for model in models if isinstance(model, jv.Model) and model.uses_dt]
        found = DataKeywords(
            missing=missing, dt=self.options.dt, realized=self.realized, midas_x=self.midas_x
        )
        if self.options.dt is not None or not timed:
            return found
        dated = isinstance(self.values.index, pd.DatetimeIndex)
        in_days = dated and not any(model.equal_gaps for model in timed)
        if in_days and self.options.returns:
            warn("The first return is left out, since no earlier date gives its gap.", DataWarning)
        found["dt"] = jv.time_gaps(self.values) if in_days else 1.0
        return found


def read_data(file: Path, options: CommonOptions, *, every: bool = False) -> Data:
    """Read the returns of one series of a file, or with ``every`` those of all its series."""
    if options.returns and options.percent:
        raise InputError("--percent has no effect with --returns, which are taken as they are.")
    if archive.is_saved(file):
        raise InputError(f"{file} is a saved result, which only forecast takes.")
    if every and options.realized is not None:
        raise InputError("--realized belongs to one series. Choose a --column in place of --all.")
    with warnings.catch_warnings(record=True) as caught:
        reading = _read(file, options.column, options, returns=options.returns, every=every)
    doubts = [str(warning.message) for warning in caught]
    for warning in caught:
        warn(str(warning.message), warning.category)
    if any(doubt.endswith(ADVICE) for doubt in doubts):  # The returns and the fit would repeat it.
        warnings.filterwarnings("ignore", f".*{re.escape(ADVICE)}", DataWarning)
    values = reading.frame if every else reading.frame.iloc[:, 0]
    if isinstance(values, pd.DataFrame) and not options.returns:
        values = _without_faulty_prices(values)
    y = values if options.returns else jv.to_returns(values, percent=options.percent)
    units = " in percent" if options.percent else ""
    taken = f"as prices, giving {len(y):,} log returns{units}"
    description = f"{reading.description}; {'as returns' if options.returns else taken}"
    beside = (
        _as_it_is(file, name, options, y.index) for name in (options.realized, options.midas_x)
    )
    return Data(values, y, f"Read {file}: {description}.", reading, doubts, options, *beside)


def _read(
    file: Path, column: str | None, options: FileOptions, *, returns: bool, every: bool = False
) -> Reading:
    """Read a column under the flags that describe the file."""
    return read_file(
        file,
        column,
        all_columns=every,
        returns=returns,
        date_column=_column_or_false(options.date_column),
        ticker_column=_column_or_false(options.ticker_column),
        date_format=options.date_format,
        day_first=options.day_first,
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
        table=options.table,
        member=options.member,
    )


def _as_it_is(
    file: Path, column: str | None, options: FileOptions, index: pd.Index
) -> "pd.Series[float] | None":
    """Read a column that goes with the returns, on their ``index``; None if none is named."""
    if column is None:
        return None
    # The file's own doubts have been reported, and those about returns do not apply.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        values = _read(file, column, options, returns=True).frame.iloc[:, 0]
    return values if values.index.equals(index) else values.reindex(index)


def _without_faulty_prices(prices: pd.DataFrame) -> pd.DataFrame:
    """Empty, with a warning, each series that has a few prices of zero or less among sound ones.

    If that leaves nothing, or a series looks like returns, ``to_returns`` is left to refuse them.
    """
    share = (prices <= 0).sum() / prices.count()
    if share.max() > 0.2 or (share > 0).all():
        return prices
    for name in prices.columns[share > 0]:
        when = label_text((prices[name] <= 0).idxmax())
        warn(f"{name!r} is left out, since its price at {when} is not positive.", DataWarning)
    return prices * np.where(share > 0, np.nan, 1.0)


def _column_or_false(given: str | None) -> str | bool | None:
    """Return the value of a flag that names a column, or False for "none"."""
    return False if (given or "").lower() in ("none", "false") else given


def read_numbers(flag: str, text: str, kind: type[_Number]) -> list[_Number] | dict[str, _Number]:
    """Parse numbers separated by commas into a list, or into a dict if each is ``name=value``."""
    items = [item.strip().rpartition("=") for item in text.split(",")]
    try:
        numbers = [kind(number) for _, _, number in items]
    except ValueError:
        raise InputError(
            f"{flag} must be numbers with commas between them; got {text!r}."
        ) from None
    names = [name.strip() for name, _, _ in items]
    if any(names) and (not all(names) or len(set(names)) < len(names)):
        raise InputError(f"{flag} must name each value once, or none; got {text!r}.")
    return dict(zip(names, numbers, strict=True)) if any(names) else numbers
