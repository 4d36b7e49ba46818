"""Turn the command's options into a model and its data."""

import re
import warnings
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal, TypedDict, TypeVar, cast

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol.cli.arguments import CommonOptions, ModelDetails
from jaxvol.data import checks
from jaxvol.data.suspect_values import ADVICE
from jaxvol.data.tables import label_text
from jaxvol.errors import DataWarning, InputError, warn
from jaxvol.io import archive
from jaxvol.io.files.decisions import Reading
from jaxvol.io.files.reading import read_file
from jaxvol.models import catalogue

_MODELS: dict[str, Any] = {
    kind.__name__.lower().replace("garchdiffusion", "diffusion"): kind
    for kind in catalogue.univariate()
}


_Number = TypeVar("_Number", int, float)


class DataKeywords(TypedDict):
    """The keywords that go with the returns in a call of ``fit`` or a function like it."""

    missing: Literal["raise", "drop"]
    dt: "float | pd.Series[float] | pd.DataFrame | None"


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
    """

    values: "pd.Series[float] | pd.DataFrame"
    y: "pd.Series[float] | pd.DataFrame"
    description: str
    reading: Reading
    warnings: list[str]
    options: CommonOptions

    def keywords(self, *models: jv.Model) -> DataKeywords:
        """Return ``missing`` and ``dt`` for these models. Unequal gaps are calendar days."""
        # A gap among the returns of prices is one series' holiday, which the next return bridges.
        drop = self.options.drop_missing or not self.options.returns
        # So is a date on which a ticker of a long table has no row.
        drop |= self.reading.ticker_column is not None and not self.reading.missing
        missing: Literal["raise", "drop"] = "drop" if drop else "raise"
        timed = [model for model in models if model.uses_dt]
        if self.options.dt is not None or not timed:
            return {"missing": missing, "dt": self.options.dt}
        dated = isinstance(self.values.index, pd.DatetimeIndex)
        in_days = dated and not any(model.equal_gaps for model in timed)
        if in_days and self.options.returns:
            warn("The first return is left out, since no earlier date gives its gap.", DataWarning)
        return {"missing": missing, "dt": jv.time_gaps(self.values) if in_days else 1.0}


def read_data(file: Path, options: CommonOptions, *, every: bool = False) -> Data:
    """Read the returns of one series of a file, or with ``every`` those of all its series."""
    if options.returns and options.percent:
        raise InputError("--percent has no effect with --returns, which are taken as they are.")
    if archive.is_saved(file):
        raise InputError(f"{file} is a saved result, which only forecast takes.")
    with warnings.catch_warnings(record=True) as caught:
        reading = read_file(
            file,
            options.column,
            all_columns=every,
            returns=options.returns,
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
    return Data(values, y, f"Read {file}: {description}.", reading, doubts, options)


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


def read_model(name: str | None, options: ModelDetails) -> jv.Model:
    """Build the model that ``name``, as in "gjr(2,1,1)", ``--dist`` and ``--mean`` describe."""
    word, orders = _name_and_orders("--model", name or "garch")
    kind = _MODELS[checks.choice("--model", word.replace("-", ""), _MODELS)]
    places = [f.name for f in fields(kind) if f.init and not f.kw_only][
        : 1 if kind is jv.LogARCH else 3
    ]
    if orders and len(orders) != len(places):
        wanted = f"the orders ({', '.join(places)})" if places else "no orders"
        raise InputError(f"--model {word} takes {wanted}; got {name!r}.")
    model = kind(*orders)
    if options.mean is not None:
        word, orders = _name_and_orders("--mean", options.mean)
        sizes = {"constant": 0, "zero": 0, "ar": 1, "arma": 2}
        if len(orders) != sizes[checks.choice("--mean", word, sizes)]:
            raise InputError(f"--mean is constant, zero, ar(p) or arma(p,q); got {options.mean!r}.")
        model = replace(model, mean=jv.ARMA(*orders[:2]) if orders else word)  # type: ignore[arg-type]
    if options.dist is not None:
        model = replace(model, dist=options.dist.lower())
    return cast("jv.Model", model)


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


def _name_and_orders(flag: str, text: str) -> tuple[str, list[int]]:
    """Split text such as "arma(1,0)" into its name, in lower case, and its orders."""
    match = re.fullmatch(r"\s*([A-Za-z-]+)\s*(?:\((.+)\))?\s*", text)
    if not match or "=" in text:
        raise InputError(f"{flag} must be a name, with any orders in brackets; got {text!r}.")
    orders = read_numbers(f"The orders in {flag}", match[2], int) if match[2] else []
    return match[1].lower(), cast("list[int]", orders)  # Without "=", they have no names.
