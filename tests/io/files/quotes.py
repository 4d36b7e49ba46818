"""Invented quotes from which the tests write files, and what they check them with."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv


def bars(rows=40, seed=0, level=50.0, start="2023-12-11"):
    """Daily bars of a random walk, with the columns that vendors put beside them."""
    rng = np.random.default_rng(seed)
    moves = 0.004 * rng.standard_normal((rows, 12))
    paths = level * np.exp(moves.cumsum().reshape(rows, 12))
    days = pd.bdate_range(start, periods=rows, name="date").as_unit("us")
    quotes = {"open": paths[:, 0], "high": paths.max(1), "low": paths.min(1), "close": paths[:, -1]}
    table = pd.DataFrame(quotes, days).round(2)
    table["adjusted"] = (table["close"] * np.where(np.arange(rows) < rows // 2, 0.9, 0.92)).round(4)
    table["previous"] = table["close"].shift(fill_value=level)
    table["change"] = (100 * (table["close"] / table["previous"] - 1)).round(2)
    table["volume"] = rng.integers(10_000, 900_000, rows)
    return table


def assert_same(series, expected):
    """The values are equal, and so are the dates whatever their unit and zone."""
    np.testing.assert_array_equal(series, expected)
    assert series.index.tz_localize(None).tolist() == expected.index.tolist()


def hints(message):
    """Each keyword=value of a message, as a dict to pass."""
    pairs = re.findall(r"""\b(\w+)=('[^']*'|"[^"]*"|\d+|True|False)""", str(message))
    return [{keyword: ast.literal_eval(value)} for keyword, value in pairs]


def rows(form, series):
    """A line for each date ``d``, with its value ``x`` and its position ``i``."""
    items = enumerate(series.items())
    return "".join(form.format(d=day, x=value, i=i) + "\n" for i, (day, value) in items)


def refusal(path, **keywords):
    """The message with which a file is refused."""
    with pytest.raises(jv.InputError) as caught:
        jv.read_series(path, **keywords)
    return str(caught.value)
