"""Invented files that imitate real downloads, each with its right result in expected.json."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv

SAMPLES = Path(__file__).with_name("samples")
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_sample(name):
    path, expected = SAMPLES / name, EXPECTED[name]
    if "refuse" in expected:
        with pytest.raises(jv.InputError, match=f": .*{expected['refuse']}"):
            jv.read_series(path)
    elif "warn" in expected:
        with pytest.warns(jv.DataWarning) as caught:
            jv.read_series(path)
        assert expected["warn"] in str(caught[0].message)
    else:
        series = jv.read_series(path, **expected["options"])
        assert len(series) == expected["rows"]
        ends = series.iloc[[0, -1]]
        dates = [pd.Timestamp(expected[key]) for key in ("first_date", "last_date")]
        assert ends.index.tz_localize(None).tolist() == dates
        values = np.array([expected["first_value"], expected["last_value"]], float)
        np.testing.assert_array_equal(ends, values)


def test_the_reading_says_what_was_decided():
    reading = jv.read_file(SAMPLES / "second-table.csv", "hml")
    assert (reading.columns, reading.date_columns) == (["HML"], ["column 1"])
    assert {cause: lines.tolist() for cause, lines in reading.dropped.items()} == {
        "text": [1, 2],
        "later tables; table=2 reads the next": [30, 31, 32, 33, 35],
    }
    assert jv.read_series(SAMPLES / "long.csv", "BBB").attrs["reading"].splitlines() == [
        "10 rows of 'BBB' from 2024-01-08 to 2024-01-19, UTF-8, commas",
        "  Column   'price': the price",
        "  Dates    'date'",
        "  Tickers  'symbol'",
        "  Dropped  lines 2-11: other tickers",
    ]
    assert jv.read_file(SAMPLES / "adjusted-name.csv").reason == "the adjusted close"
    missing = jv.read_file(SAMPLES / "sentinel.csv", "Soda").missing
    lines = (SAMPLES / "sentinel.csv").read_text().splitlines()
    coded = [number for number, line in enumerate(lines, 1) if line.endswith("-99.99")]
    assert {mark: own.tolist() for mark, own in missing.items()} == {"the code -99.99": coded}
