"""Studies keep the replications on a bound, and rolling keeps the windows that lack a regressor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.support import S, dax

ARCH = jv.ARCH(mean="zero")


def test_a_grids_summary_has_the_mean_of_a_statistic():
    def statistic(y):
        return {"reject": jv.arch_lm(y, 1).pvalue < 0.05}

    design = {"grid": {"alpha[1]": [0, 0.1]}, "nobs": 250, "reps": 60, "seed": 0}
    grid = jv.monte_carlo_grid(ARCH, [1, 0], statistic=statistic, **design)
    rates = [grid[x].estimates["reject"].mean() for x in grid]
    assert grid.summary().table["mean"].tolist() == rates
    assert not grid.summary().table.isna().any(axis=None)
    assert f"{rates[1]:#.5g}" in grid.summary().as_text()
    assert f"${rates[1]:.3f}$" in grid.summary().as_latex()


@pytest.mark.parametrize("alpha", [0, 0.1])
def test_an_estimate_on_a_bound_covers_only_if_it_is_the_truth(alpha):
    grid = jv.monte_carlo_grid(ARCH, [1, alpha], grid={"nobs": [250]}, reps=100, seed=0)
    estimates, errors = grid[250].estimates["alpha[1]"], grid[250].std_err["alpha[1]"]
    inside = (estimates - alpha).abs() <= 1.959964 * errors
    row = grid.summary().table.loc["250, alpha[1]"]
    assert row["no_std_err"] == (estimates == 0).mean() > 0.05
    assert row["coverage"] == (inside | (estimates == alpha)).mean()
    conditional = grid[250].statistics().loc["alpha[1]", "coverage_with_std_err"]
    assert conditional == inside[estimates > 0].mean()


def test_an_estimate_at_the_null_value_is_no_rejection():
    def statistic(y):
        fit = jv.fit(ARCH, y)
        joint = jv.wald_test(fit, ["alpha[1]", lambda p: p["omega"] - 1])
        on_bound = fit.params["alpha[1]"] == 0
        if on_bound:
            assert joint.statistic == pytest.approx(((fit.params - 1) / fit.std_err)["omega"] ** 2)
        return {"pvalue": jv.wald_test(fit, "alpha[1]").pvalue, "on_bound": on_bound}

    study = jv.monte_carlo(ARCH, [1, 0], nobs=250, reps=12, seed=0, statistic=statistic)
    assert study.converged.all()
    assert 0 < study.estimates["on_bound"].sum() == (study.estimates["pvalue"] == 1).sum()
    with pytest.raises(jv.InputError, match="no standard error"):
        jv.wald_test(jv.fit(ARCH, S, fixed={"alpha[1]": 0}), "alpha[1]")


def test_where_a_dummy_is_zero_the_model_without_it_forecasts(tmp_path):
    dummy, design = np.isin(np.arange(1197), range(900, 950)), {"window": 500, "refit_every": 50}
    with pytest.warns(jv.DataWarning, match="50 of 697 dates have no forecast"):
        rolled = jv.rolling(jv.GARCH(), dax(), variance_x=dummy, **design)
    plain = jv.rolling(jv.GARCH(), dax(), **design)
    assert np.flatnonzero(rolled.variance.isna()).tolist() == list(range(400, 450))
    for method in ("exact", "historical"):
        losses = (x.value_at_risk(0.05, method=method)[:400] for x in (rolled, plain))
        assert_allclose(*losses, rtol=1e-9)
    assert rolled.params["variance[x0]"].isna().tolist() == [True] * 9 + [False] * 5
    assert rolled.converged.all()
    assert rolled.breaches(0.05).mean() == rolled.breaches(0.05).sum() / 647
    rolled.save(tmp_path / "rolled")
    assert jv.load(tmp_path / "rolled").to_frame().equals(rolled.to_frame())


def test_so_it_does_where_a_regressor_is_constant_or_repeats_another():
    y, x = S[:420], np.random.default_rng(0).uniform(size=420)
    again = np.where(np.arange(420) == 415, 0.5, 1 - 2 * x)
    design = {"window": 400, "refit_every": 10, "constraints": lambda p: p["omega"] - 0.01}
    with pytest.warns(jv.DataWarning, match="1 of 20 dates"):
        rolled = jv.rolling(jv.ARCH(), y, mean_x={"x": x, "again": again}, **design)
    plain = jv.rolling(jv.ARCH(), y, mean_x={"x": x}, **design)
    assert_allclose(rolled.mean, plain.mean.mask(np.arange(20) == 15), rtol=1e-6)


def test_independence_is_tested_on_successive_days_only():
    returns, limit = np.array([-2, 0, -2, 0, 0, 1.0] * 9), np.array([1, np.nan, 1, 1, 1, 1] * 9)
    # With the gaps closed up, every second breach would follow another.
    counts = np.array([[18, 8], [9, 0]])
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    right = 2 * (counts * np.log(np.maximum(counts, 1) / expected)).sum()
    assert jv.backtest(returns, limit, 0.2).statistic["Christoffersen"] == pytest.approx(right)
