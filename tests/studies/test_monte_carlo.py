import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxvol as jv

MODEL, PARAMS = jv.ARCH(2, mean="zero"), [1.0, 0.2, 0.2]
DESIGN = {"model": MODEL, "params": PARAMS, "nobs": 400, "reps": 200, "seed": 0}


@pytest.mark.parametrize(
    ("simulation", "fitting"),
    [
        ({}, {"method": "linear"}),
        ({"burn": 7}, {"covariance": "hessian", "bounds": {"alpha[1]": (0, 0.25)}}),
        ({"variance_x": np.arange(400) % 2}, {}),
    ],
)
@pytest.mark.slow
def test_a_study_is_simulate_then_fit_many(simulation, fitting):
    regressors = {k: v for k, v in simulation.items() if k != "burn"}
    params = PARAMS + [0.5] * len(regressors)
    study = jv.monte_carlo(**DESIGN | {"params": params}, **simulation, **fitting, chunk_size=77)
    panel = jv.simulate(MODEL, params, 400, reps=200, seed=0, **simulation).returns
    fits = jv.fit_many(MODEL, panel, **fitting, **regressors)
    np.testing.assert_allclose(study.estimates, fits.params, atol=1e-9)
    np.testing.assert_allclose(study.std_err, fits.std_err, rtol=1e-7)
    assert study.status.tolist() == fits.status.tolist()


def test_the_figures_against_numpy():
    study = jv.monte_carlo(**DESIGN, method="linear")
    x, errors = study.estimates["alpha[1]"].to_numpy(), study.std_err["alpha[1]"].to_numpy()
    has, figures = ~np.isnan(errors), study.statistics(0.1).loc["alpha[1]"]
    expected = {
        "bias": x.mean() - 0.2,
        "bias_error": stats.sem(x),
        "spread": x.std(ddof=1),
        "rmse": np.sqrt(np.mean((x - 0.2) ** 2)),
        "mean_std_err": errors[has].mean(),
        "coverage": np.mean(np.abs(x - 0.2)[has] <= stats.norm.isf(0.05) * errors[has]),
        "no_std_err": np.mean(x == 0),
        "failed": 0,
    }
    assert figures[list(expected)].tolist() == pytest.approx(list(expected.values()))
    assert "90% coverage" in str(study.summary(0.1))
    assert study.to_frame().shape == (200, 8)


def test_simulation_errors_are_the_spread_of_the_figures_over_seeds():
    runs = [jv.monte_carlo(**DESIGN | {"seed": seed}, method="linear") for seed in range(60)]
    figures = [run.statistics().loc["omega"] for run in runs]
    for name in ("bias", "spread", "rmse", "mean_std_err", "coverage"):
        values, errors = np.transpose([row[[name, f"{name}_error"]] for row in figures])
        # A spread of 60 values has a relative error of 1 / sqrt(118).
        assert values.std(ddof=1) / errors.mean() == pytest.approx(1, abs=3.5 / np.sqrt(118))


def test_another_true_model():
    truth = jv.ARCH(1, mean="zero", dist="t")
    study = jv.monte_carlo(**DESIGN | {"params": [1, 0.2, 9]}, true_model=truth, method="linear")
    sample = jv.simulate(truth, [1, 0.2, 9], 400, seed=0).returns
    np.testing.assert_allclose(
        study.estimates.loc[0], jv.fit(MODEL, sample, method="linear").params
    )
    np.testing.assert_array_equal(study.truth, [1, 0.2, np.nan])
    assert np.isnan(study.statistics().loc["alpha[2]", "coverage"])
    told = jv.monte_carlo(**DESIGN, method="linear", truth={"alpha[2]": 0})
    assert told.truth.tolist() == [1, 0.2, 0]


def test_failed_replications_keep_their_rows():
    with pytest.warns(jv.ConvergenceWarning, match="Of 200 replications, .* iteration limit"):
        study = jv.monte_carlo(**DESIGN, max_iterations=7, search="none")
    failed = ~study.converged
    assert 0 < failed.sum() < 200 == len(study.estimates)
    assert study.statistics()["failed"].iloc[0] == pytest.approx(failed.mean())
    assert f"{failed.sum()} failed: iteration limit" in str(study)


def test_a_statistic_sees_exactly_the_samples_of_simulate():
    panel = jv.simulate(MODEL, PARAMS, 400, reps=200, seed=0).returns
    assert np.array_equal(jv.monte_carlo(**DESIGN, statistic=lambda y: y).estimates, panel.T)
    study = jv.monte_carlo(
        **DESIGN, statistic=lambda y: {"var": np.mean(y**2)}, truth={"var": 5 / 3}
    )
    bias, error = study.statistics().loc["var", ["bias", "bias_error"]]
    assert abs(bias) < 4 * error


def test_a_nested_bootstrap_gets_a_seed_of_its_own():
    def spread(y, seed):
        fit = jv.fit(MODEL, y, method="linear_unconstrained")
        return jv.bootstrap(fit, draws=99, seed=seed).std_err.to_dict() | {"seed": seed % 10**9}

    one, other = (
        jv.monte_carlo(**DESIGN | {"reps": 6}, statistic=spread, chunk_size=n) for n in (1, 4)
    )
    assert one.estimates.equals(other.estimates)
    assert one.estimates["seed"].is_unique
    assert one.estimates["omega"].between(0.05, 0.3).all()


def test_a_statistic_that_fails_on_some_samples():
    def touchy(y):
        if y[0] > 0:
            raise ZeroDivisionError("no answer")
        return [y[0], np.nan if y[1] > 0 else 1.0]

    with pytest.warns(jv.ConvergenceWarning, match="ZeroDivisionError: no answer"):
        study = jv.monte_carlo(**DESIGN, statistic=touchy, chunk_size=1)
    y = jv.simulate(MODEL, PARAMS, 400, reps=200, seed=0).returns
    assert np.array_equal(study.converged, (y[:2] <= 0).all(axis=0))
    with pytest.warns(jv.ConvergenceWarning):
        assert "3 failed" in str(jv.monte_carlo(**DESIGN | {"reps": 3}, statistic=lambda y: 1 // 0))
    with pytest.raises(AttributeError):
        jv.monte_carlo(**DESIGN, statistic=lambda y: y.misspelt)


def test_a_statistic_may_reorder_its_names_or_give_a_bare_nan():
    def moody(y):
        return np.nan if y[0] > 1 else {"a": 1, "b": 2} if y[0] > 0 else {"b": 2, "a": 1}

    with pytest.warns(jv.ConvergenceWarning, match="not finite"):
        study = jv.monte_carlo(**DESIGN, statistic=moody)
    assert study.estimates.mean().to_dict() == {"a": 1, "b": 2}


def test_a_grid_of_designs(tmp_path):
    grid = {"nobs": [200, 400], "alpha[1]": {"weak": 0.2, "strong": 0.5}}
    options = {"reps": 200, "seed": 0, "method": "linear", "checkpoint": tmp_path}
    studies = jv.monte_carlo_grid(MODEL, PARAMS, grid=grid, **options)
    assert list(studies) == [(200, "weak"), (200, "strong"), (400, "weak"), (400, "strong")]
    assert len(list(tmp_path.iterdir())) == 4
    assert studies[400, "weak"].estimates.equals(
        jv.monte_carlo(**DESIGN, method="linear").estimates
    )
    assert studies.statistics().loc[(200, "strong", "alpha[1]"), "truth"] == 0.5
    assert studies.to_frame().index.names == ["nobs", "alpha[1]", "replication"]
    assert "400, strong, omega" in studies.summary().table.index
    assert re.search(r"400 +strong +omega", str(studies))
    for figure in (studies.plot(), studies[200, "weak"].plot()):
        assert [axes.get_title() for axes in figure.axes] == list(MODEL.parameter_names)
        plt.close(figure)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reps": 0}, "reps must be at least 1"),
        ({"reps": 2**31 - 1}, "would take"),
        ({"nobs": 5}, "at least 6"),
        ({"params": [1, 2]}, "3 values"),
        ({"covarience": "opg"}, "Did you mean 'covariance'"),
        ({"truth": {"alpha": 1}}, "truth names no parameter"),
        ({"statistic": "mean"}, "must be a function"),
        ({"statistic": np.mean, "method": "linear"}, "method has no effect"),
        ({"statistic": lambda y: "big"}, "must return a number"),
        ({"statistic": lambda y: {str(y[0] > 0): 1}}, "same names"),
        ({"executor": 4}, "executor must be"),
        ({"chunk_size": 0}, "at least 1"),
        ({"checkpoint": True}, "path of a folder"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(jv.InputError, match=message):
        jv.monte_carlo(**DESIGN | changes)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "grid must map"),
        ({"nobs": 100}, "list of values"),
        ({"nobs": np.array(100)}, "list of values"),
        ({"nobs": [100, 100]}, "look alike"),
        ({"reps": [5], "nobs": [100]}, "both in grid and on its own"),
        ({"omega": [1]}, "nobs is needed"),
        ({"nobs": [100], "omegas": [1]}, "Did you mean 'omega'"),
        ({"nobs": [100, 2]}, "at least 6"),
    ],
)
def test_bad_grids_are_refused(grid, message):
    with pytest.raises(jv.InputError, match=message):
        jv.monte_carlo_grid(MODEL, PARAMS, grid=grid, reps=10, seed=0)


def test_a_statistic_may_ask_for_its_cells_truth():
    def error(y, variance, *, params):
        implied = params["omega"] + params["alpha[1]"] * y[:-1] ** 2
        return {"omega": params["omega"], "error": np.abs(variance[1:] - implied).max()}

    design = {"nobs": 50, "reps": 3, "seed": 0, "statistic": error}
    cells = jv.monte_carlo_grid(jv.ARCH(mean="zero"), [1, 0.3], grid={"omega": [1, 2]}, **design)
    for omega in (1, 2):
        np.testing.assert_allclose(cells[omega].estimates, [[omega, 0]] * 3, atol=1e-12)


def test_a_statistic_keeps_its_own_defaults_and_its_sample():
    def own(variance, params=5.0):
        return {"sample": variance.min(), "params": params}

    design = {"nobs": 50, "reps": 3, "seed": 0}
    found = jv.monte_carlo(jv.ARCH(mean="zero"), [1, 0.3], statistic=own, **design).estimates
    y = jv.simulate(jv.ARCH(mean="zero"), [1, 0.3], **design).returns
    np.testing.assert_allclose(found, np.c_[y.min(axis=0), [5.0] * 3])
