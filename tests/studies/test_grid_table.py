"""A grid's table of one figure, against means that are taken by hand."""

from functools import cache

import numpy as np
import pytest

import jaxvol as jv

MODEL, REPS = jv.ARCH(mean="zero"), 50


def statistic(y):
    return {"high": y.max() > 2.5, "low": -1e-6 * abs(y[0])}


@cache
def studies():
    grid = {"alpha[1]": [0, 0.3], "nobs": [40, 80]}
    return jv.monte_carlo_grid(MODEL, [1, 0], grid=grid, statistic=statistic, reps=REPS, seed=0)


def test_each_cell_is_a_mean_with_its_simulation_error():
    paths = jv.simulate(MODEL, [1, 0.3], 80, reps=REPS, seed=0).returns
    high = paths.max(axis=0) > 2.5
    cell = f"{high.mean():.3f} ({high.std(ddof=1) / np.sqrt(REPS):.3f})"
    assert studies().pivot().table.loc[(0.3, 80), "high"] == cell
    wide = studies().pivot(across="nobs", title="Size & power")
    assert list(wide.table) == [(x, f"nobs = {n}") for x in ("high", "low") for n in (40, 80)]
    assert wide.table["high", "nobs = 80"].iloc[1] == cell
    upper, lower = (" ".join(line.split()) for line in str(wide).splitlines()[2:4])
    assert (upper, lower) == ("high high low low", "alpha[1]" + 2 * " nobs = 40 nobs = 80")
    assert wide.as_html().partition("<thead>")[2].partition("</thead>")[0].count("<tr>") == 2
    assert r"\multicolumn{2}{c}{high} & \multicolumn{2}{c}{low}" in wide.as_latex()
    assert cell in wide.as_latex()
    assert r"\caption{Size \& power}" in wide.as_latex()


def test_a_small_figure_keeps_the_digits_of_its_error():
    value, error = studies().pivot().table.loc[(0, 40), "low"].strip(")").split(" (")
    figures = studies().statistics().loc[(0, 40, "low")]
    assert float(value.replace("−", "-")) == pytest.approx(figures["mean"], abs=float(error))
    assert float(error) > 0


def test_failed_replications_are_counted():
    design = {"grid": {"nobs": [40]}, "reps": REPS, "seed": 0}
    with pytest.warns(jv.ConvergenceWarning):
        some = jv.monte_carlo_grid(
            MODEL, [1, 0], statistic=lambda y: y[0] if y[0] > 0 else np.nan, **design
        )
    share = np.mean(jv.simulate(MODEL, [1, 0], 40, reps=REPS, seed=0).returns[0] <= 0)
    assert f"at most {100 * share:.0f}% of a design" in some.pivot().notes[-1]
    with pytest.raises(jv.InputError, match="no key for the rows"):
        some.pivot(across="nobs")


@pytest.mark.parametrize("wrong", [{"figure": "rsme"}, {"figure": "truth"}, {"across": "T"}])
def test_an_unknown_figure_or_key_is_refused(wrong):
    with pytest.raises(jv.InputError, match=next(iter(wrong))):
        studies().pivot(**wrong)
