"""From the command's options to a model and its data."""

import re
from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd

import jaxvol as jv
from jaxvol.data import checks
from jaxvol.errors import DataWarning, InputError, warn
from jaxvol.io import archive
from jaxvol.io.files.reading import read_file
from jaxvol.models import catalogue

_MODELS: dict[str, Any] = {
    kind.__name__.lower().replace("garchdiffusion", "diffusion"): kind
    for kind in catalogue.univariate()
}


@dataclass(frozen=True)
class Data:
    """What was read.

    Attributes:
        values: The file's chosen columns.
        y: Their returns: a Series, or a table under ``--all``.
        description: One line that says so.
    """

    values: Any
    y: Any
    description: str
    options: Any

    def arguments(self, *models: Any) -> dict[str, Any]:
        """The verbs' arguments that go with ``y``. Unequal gaps are calendar days."""
        # A gap among the returns of prices is one series' holiday, which the next return bridges.
        drop = self.options.drop_missing or not self.options.returns
        given: dict[str, Any] = {"missing": "drop" if drop else "raise"}
        timed = [model for model in models if model.uses_dt]
        if self.options.dt is not None or not timed:
            return given | {"dt": self.options.dt}
        dated = isinstance(self.values.index, pd.DatetimeIndex)
        in_days = dated and not any(model.equal_gaps for model in timed)
        if in_days and self.options.returns:
            warn("The first return is left out, since no earlier date gives its gap.", DataWarning)
        return given | {"dt": jv.time_gaps(self.values) if in_days else 1.0}


def read_data(options: Any) -> Data:
    """The returns in ``options.file``."""
    if options.returns and options.percent:
        raise InputError("--percent has no effect with --returns, which are taken as they are.")
    if archive.is_saved(options.file):
        raise InputError(f"{options.file} is a saved result, which only forecast takes.")
    every, date_column = getattr(options, "every", False), options.date_column
    reading = read_file(
        options.file,
        column=options.column,
        all_columns=every,
        date_column=False if (date_column or "").lower() in ("none", "false") else date_column,
        **{name: getattr(options, name) for name in ("day_first", "decimal", "encoding", "sheet")},
    )
    values = reading.frame if every else reading.frame.iloc[:, 0]
    y = values if options.returns else jv.to_returns(values, percent=options.percent)
    taken = f"as prices, giving {len(y):,} log returns{' in percent' * options.percent}"
    description = f"{reading.description}; {'as returns' if options.returns else taken}"
    return Data(values, y, f"Read {options.file}: {description}.", options)


def read_model(name: str | None, options: Any) -> Any:
    """The model that ``--model``, ``--dist`` and ``--mean`` describe."""
    word, orders = _call("--model", name or "garch")
    kind = _MODELS[checks.choice("--model", word.replace("-", ""), _MODELS)]
    places = [f.name for f in fields(kind) if f.init and not f.kw_only][
        : 1 if kind is jv.LogARCH else 3
    ]
    if orders and len(orders) != len(places):
        wanted = f"the orders ({', '.join(places)})" if places else "no orders"
        raise InputError(f"--model {word} takes {wanted}; got {name!r}.")
    model = kind(*orders)
    if options.mean is not None:
        word, orders = _call("--mean", options.mean)
        sizes = {"constant": 0, "zero": 0, "ar": 1, "arma": 2}
        if len(orders) != sizes[checks.choice("--mean", word, sizes)]:
            raise InputError(f"--mean is constant, zero, ar(p) or arma(p,q); got {options.mean!r}.")
        model = replace(model, mean=jv.ARMA(*orders[:2]) if orders else word)  # type: ignore[arg-type]
    if options.dist is not None:
        model = replace(model, dist=options.dist.lower())
    return model


def read_numbers(flag: str, text: str, kind: type) -> Any:
    """Numbers with commas between them, as a list, or as a dict if each is ``name=value``."""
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


def _call(flag: str, text: str) -> tuple[str, list[int]]:
    """A word, and any whole numbers in brackets after it."""
    match = re.fullmatch(r"\s*([A-Za-z-]+)\s*(?:\((.+)\))?\s*", text)
    if not match or "=" in text:
        raise InputError(f"{flag} must be a name, with any orders in brackets; got {text!r}.")
    orders = read_numbers(f"The orders in {flag}", match[2], int) if match[2] else []
    return match[1].lower(), orders
