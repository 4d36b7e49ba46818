"""Which column, dates, ticker and table are taken; and a hint is right when it is pasted."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from tests.io.files.quotes import assert_same, bars, hints, refusal, rows

BARS, OTHER = bars(), bars(seed=1, level=200)
CLOSE = BARS["close"]


def text(names, table=BARS, **options):
    """Some columns of the bars under other names."""
    return table[list(names)].rename(columns=names).to_csv(**options)


# Columns


@pytest.mark.parametrize(
    "names",
    [
        {"open": "o", "close": "c", "high": "h", "low": "l"},
        {"previous": "Close", "open": "Open", "high": "High", "low": "Low", "close": "Last"},
        {"previous": "Prev Close", "close": "LTP"},
        {"close": "DAX", "volume": "Volume"},
        {"close": "Lần cuối", "open": "Mở", "high": "Cao", "low": "Thấp"},
        {"close": "Settle", "volume": "Open Interest"},
        {"adjusted": "Unadjusted Close", "close": "Close"},
    ],
)
def test_todays_close_is_taken(write, names):
    assert_same(jv.read_series(write(text(names))), CLOSE)


@pytest.mark.parametrize(
    ("encoding", "names"), [("gbk", "开盘,收盘,最高,最低"), ("cp1251", "Откр.,Цена,Макс.,Мин.")]
)
def test_names_of_quotes_reveal_their_code_page(write, encoding, names):
    names = dict(zip(["open", "close", "high", "low"], names.split(","), strict=True))
    series = jv.read_series(write(text(names), encoding))
    assert (series.name, series.tolist()) == (names["close"], CLOSE.tolist())


def test_an_adjusted_close_under_an_unknown_name(write):
    names = {name: name for name in ["open", "high", "low", "close"]} | {"adjusted": "oikaistu"}
    with pytest.warns(jv.DataWarning, match="'oikaistu' looks like its adjusted form") as caught:
        jv.read_series(path := write(text(names)))
    assert_same(jv.read_series(path, **hints(caught[0].message)[0]), BARS["adjusted"])
    assert_same(jv.read_series(write(text(names, header=False))), BARS["adjusted"])


@pytest.mark.parametrize("names", ["ABCD", "OHLC"])
def test_four_assets_are_no_bar(write, names):
    levels = zip(names, [50, 60, 40, 51], strict=True)
    table = pd.DataFrame({name: bars(15, ord(name), level)["close"] for name, level in levels})
    assert "4 series" in refusal(write(table.to_csv()))


@pytest.mark.parametrize(
    "contents",
    [
        "Date,Code,Open,Oil,Price\n" + rows("{d:%F},7203,1.5,2.5,{x}", CLOSE),
        "Date,Deals,Level\n" + rows("{d:%F},{i},{x}", CLOSE),
        "Date,Change,x,x\n" + rows("{d:%F},1.5,{x},2.5", CLOSE),
        "Date,Change,It's (a) $HOME\n" + rows("{d:%F},0.5,{x}", CLOSE),
    ],
)
def test_the_column_in_a_hint_is_the_likely_one(write, contents):
    [hint] = hints(refusal(path := write(contents)))
    assert_same(jv.read_series(path, **hint), CLOSE)


def test_an_open_that_cannot_be_told_from_the_close_gives_both_as_choices(write):
    path = write(text({"open": "p", "close": "q", "high": "r", "low": "s"}, index=False))
    assert hints(refusal(path)) == [{"column": "p"}, {"column": "q"}]


def test_returns_are_preferred_if_asked_for(write):
    path = write(text({"close": "PRC", "change": "RET"}))
    assert jv.read_file(path).columns == ["PRC"]
    assert jv.read_file(path, returns=True).columns == ["RET"]


def test_any_row_of_a_long_header_names_a_column(write):
    header = "Start,2023-12-11\nName,ACME,BOLT\nCode,905047,U:BLT(P)\nCURRENCY,U$,U$\n"
    path = write(header + rows("{d:%F},1.5,{x}", CLOSE))
    assert list(jv.read_file(path, all_columns=True).frame) == ["ACME", "BOLT"]
    for name in ("bolt", "U:BLT(P)"):
        assert_same(jv.read_series(path, name), CLOSE)


def test_tables_side_by_side_keep_their_own_dates(write):
    short = bars(30, start="2023-06-01")["close"]
    right = rows("{d:%F},{x}", short).splitlines() + [","] * 10
    body = "".join(
        f"{a},,{b}\n" for a, b in zip(rows("{d:%F},{x}", CLOSE).split(), right, strict=True)
    )
    path = write("AA US Equity,,,BB US Equity,\nDate,PX_LAST,,Date,PX_LAST\n" + body)
    assert_same(jv.read_series(path, **hints(refusal(path))[0]), CLOSE)
    assert_same(jv.read_series(path, "BB US Equity"), short)


# Values


@pytest.mark.parametrize("code", ["-99.99", "-999", "-9999.0", "-66", "B", "C", ".A"])
def test_a_code_is_missing(write, code):
    returns = (BARS["change"] / 100).round(4)
    cells = returns.astype(object).where(np.arange(40) % 7 > 0, code)
    reading = jv.read_file(write("date,RET\n" + rows("{d:%F},{x}", cells)))
    assert_same(reading.frame["RET"], returns.where(np.arange(40) % 7 > 0))
    assert [lines.tolist() for lines in reading.missing.values()] == [list(range(2, 42, 7))]


def test_a_positive_code_is_missing_with_a_warning(write):
    with pytest.warns(jv.DataWarning, match="is 9999 on line 5, far from"):
        series = jv.read_series(write(CLOSE.mask(np.arange(40) == 3, 9999).to_csv()))
    assert_same(series, CLOSE.mask(np.arange(40) == 3))


def test_crsps_bid_ask_averages_are_prices(write):
    signed = CLOSE * np.resize([1, -1, -1, 1, 0], 40)
    reading = jv.read_file(write("PERMNO,date,PRC\n" + rows("10001,{d:%Y%m%d},{x}", signed)))
    assert_same(reading.frame["PRC"], CLOSE.where(signed != 0))
    assert "minus signs of bid-ask averages removed" in reading.description


# Dates

MONTHS = CLOSE.set_axis(pd.date_range("1998-03", periods=40, freq="MS"))
QUARTERS = CLOSE.set_axis(pd.date_range("1998-04", periods=40, freq="QS"))
YEARS = CLOSE.set_axis(pd.date_range("1960", periods=40, freq="YS"))
HOURS = CLOSE.set_axis(pd.date_range("2024-02-28 20:05", periods=40, freq="h"))


@pytest.mark.parametrize(
    ("header", "form", "series"),
    [
        ("when,x", "{d:%Y%m},{x}", MONTHS),
        ("x,when", "{x},{d:%Y%m}", MONTHS),
        ("when,x", "{d:%b-%y},{x}", MONTHS),
        ("Date,x", "{d:%Y.%m},{x}", MONTHS),
        ("yr,mo,x", "{d.year}.0,{d.month}.0,{x}", MONTHS),
        ("", "{d.year} {d.month} {x}", MONTHS),
        ("Year,Qtr,x", "{d.year},{d.quarter},{x}", QUARTERS),
        ("when,x", "{d.year},{x}", YEARS),
        ("Year,Month,Day,Hour,Minute,x", "{d:%Y,%m,%d},{d.hour},{d.minute},{x}", HOURS),
        ("Year,Month,Day,Time,x", "{d:%Y,%m,%d,%H:%M},{x}", HOURS),
        ("", "{d.month} {d.day} {d.year} {x}", CLOSE),
        ("Date,Year,Month,Close", "{d:%F,%Y,%m},{x}", CLOSE),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_dates_are_kept(write, header, form, series, step):
    assert_same(jv.read_series(write(f"{header}\n{rows(form, series[::step])}")), series)


@pytest.mark.parametrize("start", ["1928-01-02", "1969-12-15", "1971-03-01", "1999-01-04"])
@pytest.mark.parametrize("unit", ["s", "ms", "us"])
def test_unix_times_of_any_age(write, start, unit):
    series = bars(start=start)["close"].shift(freq="870min")
    counts = series.set_axis(series.index.as_unit(unit).astype("int64"))
    assert_same(jv.read_series(write("time,close\n" + rows("{d},{x}", counts))), series)


@pytest.mark.parametrize(
    "numbers",
    [
        np.random.default_rng(0).integers(10**9, 17 * 10**8, 40),
        1_200_000_000 + np.random.default_rng(0).integers(10**5, 10**7, 40).cumsum(),
        np.arange(1990, 2030),
        60 * np.arange(40),
    ],
)
def test_other_whole_numbers_are_no_dates(write, numbers):
    path = write(pd.DataFrame({"n": numbers, "x": CLOSE}).to_csv(index=False))
    assert jv.read_series(path, "x").index.equals(pd.RangeIndex(40))


@pytest.mark.parametrize(
    ("contents", "date"), [("240105,1.5\n", "2024-01-05"), ("24-01-13,1.5\n", "2024-01-13")]
)
def test_the_first_format_in_a_hint_reads_the_year_first(write, contents, date):
    path = write("Date,x\n" + contents)
    assert jv.read_series(path, **hints(refusal(path))[0]).to_dict() == {pd.Timestamp(date): 1.5}


def test_a_format_reads_any_spelling(write):
    path = write("Date,x\n" + rows("{d:day %j of %y},{x}", YEARS))
    assert "date_format" in refusal(path)
    assert_same(jv.read_series(path, date_format="day %j of %y"), YEARS)
    assert "line 2, which does not fit" in refusal(path, date_format="%Y")
    assert "cannot be used" in refusal(path, date_format="%Y%Q")


@pytest.mark.parametrize("fault", ["2024-01-10,48.5\n", "2024-02-31,48.5\n"])
def test_reading_without_dates_is_offered_only_if_the_oldest_row_is_first(write, fault):
    before, after = (
        rows("{d:%F},{x}", part) for part in (CLOSE[:"2024-01-10"], CLOSE["2024-01-11":])
    )
    lines = (before + fault + after).splitlines(keepends=True)
    assert {"date_column": False} in hints(refusal(write("Date,x\n" + "".join(lines))))
    path = write("Date,x\n" + "".join(lines[::-1]))
    assert "date_column" not in refusal(path)
    with pytest.warns(jv.DataWarning, match="'Date' shows that the newest comes first"):
        assert jv.read_series(path, date_column=False).iloc[0] == CLOSE.iloc[-1]


def test_times_that_are_no_dates_still_show_a_reversed_file(write):
    with pytest.warns(jv.DataWarning, match="'Time' shows that the newest comes first"):
        jv.read_series(write("Time,x\n" + rows("{d:%H:%M},{x}", HOURS[4:20][::-1])))


# Tickers


def long(header, first=CLOSE, second=OTHER["close"], names=("AAA", "BBB")):
    body = rows(f"{{d:%F}},{names[0]},{{x}}", first) + rows(f"{{d:%F}},{names[1]},{{x}}", second)
    return f"date,{header},price\n{body}"


@pytest.mark.parametrize("header", ["ticker", "Wertpapier"])
@pytest.mark.parametrize("names", [("AAA", "BBB"), ("1", "2")])
def test_a_long_table_lists_its_tickers_and_its_hint_picks_one(write, header, names):
    message = refusal(path := write(long(header, names=names)))
    assert f"{names[0]!r}, {names[1]!r}" in message
    [hint] = hints(message)
    assert_same(jv.read_series(path, **hint), CLOSE)


@pytest.mark.parametrize("header", ["ticker", "Name", "code", "Wertpapier"])
def test_tickers_that_follow_one_another_warn_and_those_that_interleave_are_refused(write, header):
    path = write(long(header, CLOSE[:20], OTHER["close"][20:]))
    with pytest.warns(jv.DataWarning) as caught:
        assert len(jv.read_series(path)) == 40
    assert "changes from 'AAA' to 'BBB' at 2024-01-08" in str(caught[0].message)
    assert_same(jv.read_series(path, **hints(caught[0].message)[0]), CLOSE[:20])
    path = write(long(header, CLOSE[::2], OTHER["close"][1::2]))
    assert "2 tickers" in refusal(path, ticker_column=header)
    assert len(jv.read_series(path, ticker_column=False)) == 40
    if header != "Wertpapier":
        assert "2 tickers" in refusal(path)
    else:  # They could be the peak and off-peak hours of one price.
        with pytest.warns(jv.DataWarning, match="changes 39 times in all"):
            jv.read_series(path)


@pytest.mark.parametrize(
    "contents",
    [
        "date,weekday,x\n" + rows("{d:%F,%a},{x}", CLOSE),
        "date,code,x\n" + rows("{d:%F,%a},{x}", CLOSE),
        "date,regime,x\n" + rows("{d:%F,%b},{x}", CLOSE),
        "PERMNO,date,TICKER,x\n" + rows("10001,{d:%F,%b},{x}", CLOSE),
    ],
)
def test_labels_beside_one_series_are_no_tickers(write, contents):
    assert_same(jv.read_series(write(contents)), CLOSE)


def test_the_fields_of_a_long_table(write):
    table = pd.concat([BARS.assign(id="A"), OTHER.assign(id="B")])
    path = write(text({"id": "symbol", "open": "x", "close": "y"}, table))
    assert_same(jv.read_series(path, "b y"), OTHER["close"])
    assert_same(jv.read_series(path, **hints(refusal(path, column="y"))[0]), CLOSE)
    assert_same(jv.read_series(path, **hints(refusal(path, column="B"))[0]), OTHER["open"])
    assert_same(jv.read_file(path, "y", all_columns=True).frame["B"], OTHER["close"])
    assert "the tickers 'A', 'B'" in refusal(path, column="Z")


def test_a_ticker_with_a_date_twice(write):
    path = write(long("ticker") + "2023-12-11,BBB,1.5\n")
    with pytest.raises(jv.InputError, match="Lines 42 and 82 both have 'BBB' at 2023-12-11"):
        jv.read_file(path, all_columns=True)
    assert_same(jv.read_series(path, "AAA"), CLOSE)


# Tables

ANNUAL = "\n Annual: January-December\n,x\n" + rows("{d.year},{x}", YEARS)


@pytest.mark.parametrize("delimiter", [",", "   "])
def test_each_of_several_tables(write, delimiter):
    monthly = "\n Equal weights\n,x\n" + rows("{d:%Y%m},{x}", MONTHS + 1)
    contents = "A title of 5 words\n\n,x\n" + rows("{d:%Y%m},{x}", MONTHS) + monthly + ANNUAL
    path = write(contents.replace(",", delimiter) + "\nCopyright 2024 Nobody\n")
    assert_same(jv.read_series(path), MONTHS)
    assert_same(jv.read_series(path, table=2), (MONTHS + 1))
    assert_same(jv.read_series(path, table=3), YEARS)
    assert "has 3 tables" in refusal(path, table=4)


def test_a_short_table_is_not_taken_for_the_titles_of_a_longer_one(write):
    first = ",x\n" + rows("{d:%Y%m},{x}", MONTHS[:5])
    assert_same(jv.read_series(write(f"{first}\nDaily\n{BARS.to_csv()}")), MONTHS[:5])


def test_downloads_joined_end_to_end_are_one_table(write):
    reading = jv.read_file(write(CLOSE[:25].to_csv() + CLOSE[25:].to_csv()))
    assert_same(reading.frame["close"], CLOSE)
    assert reading.dropped["the header again"].tolist() == [27]


def test_a_second_table_that_may_continue_the_first_is_warned_of(write):
    path = write(f"{CLOSE[:25].to_csv()}\nThe next year\n{CLOSE[25:].to_csv()}")
    with pytest.warns(jv.DataWarning, match="from line 28 on were left out") as caught:
        jv.read_series(path)
    for hint, part in zip(hints(caught[0].message), (CLOSE[:25], CLOSE[25:]), strict=True):
        assert_same(jv.read_series(path, **hint), part)


def test_the_account_of_several_columns_names_those_with_missing_values(tmp_path):
    path = tmp_path / "wide.csv"
    path.write_text("date,AA,BB,CC\n2024-01-15,50,,7\n2024-01-16,51,210,8\n", encoding="utf-8")
    reading = jv.read_file(path, all_columns=True)
    assert "Missing  line 2: empty, or marked as missing, in 'BB'\n" in f"{reading}\n"
