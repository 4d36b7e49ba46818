"""Names and numbers that only look like something else are taken for what they are."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from tests.io.files.quotes import assert_same, bars, hints, refusal, rows

BARS, OTHER = bars(), bars(seed=1, level=200)
CLOSE = BARS["close"]
QUOTES = BARS[["open", "high", "low"]].rename(columns=str.title)


@pytest.mark.parametrize(
    ("wanted", "other", "values"),
    [
        ("Close", "Non-adjusted close", 2 * CLOSE),
        ("Cierre", "Cierre no ajustado", 2 * CLOSE),
        ("Adj Close (total return)", "Close", 2 * CLOSE),
        ("Close (% of par)", "Volume", 100),
        ("Close(t)", "Close(t-1)", BARS["previous"]),
        ("Close", "Close USD", 2 * CLOSE),
        ("Close", "SPY Adj Close", OTHER["close"]),
        ("Close", "Adj", 1.0),
        ("Last", "Bid Close", CLOSE - 0.01),
    ],
)
def test_the_close_among_similar_names(write, wanted, other, values):
    series = jv.read_series(write(QUOTES.assign(**{other: values, wanted: CLOSE}).to_csv()))
    assert series.name == wanted


@pytest.mark.parametrize(
    "names", ["AAPL,CLS,LOW", "Small Cap,Large Cap,Bonds", "Shares,Bonds", "Interest rate,SP500"]
)
def test_a_wide_file_is_not_reduced_to_one_series(write, names):
    table = pd.DataFrame({name: bars(seed=i)["close"] for i, name in enumerate(names.split(","))})
    assert f"{len(table.columns)} series" in refusal(write(table.to_csv()))


def test_an_empty_close_is_not_replaced_by_the_volume(write):
    assert "'Close' holds no" in refusal(write("Date,Close,Volume\n" + rows("{d:%F},,{i}", CLOSE)))


@pytest.mark.parametrize(
    ("header", "form", "column", "name"),
    [
        ("MO\tIBM", "{d:%F}\t1.5\t{x}", "IBM", "IBM"),
        ("Decimals,4,2\nDate,EUR,JPY", "{d:%F},{x},1.5", "2", "EUR"),
        ("Date,SP500\nYYYY-MM-DD,points", "{d:%F},{x}", None, "SP500"),
        ("Date Open Close\nUSD USD", "{d:%F} 1.5 {x}", None, "Close"),
        (",7203,6758", "{d:%F},1.5,{x}", "6758", "6758"),
        ("Prices", "{d:%F},1.5,{x}", 3, "column 3"),
        ("Price,Close,Open\nTicker,LOW,LOW\nDate,,", "{d:%F},{x},1.5", None, "Close"),
        (",Close,Year,Quarter", "{d:%F},{x},{d.year},{d.quarter}", None, "Close"),
        ("Date,Stock,Bond", "{d:%F},{d.month},{x}", "Bond", "Bond"),
        ("Date,Time,x", "{d:%F},{d:%j},{x}", "x", "x"),
    ],
)
def test_headers(write, header, form, column, name):
    series = jv.read_series(write(f"{header}\n{rows(form, CLOSE)}"), column)
    assert series.name == name
    assert_same(series, CLOSE)


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        ("trade_id", 345_678_901 + 3 * np.arange(40)),
        ("n", 345_678_901 + np.arange(40)),
        ("n", 100_101 + np.arange(40)),
        ("obs", 1901 + np.arange(40)),
        ("Expiry", np.repeat([202403, 202406, 202409, 202412], 10)),
        ("hash", np.full(40, 2**63 + 5, np.uint64) + np.arange(40, dtype=np.uint64) ** 9),
    ],
)
def test_serial_numbers_are_no_dates(write, name, numbers):
    path = write(pd.DataFrame({name: numbers, "x": CLOSE}).to_csv(index=False))
    assert jv.read_series(path, "x").index.equals(pd.RangeIndex(40))


def test_uneven_unix_times_in_changing_units(write):
    times = 1_704_700_000 + np.random.default_rng(0).integers(1, 5000, 40).cumsum()
    counts = times * np.repeat([10**3, 10**6], 20)
    series = jv.read_series(write("at,close\n" + rows("{d},{x}", CLOSE.set_axis(counts)[::-1])))
    assert_same(series, CLOSE.set_axis(pd.to_datetime(times, unit="s")))


def test_a_falling_count_of_unknown_form_is_warned_of(write):
    with pytest.warns(jv.DataWarning, match="'q' shows that the newest comes first"):
        jv.read_series(write("q,x\n20203,1.5\n20202,2.5\n20201,1.5\n20194,3.5\n20193,1.5"), "x")


MONTHS = CLOSE[:12].set_axis(pd.date_range("2021", periods=12, freq="MS"))


@pytest.mark.parametrize("spelling", ["%m%Y", "%m.%Y", "%y-%b"])
def test_months(write, spelling):
    assert_same(jv.read_series(write("Date,x\n" + rows(f"{{d:{spelling}}},{{x}}", MONTHS))), MONTHS)


def test_first_days_of_months_are_not_taken_for_days_of_january(write):
    path = write("Date,x\n" + rows("{d:%d%m%Y},{x}", MONTHS))
    assert hints(refusal(path)) == [{"date_format": "%d%m%Y"}, {"date_format": "%m%d%Y"}]
    assert_same(jv.read_series(path, day_first=True), MONTHS)


def test_a_format_in_a_hint_serves_a_date_beside_a_time(write):
    hours = CLOSE[:8].set_axis(pd.date_range("2024-01-08 10:00", periods=8, freq="h"))
    path = write("<DATE>,<TIME>,<CLOSE>\n" + rows("{d:%y%m%d,%H%M%S},{x}", hours))
    assert_same(jv.read_series(path, **hints(refusal(path))[0]), hours)


def test_a_faulty_date_among_digits_is_named(write):
    path = write("Date,x\n" + rows("{d:%y%m%d},{x}", CLOSE) + "999999,1.5\n")
    assert "'999999' on line 42" in refusal(path)


@pytest.mark.parametrize("names", [("000001", "000002"), ("3M", "6M")])
def test_tickers_that_look_like_numbers(write, names):
    pairs = zip(names, (CLOSE, OTHER["close"]), strict=True)
    body = "".join(rows(f"{{d:%F}},{name},{{x}}", close) for name, close in pairs)
    assert_same(jv.read_series(write("date,code,close\n" + body), names[1]), OTHER["close"])


def test_a_ticker_that_is_named_like_a_column(write):
    table = pd.concat({"HD": BARS, "LOW": OTHER}, names=["symbol"])
    assert_same(jv.read_series(write(table.to_csv()), "LOW"), OTHER["adjusted"])


def test_returns_of_names_that_take_turns_are_warned_of(write):
    table = BARS[["change"]].assign(Name=["Acme", "Bolt"] * 20)
    with pytest.warns(jv.DataWarning, match="changes from 'Acme' to 'Bolt'"):
        jv.read_series(write(table.to_csv()))


def test_a_ticker_in_merged_cells(tmp_path):
    table = pd.concat({"A": CLOSE, "B": OTHER["close"]}, names=["ticker"])
    table.to_excel(path := tmp_path / "a.xlsx")
    assert_same(jv.read_series(path, "B"), OTHER["close"])


def test_tickers_that_differ_only_in_case_are_warned_of(write):
    body = rows("{d:%F},AAA,{x}", CLOSE).replace("AAA", "aaa", 1) + rows("{d:%F},B,{x}", CLOSE)
    with pytest.warns(jv.DataWarning, match="'aaa' and 'AAA' are read as two"):
        jv.read_series(write("date,ticker,close\n" + body), "AAA")


def test_overlapping_downloads_lose_no_rows_in_silence(write):
    assert "repeats that of line" in refusal(write(CLOSE[:20].to_csv() + CLOSE[19:].to_csv()))
    with pytest.warns(jv.DataWarning, match="may continue the first"):
        jv.read_series(write(CLOSE[:5].to_csv() + CLOSE.to_csv()))


def test_years_below_months_are_another_table(write):
    path = write(",x\n" + rows("{d:%Y%m},{x}", MONTHS) + "\n2020,5.1\n2021,3.1\n")
    assert_same(jv.read_series(path), MONTHS)


def test_a_footer_may_end_with_a_number(write):
    assert_same(jv.read_series(write(CLOSE.to_csv() + "Source: table B1,series EXUS01\n")), CLOSE)


def test_a_true_negative_price_stays(write):
    power = CLOSE.mask(np.arange(40) == 9, -55)
    assert_same(jv.read_series(write(power.to_csv())), power)


@pytest.mark.parametrize(("code", "scale"), [(-99.99, 1), (-99.99 / 100, 0.01)])
def test_a_code_in_single_precision(path, code, scale):
    (scale * BARS["change"]).mask(np.arange(40) < 3, code).astype("f4").to_frame().to_parquet(path)
    assert jv.read_series(path).isna().tolist() == [True] * 3 + [False] * 37
