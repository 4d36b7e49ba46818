import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch

import jaxvol as jv
from experiments import sources
from tests.support import S, dax, needs_data


@needs_data
def test_table_5_of_the_data_cloning_paper_to_every_digit():
    y = jv.to_returns(sources.read("ndx_weekly_paper.csv")["close"])
    test = jv.arch_lm(y, [1, 5, 10, 15, 20])
    assert test.statistic.round(4).tolist() == [20.2287, 40.6069, 82.096, 179.5892, 212.5089]
    assert [f"{p:.3e}" for p in test.pvalue[:3]] == ["6.871e-06", "1.126e-07", "1.947e-13"]


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_both_match_statsmodels_in_any_units_and_arch_lm_does_not_demean(scale):
    y = S + 0.5
    test = jv.arch_lm(scale * y, 4)
    np.testing.assert_allclose([test.statistic, test.pvalue], het_arch(y, 4)[:2], rtol=1e-8)
    test, theirs = jv.ljung_box(scale * y, [1, 10]), acorr_ljungbox(y, [1, 10])
    np.testing.assert_allclose(test.statistic, theirs["lb_stat"], rtol=1e-10)
    np.testing.assert_allclose(test.pvalue, theirs["lb_pvalue"], rtol=1e-10)
    assert "no autocorrelation" in str(test)


def test_a_fit_tests_its_residuals():
    fit = jv.fit(jv.GARCH(), dax())
    assert fit.arch_lm(5).statistic == pytest.approx(het_arch(fit.std_resid, 5)[0])
    assert fit.arch_lm(5, standardized=False).statistic == pytest.approx(het_arch(fit.resid, 5)[0])
    assert "p-value" in str(fit.arch_lm(5))


@pytest.mark.parametrize("test", [jv.arch_lm, jv.ljung_box])
@pytest.mark.parametrize(
    ("y", "lags", "message"),
    [
        (S, 0, "at least 1"),
        (S, [], "empty"),
        (S, 1.5, "whole number"),
        (S[:10], 10, "10 observations, which allow at most"),
        (np.ones(50), 1, "does not vary"),
        (np.r_[S[:20], np.nan, S[:20]], 1, "position 20"),
        (pd.DataFrame({"a": S, "b": S}), 1, "one series"),
    ],
)
def test_bad_input(test, y, lags, message):
    with pytest.raises(jv.InputError, match=message):
        test(y, lags)
