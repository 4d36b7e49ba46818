import datetime
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.io.files import workbook

DAY = datetime.datetime(2020, 1, 2)
ROWS = [["Date", "Close"], [DAY, 1.234]]


@pytest.fixture
def save(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "prices.xlsx")
        return tmp_path / "prices.xlsx"

    return save


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in data for data in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data.replace(old, new))
    return path


def test_a_table_below_a_title_and_beside_a_margin(save):
    dax = jv.datasets.dax()
    rows = [["The DAX"], [], [None, "Date", "DAX"], *([None, *row] for row in dax[::-1].items())]
    series = jv.read_series(save(Notes=[["Read me"]], Prices=[*rows, [], ["Source: us"]]))
    assert series.name == "DAX"
    assert list(series.items()) == list(dax.items())


def test_text_cells_beside_numbers_and_times_beside_dates(save):
    values = [1.234, "2,5", None, "#N/A", 7]
    rows = [[DAY, datetime.time(hour), value] for hour, value in enumerate(values)]
    series = jv.read_series(save(a=[["Date", "Time", "x"], *rows]))
    assert series.fillna(0).tolist() == [1.234, 2.5, 0, 0, 7]
    assert series.index.tolist() == pd.date_range(DAY, periods=5, freq="h").tolist()


def test_which_sheet(save):
    path = save(One=ROWS, Two=[["x"], [5]])
    with pytest.raises(jv.InputError, match=r"'One', 'Two'.*sheet='One'"):
        jv.read_series(path)
    with pytest.raises(jv.InputError, match="sheet='Three' is not in"):
        jv.read_series(path, sheet="Three")
    assert jv.read_series(path, sheet="two").tolist() == [5]


def test_a_declared_range_that_is_too_small_loses_no_row(save):
    path = rewrite(save(a=ROWS), b'ref="A1:B2"', b'ref="A1:A1"')
    assert jv.read_series(path).to_dict() == {DAY: 1.234}


def test_faults(save):
    with pytest.raises(jv.InputError, match="'oops' on line 4"):
        jv.read_series(save(a=[*ROWS, [], ["2020-01-03", "oops"]]))
    with pytest.raises(jv.InputError, match="formulas"):
        jv.read_series(save(a=[["x"], ["=1+1"]]))
    with pytest.raises(jv.InputError, match="damaged"):
        jv.read_series(rewrite(save(a=ROWS), b"</row>", b"</wor>"))
    path = save(a=ROWS)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(jv.InputError, match="damaged"):
        jv.read_series(path)


def test_without_openpyxl_the_extra_is_named(save, monkeypatch):
    path = save(a=ROWS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(jv.InputError, match=r"jaxvol\[excel\]"):
        jv.read_series(path)


def test_a_small_file_that_unpacks_past_the_limit_is_not_unpacked(save, monkeypatch):
    path = save(a=ROWS)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as book, book.open("a", "w") as member:
        for _ in range(workbook.MAX_UNPACKED_BYTES // 10**6):
            member.write(bytes(10**6))
    assert path.stat().st_size < 10**6
    monkeypatch.setattr(zipfile.ZipFile, "open", None)
    with pytest.raises(jv.InputError, match=r"unpacks to .* limit is 250,000,000"):
        jv.read_series(path)


def test_a_row_far_past_the_end_of_a_sheet(save):
    with pytest.raises(jv.InputError, match="spans more than the limit"):
        jv.read_series(rewrite(save(a=ROWS), b'<row r="2"', b'<row r="2000000000"'))
