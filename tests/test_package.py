"""Promises about the package as a whole."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxvol as jv


def run(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_import_starts_no_backend_and_loads_nothing_heavy():
    run(
        """
import os, sys, jax
before = dict(os.environ)
import jaxvol
jaxvol.GARCH(dist="t").parameter_names
[getattr(jaxvol, name) for name in jaxvol.__all__]
assert not {"matplotlib", "optax", "blackjax", "numpyro"} & set(sys.modules)
assert dict(os.environ) == before and not jax.config.jax_enable_x64
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
assert jax.device_count() == 3
"""
    )


def test_modules_can_be_reached_from_the_package_alone():
    assert (
        run("import jaxvol as jv; print(jv.models.distributions.StudentT.__name__)") == "StudentT"
    )


def test_a_seed_gives_the_same_path_in_a_new_process_whatever_its_jax_settings():
    call = "jv.simulate(jv.GARCH(dist='t'), [0, 0.1, 0.1, 0.8, 6], 50, seed=1).returns.tolist()"
    settings = {"JAX_DEFAULT_PRNG_IMPL": "rbg", "JAX_NUMPY_RANK_PROMOTION": "raise"}
    assert run(f"import jaxvol as jv; print({call})", **settings) == str(eval(call))


@pytest.mark.parametrize(("package", "extra"), [("openpyxl", "excel"), ("arviz", "arviz")])
def test_a_missing_extra_is_named(package, extra, tmp_path, monkeypatch):
    pd.Series([1.0, 2.0]).to_excel(tmp_path / "prices.xlsx")
    posterior = jv.load(Path(__file__).parent / "studies" / "saved_format_1" / "Posterior.jaxvol")
    calls = {"excel": lambda: jv.read_series(tmp_path / "prices.xlsx"), "arviz": posterior.to_arviz}
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises((jv.InputError, ImportError), match=rf"jaxvol\[{extra}\].*{package}"):
        calls[extra]()
