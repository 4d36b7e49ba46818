"""An ambiguous or faulty file is refused with its cause, and the keyword named settles it."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.io.files import reading, text, unpacking

GOOD = "2020-01-02,1\n2020-01-03,2\n"


@pytest.mark.parametrize(
    ("contents", "message", "keywords", "expected"),
    [
        ("d,x\n01/02/2020,1", "line 2.*day_first=True", {"day_first": True}, {"2020-02-01": 1}),
        ("d,x\n01/02/2020,1", "day_first=False", {"day_first": False}, {"2020-01-02": 1}),
        ("d,x\n20-01-13,1", "begin with its year", {"day_first": True}, {"2013-01-20": 1}),
        ("d;x\n2020-01-02;1.234", "line 2.*decimal=','", {"decimal": ","}, {"2020-01-02": 1234}),
        ('d,x\n2020-01-02,"1,234"', "decimal='.'", {"decimal": "."}, {"2020-01-02": 1234}),
        ("x\n987\n1.012", "line 3.*decimal=", {"decimal": ","}, {0: 987, 1: 1012}),
        ("x\n1.234\n1,23", "line 2.*decimal=", {"decimal": ","}, {0: 1234, 1: 1.23}),
        ("1,5\n2,25", "decimal=','", {"decimal": ","}, {0: 1.5, 1: 2.25}),
        ("a b\n100 200", "A space.*decimal='.'", {"decimal": "."}, {0: 100200}),
        ("a,b\n1,2", "'a', 'b'.*column='a'", {"column": " B"}, {0: 2}),
        ("Close,Oil\n1,2", "column='Close'", {"column": "OIL"}, {0: 2}),
        ("a,a\n1,2", "2 series", {"column": 2}, {0: 2}),
        (
            "a,b,x\n2020-01-02,2021-01-02,1",
            "date_column='a'",
            {"date_column": "B"},
            {"2021-01-02": 1},
        ),
        (
            "Date,x\n43832,1",
            "Excel.*date_column='Date'",
            {"date_column": "Date"},
            {"2020-01-02": 1},
        ),
        ("Date,x\nw1,1", "line 2.*date_column=False", {"date_column": False}, {0: 1}),
    ],
)
def test_the_keyword_named_settles_it(write, contents, message, keywords, expected):
    path = write(contents)
    with pytest.raises(jv.InputError, match=message):
        jv.read_series(path)
    wanted = {pd.Timestamp(k) if isinstance(k, str) else k: x for k, x in expected.items()}
    assert jv.read_series(path, **keywords).to_dict() == wanted


@pytest.mark.parametrize(
    ("contents", "value"),
    [
        ("d,x\n2020-01-02,1.234", 1.234),
        ("d;x\n2020-01-02;0,234", 0.234),
        ("d;x;y\n2020-01-02;1.234;5,5", 1234),
        ("d;x\n2020-01-02;1,234\n2020-01-03;1,5", 1.234),
        ("d;x\n2020-01-02;1,234\n2020-01-03;1,234.5", 1234),
    ],
)
def test_the_rest_of_the_file_settles_the_decimal_mark(write, contents, value):
    assert jv.read_series(write(contents), column="x").iloc[0] == value


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "is empty"),
        ("Date,Close\n", "No numbers"),
        ("Date,Close\n2020-01-02,\n", "None of the columns"),
        (f"Title\n\nDate,x\n{GOOD}2020-01-06,about 3", "'about 3' on line 6"),
        (f"Date,x\n2020-01-01,#DIV/0!\n{GOOD}", "'#DIV/0!' on line 2"),
        (f"Date,x\n{GOOD}2020-01-06,1e999", "line 4.*too large"),
        (f"Date,x\n{GOOD}2020-01-06,1%", "line 4.*one unit"),
        ("Open,High,Low,Close,Adj Close\n1,1,1,1,#REF!\n1,1,1,1,#REF!", "'#REF!' on line 2"),
        ("Month,x\nFeb 20,1\nJan 20,2", "'Feb 20' on line 2"),
        ("x\n$1\n€2", "line 3.*one unit"),
        ("x\n1.5\n2,5\n3.5", "'2,5' on line 3"),
        ("d;x\n2020-01-02;1.234,5\n2020-01-03;0.234", "'0.234' on line 3"),
        ("Close\noops\n1\n2", "'oops' on line 2"),
        ("r\ninf\n1\n2", "'inf' on line 2"),
        ("1.2.3\n1\n2", "'1.2.3' on line 1"),
        ("r\n1\n2\noops", "'oops' on line 4"),
        (f"Date,x\n,5\n{GOOD}", "line 2, where a date is needed"),
        (f"oops,1.5\n{GOOD}", "'oops' on line 1"),
        (f"Date,x\n2020-01-0x,\n{GOOD}", "line 2"),
        (f"Date,x\n{GOOD}Total,3", "'Total' on line 4"),
        (f"Date,x\n{GOOD}2020-02-30,3", "'2020-02-30' on line 4"),
        (f"Date,x\n{GOOD}2020-02-03 25:00,3", "line 4"),
        (f"Date,x\n{GOOD}2020-02,3", "line 4, which has no day"),
        (f"Date,x\n{GOOD}2020-01-02,1", "line 4 repeats that of line 2"),
        (f"Date,x\n{GOOD}Closed today\n2020-01-06,3", "Line 4 holds text"),
        (f"Date,x\n{GOOD}2020-01-06,1,234.5", "Line 4 has 3 cells"),
        ("Date,x\n2020-01-02,6958,14\n2020-01-03,6958,15", "Line 2 has 3 cells"),
        ("Date,x,y\n2020-01-02,1,2\n2020-01-03,1,2\n2020-01-06,1", "Line 4 has 2 cells"),
        (f'Date,x,note\n2020-01-01,1,"open\n{GOOD}', "Line 2 has a cell that does not end"),
        ("Date,x\n13/01/2020,1\n01/14/2020,2", "line 2, with the day first.*line 3"),
        ("Date,x\n20-11-01,1\n20-12-01,1\n21-01-01,1", "begin with its year"),
        ("Date,x\n12/31/20,1\n12/31/60,1\n12/31/19,1", "century is unclear"),
        ("Date,x\n2020-01-02 09:30Z,1\n2020-01-02 09:31,2", "line 3, with no time zone"),
        ("Date,x\n2020-01-02 09:30 CST,1", "time zone is unclear"),
        ("Date,x\n2023-11-05 01:30 America/New_York,1", "daylight saving"),
        (f"Date,x\n{GOOD}\0\0", "Line 4 holds a zero byte"),
        ('{"x": [1, 2, 3]}', "JSON"),
        (b"\xd0\xcf\x11\xe0", "workbook is damaged"),
        ("Time,x\n,1\n,2", "'Time', is empty"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_a_fault_is_named_with_its_line(write, contents, message):
    with pytest.raises(jv.InputError, match=message) as raised:
        jv.read_series(path := write(contents))
    assert str(raised.value).startswith(f"{path}: ")
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"column": "y"}, "column='y' is not in the file. Choose from 'Date', 'x'"),
        ({"column": 0}, "from 1 to 2"),
        ({"column": ["x"]}, "name or number"),
        ({"column": "x", "all_columns": True}, "not both"),
        ({"date_column": True}, "name or number"),
        ({"day_first": False}, "no month 13. Pass day_first=True"),
        ({"day_first": "yes"}, "True or False"),
        ({"decimal": ","}, "Pass decimal='.'"),
        ({"decimal": ";"}, "not known"),
        ({"encoding": "utf-9"}, "not known"),
        ({"encoding": "ascii"}, "Line 3 is not ascii"),
        ({"sheet": "a"}, "is for workbooks"),
        ({"table": 0}, "at least 1"),
        ({"ticker_column": "y"}, "ticker_column='y' is not in the file"),
        ({"date_format": "%Y", "day_first": True}, "not both"),
        ({"date_format": "%Y", "date_column": False}, "no dates are read"),
    ],
)
def test_a_wrong_keyword(write, keywords, message):
    with pytest.raises(jv.InputError, match=message):
        reading.read_file(write("Date,x\n13/01/2020,1.5\n© us"), **keywords)


def test_what_is_no_file(tmp_path):
    for path, message in [(tmp_path / "none", "Check the path"), (tmp_path, "folder"), (3, "int")]:
        with pytest.raises(jv.InputError, match=message):
            jv.read_series(path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="This system has no named pipes.")
def test_a_pipe_or_a_device_is_refused_unopened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path / "pipe", os.devnull):
        with pytest.raises(jv.InputError, match="a pipe, a socket or a device"):
            jv.read_series(path)


def test_a_file_past_the_limit_is_refused_unopened(write, monkeypatch):
    os.truncate(path := write(GOOD), unpacking.MAX_BYTES + 1)
    monkeypatch.setattr(unpacking, "open", None, raising=False)
    with pytest.raises(jv.InputError, match="the limit is 1,000,000,000"):
        jv.read_series(path)


def test_too_many_lines_or_too_long_a_line(write):
    with pytest.raises(jv.InputError, match="the limit is 20,000,000"):
        jv.read_series(write(b"\n" * (text.MAX_LINES + 1)))
    with pytest.raises(jv.InputError, match="longer than the limit"):
        jv.read_series(write(b"1\n" + b"1," * text.MAX_LINE_BYTES))


def test_the_reader_needs_neither_jax_nor_openpyxl(write):
    # The package's own __init__ is passed over, since it is the reader that is in question.
    code = f"""
import sys, types
sys.modules["jaxvol"] = types.ModuleType("jaxvol")
sys.modules["jaxvol"].__path__ = [{str(Path(jv.__file__).parent)!r}]
from jaxvol.io.files.reading import read_series
assert read_series({str(write(GOOD))!r}).tolist() == [1, 2]
assert not {{"jax", "openpyxl", "python_calamine"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
