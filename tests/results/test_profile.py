"""Profile-likelihood intervals and the likelihood ratio test."""

from functools import cache

import numpy as np
import pytest
from scipy import optimize, stats

import jaxvol as jv
from tests.support import S, dax, garch_terms

CRITICAL = stats.chi2.ppf(0.95, 1)


@cache
def fitted(model=jv.GARCH(), **fixed):  # noqa: B008
    return jv.fit(model, dax(), fixed=fixed or None)


def test_the_interval_of_a_variance_is_the_closed_form():
    y = S[:50]
    fit = jv.fit(jv.GARCH(), y, fixed={"alpha[1]": 0, "beta[1]": 0})
    ends = fit.conf_int(kind="profile")

    def excess(ratio):
        return 50 * (np.log(ratio) + 1 / ratio - 1) - CRITICAL

    roots = [optimize.brentq(excess, *bracket) for bracket in ((0.1, 1), (1, 10))]
    np.testing.assert_allclose(ends.loc["omega"], y.var() * np.array(roots), rtol=1e-5)
    half = y.std() * np.sqrt(np.expm1(CRITICAL / 50))
    np.testing.assert_allclose(ends.loc["mu"], [y.mean() - half, y.mean() + half], atol=1e-5)
    assert ends.iloc[2:].isna().all(axis=None)


def test_at_each_end_scipy_finds_the_critical_ratio():
    y = S[:400]
    fit = jv.fit(jv.GARCH(), y)
    for beta in fit.conf_int(0.1, kind="profile", parameters="beta[1]").iloc[0]:
        found = optimize.minimize(
            lambda x, beta=beta: -garch_terms(y, *x, beta).sum(),
            [0, 0.8 * (1 - beta), 0.05],
            bounds=[(-1, 1), (1e-6, 2), (0, 1 - beta)],
        )
        assert 2 * (fit.loglikelihood + found.fun) == pytest.approx(
            stats.chi2.ppf(0.9, 1), abs=1e-3
        )


def test_units_and_frequency_weights():
    ends = fitted().conf_int(0.01, kind="profile")
    scaled = jv.fit(jv.GARCH(), dax() / 100).conf_int(0.01, kind="profile")
    np.testing.assert_allclose(scaled, ends * np.array([[1e-2], [1e-4], [1], [1]]), rtol=1e-4)
    doubled = stats.chi2.sf(2 * stats.chi2.isf(0.01, 1), 1)
    twice = jv.fit(jv.GARCH(), dax(), weights=2).conf_int(doubled, kind="profile")
    np.testing.assert_allclose(twice, ends, rtol=1e-4)


@pytest.mark.slow
def test_an_interval_stops_at_the_end_of_a_range():
    model = jv.GJR(dist="t")
    ends = fitted(model).conf_int(kind="profile", parameters=["nu", "alpha[1]"])
    assert (ends.at["alpha[1]", "lower"], ends.at["nu", "upper"]) == (0, 500)
    for name, value in {
        "alpha[1]": ends.at["alpha[1]", "upper"],
        "nu": ends.at["nu", "lower"],
    }.items():
        test = jv.lr_test(fitted(model, **{name: value}), fitted(model))
        assert test.statistic == pytest.approx(CRITICAL, abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.InferenceWarning")
def test_without_evidence_of_clustering_any_rate_of_decay_is_in_the_interval():
    model = jv.GARCHDiffusion()
    y = jv.simulate(model, [0.6, 0.5, 0.2], 2000, seed=0, dt=0.25, reps=4).returns[:, 3]
    fit = jv.fit(model, y, dt=0.25)
    constant = stats.norm.logpdf(y, scale=np.sqrt(np.mean(y**2))).sum()
    assert 2 * (fit.loglikelihood - constant) < CRITICAL
    assert fit.conf_int(kind="profile", parameters="theta").iloc[0].tolist() == [0, np.inf]


def test_an_end_that_is_not_certified_is_named():
    fit = jv.fit(jv.GARCH(), dax(), start=fitted().params, max_iterations=1)
    with pytest.warns(jv.ConvergenceWarning, match="interval of omega ends at a point"):
        fit.conf_int(kind="profile", parameters="omega")


def test_the_ratio_and_its_pvalue():
    test = jv.lr_test(fitted(mu=0.1), fitted())
    terms = [garch_terms(dax().to_numpy(), *fit.params).sum() for fit in (fitted(), fitted(mu=0.1))]
    assert test.statistic == pytest.approx(2 * (terms[0] - terms[1]))
    assert (test.df, test.notes) == (1, ())
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("restricted", "full", "words"),
    [
        ({"beta[1]": 0}, jv.GARCH(), "on a bound (beta[1] >= 0), so the p-value is conservative"),
        ({"alpha[1]": 0, "beta[1]": 0}, jv.GARCH(), "leaves beta[1] unidentified"),
        slow(jv.ARCH(), jv.GARCH(), "on a bound (beta[1] >= 0)"),
        slow(jv.IGARCH(), jv.GARCH(), "on a bound (persistence <= 1)"),
        slow(jv.GARCH(), jv.GARCH(dist="t"), "on a bound (nu <= 500)"),
        slow(jv.GARCH(), jv.EGARCH(dist="t"), "Check that it is nested"),
        slow(jv.GARCH(dist="ged"), jv.GARCH(dist="skewt"), "Check that it is nested"),
        slow(jv.GARCH(), jv.GJR(), None),
        slow(jv.GARCH(), jv.GARCH(dist="ged"), None),
    ],
    ids=repr,
)
def test_the_notes_say_when_the_ratio_is_not_chi_squared(restricted, full, words):
    small = fitted(**restricted) if isinstance(restricted, dict) else fitted(restricted)
    notes = " ".join(jv.lr_test(small, fitted(full)).notes)
    assert words in notes if words else not notes


def test_one_restriction_on_a_bound_halves_the_pvalue():
    full = jv.fit(jv.GARCH(), dax(), bounds={"mu": (-0.05, None)})
    test = jv.lr_test(fitted(mu=-0.05), full)
    assert f"it is {test.pvalue / 2:.4g}." in test.notes[0]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jv.lr_test(fitted(), fitted(mu=0.1)), "restricted fit goes first"),
        (lambda: jv.lr_test(fitted(mu=0), jv.fit(jv.GARCH(), dax()[1:])), "1,197 observations"),
        (lambda: jv.lr_test(fitted(mu=0), jv.fit(jv.GARCH(), 2 * dax())), "differ in their data"),
        (lambda: jv.lr_test(fitted(mu=0, omega=0.03), fitted(omega=2.0)), "below that of"),
        (lambda: jv.lr_test(jv.fit(jv.ARCH(), dax(), method="linear"), fitted()), "by 'linear'"),
        (lambda: jv.lr_test(jv.GARCH(), fitted()), "must be a Fit"),
        (lambda: fitted().conf_int(kind="profil"), "profile"),
        (lambda: fitted().conf_int(parameters="gamma"), "no parameter 'gamma'"),
    ],
)
def test_mistaken_calls(call, words):
    with pytest.raises(jv.InputError, match=words):
        call()
