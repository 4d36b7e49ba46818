"""Monte Carlo studies of multivariate models."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import digamma

import jaxvol as jv
from jaxvol.runtime import factorisations
from tests.multivariate.plain import ALPHA, BETA, MARGIN, RHO

MODEL, NAMES = jv.DCC(MARGIN), ["A", "B.x", "C"]
GARCH = {"omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8, "rho": pd.DataFrame(RHO, NAMES, NAMES)}
PARAMS, DESIGN = GARCH | {"a": 0.05, "b": 0.9}, {"nobs": 1200, "seed": 3}


@cache
def study():
    return jv.monte_carlo(MODEL, PARAMS, reps=40, **DESIGN)


def test_replication_r_is_the_fit_of_path_r():
    paths = jv.simulate(MODEL, PARAMS, reps=40, **DESIGN)
    assert type(study()) is jv.MonteCarlo
    assert study().truth[["B.x.omega", "rho[A,C]", "b"]].tolist() == [0.1, 0.2, 0.9]
    for rep in (0, 37):
        fit = jv.fit(MODEL, paths.to_frame(rep))
        assert study().estimates.columns.equals(fit.params.index)
        np.testing.assert_allclose(study().estimates.loc[rep], fit.params, atol=1e-6)
        np.testing.assert_allclose(study().std_err.loc[rep], fit.std_err, rtol=1e-4)


def test_a_checkpoint_resumes_in_other_chunks_and_refuses_another_design(tmp_path):
    jv.monte_carlo(MODEL, PARAMS, reps=7, chunk_size=5, checkpoint=tmp_path, **DESIGN)
    resumed = jv.monte_carlo(MODEL, PARAMS, reps=40, checkpoint=tmp_path, **DESIGN)
    np.testing.assert_allclose(resumed.estimates, study().estimates, atol=1e-6)
    for other in ({"fixed": {"rho[A,C]": 0.2}}, {"bounds": {"a": (0, 0.5)}}, {"search": "none"}):
        with pytest.raises(jv.InputError, match="another design"):
            jv.monte_carlo(MODEL, PARAMS, reps=7, checkpoint=tmp_path, **DESIGN, **other)


@pytest.mark.slow
def test_another_process_gives_the_same():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        found = jv.monte_carlo(MODEL, PARAMS, reps=3, executor=executor, **DESIGN)
    np.testing.assert_allclose(found.estimates, study().estimates[:3], atol=1e-6)


def test_another_true_model_with_true_values_by_block():
    options = {"true_model": MODEL, "truth": {"omega": 0.2, "rho": 0.0}, "fixed": {"beta[1]": 0.8}}
    found = jv.monte_carlo(jv.CCC(MARGIN), PARAMS, reps=2, **DESIGN, **options)
    y = jv.simulate(MODEL, PARAMS, reps=2, **DESIGN).to_frame(1)
    fit = jv.fit(jv.CCC(MARGIN), y, fixed=options["fixed"])
    np.testing.assert_allclose(found.estimates.loc[1], fit.params, atol=1e-6)
    assert found.truth.tolist() == [0.2, 0.1, 0.8] * 3 + [0.0] * 3


def test_a_statistic_gets_the_table_its_variances_and_the_truth():
    def statistic(y, params, variance):
        return [y[5, 2], variance[7, 1], params["rho[A,B.x]"]]

    found = jv.monte_carlo(MODEL, PARAMS, reps=34, statistic=statistic, **DESIGN).estimates
    paths = jv.simulate(MODEL, PARAMS, reps=34, **DESIGN)
    np.testing.assert_array_equal(found.T, [paths.returns[5, 2], paths.variance[7, 1], [0.5] * 34])


def test_a_block_in_a_grid_replaces_parameters_that_have_full_names():
    def truth(y, params):
        return {name: params[name] for name in ("A.omega", "C.omega", "rho[A,C]", "a", "b")}

    grid = {"omega": [0.3], "rho": {"equal": 0.4, "none": np.eye(3)}, "a": [0.01]}
    for params in (study().truth, PARAMS):
        studies = jv.monte_carlo_grid(MODEL, params, grid=grid, statistic=truth, reps=1, **DESIGN)
        assert studies[0.3, "equal", 0.01].estimates.loc[0].tolist() == [0.3, 0.3, 0.4, 0.01, 0.9]
        assert studies[0.3, "none", 0.01].estimates.loc[0, "rho[A,C]"] == 0


@pytest.mark.slow
def test_a_sample_that_overflows_keeps_its_row():
    explosive = {"omega": 2000.0, "alpha[1]": 0.5 * np.eye(2), "rho": np.eye(2)}
    with pytest.warns(jv.ConvergenceWarning, match="2 failed: the sample overflowed"):
        found = jv.monte_carlo(jv.MultiLogARCH(), explosive, reps=2, **DESIGN)
    assert found.estimates.isna().all(axis=None)


@pytest.mark.slow
def test_a_log_model_also_estimates_each_series_elnz2(tmp_path):
    model, fat = jv.MultiLogGARCH(), jv.MultiLogGARCH(dist="t")
    params = {"omega": 0.15, "alpha[1]": ALPHA, "beta[1]": BETA, "rho": RHO[:2, :2], "nu": 6}
    found = jv.monte_carlo(model, params, true_model=fat, reps=3, **DESIGN)
    fit = jv.fit(model, jv.simulate(fat, params, reps=3, **DESIGN).to_frame(2))
    np.testing.assert_allclose(found.std_err.loc[2], fit.std_err, rtol=1e-4)
    np.testing.assert_allclose(found.elnz2.loc[2], fit.elnz2, atol=1e-6)
    exact = np.log(4) + digamma(0.5) - digamma(3)
    assert found.statistics().loc["1.elnz2", "truth"] == pytest.approx(exact)
    found.save(tmp_path / "study")
    pd.testing.assert_frame_equal(jv.load(tmp_path / "study").elnz2_std_err, found.elnz2_std_err)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"true_model": MARGIN}, "only one is a model of several series"),
        ({"nobs": 5}, "A sample has 5 observations"),
        ({"truth": {"gamma": 1}}, "truth names no parameter 'gamma'"),
        ({"bounds": {"rho": (0, 1)}}, "bounds has no effect on rho"),
        ({"dt": 1.0}, "dt"),
    ],
)
def test_a_bad_design_is_refused_before_it_runs(arguments, message):
    with pytest.raises(jv.InputError, match=message):
        jv.monte_carlo(MODEL, PARAMS, reps=2, **DESIGN | arguments)


def test_programs_that_factor_large_matrices_take_turns(monkeypatch):
    """Side by side they can hang jaxlib's pool of threads, which no test could wait for."""
    monkeypatch.setattr(factorisations, "call", lambda *_, **__: factorisations._turn.locked())
    locked = [factorisations.call_in_turn(size, print, static=0) for size in (3, 30)]
    assert locked == [False, True]
