"""A known series, written in any mixture of vendors' layouts, comes back as it was."""

import bz2
import gzip
import io
import lzma
import zipfile

import pandas as pd
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import jaxvol as jv
from tests.io.files.quotes import assert_same, bars

MANY = settings(max_examples=250, deadline=None, database=None)
FIELDS = ["open", "high", "low", "close", "adjusted", "previous", "change", "volume"]
NAMES = [
    "Open|High|Low|Close|Adj Close|Prev. Close|Change %|Volume",
    "open|high|low|close|adjClose|prevClose|changePercent|volume",
    "OPEN|HIGH|LOW|CLOSE|ADJ_PRICE|PREVCLOSE|PCT_CHG|VOL",
    "open|high|low|close|close_qfq|pre_close|pct_chg|vol",
    "Open Price|High Price|Low Price|Close Price|Split-adjusted close|Previous Close|Chg|Quantity",
    "LOW.Open|LOW.High|LOW.Low|LOW.Close|LOW.Adjusted|LOW.Previous|LOW.Change|LOW.Volume",
    "VIX Open|VIX High|VIX Low|VIX Close|VIX Adj Close|VIX Prior Close|VIX Change|VIX Volume",
    "Apertura|Máximo|Mínimo|Cierre|Cierre ajustado|Cierre anterior|% var.|Volumen",
    "Eröffnung|Hoch|Tief|Schlusskurs|Schlusskurs (bereinigt)|Vortag|Veränderung|Volumen",
    "Ouverture|Plus haut|Plus bas|Clôture|Clôture ajustée|Clôture veille|Variation|Volume",
    "开盘价|最高价|最低价|收盘价|收盘价(前复权)|前收盘|涨跌幅|成交量",
    "始値|高値|安値|終値|調整後終値|前日終値|前日比|出来高",
    "Откр.|Макс.|Мин.|Цена закрытия|Скорр. цена закрытия|Пред. закрытие|Изм. %|Объём",
]


def unix(days):
    return days.as_unit("s").astype("int64")


# Each gives the columns of dates by name.
DATES = [
    lambda days: {"Date": days.strftime("%Y-%m-%d")},
    lambda days: {"when": days.strftime("%d %b %Y")},
    lambda days: {"when": days.strftime("%Y%m%d").astype(int)},
    lambda days: {"when": days.strftime("%Y%m%d%H%M")},
    lambda days: {"when": unix(days)},
    lambda days: {"t": 1000 * unix(days)},
    lambda days: {"time": 10**9 * unix(days)},
    lambda days: {"when": (days - pd.Timestamp("1899-12-30")).days},
    lambda days: {"<DATE>": days.strftime("%y%m%d"), "<TIME>": "000000"},
    lambda days: {"when": days.strftime("%d%m%y")},
    lambda days: {"Date": days.strftime("%m%d%Y")},
    lambda days: {"Date": days.strftime("%y/%m/%d")},
    lambda days: {"year": days.year, "mon": days.month, "day": days.day},
    lambda days: {"Tag": days.day, "Monat": days.strftime("%b"), "Jahr": days.year},
    lambda days: {"YY": days.year % 100, "MM": days.month, "DD": days.day},
]


def zipped(data):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "Invented.")
        archive.writestr("data/prices.csv", data)
    return stream.getvalue()


def as_csv(delimiter, pack=bytes):
    decimal = "," if delimiter == ";" else "."
    return lambda table, path: path.write_bytes(
        pack(table.to_csv(index=False, sep=delimiter, decimal=decimal).encode())
    )


WRITERS = [
    *map(as_csv, ",;\t"),
    *(as_csv(",", pack) for pack in (gzip.compress, bz2.compress, lzma.compress, zipped)),
    lambda table, path: table.to_parquet(path),
    lambda table, path: table.to_excel(path, index=False, engine="openpyxl"),
]


@st.composite
def layouts(draw):
    """The fields of a file in their order, and a function that lays out bars so."""
    names = dict(zip(FIELDS, draw(st.sampled_from(NAMES)).split("|"), strict=True))
    beside = draw(st.sets(st.sampled_from(["adjusted", "previous", "change", "volume"])))
    beside |= draw(st.sampled_from([set(), {"open", "high", "low"}]))
    if len(beside) < 3 and names["close"].startswith("VIX"):
        beside |= {"open", "high", "low"}  # Only a word that several names share is a ticker.
    fields, dates = draw(st.permutations(["close", *sorted(beside)])), draw(st.sampled_from(DATES))

    def lay_out(quotes):
        table = quotes[fields].rename(columns=names).reset_index(drop=True)
        return pd.concat([pd.DataFrame(dates(quotes.index)), table], axis=1)

    return "adjusted" if "adjusted" in fields else "close", lay_out


@seed(0)
@MANY
@given(layouts(), st.sampled_from(WRITERS), st.integers(0, 99), st.booleans())
def test_one_assets_quotes(path, layout, save, number, newest_first):
    (wanted, lay_out), quotes = layout, bars(30, number)
    save(lay_out(quotes[::-1] if newest_first else quotes), path)
    assert_same(jv.read_series(path), quotes[wanted])


@seed(0)
@MANY
@given(
    layouts(),
    st.sampled_from(WRITERS),
    st.sampled_from(["symbol", "Ticker", "PERMNO", "Wertpapier", "Name"]),
    st.sampled_from([["NA", "C", "BRK B"], ["10001", "14593", "93436"]]),
    st.sampled_from(["by ticker", "by date", "newest first"]),
)
def test_a_long_table(path, layout, save, header, tickers, order):
    wanted, lay_out = layout
    quotes = {name: bars(30, i, 20 * 3**i)[3 * i :] for i, name in enumerate(tickers)}
    long = pd.concat([own.assign(ticker=name) for name, own in quotes.items()])
    if order != "by ticker":
        long = long.sort_index(ascending=order == "by date", kind="stable")
    save(lay_out(long).assign(**{header: long["ticker"].to_numpy()}), path)
    frame = jv.read_file(path, all_columns=True).frame
    assert sorted(frame.columns) == sorted(tickers)
    for name, own in quotes.items():
        assert_same(frame[name].dropna(), own[wanted])
    assert_same(jv.read_series(path, tickers[1]), quotes[tickers[1]][wanted])


@seed(0)
@MANY
@given(
    st.permutations(["open", "close"]),
    st.permutations(["high", "low"]),
    st.integers(0, 2),
    st.sampled_from([DATES[0], DATES[2], DATES[4], DATES[5], DATES[12]]),
    st.integers(0, 99),
    st.booleans(),
    st.booleans(),
)
def test_the_close_is_found_without_names(path, ends, span, place, dates, number, backwards, named):
    quotes = bars(40, number)
    fields = [*ends[:place], *span, *ends[place:], "volume"]
    table = pd.DataFrame(dates(quotes.index), quotes.index).join(quotes[fields])
    header = named and [f"стовпець {letter}" for letter in "абвгґдеє"[: len(table.columns)]]
    (table[::-1] if backwards else table).to_csv(path, index=False, header=header)
    assert_same(jv.read_series(path), quotes["close"])
