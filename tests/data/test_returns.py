import numpy as np
import pandas as pd
import pytest

import jaxvol as jv

DATES = pd.bdate_range("2020-01-06", periods=4)


def test_dax_has_the_worksheets_statistics():
    y = jv.to_returns(jv.datasets.dax())
    assert len(y) == 1197
    assert y.name == "DAX"
    assert y.index[0] == pd.Timestamp("2000-01-03")
    assert y.mean() == pytest.approx(-0.00046499982677, rel=1e-10)
    assert y.var(ddof=0) == pytest.approx(0.00035376720909, rel=1e-10)


def test_log_simple_and_percent():
    np.testing.assert_allclose(jv.to_returns([100, 110, 99]), np.log([1.1, 0.9]))
    np.testing.assert_allclose(jv.to_returns([100, 110, 99], percent=True, log=False), [10, -10])


def test_newest_first_is_sorted_and_a_holiday_is_bridged():
    returns = jv.to_returns(pd.Series([1.0, np.nan, 2.0, 8.0], DATES)[::-1])
    assert list(returns.index) == list(DATES[2:])
    np.testing.assert_allclose(returns, np.log([2, 4]))


def test_a_table_keeps_each_columns_own_span():
    prices = pd.DataFrame({"a": [1, 2, 4, np.nan], "b": [np.nan, 1, 3, 9]}, DATES)
    expected = np.log([[2, np.nan], [2, 3], [np.nan, 3]])
    np.testing.assert_allclose(jv.to_returns(prices), expected)


@pytest.mark.parametrize("bad", [0.0, -1.0, np.inf])
def test_a_price_that_is_not_positive_is_named(bad):
    with pytest.raises(jv.InputError, match=r"prices\['b'\].*2020-01-08"):
        jv.to_returns(pd.DataFrame({"a": 1.0, "b": [1, 2, bad, 3]}, DATES))


@pytest.mark.parametrize("prices", [[], [5.0], [np.nan, 5.0]])
def test_too_few_prices(prices):
    with pytest.raises(jv.InputError, match="at least 2"):
        jv.to_returns(prices)
