"""FIGARCH and HARCH against arch, and their convolution against their own step."""

import jax
import numpy as np
import pytest
from arch import univariate
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.support import S, dax

CASES = {
    "FIGARCH": (jv.FIGARCH(), univariate.FIGARCH(), [0.05, 0.04, 0.2, 0.45, 0.5]),
    "no phi": (jv.FIGARCH(0, 1, 37), univariate.FIGARCH(0, 1, truncation=37), [0, 0.1, 0.5, 0.3]),
    "no beta": (jv.FIGARCH(1, 0, 2), univariate.FIGARCH(1, 0, truncation=2), [0, 0.9, 0.1, 0.3]),
    "HARCH": (jv.HARCH(), univariate.HARCH([1, 5, 22]), [0.05, 0.2, 0.12, 0.3, 0.35]),
    "every window": (jv.HARCH(2), univariate.HARCH(2), [0.05, 1.2, 0.12, 0.3]),
}


@pytest.mark.parametrize("case", CASES)
def test_the_filter_and_its_forecasts_are_archs(case):
    model, volatility, params = CASES[case]
    theirs = univariate.ConstantMean(dax(), volatility=volatility).fix(params)
    ours = jv.fit(model, dax(), fixed=params)
    assert list(ours.params.index) == list(theirs.params.index)
    assert_allclose(ours.conditional_volatility, theirs.conditional_volatility, rtol=1e-3)
    # Only a fit of arch's takes its backcast from the least-squares residuals, as ours does.
    assert_allclose(ours.forecast(30).variance, theirs.forecast(horizon=30).variance.iloc[0], 1e-4)


@pytest.mark.parametrize("case", ["FIGARCH", "HARCH"])
def test_the_fit_is_archs_or_better(case):
    model, volatility, _ = CASES[case]
    theirs = univariate.ConstantMean(dax(), volatility=volatility).fit(disp="off")
    ours = jv.fit(model, dax())
    assert ours.converged
    assert -1e-6 < ours.loglikelihood - theirs.loglikelihood < 1e-3


@pytest.mark.parametrize("kind", [jv.FIGARCH, jv.HARCH])
@pytest.mark.parametrize("presample", ["sample", 2.0])
def test_all_rows_at_once_equal_one_at_a_time(kind, presample, float64):
    class Stepped(kind):
        observes_all_rows = False

    options = {"mean": jv.ARMA(ar=[2], ma=1), "dist": "t", "presample": presample}
    options |= {"truncation": 50} if kind is jv.FIGARCH else {}
    params = np.array([0.02, 0.1, -0.1, 0.2, 0.15, 0.3, 0.25, 0.05, 7.0])
    data = {"weights": np.arange(300) % 3, "variance_x": S[300:600] ** 2}
    at_once, stepped = (
        jax.value_and_grad(lambda x, model=model: jv.loglik(model, x, S[:300], **data))(params)
        for model in (kind(**options), Stepped(**options))
    )
    assert_allclose(at_once[0], stepped[0], rtol=1e-12)
    assert_allclose(at_once[1], stepped[1], rtol=1e-9)


def test_a_short_forecast_drops_the_history_and_keeps_its_paths():
    model, _, params = CASES["no phi"]
    fit, shocks = jv.fit(model, dax(), fixed=params), S[:128].reshape(64, 2)
    short, long = (fit.forecast(steps, shocks=shocks[:steps]).paths for steps in (9, 64))
    assert_allclose(short, long[:9], rtol=1e-11)


def test_the_derivatives_are_finite_on_the_limits(float64):
    def loglik(params):
        return jv.loglik(jv.FIGARCH(truncation=20), params, S[:100])

    for corner in ([0, 0.5, 0.0, 0.0, 0.0], [0, 0.5, 0.0, 1.0, 0.5]):
        assert np.isfinite(jax.hessian(loglik)(np.array(corner))).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jv.FIGARCH(p=2), "p is limited"),
        (lambda: jv.FIGARCH(truncation=1), "truncation"),
        (lambda: jv.HARCH(0), "no window"),
        (lambda: jv.HARCH([5, 5]), "repeats"),
        (lambda: jv.fit(jv.FIGARCH(), S, fixed=[0, 0.1, 0.4, 0.5, 0.1]), r"phi <= \(1 - d\) / 2"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(jv.InputError, match=message):
        build()
