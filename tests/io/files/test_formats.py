"""Archives, Parquet, and the workbooks that calamine reads."""

import gzip
import io
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars
import pytest
import xlwt

import jaxvol as jv
from jaxvol.io.files import unpacking
from tests.io.files.quotes import assert_same, bars, hints

SAMPLES = Path(__file__).with_name("samples")
BARS = bars()
CLOSE = BARS["close"]
CSV = CLOSE.to_csv().encode()


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name.replace("_", "."), data)
    return stream.getvalue()


def test_a_member_of_an_archive(write):
    path = write(zipped(a_csv=CSV, b_xls=(SAMPLES / "xls.xls").read_bytes()))
    with pytest.raises(jv.InputError, match=r"'a\.csv', 'b\.xls'") as caught:
        jv.read_series(path)
    assert_same(jv.read_series(path, **hints(caught.value)[0]), CLOSE)
    assert jv.read_series(path, member="B.xls").equals(jv.read_series(SAMPLES / "xls.xls"))
    with pytest.raises(jv.InputError, match="not in the archive"):
        jv.read_series(path, member="c")


def test_what_is_measured_first_is_then_read_whole(write, monkeypatch):
    monkeypatch.setattr(unpacking, "_KEPT_AT_ONCE", 100)
    for data in (gzip.compress(CSV), zipped(a_csv=CSV)):
        assert_same(jv.read_series(write(data)), CLOSE)


def tarred():
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.add(SAMPLES / "long.csv", "long.csv")
    return stream.getvalue()


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (gzip.compress(CSV)[:-20], {}, "damaged"),
        (zipped(a_csv=CSV)[:-20], {}, "damaged"),
        (gzip.compress(gzip.compress(CSV)), {}, "an archive inside an archive"),
        (zipped(a_zip=zipped(a_csv=CSV)), {}, "Unpack it"),
        (tarred(), {}, "tar archive"),
        (CSV, {"member": "a"}, "is for zip archives"),
        ((SAMPLES / "xls.xls").read_bytes()[:2000], {}, "damaged"),
        ((SAMPLES / "parquet.parquet").read_bytes()[:-50], {}, "cannot be read"),
        ((SAMPLES / "parquet.parquet").read_bytes(), {"sheet": "a"}, "this is a Parquet file"),
    ],
    ids=range(9),
)
def test_a_fault_is_named(write, data, keywords, message):
    with pytest.raises(jv.InputError, match=message):
        jv.read_series(write(data), **keywords)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("xls.xls", "python_calamine", "excel"),
        ("strict-xlsx.xlsx", "python_calamine", "excel"),
        ("parquet.parquet", "pyarrow", "parquet"),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(jv.InputError, match=rf"jaxvol\[{extra}\]"):
        jv.read_series(SAMPLES / name)


def test_an_xls_workbook_with_a_cover_and_a_margin(path):
    book, style = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YY")
    book.add_sheet("Contents").write(0, 0, 1)
    book.add_sheet("Empty")
    sheet = book.add_sheet("Data")
    for row, (day, value) in enumerate(CLOSE.items(), 3):
        sheet.write(row, 1, day.to_pydatetime(), style)
        sheet.write(row, 2, "n.a." if row == 5 else value)
    book.save(path)
    reading = jv.read_file(path, 3)
    assert_same(reading.frame.iloc[:, 0], CLOSE.mask(np.arange(40) == 2))
    assert [lines.tolist() for lines in reading.missing.values()] == [[6]]


def test_every_float_and_time_comes_back_from_parquet(path):
    rng = np.random.default_rng(0)
    values = np.append(rng.standard_normal(70_000) * 10.0 ** rng.integers(-30, 30, 70_000), 1.234)
    times = pd.date_range("2023-11-01", periods=len(values), freq="61000000001ns", tz="US/Eastern")
    pd.DataFrame({"x": values, "lists": [[1]] * len(values)}, times).to_parquet(path)
    series = jv.read_series(path)
    np.testing.assert_array_equal(series, values)
    assert (series.index == times).all()


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.to_period("D"),
        lambda table: table.set_axis(table.index.date),
        lambda table: table.tz_localize("Asia/Tokyo"),
        lambda table: table.set_axis(table.index.as_unit("ms").astype("int64").astype(float)),
        lambda table: table.reset_index().sample(frac=1, random_state=0),
        lambda table: table.assign(ticker=pd.Categorical(["A"] * 40)).set_index(
            "ticker", append=True
        ),
        lambda table: pd.concat({"AAA": table}, axis=1).swaplevel(axis=1),
    ],
)
def test_what_pandas_stores_in_parquet(path, change):
    change(BARS[["open", "close"]]).to_parquet(path)
    assert_same(jv.read_series(path), CLOSE)


def test_tickers_in_parquet(path):
    pd.concat({"AAA": BARS, "BBB": bars(seed=1)}, axis=1).swaplevel(axis=1).to_parquet(path)
    assert_same(jv.read_file(path, all_columns=True).frame["AAA"], BARS["adjusted"])
    table = {"day": list(CLOSE.index.date) * 2, "s": ["NA"] * 40 + ["B"] * 40, "p": [*CLOSE] * 2}
    exact = polars.col("p").cast(polars.Decimal(10, 3))
    polars.DataFrame(table).with_columns(exact).write_parquet(path)
    assert_same(jv.read_series(path, "NA"), CLOSE)
