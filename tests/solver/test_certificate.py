"""``converged`` is true at maxima, kinks included, and nowhere else."""

import numpy as np
import optax
import pytest

import jaxvol as jv
from experiments import hard_problems
from tests.support import S, assert_same_fit, dax, garch_paths, needs_data

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SIMULATED = tuple(hard_problems.SIMULATED)


@pytest.mark.parametrize("kinds", [SIMULATED, pytest.param(("Dow window",), marks=needs_data)])
@pytest.mark.parametrize("name", hard_problems.MODELS)
@pytest.mark.slow
def test_a_sample_of_hard_problems(name, kinds):
    counts = hard_problems.tally(hard_problems.examine(name, hard_problems.problems(100, kinds, 1)))
    # At the promised rate of 0.5%, more than 2 misses in 100 have a probability of 1.4%.
    assert counts["below arch"] <= 2
    assert counts["invertible"] - counts["of which converged"] <= 2
    assert counts["of which said so"] == counts["not invertible"]
    assert counts["converged but improvable"] == 0


@pytest.mark.parametrize("name", hard_problems.MODELS)
def test_the_separate_check_notices_a_point_that_is_not_a_maximum(name):
    model, options = hard_problems.MODELS[name]
    referee, params = hard_problems.Referee(S, options), jv.fit(model, S).params
    assert referee.local_gain(params.to_numpy()) < hard_problems.GAIN
    params["beta[1]"] -= 1e-4
    assert referee.local_gain(params.to_numpy()) > hard_problems.GAIN


@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (jv.EGARCH(), {"vol": "EGARCH", "o": 1}),
        (jv.APARCH(max_persistence=None), {"vol": "APARCH", "o": 1}),
        (jv.GARCH(dist="ged"), {"dist": "ged"}),
    ],
    ids=["EGARCH", "APARCH", "GED"],
)
@pytest.mark.slow
def test_maxima_at_kinks_are_found_and_hold_on_both_sides(model, options):
    series = [y for _, y in hard_problems.problems(80, ("t(3) errors",))]
    fits = jv.fit_many(model, dict(enumerate(series)))
    kinked = fits.status.index[fits.status.str.contains("kink")]
    assert len(kinked) >= 3
    assert (fits.converged | fits.status.str.startswith("not invertible")).mean() > 0.9
    for i in kinked:
        referee, params = hard_problems.Referee(series[i], options), fits.params.loc[i].to_numpy()
        assert np.abs(series[i] - params[0]).min() < 1e-3
        assert referee.loglik(params) == pytest.approx(fits.loglikelihood[i], rel=1e-10)
        for step in np.r_[np.eye(len(params))[:1], -np.eye(len(params))[:1]]:
            assert referee.loglik(params + 1e-7 * step) < referee.loglik(params) + 2e-8


def test_running_out_of_iterations_is_said():
    with pytest.warns(jv.ConvergenceWarning, match="iteration limit"):
        fit = jv.fit(jv.GARCH(), S, max_iterations=2)
    assert not fit.converged
    assert fit.optimality > 1e-6
    assert "Do not rely on the table" in str(fit.summary())


def test_a_looser_tolerance_stops_sooner_but_within_it():
    exact, rough = jv.fit(jv.GARCH(), S), jv.fit(jv.GARCH(), S, tolerance=0.05)
    assert rough.iterations < exact.iterations
    assert 0 < ((rough.params - exact.params) / exact.std_err).abs().max() < 2 * 0.05


def test_the_search_finds_maxima_that_one_start_misses():
    panel = garch_paths(300, 100, seed=0, omega=1.0, alpha=0.0, beta=0.0)
    none, auto, full = (jv.fit_many(jv.GARCH(), panel, search=s) for s in ("none", "auto", "full"))
    assert (auto.loglikelihood > none.loglikelihood + 1e-3).any()
    assert (auto.loglikelihood > full.loglikelihood - 1e-6).all()
    assert jv.fit(jv.GARCH(), S, search="full").iterations > jv.fit(jv.GARCH(), S).iterations


@pytest.mark.parametrize("solver", [optax.lbfgs(), optax.adam(0.05)], ids=["lbfgs", "adam"])
@pytest.mark.slow
def test_optax_reaches_the_same_certified_point_bounds_included(solver):
    for options in ({}, {"bounds": {"alpha[1]": (0.15, None)}}, {"fixed": {"mu": 0.1}}):
        own, theirs = (jv.fit(jv.GARCH(), dax(), solver=s, **options) for s in (None, solver))
        assert_same_fit(theirs, own)
        assert theirs.active_constraints == own.active_constraints


@pytest.mark.slow
def test_an_optimiser_that_goes_nowhere_is_not_certified():
    with pytest.warns(jv.ConvergenceWarning):
        fit = jv.fit(jv.GARCH(), S, solver=optax.sgd(0.0))
    assert fit.loglikelihood < jv.fit(jv.GARCH(), S).loglikelihood - 0.01
