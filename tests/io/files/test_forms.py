"""Each way of writing the DAX gives the numbers and dates of the clean file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.io.files import cells
from jaxvol.io.files.reading import read_file

DAX = jv.datasets.dax()
SWAP = str.maketrans(".,", ",.")


def lines(row, series=DAX):
    return "".join(row.format(d=date, x=value) + "\n" for date, value in series.items())


def continental(series=DAX):
    return "".join(f"{d:%d.%m.%Y};{format(x, ',.2f').translate(SWAP)}\n" for d, x in series.items())


def assert_dax(series, name="Close"):
    assert series.name == name
    assert series.dtype == float
    assert series.tolist() == DAX.tolist()
    assert series.index.tolist() == DAX.index.tolist()


ROWS = lines("{d:%Y-%m-%d},{x}")
CLEAN = "Date,Close\n" + ROWS


def test_the_bundled_file():
    assert_dax(jv.read_series(Path(jv.__file__).parent / "data" / "dax.csv"), "close")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(write, encoding, end):
    text = f"Date,Clôture €\n{ROWS}".replace("\n", end)
    assert_dax(jv.read_series(write(text, encoding)), "Clôture €")


def test_another_code_page_changes_only_the_names(write):
    path = write(f"Дата,Цена\n{ROWS}", "cp1251")
    assert read_file(path).frame.iloc[:, 0].tolist() == DAX.tolist()
    assert "Windows-1252 assumed" in read_file(path).description
    with pytest.raises(jv.InputError, match="encoding='cp1250'"):
        jv.read_series(path, column="Цена")
    assert_dax(jv.read_series(path, column="цена", encoding="cp1251"), "Цена")


FORMS = {
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": "Date;Close\n" + continental(),
    "thousands spaces": "Date;Close\n" + lines("{d:%F};{x:_}").replace("_", "\u202f"),
    "thousands apostrophes": "Date;Close\n" + lines("{d:%F};{x:_}").replace("_", "'"),
    "thousands commas": "Date,Close\n" + lines('{d:%F},"{x:,}"'),
    "exponents": "Date,Close\n" + lines("{d:%F},{x:.17E}"),
    "titles": 'The DAX, daily\n\nRows,1198\nAs of,2004-09-18\n"Two\nlines"\n,\n' + CLEAN,
    "a title as wide as the header": "Source,us\n,Close\n" + ROWS,
    "a rule": "Source,us\nDate,Close\n----------\n" + ROWS,
    "units": "Date,Close\n,EUR\n" + ROWS,
    "blank rows": CLEAN.replace("\n", "\n\n,\n"),
    "comments and notes": "# a\n" + CLEAN.replace("\n2001", "\n# b\n2001") + "\nSource: a, b\n\x1a",
    "newest first": "Date,Close\n" + lines("{d:%F},{x}", DAX[::-1]),
    "shuffled": "Date,Close\n" + lines("{d:%F},{x}", DAX.sample(frac=1, random_state=0)),
    "empty columns": ",Date,,Close,\n" + lines(",{d:%F},,{x},"),
    "dates last": "Name,Close,When\n" + lines('"a; b, c",{x},{d:%F}'),
    "row numbers": DAX.rename("Close").reset_index().to_csv(),
    "R": '"Close"\n' + lines('"{d:%F}" {x}'),
    "date in parts": "Year,Month,Day,Close\n" + lines("{d.year},{d.month},{d.day},{x}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_layouts_and_numbers(write, form):
    assert_dax(jv.read_series(write(FORMS[form])))


@pytest.mark.parametrize(
    "spelling",
    [
        *(f"{{d:{f}}}" for f in ["%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y"]),
        *(f"{{d:{f}}}" for f in ["%d-%m-%Y", "%d.%m.%y", "%m/%d/%y", "%d-%b-%y", "%d%b%Y"]),
        *(f"{{d:{f}}}" for f in ["%b %d, %Y", "%d %B %Y", "%A, %B %d, %Y", "%Y-%b-%d"]),
        *(f"{{d:%F{f}}}" for f in [" 00:00", "T00:00:00.000Z", " 12:00:00 AM"]),
        "{d.month}/{d.day}/{d.year}",
        "{d.year}年{d.month}月{d.day}日",
    ],
)
@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_date_spellings_in_any_case(write, spelling, case):
    text = case("Date;Close\n" + lines(spelling + ";{x}"))
    assert_dax(jv.read_series(write(text), column="Close"), case("Close"))


EXPORTS = {
    "Yahoo": (
        "Date,Open,High,Low,Close,Adj Close,Volume\n" + lines("{d:%F},1,2,3,4,{x:.6f},20010203"),
        "Adj Close",
    ),
    "yfinance": (
        "Price,Close,High,Low,Open,Volume\nTicker" + ",^GDAXI" * 5 + "\nDate,,,,,\n"
        f"{lines('{d:%F},{x},1,2,3,0')}",
        "Close",
    ),
    "yfinance history": (
        "Date,Open,High,Low,Close,Volume,Dividends,Stock Splits\n"
        + lines("{d},1,2,3,{x},0,0.0,0.0", DAX.tz_localize("Europe/Berlin")),
        "Close",
    ),
    "FRED": ("observation_date,DAX\n" + ROWS, "DAX"),
    "Stooq": (
        "Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen\n" + lines("{d:%F},1,2,3,{x},5"),
        "Zamkniecie",
    ),
    "Stooq in bulk": (
        "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>,<OPENINT>\n"
        + lines("^DAX,D,{d:%Y%m%d},000000,1,2,3,{x},5,0"),
        "<CLOSE>",
    ),
    "Investing.com": (
        '\ufeff"Date","Price","Open","High","Low","Vol.","Change %"\n'
        + lines('"{d:%m/%d/%Y}","{x:,.2f}","1","2","3","81.5M","-0.25%"', DAX[::-1]),
        "Price",
    ),
    "Nasdaq": (
        "Date,Close/Last,Volume,Open,High,Low\n" + lines("{d:%m/%d/%Y},${x},5,$1,$2,$3", DAX[::-1]),
        "Close/Last",
    ),
}


@pytest.mark.parametrize("site", EXPORTS)
def test_exports(write, site):
    text, name = EXPORTS[site]
    assert_dax(jv.read_series(write(text)), name)


@pytest.mark.parametrize("mark", [".", "", "null", "#N/A", "NaN", "-"])
def test_a_holiday_is_missing_and_its_return_is_bridged(write, mark):
    text = CLEAN.replace("2000-01-03", f"1999-12-31,{mark}\n2000-01-03")
    prices = jv.read_series(write(text))
    assert np.isnan(prices["1999-12-31"])
    assert jv.to_returns(prices).tolist() == jv.to_returns(DAX).tolist()


def test_a_price_of_zero_is_read_and_then_refused_by_its_date(write):
    prices = jv.read_series(write("Date,Close\n2020-01-06,2\n2020-01-03,0\n2020-01-02,1\n"))
    with pytest.raises(jv.InputError, match="is 0 at 2020-01-03"):
        jv.to_returns(prices)


def tickers():
    fields = {"Close": DAX, "High": DAX + 1, "Low": DAX - 1, "Open": DAX + 0.5}
    columns = {
        (field, ticker): values * factor
        for field, values in fields.items()
        for ticker, factor in [("DAX", 1), ("7203", 2), ("GONE", np.nan)]
    }
    return pd.DataFrame(columns).rename_axis(index="Date", columns=["Price", "Ticker"])


@pytest.mark.parametrize("save", [pd.DataFrame.to_csv, pd.DataFrame.to_excel])
@pytest.mark.parametrize("by_ticker", [False, True])
def test_several_tickers(tmp_path, save, by_ticker):
    frame, path = tickers()[:40], tmp_path / "prices.xlsx"
    save(frame.swaplevel(axis=1).sort_index(axis=1) if by_ticker else frame, path)
    with pytest.raises(jv.InputError, match=r"2 series.*column='"):
        jv.read_series(path)
    with pytest.raises(jv.InputError, match="'DAX Close'"):
        jv.read_series(path, column="close")
    assert jv.read_series(path, column="dax").tolist() == DAX[:40].tolist()
    assert jv.read_series(path, column="dax open").tolist() == frame["Open", "DAX"].tolist()
    reading = read_file(path, all_columns=True)
    assert reading.frame.to_dict() == frame["Close"][["DAX", "7203"]].to_dict()
    assert "'GONE' left out" in reading.description


def test_all_columns_with_signs_and_units(write):
    text = "Date;Name;A;B;C;D\n2020-01-02;x;(1,5);0,07%;1,1K;\n2020-01-03;y;−2 €;-1%;3M;1,5\n"
    reading = read_file(write(text), all_columns=True)
    expected = [[-1.5, 0.0007, 1100, np.nan], [-2, -0.01, 3e6, 1.5]]
    np.testing.assert_array_equal(reading.frame, expected)
    assert reading.description.endswith("divided by 100, 'Name' left out, 1 missing")


def test_the_description(write):
    text = "Title\nDate;Close\n20.09.2004;\n" + continental(DAX[::-1])
    assert read_file(write(text, "utf-16")).description == (
        "1,199 rows of 'Close' from 1999-12-30 to 2004-09-20, UTF-16, semicolons, decimal commas, "
        "day first, newest first, 1 line of text passed over, 1 missing"
    )


@pytest.mark.parametrize(
    ("text", "name", "values"),
    [
        ("1.5\n-2.25\n", "column 1", [1.5, -2.25]),
        ("r\n1,5\n-2,25\n", "r", [1.5, -2.25]),
        ('r\nNA\n1.5\n""\n2\nSource: us\n', "r", [np.nan, 1.5, np.nan, 2]),
        ("Close\n1 200,5\n1 201,5\n", "Close", [1200.5, 1201.5]),
        ("r\n20200102\n5\n6\n", "r", [20200102, 5, 6]),
        (",0\n0,1.5\n1,2.5\n", "0", [1.5, 2.5]),
        ('"x"\n"1" 1.5\n"2" 2.5\n', "x", [1.5, 2.5]),
        ("id,r\n#1,1\n#2,2\nx,3\n", "r", [1, 2, 3]),
    ],
)
def test_no_dates(write, text, name, values):
    pd.testing.assert_series_equal(
        jv.read_series(write(text)), pd.Series(values, name=name, dtype=float), check_exact=True
    )


def test_no_header(write):
    assert_dax(jv.read_series(write(ROWS)), "column 2")
    assert_dax(jv.read_series(write(lines("{d:%F},1,{x}")), column=3), "column 3")


def test_every_float_comes_back_across_blocks(write, monkeypatch):
    monkeypatch.setattr(cells, "_BLOCK", 1000)
    rng = np.random.default_rng(0)
    values = rng.standard_normal(5000) * 10.0 ** rng.integers(-300, 300, 5000)
    series = pd.Series(values, pd.date_range("2020", periods=5000, freq="min"))
    text = "Date,Time,x\n" + lines("{d:%F},{d:%H:%M},{x!r}", series)
    assert jv.read_series(write(text)).to_dict() == series.to_dict()
    with pytest.raises(jv.InputError, match="'oops' on line 5002"):
        jv.read_series(write(text + "2021-01-01,00:00,oops\n"))


# The clocks in New York go back in the middle of these.
INSTANTS = pd.date_range("2023-11-05 03:00", periods=12, freq="30min", tz="UTC")


@pytest.mark.parametrize(
    "spell",
    [
        str,
        pd.Timestamp.isoformat,
        lambda d: f"{d:%d %b %Y %I:%M %p %Z}",
        lambda d: f"{d:%Y%m%dT%H%M%S%z}",
        lambda d: f"{d.tz_convert('Asia/Kolkata'):%F %T} Asia/Kolkata",
        lambda d: f"{d.timestamp():.0f}",
        lambda d: f"{d.timestamp():.1f}",
        lambda d: f"{d.timestamp():.0f}000",
    ],
)
def test_times_with_zones_become_utc(write, spell):
    local = INSTANTS.tz_convert("America/New_York")
    text = "time,x\n" + "".join(f"{spell(d)},{x}\n" for x, d in enumerate(local))
    series = jv.read_series(write(text))
    assert series.index.tolist() == INSTANTS.tolist()
    assert str(series.index.tz) == "UTC"
    assert jv.to_returns(series + 1).index[0] == INSTANTS[1]


@pytest.mark.parametrize(
    ("header", "cell", "expected"),
    [
        ("Date", "2020-01-02 09:30:01.123456789", "2020-01-02 09:30:01.123456789"),
        ("Date", "1/13/2020 12:05 pm", "2020-01-13 12:05"),
        ("Date", "2020-07-01 09:30 America/New_York", "2020-07-01 13:30Z"),
        ("Date", "3. März 2020", "2020-03-03"),
        ("Date", "March 3rd 2020", "2020-03-03"),
        ("Date", "Mar 2020", "2020-03-01"),
        ("Date", "2020Q3", "2020-07-01"),
        ("Year", "2020", "2020-01-01"),
        ("", "192607", "1926-07-01"),
    ],
)
def test_other_stamps(write, header, cell, expected):
    assert jv.read_series(write(f"{header},x\n{cell},1\n")).index[0] == pd.Timestamp(expected)
