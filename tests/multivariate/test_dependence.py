"""Joint paths keep each margin's distribution and the model's correlations, in any order."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxvol as jv
from tests.support import garch_paths

MARGIN, RHO = jv.GARCH(dist="t"), np.where(np.eye(3), 1.0, 0.7)
TRUTH = {"mu": 0, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.87, "nu": 4, "rho": RHO}
REPS = 100_000


def errors(paths):
    return paths.returns / np.sqrt(paths.variance)


@pytest.fixture(scope="module")
def paths():
    return jv.simulate(jv.DCC(MARGIN), TRUTH | {"a": 0.03, "b": 0.9}, 2000, reps=32, seed=0)


def test_every_simulated_margin_has_its_own_distribution(paths):
    for z in errors(paths).swapaxes(0, 1):
        assert stats.kstest(z.ravel(), stats.t(4, scale=0.5**0.5).cdf).pvalue > 0.001


def test_the_paths_have_the_models_correlations(paths):
    z = errors(paths)
    # With both variances taken out, a product has a far smaller spread under these tails.
    surprise = z[:, 1] * z[:, 2] - paths.correlation[:, 1, 2] * (z[:, 1] ** 2 + z[:, 2] ** 2) / 2
    assert abs(surprise.mean()) < 3.5 * surprise.std() / surprise.size**0.5


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_a_portfolio_of_one_series_has_that_margins_risk(paths, order):
    fit = jv.fit(jv.DCC(MARGIN), paths.to_frame()[order])
    own = fit.margins[2].forecast()
    alone = fit.forecast(reps=REPS).portfolio({2: 1})
    loss = own.value_at_risk(0.001)[1]
    assert alone.value_at_risk(0.001)[1] == pytest.approx(loss)
    assert abs((alone.paths[0] < -loss).sum() - 100) < 3.5 * 10
    short = fit.forecast().portfolio({2: -2})
    assert short.value_at_risk(0.01)[1] == pytest.approx(2 * own.interval(0.02)["upper"][1])


def test_uncorrelated_errors_and_the_first_series_are_drawn_as_they_are(paths):
    apart = jv.simulate(jv.DCC(MARGIN), TRUTH | {"rho": np.eye(3), "a": 0, "b": 0}, 2000, seed=0)
    np.testing.assert_allclose(apart.returns[:, 0], paths.returns[:, 0, 0], rtol=1e-9)


def test_correlations_that_unlike_tails_put_out_of_reach_get_a_warning():
    truth = TRUTH | {"rho": [[1, 0.99], [0.99, 1]], "0.nu": 3, "1.nu": 400}
    with pytest.warns(
        jv.DataWarning, match=r"correlation of 0\.9[01]\d where the model has 0\.990"
    ):
        jv.simulate(jv.CCC(MARGIN), truth, 10, seed=0)


@pytest.mark.parametrize("model", [jv.DCC(jv.GARCH()), jv.MultiLogARCH()], ids=["DCC", "log"])
def test_a_short_series_that_cuts_the_sample_is_named(model):
    table = pd.DataFrame(garch_paths(2000, 3, seed=0), columns=["a", "late", "c"])
    table.loc[:1969, "late"] = np.nan
    with pytest.warns(jv.DataWarning, match=r"the 30 rows .* y\['late'\] lacks 1,970\."):
        jv.fit(model, table)
