"""Splits and missing-value codes are warned of on every way in, and true moves are not."""

import gzip
import warnings
from pathlib import Path

import arch
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from experiments import sources
from jaxvol.data.panel import read_panel
from jaxvol.data.suspect_values import missing_codes
from jaxvol.data.tables import as_table
from tests.support import dax, needs_data

DAX = jv.datasets.dax()
DAY = "2003-11-12"
UNITS = [{"log": log, "percent": percent} for log in (True, False) for percent in (True, False)]
LINEAR = {"method": "linear"}


def with_split(ratio, prices=DAX, day=DAY):
    return prices.where(prices.index >= day, prices * ratio)


def quiet_returns(prices, **units):
    with warnings.catch_warnings(action="ignore", category=jv.DataWarning):
        return jv.to_returns(prices, **units)


def warnings_of(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    return [str(warning.message) for warning in caught]


def check_as_returns(values):
    read_panel(as_table("y", values))


@pytest.mark.parametrize(
    ("ratio", "words"),
    [
        *((k, f"{k}-for-1 split") for k in (2, 3, 4, 7, 20, 100)),
        *((1 / k, f"1-for-{k} reverse split") for k in (2, 5, 10)),
        (1.5, "3-for-2 split"),
    ],
)
def test_a_split_is_named_with_its_date_and_ratio_and_changes_nothing(ratio, words):
    prices = with_split(ratio)
    with pytest.warns(jv.DataWarning, match=f"at {DAY}, which looks like an unadjusted {words}"):
        returns = jv.to_returns(prices)
    np.testing.assert_allclose(returns, np.diff(np.log(prices)), atol=1e-14)
    for units in UNITS:
        with pytest.warns(jv.DataWarning, match=f"at {DAY}, which looks like .*{words}"):
            check_as_returns(quiet_returns(prices, **units))


def test_a_split_is_seen_across_a_gap_and_beside_another():
    prices = with_split(3, with_split(2), "2003-11-18")
    prices["2003-11-10":"2003-11-11"] = np.nan
    with pytest.warns(jv.DataWarning, match=f"{DAY}.*2-for-1.*2003-11-18.*3-for-1"):
        jv.to_returns(prices)


def test_one_wrong_price_is_no_pair_of_splits():
    [message] = warnings_of(jv.to_returns, DAX.where(DAX.index != DAY, DAX / 100))
    assert f"at {DAY}, which looks like a wrong price" in message
    assert "split" not in message
    # The spot price of gas has done as much, in a cold snap.
    assert warnings_of(jv.to_returns, DAX.where(DAX.index != DAY, 4 * DAX)) == []


@pytest.mark.parametrize(
    "call",
    [
        lambda y: jv.fit(jv.ARCH(), y["b"], **LINEAR),
        lambda y: jv.fit_many(jv.ARCH(), y, **LINEAR),
        lambda y: jv.fit_many(jv.ARCH(), y.stack().rename_axis(["t", "id"]), id="id", **LINEAR),
        lambda y: jv.rolling(jv.ARCH(), y["b"], window=1190, **LINEAR),
        lambda y: jv.fit(jv.ARCH(), y["b"][:"2003-11-11"], **LINEAR).update(y["b"][DAY:DAY]),
        pytest.param(lambda y: jv.fit(jv.CCC(jv.GARCH()), y), marks=pytest.mark.slow),
    ],
)
def test_every_way_in_warns_once(call):
    returns = pd.DataFrame({"a": dax().to_numpy()[::-1], "b": dax()})
    returns.loc[DAY, "b"] -= 100 * np.log(4)
    found = [text for text in warnings_of(call, returns) if "split" in text]
    assert len(found) == 1
    assert f"at {DAY}, which looks like an unadjusted 4-for-1" in found[0]


def test_a_table_names_its_series_and_counts_the_rest():
    prices = pd.DataFrame({"clean": DAX} | {f"s{i}": with_split(2) for i in range(7)})
    with pytest.warns(jv.DataWarning, match=r"^prices\['s0'\] goes.*7 such values, in 7 series"):
        jv.to_returns(prices)


@pytest.mark.parametrize(("code", "scale"), [(-99.99, 1), (-999, 1), (-66, 0.01), (9999, 1)])
def test_a_code_among_returns_is_warned_of(code, scale):
    returns = scale * dax()
    returns.iloc[[5, 6, 70]] = code
    with pytest.warns(jv.DataWarning, match="2000-01-10.*code for a missing value, as on 2 more"):
        jv.fit(jv.ARCH(), returns, **LINEAR)


@pytest.mark.parametrize(
    ("others", "value"),
    [
        (DAX.diff().dropna().round(), -99),
        (DAX.diff().dropna(), -99.99),
        (DAX / 5, 999.99),
        (dax(), -44),
        (1000 * dax(), -999),
    ],
)
def test_a_number_that_the_series_could_take_is_no_code(others, value):
    assert not missing_codes(np.append(others, value)).any()


def assert_no_alarm(values):
    if (values.dropna() > 0).all():
        assert warnings_of(jv.to_returns, values) == []
        for units in UNITS:
            assert warnings_of(check_as_returns, jv.to_returns(values, **units)) == []
    for scale in (0.01, 1, 100):
        assert warnings_of(check_as_returns, scale * values) == []
    assert not missing_codes(values.to_numpy()).any()


@pytest.mark.parametrize(
    "name", ["core_cpi", "crude", "default", "frenchdata", "nasdaq", "sp500", "vix", "wti"]
)
def test_the_series_of_arch_give_no_alarm(name):
    """They have the VIX's doubling of February 2018, and oil's fall by a third in January 1991."""
    [path] = Path(arch.__file__).parent.glob(f"data/{name}/*.csv.gz")
    with gzip.open(path) as stream:
        table = pd.read_csv(stream, index_col=0, na_values=".").astype(float)
    monthly = {"day_first": False} if name in ("core_cpi", "default") else {}
    read = jv.read_file(path, all_columns=True, **monthly).frame
    np.testing.assert_allclose(read, table, rtol=1e-15)
    for _, values in read.items():
        assert_no_alarm(values)


@needs_data
def test_the_reference_series_give_no_alarm():
    """They have October 1987, the 30 stocks of the Dow through 2008, and electricity."""
    for path in sorted(sources.folder().glob("*.csv")):
        table = pd.read_csv(path).select_dtypes("number").astype(float)
        for name, values in table.items():
            assert_no_alarm(values)
            np.testing.assert_allclose(jv.read_series(path, name), values, rtol=1e-15)
