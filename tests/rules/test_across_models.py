"""The log and continuous-time models under the functions that were written for any model."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from tests.support import S, dax

CASES = {
    "log-GARCH": (jv.LogGARCH(mean="constant"), {}),
    "log-ARCH": (jv.LogARCH(lags=2, moving_averages=[20]), {}),
    "COGARCH": (jv.COGARCH(), {"dt": 1}),
    "diffusion": (jv.GARCHDiffusion(), {"dt": 1}),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    model, data = CASES[request.param]
    return model, data, jv.fit(model, dax()[:1150], **data)


def test_a_forecast_is_the_variance_that_the_filter_then_uses(case):
    _, data, fit = case
    later = fit.update(dax()[1150:], **data).conditional_volatility
    pd.testing.assert_series_equal(later[:1150], fit.conditional_volatility, rtol=1e-10)
    # The diffusion forecasts by formula, and filters on a grid.
    error = 1e-5 if fit.model == jv.GARCHDiffusion() else 1e-10
    assert fit.forecast(3).volatility[1] == pytest.approx(later.iloc[1150], rel=error)


def test_a_rolling_forecast_is_that_of_the_fit_to_its_window(case):
    model, data, fit = case
    rolled = jv.rolling(model, dax(), window=1150, refit_every=20, **data)
    assert rolled.variance.iloc[0] == pytest.approx(fit.forecast().variance[1], rel=1e-5)
    z = fit.std_resid.dropna()
    quantile = (z.quantile(0.05) - z.mean()) / z.std(ddof=0)
    assert rolled.value_at_risk(0.05, method="historical").iloc[0] == pytest.approx(
        -rolled.mean.iloc[0] - rolled.volatility.iloc[0] * quantile, rel=1e-5
    )


def test_a_loaded_fit_forecasts_as_the_original(case, tmp_path):
    fit = case[2]
    fit.save(tmp_path / "fit")
    assert jv.load(tmp_path / "fit").forecast(3).to_frame().equals(fit.forecast(3).to_frame())


@pytest.mark.slow
def test_cloning_finds_the_maximum_of_the_likelihood(case):
    model, data, _ = case
    fit = jv.fit(model, dax(), method="likelihood", covariance="hessian", **data)
    cloned = jv.data_clone(
        model, dax(), clones=1000, chains=4, warmup=100, draws=250, seed=0, **data
    )
    free = [name for name in fit.params.index if name != "mu"]
    np.testing.assert_array_less((cloned.params - fit.params).abs(), 0.1 * fit.std_err)
    np.testing.assert_allclose(cloned.std_err[free], fit.std_err[free], rtol=0.15)


def test_select_leaves_zeros_out_of_every_model_if_one_takes_them_as_missing():
    y = np.where(np.arange(len(S)) % 100 == 50, 0, S)
    zero = jv.GARCH(mean="zero")
    table = jv.select([zero, jv.LogGARCH()], y)
    assert table["nobs"].tolist() == [np.count_nonzero(y)] * 2
    assert table["loglikelihood"][zero] == pytest.approx(
        jv.fit(zero, y, weights=y != 0).loglikelihood
    )
