import errno
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.studies.refits import Refits

MODEL, PARAMS = jv.ARCH(1), [0.0, 1.0, 0.3]
DESIGN = {"model": MODEL, "params": PARAMS, "nobs": 300, "reps": 400, "seed": 0, "method": "linear"}


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame(), rtol=1e-9)


@pytest.fixture
def chunks_run(monkeypatch):
    seen, run = [], Refits.run
    monkeypatch.setattr(Refits, "run", lambda job, chunk: seen.append(chunk) or run(job, chunk))
    return seen


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_a_run_that_is_stopped_resumes_with_the_same_results(stop, tmp_path):
    code = f"""
import signal, jaxvol as jv
signal.signal(signal.SIGINT, signal.default_int_handler)
jv.monte_carlo(jv.ARCH(1), {PARAMS}, nobs=300, reps=50_000_000, seed=0, method="linear",
               chunk_size=100, checkpoint={str(tmp_path)!r})
"""
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as child:
        try:
            while len(list(tmp_path.glob("*.npz"))) < 3 and child.poll() is None:
                time.sleep(0.01)
            child.send_signal(stop)
            # The whole study would take an hour.
            errors = child.communicate(timeout=120)[1]
        finally:
            child.kill()
    assert child.returncode == -stop, errors
    design = DESIGN | {"reps": 100 * len(list(tmp_path.glob("*.npz"))) + 250}
    assert_same(jv.monte_carlo(**design, checkpoint=tmp_path), jv.monte_carlo(**design))


def test_only_what_is_missing_or_damaged_runs_again(tmp_path, chunks_run):
    whole = jv.monte_carlo(**DESIGN, checkpoint=tmp_path, chunk_size=100)
    files = sorted(tmp_path.glob("*.npz"))
    files[1].unlink()
    files[3].write_bytes(files[3].read_bytes()[:900])
    chunks_run.clear()
    with pytest.warns(jv.DataWarning, match="damaged"):
        assert_same(jv.monte_carlo(**DESIGN, checkpoint=tmp_path), whole)
    assert set(chunks_run) == {range(3), range(100, 200), range(300, 400)}
    fewer = jv.monte_carlo(**DESIGN | {"reps": 150}, checkpoint=tmp_path)
    assert fewer.estimates.equals(whole.estimates[:150])


def test_a_full_disk_leaves_the_finished_chunks_whole(tmp_path, monkeypatch):
    save = np.savez

    def fill_up(stream, **arrays):
        if len(list(tmp_path.glob("*.npz"))) < 2:
            return save(stream, **arrays)
        stream.write(b"PK half a file")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fill_up)
        with pytest.raises(OSError, match="The same call resumes"):
            jv.monte_carlo(**DESIGN, checkpoint=tmp_path, chunk_size=100)
    assert len(list(tmp_path.iterdir())) == 3
    assert_same(jv.monte_carlo(**DESIGN, checkpoint=tmp_path), jv.monte_carlo(**DESIGN))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "its seed is 0, and this call's is 1"),
        ({"nobs": 301}, "its nobs"),
        ({"params": [0, 1, 0.3 + 1e-12]}, "its params"),
        ({"method": "linear_unconstrained"}, "its method"),
        ({"model": jv.ARCH(2), "true_model": MODEL}, "its model"),
        ({"fixed": {"mu": 0}}, "its bounds"),
        ({"method": None, "statistic": np.mean}, "another design"),
    ],
)
def test_another_design_is_refused_and_the_folder_left_alone(changes, message, tmp_path):
    jv.monte_carlo(**DESIGN, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(jv.InputError, match=message):
        jv.monte_carlo(**DESIGN | changes, checkpoint=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_statistic_that_has_changed_out_of_sight_is_refused(tmp_path):
    powers = [2]
    design = DESIGN | {"method": None, "statistic": lambda y: np.mean(y ** powers[0]), "reps": 9}
    assert_same(*(jv.monte_carlo(**design, checkpoint=tmp_path) for _ in range(2)))
    powers[0] = 4
    with pytest.raises(jv.InputError, match="now gives a different result"):
        jv.monte_carlo(**design, checkpoint=tmp_path)


CRITICAL = 50.0


def rejects(y):
    return y.max() > CRITICAL


def test_a_changed_global_is_refused_even_if_the_first_results_agree(tmp_path, monkeypatch):
    design = DESIGN | {"method": None, "statistic": lambda y: float(rejects(y)), "reps": 9}
    assert_same(*(jv.monte_carlo(**design, checkpoint=tmp_path) for _ in range(2)))
    monkeypatch.setitem(globals(), "CRITICAL", 60.0)
    with pytest.raises(jv.InputError, match="its statistic"):
        jv.monte_carlo(**design, checkpoint=tmp_path)


def test_failures_are_not_kept_once_their_cause_is_mended(tmp_path):
    divisors = [0]
    design = DESIGN | {"method": None, "statistic": lambda y: 1 / divisors[0], "reps": 9}
    with pytest.warns(jv.ConvergenceWarning):
        jv.monte_carlo(**design, checkpoint=tmp_path)
    divisors[0] = 1
    with pytest.raises(jv.InputError, match="now gives a different result"):
        jv.monte_carlo(**design, checkpoint=tmp_path)


def test_a_bootstrap_resumes_and_knows_its_data(tmp_path):
    fit, other = (
        jv.fit(MODEL, jv.simulate(MODEL, PARAMS, 300, seed=seed).returns, method="linear")
        for seed in (0, 1)
    )
    jv.bootstrap(fit, draws=50, seed=0, checkpoint=tmp_path)
    resumed = jv.bootstrap(fit, draws=99, seed=0, checkpoint=tmp_path)
    np.testing.assert_allclose(resumed.estimates, jv.bootstrap(fit, draws=99, seed=0).estimates)
    with pytest.raises(jv.InputError, match="its data"):
        jv.bootstrap(other, seed=0, checkpoint=tmp_path)
    with pytest.raises(jv.InputError, match="its scheme"):
        jv.bootstrap(fit, scheme="uniform", seed=0, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("thesis.tex", "", "holds other files"),
        ("design.json", "{", "damaged design.json"),
        ("design.json", json.dumps({"format": 2, "design": {}}), "newer jaxvol"),
    ],
)
def test_a_folder_of_something_else_is_refused(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(jv.InputError, match=message):
        jv.monte_carlo(**DESIGN, checkpoint=tmp_path)
    with pytest.raises(jv.InputError, match="is a file"):
        jv.monte_carlo(**DESIGN, checkpoint=tmp_path / name)


def test_a_checkpoint_of_format_1_opens(tmp_path, chunks_run):
    folder = shutil.copytree(Path(__file__).parent / "checkpoint_format_1", tmp_path / "old")
    study = jv.monte_carlo(**DESIGN | {"reps": 8}, checkpoint=folder)
    assert chunks_run == [range(3)]
    assert_same(study, jv.monte_carlo(**DESIGN | {"reps": 8}))


def test_results_that_a_later_release_corrects_are_kept_with_a_warning(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "checkpoint_format_1", tmp_path / "old")
    first = min(folder.glob("*.npz"))
    with np.load(first) as arrays:
        stored = dict(arrays)
    np.savez(first, **stored | {"values": 2 * stored["values"]})
    with pytest.warns(jv.DataWarning, match="from a release of jaxvol that gave another result"):
        study = jv.monte_carlo(**DESIGN | {"reps": 8}, checkpoint=folder)
    assert np.array_equal(study.estimates[:5], 2 * stored["values"])
