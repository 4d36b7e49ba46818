"""The Wald and likelihood ratio tests of a whole panel, and at a constraint that binds."""

from functools import cache

import numpy as np
import pytest
from scipy.stats import chi2

import jaxvol as jv

# In the first of these symmetric samples gamma is zero, since alpha and alpha + gamma both are. In
# the second only their sum is. No constraint binds in the third.
PINNED, BINDING, INSIDE = 14, 2, 0


@cache
def samples():
    paths = jv.simulate(jv.GJR(), [0, 0.05, 0.05, 0, 0.85], 500, reps=15, seed=0).returns
    return {number: paths[:, number] for number in (PINNED, BINDING, INSIDE)}


@cache
def fits(model):
    with pytest.warns(jv.ConvergenceWarning):
        return jv.fit_many(model, samples() | {"flat": np.ones(500)})


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e4])
def test_an_estimate_that_two_constraints_hold_at_the_null_is_no_rejection(unit):
    fit = jv.fit(jv.GJR(), unit * samples()[PINNED])
    assert abs(fit.params["gamma[1]"]) < 1e-12
    test = jv.wald_test(fit, "gamma[1]")
    assert test.pvalue == 1
    assert ["conservative" in note for note in test.notes] == [True]
    # Omega has no standard error here either, but however small it is, it is not zero.
    with pytest.raises(jv.InputError, match="no standard error"):
        jv.wald_test(fit, "omega")


def test_a_wald_test_says_when_a_constraint_binds():
    [note] = jv.wald_test(fits(jv.GJR())[BINDING], "gamma[1]").notes
    assert "alpha[1] + gamma[1] >= 0" in note
    assert jv.wald_test(fits(jv.GJR())[INSIDE], "gamma[1]").notes == ()


def test_a_panels_wald_statistics_are_the_squared_t_ratios():
    panel = fits(jv.GJR())
    test = jv.wald_test(panel, "gamma[1]")
    ratios = (panel.params / panel.std_err)["gamma[1]"].loc[[BINDING, INSIDE]]
    np.testing.assert_allclose(test.statistic.loc[ratios.index], ratios**2, rtol=1e-10)
    assert test.pvalue.loc[PINNED] == 1
    assert np.isnan(test.pvalue.loc["flat"])
    assert test.notes[0].startswith("flat: No test.")
    with pytest.raises(jv.InputError, match="gamma"):
        jv.wald_test(panel, "gama[1]")


def test_a_panels_likelihood_ratios():
    small, large = fits(jv.GARCH()), fits(jv.GJR())
    frame = jv.lr_test(small, large).to_frame()
    ratios = 2 * (large.loglikelihood - small.loglikelihood)
    # A gain below 1e-6 is reported as none.
    np.testing.assert_allclose(frame["statistic"], ratios, atol=2e-6)
    np.testing.assert_allclose(frame["p-value"], chi2.sf(frame["statistic"], 1))
    assert frame["p-value"].isna().tolist() == [False, False, False, True]


def test_panels_that_cannot_be_compared_are_refused():
    small, large = fits(jv.GARCH()), fits(jv.GJR())
    with pytest.raises(jv.InputError, match="restricted fit goes first"):
        jv.lr_test(large, small)
    with pytest.raises(jv.InputError, match="same series"):
        jv.lr_test(jv.fit_many(jv.GARCH(), samples()), large)
    with pytest.raises(jv.InputError, match="both must be panels"):
        jv.lr_test(small[INSIDE], large)


def test_a_series_with_no_test_is_neither_a_rejection_nor_the_lack_of_one():
    test = jv.lr_test(fits(jv.GARCH()), fits(jv.GJR()))
    # At this level some series reject and some do not.
    expected = test.statistic.drop("flat") > chi2.isf(0.49, 1)
    assert set(expected) == {True, False}
    assert test.rejects(0.49).drop("flat").tolist() == expected.tolist()
    assert test.rejects(0.49).isna().tolist() == [False, False, False, True]
    assert test.rejects(0.49).mean() == expected.mean()


def test_each_series_keeps_its_own_notes_even_when_saved(tmp_path):
    panel = fits(jv.GJR())
    jv.wald_test(panel, "gamma[1]").save(tmp_path / "test")
    notes = jv.load(tmp_path / "test").series_notes
    for name in samples():
        assert notes.loc[name] == " ".join(jv.wald_test(panel[name], "gamma[1]").notes)
    assert (notes != "").tolist() == [True, True, False, True]
