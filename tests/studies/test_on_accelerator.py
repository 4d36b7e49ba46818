"""Studies under the accelerator's schedule, on a CPU: the same samples, which stay where made."""

import os
import subprocess
import sys
import warnings
from contextlib import contextmanager

import jax
import numpy as np
import pytest

import jaxvol as jv
from jaxvol.estimators.likelihood.maximum_likelihood import MaximumLikelihood
from jaxvol.filter.process import Process
from jaxvol.runtime.devices import precision
from jaxvol.runtime.programs import Program
from jaxvol.studies.bootstrap_arguments import read_job
from tests.support import dax

MODEL, PARAMS = jv.ARCH(1, mean="zero"), [1.0, 0.3]
NOBS, REPS = 250, 200


@contextmanager
def on_accelerator(monkeypatch):
    """Force the schedule, and list the shapes of the arrays that NumPy takes from JAX."""
    shapes = []

    def watched(convert):
        def spy(values, *arguments, **keywords):
            parts = values if isinstance(values, list | tuple) else [values]
            shapes.extend(x.shape for x in parts if isinstance(x, jax.Array))
            return convert(values, *arguments, **keywords)

        return spy

    with monkeypatch.context() as patch:
        patch.setenv("JAXVOL_SCHEDULE", "accelerator")
        # A CPU's array lends NumPy its buffer, so no method of the array sees the conversion.
        for name in ("asarray", "array", "asanyarray", "concatenate", "hstack", "stack"):
            patch.setattr(np, name, watched(getattr(np, name)))
        yield shapes


def assert_only_rows_came_back(shapes):
    assert (256,) in shapes
    assert max(map(np.prod, shapes)) <= 256 * 25


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (MODEL, PARAMS),
        pytest.param(jv.EGARCH(dist="t"), [0, 0, 0.1, -0.1, 0.9, 6], marks=pytest.mark.slow),
    ],
    ids=["ARCH", "EGARCH"],
)
def test_one_call_simulates_every_path_as_the_cpu_does(model, params, monkeypatch):
    expected = jv.simulate(model, params, NOBS, reps=REPS, seed=0).returns
    firsts, paths = [], Process.paths
    monkeypatch.setattr(Process, "paths", lambda *x: firsts.append(x[1]) or paths(*x))
    with on_accelerator(monkeypatch):
        assert np.array_equal(jv.simulate(model, params, NOBS, reps=REPS, seed=0).returns, expected)
    assert firsts == [0]


@pytest.mark.parametrize("scheme", ["exponential", "residual"])
def test_a_draw_is_the_same_in_any_lane_of_a_wide_block(scheme, monkeypatch):
    fit = jv.fit(MODEL, dax()[:NOBS])
    job = read_job(fit, scheme, 0, "none").routed(REPS, 0, fit.params)
    with precision():
        expected = np.asarray(job.block(0))
        with on_accelerator(monkeypatch), job.plan().placed():
            found = np.asarray(job.block(3))
    assert found.shape == (NOBS, 256)
    assert np.array_equal(found[:, :125], expected[:, 3:])


@pytest.mark.slow
def test_a_monte_carlo_study_and_its_second_search_stay_on_the_device(monkeypatch):
    def study():
        with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):
            return jv.monte_carlo(
                jv.EGARCH(), [0, 0, 0.05, -0.1, 0.9], nobs=NOBS, reps=REPS, seed=0
            )

    expected = study()
    with on_accelerator(monkeypatch) as shapes:
        found = study()
    assert_only_rows_came_back(shapes)
    assert found.status.str.contains("under alpha >= 0").any()
    # Where a search meets a chaotic likelihood, rounding decides how it ends.
    plain = (expected.status == "converged") & (found.status == "converged")
    assert plain.mean() > 0.5
    np.testing.assert_allclose(found.estimates[plain], expected.estimates[plain], atol=1e-5)


def test_a_small_chunk_of_windows_takes_few_lanes(monkeypatch):
    def report(estimator, plan, series, count):
        raise LookupError(series.rows.y.shape)

    monkeypatch.setenv("JAXVOL_SCHEDULE", "accelerator")
    monkeypatch.setattr(MaximumLikelihood, "solve", report)
    with pytest.raises(LookupError, match=r"\(64, 512\)"):
        jv.rolling(MODEL, dax()[:1000], window=300, chunk_size=16, progress=False)


def own_weights(key, nobs):
    return jax.random.uniform(key, (nobs,))


@pytest.mark.parametrize("scheme", ["exponential", "residual", own_weights])
@pytest.mark.slow
def test_a_bootstrap_and_its_standard_errors_stay_on_the_device(scheme, monkeypatch):
    fit = jv.fit(MODEL, dax()[:NOBS], weights=1.0 * (np.arange(NOBS) != 7))
    expected = jv.bootstrap(fit, scheme=scheme, draws=REPS, seed=0)
    intervals = expected.conf_int(kind="studentized")
    with on_accelerator(monkeypatch) as shapes:
        found = jv.bootstrap(fit, scheme=scheme, draws=REPS, seed=0)
        np.testing.assert_allclose(found.conf_int(kind="studentized"), intervals, atol=1e-5)
    assert_only_rows_came_back(shapes)
    np.testing.assert_allclose(found.std_err, expected.std_err, atol=1e-6)


def shared_jobs():
    """The results of each kind of job that devices can share, and the devices that it used."""
    used, run = set(), Program._run

    def spy(program, *arguments):
        result = run(program, *arguments)
        # A rolling chunk takes a second turn for its filter, which may come before another's fit.
        if program.function.__name__ in ("solve", "paths", "predictions_in_lanes"):
            used.update(device.id for device in jax.tree.leaves(result)[0].devices())
        return result

    panel = np.random.default_rng(0).standard_t(5, (NOBS, 96))
    jobs = {
        "simulation": lambda: jv.simulate(MODEL, PARAMS, NOBS, reps=96, seed=0).returns,
        "study": lambda: jv.monte_carlo(MODEL, PARAMS, nobs=NOBS, reps=96, seed=0).estimates,
        "panel": lambda: jv.fit_many(MODEL, panel).std_err,
        "rolling": lambda: jv.rolling(MODEL, dax()[: NOBS + 96], window=NOBS).variance,
    }
    found = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Program, "_run", spy)
        for name, job in jobs.items():
            used.clear()
            found[name], found[f"devices of {name}"] = np.asarray(job()), sorted(used)
    return found


@pytest.mark.slow
def test_several_devices_share_each_kind_of_job(tmp_path):
    code = f"""
import numpy as np
from tests.studies.test_on_accelerator import shared_jobs
np.savez({str(tmp_path / "found.npz")!r}, **shared_jobs())
"""
    variables = {"JAX_NUM_CPU_DEVICES": "3", "JAXVOL_SCHEDULE": "accelerator"}
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | variables)
    with np.load(tmp_path / "found.npz") as found:
        for name, expected in shared_jobs().items():
            if name.startswith("devices"):
                assert found[name].tolist() == [0, 1, 2], name
            else:
                np.testing.assert_allclose(found[name], expected, rtol=1e-4, atol=1e-6)
