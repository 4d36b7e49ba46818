"""Programs on disk: a later process traces nothing, and never runs a stale one."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxvol as jv
from tests.support import dax

SCRIPT = """
import json, sys
import jaxvol as jv
jv.use_cache(sys.argv[1])
import jax.numpy as jnp

# Tracing the scan calls jnp.where, and loading a program does not.
traced, where = [], jnp.where
jnp.where = lambda *arguments: traced.append(1) or where(*arguments)

class Shifted(jv.ARCH):
    def step(self, params, news, levels):
        return super().step(params, news, levels) + float(sys.argv[2])

if sys.argv[3:]:
    jv.ARCH.step = lambda self, *more: jv.GARCH.step(self, *more) + float(sys.argv[2])
y = jv.to_returns(jv.datasets.dax(), percent=True)
model = Shifted() if len(sys.argv) == 3 else jv.ARCH()
fit = jv.fit(model, y, fixed=[0.0, 1.0, 0.5])
print(json.dumps([fit.loglikelihood, fit.conditional_volatility.iloc[-1], bool(traced)]))
"""


def run(folder, *arguments, source=Path(jv.__file__).parents[1]):
    command = [sys.executable, "-c", SCRIPT, str(folder), *arguments]
    return json.loads(subprocess.run(command, capture_output=True, check=True, cwd=source).stdout)


def expected(omega=1.0):
    fit = jv.fit(jv.ARCH(), dax(), fixed=[0.0, omega, 0.5])
    return [
        pytest.approx(x, rel=1e-12)
        for x in (fit.loglikelihood, fit.conditional_volatility.iloc[-1])
    ]


def test_a_program_is_traced_again_only_if_its_file_or_the_source_has_changed(tmp_path):
    folder = tmp_path / "cache"
    assert run(folder) == [*expected(), True]
    assert run(folder) == [*expected(), False]
    for path in folder.glob("jaxvol-*"):
        path.write_bytes(path.read_bytes()[:-9])
    assert run(folder) == [*expected(), True]
    copy = shutil.copytree(Path(jv.__file__).parent, tmp_path / "jaxvol")
    with (copy / "models" / "garch.py").open("a") as file:
        file.write("\n")
    assert run(folder, source=tmp_path) == [*expected(), True]


def test_a_users_model_is_always_traced(tmp_path):
    assert run(tmp_path, "0") == [*expected(), True]
    assert run(tmp_path, "0.5") == [*expected(1.5), True]


def test_a_patched_model_neither_reads_nor_spoils_the_stored_program(tmp_path):
    assert run(tmp_path, "0.5", "patch")[:2] == expected(1.5)
    assert run(tmp_path)[:2] == expected()
    assert run(tmp_path, "0.5", "patch")[:2] == expected(1.5)


def test_a_folder_that_cannot_be_made_costs_only_time(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file" / "cache") == [*expected(), True]


def test_the_folder_must_be_a_path():
    with pytest.raises(jv.InputError, match="folder must be a path"):
        jv.use_cache(True)
