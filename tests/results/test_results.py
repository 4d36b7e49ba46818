import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from arch.univariate import SkewStudent

import jaxvol as jv
from tests.support import S, dax


def test_the_names_that_arch_users_know_hold_archs_values():
    ours = jv.fit(jv.GARCH(mean=jv.ARMA(1)), dax())
    theirs = arch_model(dax(), mean="AR", lags=1).fit(disp="off", tol=1e-12)
    assert not jax.config.jax_enable_x64
    assert ours.nobs == theirs.nobs
    for name in ("loglikelihood", "aic", "bic"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), abs=1e-6)
    for name in ("params", "resid", "std_resid", "conditional_volatility"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-4)
    # arch takes finite differences, and divides the scores' covariance by n - 1.
    for name in ("std_err", "tvalues", "pvalues"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=2e-3, atol=3e-4)
    np.testing.assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), atol=2e-4)
    assert ours.resid.index.equals(dax().index)
    with pytest.raises(jv.InputError, match="alpha must be below 1"):
        ours.conf_int(95)


def test_persistence_half_life_and_long_run_variance_with_skew_and_regressors():
    x = np.abs(S[::-1])
    params = [0.1, 0.05, 0.1, 0.8, 0.2, 6.0, -0.8]
    fit = jv.fit(jv.GJR(mean="zero", dist="skewt"), S, variance_x=x, fixed=params)
    persistence = 0.85 + 0.1 * SkewStudent().partial_moment(2, 0.0, [6.0, -0.8])
    assert fit.persistence == pytest.approx(persistence, rel=1e-9)
    assert persistence**fit.half_life == pytest.approx(0.5)
    assert fit.unconditional_variance == pytest.approx((0.1 + 0.2 * x.mean()) / (1 - persistence))


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (jv.EGARCH(2, 1, 2, mean="zero", dist="ged"), [0.05, 0.2, 0.1, -0.15, 0.6, 0.3, 1.5]),
        (jv.APARCH(mean="zero"), [0.1, 0.15, 0.4, 0.8, 1.0]),
    ],
    ids=["EGARCH", "APARCH"],
)
def test_the_long_run_variance_is_the_expected_variance(model, params):
    means = (jv.simulate(model, params, 4000, reps=512, seed=3).returns ** 2).mean(axis=0)
    # APARCH's own figure is simulated too, from as many steps.
    error = np.sqrt(2) * means.std() / np.sqrt(len(means))
    found = jv.fit(model, S, fixed=params).unconditional_variance
    assert found == pytest.approx(means.mean(), abs=4 * error)


def test_egarch_with_t_errors_has_no_finite_variance():
    fit = jv.fit(jv.EGARCH(mean="zero", dist="t"), S, fixed=[0, 0.1, -0.05, 0.9, 8])
    assert fit.unconditional_variance == np.inf


def test_the_summary_in_a_terminal_and_a_notebook():
    fit = jv.fit(jv.GARCH(), dax().rename("<b>DAX$"), bounds={"alpha[1]": (0.15, None)})
    text = str(fit.summary())
    assert text == repr(fit)
    assert max(map(len, text.splitlines())) <= 80
    for expected in (
        f"{fit.loglikelihood:.4f}",
        "1,197",
        "alpha[1] >= 0.15",
        "do not hold",
        "robust",
    ):
        assert expected in " ".join(text.split())
    assert "&lt;b&gt;DAX" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()


@pytest.mark.parametrize("relabel", [lambda y: y, lambda y: y.to_period("D"), np.asarray])
def test_the_plot_draws_the_annualised_volatility(relabel):
    fit = jv.fit(jv.GARCH(), relabel(dax().rename("$a^$")))
    figure = fit.plot(annualize=252)
    figure.canvas.draw()
    drawn = figure.axes[1].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, fit.conditional_volatility * np.sqrt(252))
    plt.close(figure)


def test_a_fit_can_travel_between_processes():
    fit = jv.fit(jv.GARCH(), dax())
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(fit)).std_err, fit.std_err)
