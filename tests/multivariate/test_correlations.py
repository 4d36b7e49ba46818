from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_fprime

import jaxvol as jv
from tests.multivariate import plain
from tests.multivariate.plain import MARGIN, dcc_sample
from tests.support import needs_data, normal_terms

MODEL, Y = jv.DCC(MARGIN), dcc_sample()


@cache
def fitted(corrected=False):
    return jv.fit(jv.DCC(MARGIN, corrected=corrected), Y)


@needs_data
def test_rmgarchs_dcc_of_four_indices():
    y = plain.eustocks()
    # rugarch starts at the sample variance, which is 1 for these copies.
    scale = y.std(ddof=0)
    fit = jv.fit(jv.DCC(jv.GARCH(presample=1.0)), y / scale)
    margins = fit.params[:16].to_numpy().reshape(4, 4) * scale.to_numpy()[:, None] ** [1, 2, 0, 0]
    expected = [
        [0.0653525, 0.0475629, 0.0684537, 0.8875688],
        [0.1037862, 0.1271548, 0.1303621, 0.7248091],
        [0.0429100, 0.0880754, 0.0515506, 0.8761969],
        [0.0489789, 0.0084724, 0.0449816, 0.9425625],
    ]
    assert fit.converged
    np.testing.assert_allclose(margins, expected, rtol=0, atol=1e-4)
    np.testing.assert_allclose(fit.params[["a", "b"]], [0.0273199, 0.9148444], rtol=0, atol=1e-4)
    last = fit.conditional_correlation.loc[y.index[-1]].to_numpy()[np.triu_indices(4, 1)]
    pairs = [0.7855323, 0.7873864, 0.7294781, 0.6853074, 0.6622833, 0.7182216]
    np.testing.assert_allclose(last, pairs, rtol=0, atol=1e-4)
    sigma = fit.conditional_volatility * scale
    np.testing.assert_allclose(sigma.iloc[-1], [1.491675, 1.629158, 1.374862, 1.184180], rtol=5e-4)

    # rmgarch targets the covariance of z, and starts after a z of zero. Its value follows under
    # those two rules, and ours is within 0.01 of it.
    z, (a, b), theirs = fit.std_resid.to_numpy(), fit.params[["a", "b"]], -7944.568624
    matrices, _ = plain.correlations(z, a, b, target=np.cov(z.T), first=1 - a)
    alike = plain.normal_terms(z, matrices).sum() - np.log(sigma.to_numpy()).sum()
    assert alike == pytest.approx(theirs, abs=0.01)
    assert fit.loglikelihood - len(y) * np.log(scale).sum() == pytest.approx(theirs, abs=0.01)


@pytest.mark.parametrize("corrected", [False, True])
def test_the_fit_is_the_maximum_of_the_documented_likelihood(corrected):
    fit = fitted(corrected)
    sigma = plain.margin_sigma(Y, fit.params[:9])
    z, theta = Y.to_numpy() / sigma, fit.params[["a", "b"]].to_numpy()

    def loglik(theta):
        matrices = plain.correlations(z, *theta, corrected)[0]
        return plain.normal_terms(Y.to_numpy(), matrices * sigma[:, None] * sigma[..., None]).sum()

    assert fit.converged
    assert fit.loglikelihood == pytest.approx(loglik(theta), rel=1e-12)
    polished = minimize(lambda x: -loglik(x), theta, method="Nelder-Mead", options={"maxfev": 40})
    assert -polished.fun < fit.loglikelihood + 1e-8
    matrices, target = plain.correlations(z, *theta, corrected)
    np.testing.assert_allclose(fit.rho, target, atol=1e-12)
    np.testing.assert_allclose(fit.conditional_correlation, matrices.reshape(-1, 3), atol=1e-12)
    np.testing.assert_allclose(fit.correlation("C", "A"), matrices[:, 0, 2], atol=1e-12)
    covariance = matrices[40] * np.outer(sigma[40], sigma[40])
    np.testing.assert_allclose(fit.conditional_covariance.loc[Y.index[40]], covariance)
    assert (np.abs(theta - [0.05, 0.9]) < 3 * fit.std_err[["a", "b"]]).all()


@pytest.mark.parametrize("corrected", [False, True])
def test_two_step_errors_are_the_sandwich_of_all_the_estimating_equations(corrected):
    y, pairs = Y.to_numpy()[:600], np.triu_indices(3, 1)
    fit = jv.fit(jv.DCC(MARGIN, corrected=corrected), Y[:600], fixed={"rho": plain.RHO})
    free = fit.params.drop(fit.params.index[9:12])
    assert not fit.active_constraints
    np.testing.assert_array_equal(fit.params[9:12], plain.RHO[pairs])

    def scores(theta):
        own = lambda x: normal_terms(y, plain.margin_sigma(y, x) ** 2).sum(axis=1)  # noqa: E731
        z = y / plain.margin_sigma(y, theta[:9])
        joint = lambda x: plain.normal_terms(z, plain.correlations(z, *x, corrected, plain.RHO)[0])  # noqa: E731
        steps = [(theta[:9], own), (theta[9:], joint)]
        return np.hstack([approx_fprime(x, f, 1e-5, centered=True) for x, f in steps])

    theta = free.to_numpy()
    bread = approx_fprime(theta, lambda x: scores(x).sum(axis=0), 1e-5, centered=True)
    influence = np.linalg.solve(bread, scores(theta).T)
    expected = influence @ influence.T
    size = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(
        fit.param_cov.loc[free.index, free.index] / size, expected / size, atol=2e-3
    )
    np.testing.assert_allclose(fit.std_err**2, np.diag(fit.param_cov))
    assert fit.std_err[9:12].isna().all()


def test_the_errors_of_rho_allow_for_its_persistence():
    params = {"omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8, "rho": plain.RHO, "a": 0.05, "b": 0.9}
    paths = jv.simulate(MODEL, params, 2000, reps=400, seed=0)
    z = paths.returns / np.sqrt(paths.variance)
    spread = np.std([np.corrcoef(z[:, 0, r], z[:, 1, r])[0, 1] for r in range(400)])
    fits = [jv.fit(MODEL, paths.to_frame(r), fixed={"a": 0.05, "b": 0.9}) for r in range(8)]
    # The spread of 400 has an error of 3.5%. Independent rows would give half of it.
    assert np.mean([fit.std_err["rho[0,1]"] for fit in fits]) == pytest.approx(spread, rel=0.14)


def test_dcc_with_a_and_b_at_zero_is_ccc():
    constant, held = jv.fit(jv.CCC(MARGIN), Y), jv.fit(MODEL, Y, fixed={"a": 0, "b": 0})
    pd.testing.assert_series_equal(constant.params, held.params[:-2])
    pd.testing.assert_series_equal(constant.std_err, held.std_err[:-2])
    assert (constant.loglikelihood, constant.aic) == (held.loglikelihood, held.aic)
    z = constant.std_resid
    np.testing.assert_allclose(constant.conditional_correlation, np.tile(z.corr(), (len(Y), 1)))
    expected = plain.normal_terms(z.to_numpy(), z.corr().to_numpy()[None]).sum()
    expected -= np.log(constant.conditional_volatility.to_numpy()).sum()
    assert constant.loglikelihood == pytest.approx(expected, rel=1e-12)
    assert constant.bic == pytest.approx(12 * np.log(1200) - 2 * expected)


@pytest.mark.slow
def test_the_same_fit_twice_on_growing_windows():
    def run():
        return [jv.fit(MODEL, Y[:end]) for end in range(700, 1200, 10)]

    for one, other in zip(run(), run(), strict=True):
        assert one.converged
        assert one.params.equals(other.params)
        assert one.loglikelihood == other.loglikelihood


def test_margins_are_the_univariate_fits_on_their_own_rows():
    ragged = Y.copy()
    ragged.iloc[:200, 2] = ragged.iloc[-50:, 0] = np.nan
    with pytest.warns(jv.DataWarning, match=r"y\['C'\] lacks 200"):
        fit, alone = jv.fit(MODEL, ragged), jv.fit_many(MARGIN, ragged)
    np.testing.assert_allclose(fit.params[:9], alone.params.to_numpy().ravel())
    np.testing.assert_allclose(fit.std_err[:9], alone.std_err.to_numpy().ravel())
    assert (fit.nobs, fit.margins["B.x"].nobs) == (950, 1200)
    np.testing.assert_allclose(fit.rho, fit.std_resid.dropna().corr())
    assert fit.correlation("A", "B.x").dropna().index.equals(Y.index[200:-50])
    assert "950 rows that all series have" in " ".join(str(fit).split())
    assert fit.std_err.notna().all()

    ragged.iloc[500, 1] = np.nan
    with pytest.raises(jv.InputError, match=r"y\['B.x'\] is missing \(NaN\) at 2016-12-01"):
        jv.fit(MODEL, ragged)
    with pytest.warns(jv.DataWarning, match="the 949 rows"):
        assert jv.fit(MODEL, ragged, missing="drop").nobs == 949


def test_the_order_of_rows_and_columns_does_not_matter():
    other = jv.fit(MODEL, Y.iloc[::-1, ::-1])
    assert other.loglikelihood == pytest.approx(fitted().loglikelihood, rel=1e-12)
    for name in ("a", "b", "A.omega"):
        assert other.params[name] == pytest.approx(fitted().params[name], rel=1e-6)
        assert other.std_err[name] == pytest.approx(fitted().std_err[name], rel=1e-5)
    assert other.std_err["rho[C,A]"] == pytest.approx(fitted().std_err["rho[A,C]"], rel=1e-5)


def test_one_model_for_each_series_whatever_its_method():
    margins = [MARGIN, jv.LogARCH(mean="constant"), MARGIN]
    fit = jv.fit(jv.DCC(margins), Y)
    assert jv.fit(jv.DCC(dict(zip(Y, margins, strict=True))), Y).params.equals(fit.params)
    np.testing.assert_array_equal(fit.params[3:6], jv.fit(margins[1], Y["B.x"]).params)
    # The influences by weight give the margin's own White errors back.
    # That of omega leaves out a term of relative order 1/√n, by way of E ln z².
    ratios = (
        np.linalg.norm(fit._state.first.groups[1].sensitivity.influence, axis=0) / fit.std_err[3:6]
    )
    assert (np.abs(ratios - 1) < [1e-9, 1 / np.sqrt(len(Y)), 1e-9]).all()
    assert fit.std_err.notna().all()


def test_options_reach_their_parameters():
    fixed = {"beta[1]": 0.8, "C.beta[1]": 0.7, "rho[A,C]": 0.25}
    fit = jv.fit(MODEL, Y, fixed=fixed, bounds={"a": (None, 0.02), "A.alpha[1]": (0.2, None)})
    assert fit.converged
    assert fit.params.filter(like="beta").tolist() == [0.8, 0.8, 0.7]
    assert (fit.params["a"], fit.rho.loc["C", "A"], fit.num_params) == (0.02, 0.25, 10)
    assert {"A: alpha[1] >= 0.2", "a <= 0.02"} <= set(fit.active_constraints)
    assert fit.std_err[["a", "rho[A,C]", "C.beta[1]"]].isna().all()
    assert fit.std_err[["b", "rho[A,B.x]"]].notna().all()

    again = jv.fit(MODEL, Y, fixed=fitted().params)
    assert again.status == "evaluated at fixed parameters"
    assert again.loglikelihood == pytest.approx(fitted().loglikelihood, rel=1e-13)
    assert "Fixed: A.omega" in str(again)
    warm = jv.fit(MODEL, Y, start=fitted().params, search="none")
    assert warm.iterations == 4
    plainer = jv.fit(MODEL, Y, covariance="hessian")
    assert plainer.std_err["a"] == fitted().std_err["a"]
    expected = jv.fit(MARGIN, Y["A"], covariance="hessian").std_err
    np.testing.assert_allclose(plainer.std_err[:3], expected)


def test_the_limit_of_persistence_holds_exactly():
    y = np.random.default_rng(0).standard_normal((1200, 3))
    rho = np.linspace(0, 0.99, 1200) * np.sign(np.arange(1200) % 600 - 300)
    y[:, 1] = rho * y[:, 0] + np.sqrt(1 - rho**2) * y[:, 1]
    fit = jv.fit(MODEL, y, fixed={"omega": 1.0, "alpha[1]": 0, "beta[1]": 0, "b": 0.99})
    assert fit.converged
    assert fit.active_constraints == ["a + b <= 1"]
    assert fit.persistence == pytest.approx(1, abs=1e-14)
    assert np.linalg.eigvalsh(fit.conditional_correlation.to_numpy().reshape(-1, 3, 3)).min() > 0


def test_constant_correlations_put_a_on_its_bound():
    fits = [jv.fit(MODEL, y) for y in np.random.default_rng(0).standard_normal((6, 400, 3))]
    assert all(fit.converged for fit in fits)
    fit = next(fit for fit in fits if fit.params["a"] == 0)
    assert "a >= 0" in fit.active_constraints
    assert fit.std_err[["a", "b"]].isna().all()
    assert fit.std_err.filter(like="rho").notna().all()
    assert "Unidentified: b" in str(fit)


def test_an_unfinished_step_is_named():
    held = fitted().params
    with pytest.warns(jv.ConvergenceWarning, match="the correlations: iteration limit"):
        assert not jv.fit(MODEL, Y, fixed=held[:9], max_iterations=2).converged
    with pytest.warns(jv.ConvergenceWarning, match=r"y\['A'\]: iteration limit"):
        assert not jv.fit(MODEL, Y, fixed=held[3:], max_iterations=2).converged


def test_it_prints_and_draws():
    assert "rho[A,B.x]" in repr(fitted())
    assert "<table>" in fitted()._repr_html_()
    figure = fitted().plot(annualize=4)
    top, bottom = figure.axes
    np.testing.assert_allclose(top.lines[2].get_ydata(), 2 * fitted().conditional_volatility["C"])
    np.testing.assert_allclose(bottom.lines[2].get_ydata(), fitted().correlation("B.x", "C"))
    plt.close(figure)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": Y.assign(D=Y["A"])}, r"y\['D'\] duplicates y\['A'\]"),
        ({"y": Y.assign(D=-1e-6 * Y["C"])}, r"y\['D'\] duplicates y\['C'\]"),
        ({"y": Y.assign(D=Y["A"] + Y["C"])}, r"combination of y\['A'\], y\['C'\]"),
        ({"y": Y.to_numpy().T}, "1,200 series and only 3 rows.*Time must run down"),
        ({"y": Y.assign(D=Y["A"][:3] ** 2)}, r"only 3 rows.*such as y\['D'\]"),
        ({"y": Y.assign(D=np.nan)}, r"y\['D'\] has no observations"),
        ({"y": Y.assign(D=0.1)}, r"y\['D'\] does not vary"),
        ({"y": Y.assign(D="up")}, r"y\['D'\] holds 'up'"),
        ({"y": Y[:5]}, r"y\['A'\] has 5 observations"),
        ({"y": Y["A"]}, "at least two series"),
        ({"y": Y.set_axis([1, "1", 2], axis=1)}, "read the same"),
        ({"model": jv.DCC([MARGIN] * 2)}, "2 models, and there are 3 series"),
        ({"model": jv.DCC({"A": MARGIN})}, "no model for 'B.x'"),
        ({"model": jv.DCC({"Z": MARGIN})}, "names no series 'Z'"),
        ({"model": jv.CCC(MARGIN), "fixed": {"a": 0}}, "names no parameter 'a'"),
        ({"fixed": {"A.omgea": 1}}, "Did you mean 'A.omega'"),
        ({"fixed": {"C.omega": -1}}, r"fixed\['C.omega'\] is -1"),
        ({"fixed": {"omega": [1, 2]}}, r"shape \(3,\)"),
        ({"fixed": {"a": 0.5, "b": 0.6}}, r"a \+ b <= 1"),
        ({"fixed": {"a": 0.5}, "bounds": {"b": (0.6, None)}}, r"nearest break: a \+ b <= 1"),
        ({"fixed": {"a": 1, "b": 0}}, "correlations is not finite"),
        ({"fixed": {"rho": -0.9}}, "positive definite"),
        ({"fixed": {"rho": np.triu(plain.RHO)}}, "symmetric"),
        ({"start": {"rho": 0.1}}, "start has no effect on rho"),
        ({"bounds": {"rho": (0, 1)}}, "bounds has no effect on rho"),
        ({"bounds": {"C.omega": (2, 1)}}, r"In the model of y\['C'\]"),
        ({"weights": 2.0}, "weights are not available"),
        ({"dt": 1.0}, "dt has no effect"),
        ({"method": "best"}, "method='best' is not known"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    with pytest.raises(jv.InputError, match=message):
        jv.fit(**{"model": MODEL, "y": Y} | changes)


@pytest.mark.parametrize("margins", [jv.GARCH, "garch", [MARGIN, None], MODEL])
def test_margins_must_be_univariate_models(margins):
    with pytest.raises(jv.InputError, match="must be a univariate model"):
        jv.DCC(margins)


def test_models_are_equal_by_their_contents():
    assert len({MODEL, jv.DCC(MARGIN), jv.CCC(MARGIN), jv.DCC(MARGIN, corrected=True)}) == 3
    assert repr(jv.DCC([jv.ARCH()], corrected=True)) == "DCC([ARCH(p=1)], corrected=True)"


@pytest.mark.parametrize(
    "call",
    [
        lambda: jv.fit_many(MODEL, Y),
        lambda: jv.loglik(MODEL, {}, Y),
        lambda: jv.estimate(jv.MultiLogGARCH(), Y),
    ],
)
def test_other_functions_say_why_they_do_not_apply(call):
    with pytest.raises(jv.InputError, match=r"takes a model of one|the fit of one series"):
        call()
