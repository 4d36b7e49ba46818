"""EGARCH on short samples, where the likelihood is often highest at a filter that is chaotic."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from experiments import sources
from tests.support import dax, needs_data

MODEL, POSITIVE = jv.EGARCH(dist="t"), {"bounds": {"alpha[1]": (0, None)}}


def window(number):
    return dax()[25 * number :][:250]


@pytest.fixture(scope="module")
def rolled():
    with pytest.warns(jv.ConvergenceWarning, match="25 of 947 dates have forecasts from the last"):
        return jv.rolling(MODEL, dax(), window=250, refit_every=25)


def test_with_no_invertible_maximum_the_fit_is_that_under_a_positive_alpha():
    fit, bounded = jv.fit(MODEL, window(5)), jv.fit(MODEL, window(5), **POSITIVE)
    assert fit.converged
    assert_allclose(fit.params, bounded.params, atol=1e-5)
    assert_allclose(fit.std_err, bounded.std_err, rtol=1e-3)
    assert fit.active_constraints == bounded.active_constraints == ["alpha[1] >= 0", "nu <= 500"]
    assert "under alpha >= 0" in fit.status
    assert fit.status in " ".join(fit.summary().notes)


def test_an_invertible_maximum_is_preferred_to_a_higher_point_that_is_not():
    fit = jv.fit(MODEL, window(35))
    assert fit.converged
    assert "best invertible maximum" in fit.status
    assert_allclose(fit.params, jv.fit(MODEL, window(35), **POSITIVE).params, atol=1e-5)


def test_a_range_of_the_users_is_kept_and_no_advice_names_it():
    with pytest.warns(jv.ConvergenceWarning, match="not invertible") as caught:
        fit = jv.fit(MODEL, window(5), bounds={"alpha[1]": (None, -0.1)})
    assert fit.params["alpha[1]"] <= -0.1
    assert "alpha" not in str(caught[0].message)


def test_rolling_forecasts_do_not_collapse(rolled):
    bounded = {"least variance": 0.37, "QLIKE": 2.06}
    assert rolled.variance.min(skipna=False) > 0.8 * bounded["least variance"]
    assert rolled.loss().mean() < bounded["QLIKE"] + 0.05
    assert "18 converged under alpha >= 0" in " ".join(rolled.summary().notes)


def test_a_window_that_fails_carries_the_last_certified_estimates_and_is_marked(rolled, tmp_path):
    (failed,) = np.flatnonzero(~rolled.converged)
    days = rolled.to_frame().iloc[25 * failed :][:25]
    assert (days["source"] == "carried").sum() == (rolled.source != "own fit").sum() == 25
    carried = jv.fit(MODEL, window(failed), fixed=rolled.params.iloc[failed - 1])
    assert days["value_at_risk"].iloc[0] == pytest.approx(carried.forecast().value_at_risk()[1])
    later = carried.update(days["actual"]).conditional_volatility[250:]
    assert_allclose(days["variance"], later**2, rtol=1e-9)
    assert "25 of 947" in " ".join(rolled.backtest().notes)
    rolled.save(tmp_path / "rolled")
    assert jv.load(tmp_path / "rolled").to_frame().equals(rolled.to_frame())


def test_with_nothing_to_carry_a_chaotic_window_has_no_forecast(rolled):
    (failed,) = np.flatnonzero(~rolled.converged)
    with pytest.warns(jv.ConvergenceWarning, match="5 of 5 dates have no forecast"):
        alone = jv.rolling(MODEL, dax()[25 * failed :][:255], window=250, refit_every=5)
    assert alone.breaches().isna().all()


@pytest.mark.slow
def test_the_traced_search_makes_the_same_choice(float64):
    rows = np.stack([window(number) for number in (0, 5, 35)])
    params, status = jax.vmap(lambda y: jv.estimate(MODEL, y, return_status=True))(rows)
    assert_allclose(params, jv.fit_many(MODEL, rows.T).params, rtol=1e-4, atol=1e-5)
    assert status.tolist() == [jv.Status.CONVERGED, jv.Status.RESTRICTED, jv.Status.BEST_INVERTIBLE]


@needs_data
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")
def test_a_stocks_rolling_risk_neither_collapses_nor_depends_on_the_units():
    y = jv.to_returns(sources.read("dow30.csv")["GS"]).dropna()
    one, other = (jv.rolling(MODEL, c * y, window=250, refit_every=25) for c in (1, 100))
    assert_allclose(100 * one.value_at_risk(), other.value_at_risk(), rtol=1e-3)
    assert other.variance.min() > 0.01


def test_a_filter_that_collapses_on_new_rows_is_not_used_unmarked():
    model, params = jv.EGARCH(mean="zero"), [0, -0.25, 0, 0.5]
    y = np.r_[np.tile([0.5, -1.2], 150), 9, np.ones(9)]
    with pytest.warns(jv.DataWarning, match="breaks down at position 301"):
        jv.fit(model, y[:300], fixed=params).update(y[300:])
    with pytest.warns(jv.DataWarning, match="9 of 10 dates have no forecast"):
        rolled = jv.rolling(model, y, window=300, refit_every=10, fixed=params)
    assert rolled.source.tolist() == ["own fit"] + ["none"] * 9
