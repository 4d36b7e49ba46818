"""However a file is written, the reader gives its numbers or refuses it."""

import contextlib
import csv
import datetime
import io

import numpy as np
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import jaxvol as jv
from jaxvol.data.suspect_values import MISSING_CODES

QUICK = settings(max_examples=300, deadline=None, database=None)
DAYS = st.dates(datetime.date(1980, 1, 1), datetime.date(2025, 12, 31))
NUMBERS = st.floats(-1e7, 1e7) | st.floats(-2000, 2000)
# A negative one of the codes for a missing value is not meant to come back.
VALUES = st.none() | NUMBERS.filter(lambda x: x > 0 or np.abs(MISSING_CODES - x).min() > 0.5)
SPELLINGS = ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", "%b %d, %Y"]


@st.composite
def files(draw):
    """A file's bytes, the values written by date, and the keywords that say how."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    rows = draw(st.dictionaries(DAYS, VALUES, min_size=1, max_size=8))
    delimiter, spelling, mark = pick(*",;\t|"), pick(*SPELLINGS), pick("", ".", "NA")
    decimal, group = pick((".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", " "))
    # Whole numbers such as 1.234 are read as three decimals where nothing speaks against it.
    form = pick("_", "_.2f", "_.3f", ".6e", *["_.0f"] * (group != "." or delimiter == ";"))
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=delimiter, quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL))
    writer.writerows(pick([], [["Date", "x"]], [["Prices, in €"], [], ["DATE", "Close"]]))
    written = {}
    for day, value in rows.items():
        text = "nan" if value is None else format(value, form)
        written[day] = float(text)
        cell = text.translate({ord("."): decimal, ord("_"): group})
        writer.writerow([f"{day:{spelling}}", mark if value is None else cell])
    data = stream.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    return data, written, {"decimal": decimal, "day_first": spelling.startswith("%d")}


@seed(0)
@QUICK
@given(files())
def test_the_written_numbers_or_a_keyword_that_gives_them(path, file):
    data, written, keywords = file
    path.write_bytes(data)
    days, values = zip(*sorted(written.items()), strict=True)
    try:
        series = jv.read_series(path)
    except jv.InputError as error:
        if np.isnan(values).all():
            return
        if not any(f"{keyword}=" in str(error) for keyword in keywords):
            raise
        series = jv.read_series(path, **keywords)
    assert tuple(series.index.date) == days
    np.testing.assert_array_equal(series, values)


@seed(0)
@QUICK
@given(files(), st.integers(0, 200), st.integers(0, 9), st.binary(max_size=2) | st.text('\n",;-#0'))
def test_a_damaged_file_raises_nothing_but_input_error(path, file, start, length, patch):
    patch = patch if isinstance(patch, bytes) else patch.encode()
    start %= len(file[0])
    path.write_bytes(file[0][:start] + patch + file[0][start + length :])
    with contextlib.suppress(jv.InputError):
        series = jv.read_series(path)
        assert series.index.is_monotonic_increasing
        assert np.isfinite(series.dropna()).all()
