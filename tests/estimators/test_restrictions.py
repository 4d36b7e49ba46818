import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxvol as jv
from tests.support import S

Y = pd.Series(S)
MODEL = jv.LogARCH(lags=3, mean=jv.ARMA(ar=2))
TIES = [
    jv.Equality(lambda p: p["ar[1]"] - 2 * p["ar[2]"]),
    jv.Equality(lambda p: 1e-6 * (p["alpha[1]"] - p["alpha[2]"])),
    jv.Equality(lambda p: p["alpha[3]"] - p["alpha[2]"] + 0.01),
]


def lags(x, count):
    return sm.add_constant(pd.concat({lag: x.shift(lag) for lag in range(1, count + 1)}, axis=1))


@pytest.mark.parametrize(("covariance", "kind"), [("hessian", "nonrobust"), ("robust", "HC0")])
def test_imposed_restrictions_are_a_regression_on_combined_terms(covariance, kind):
    fit = jv.fit(MODEL, Y, constraints=TIES, covariance=covariance)

    def regression(target, term):
        return sm.OLS(target, sm.add_constant(term), missing="drop").fit(cov_type=kind, use_t=True)

    mean = regression(Y, 2 * Y.shift(1) + Y.shift(2))
    logs = np.log(mean.resid**2)
    variance = regression(logs + 0.01 * logs.shift(3), sum(logs.shift(k) for k in (1, 2, 3)))
    for name, theirs in (("ar[2]", mean), ("alpha[1]", variance)):
        ours = [x[name] for x in (fit.params, fit.std_err, fit.pvalues)]
        np.testing.assert_allclose(
            ours, [x.iloc[1] for x in (theirs.params, theirs.bse, theirs.pvalues)], rtol=1e-6
        )
    assert fit.params["ar[1]"] == pytest.approx(2 * fit.params["ar[2]"])
    assert (fit.num_params, len(fit.active_constraints)) == (4, 3)


def test_the_wald_test_is_statsmodels():
    fit = jv.fit(MODEL, Y, covariance="hessian")
    logs = np.log(fit.resid.combine_first(Y - lags(Y, 2) @ fit.params[:3].to_numpy()) ** 2)
    theirs = sm.OLS(logs, lags(logs, 3), missing="drop").fit()
    expected = theirs.wald_test(
        ([[0, 1, -1, 0], [0, 0, -1, 1]], [0, -0.01]), use_f=False, scalar=True
    )
    found = jv.wald_test(fit, TIES[1:])
    assert [found.statistic, found.pvalue] == pytest.approx([expected.statistic, expected.pvalue])
    assert jv.wald_test(fit, "alpha[2]").statistic == pytest.approx(fit.tvalues["alpha[2]"] ** 2)


def test_a_curved_restriction_on_any_fit_goes_by_the_delta_method():
    fit = jv.fit(jv.GARCH(), S)
    _, _, alpha, beta = fit.params
    slope = np.array([0, 0, beta, alpha])
    z = (alpha * beta - 0.05) / np.sqrt(slope @ fit.param_cov @ slope)
    found = jv.wald_test(fit, lambda p: p["alpha[1]"] * p["beta[1]"] - 0.05)
    assert found.pvalue == pytest.approx(2 * stats.norm.sf(abs(z)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": lambda p: p["alpha[1]"]}, "is an inequality"),
        ({"constraints": jv.Equality(lambda p: p["alpha[1]"] ** 2 - 0.01)}, "not linear"),
        ({"constraints": jv.Equality(lambda p: p["alpha[1]"] - p["ar[1]"])}, "fitted in turn"),
        ({"constraints": jv.Equality(lambda p: p["omega"])}, "cannot involve omega"),
        ({"constraints": TIES, "fixed": {"alpha[1]": 0, "alpha[3]": 0}}, "No parameters satisfy"),
    ],
)
def test_what_least_squares_cannot_impose(options, message):
    with pytest.raises(jv.InputError, match=message):
        jv.fit(MODEL, Y, **options)


@pytest.mark.parametrize(
    ("restrictions", "message"),
    [
        ([], "empty"),
        ("alpha1", "Did you mean"),
        ("mu", "no standard error"),
        (["omega"] * 2, "independent"),
    ],
)
def test_what_cannot_be_tested(restrictions, message):
    with pytest.raises(jv.InputError, match=message):
        jv.wald_test(jv.fit(jv.GARCH(), S, fixed={"mu": 0}), restrictions)
