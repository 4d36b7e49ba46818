"""What is compiled, what is only data, and how much compiled code a process keeps."""

import gc
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxvol as jv
from jaxvol.runtime import devices, memory, programs, xla
from jaxvol.runtime.programs import Program
from tests.runtime.support import in_new_process, lowerings
from tests.support import S, garch_variances, normal_terms

X = np.random.default_rng(0).uniform(0, 1, (3, len(S)))


@pytest.fixture(params=["small", pytest.param("large", marks=pytest.mark.slow)])
def route(request, monkeypatch):
    """One route throughout, so that earlier work in this process does not change it midway."""
    monkeypatch.setenv("JAXVOL_ROUTE", request.param)


def everything(model, **options):
    fit = jv.fit(model, S, **options)
    fit.summary(), fit.conditional_volatility
    return fit


@pytest.mark.usefixtures("route")
def test_presample_and_the_limit_of_the_persistence_are_data():
    everything(jv.GARCH(mean="zero", presample=1.0, max_persistence=0.8))
    with lowerings() as made:
        fit = everything(jv.GARCH(mean="zero", presample=7.0, max_persistence=0.7))
    assert made == []
    variances = garch_variances(S, *fit.params, first=7.0)
    np.testing.assert_allclose(fit.conditional_volatility**2, variances, rtol=1e-12)
    assert fit.loglikelihood == pytest.approx(normal_terms(S, variances).sum(), rel=1e-12)
    assert fit.persistence == 0.7
    assert fit.active_constraints == ["persistence <= 0.7"]


@pytest.mark.parametrize(
    ("kind", "data"), [(jv.LogGARCH, {}), (jv.COGARCH, {"dt": 1})], ids=["log", "continuous"]
)
def test_presample_is_data_in_the_other_families(kind, data, monkeypatch):
    monkeypatch.setenv("JAXVOL_ROUTE", "small")
    fits = [everything(kind(presample=1.0), **data)]
    with lowerings() as made:
        fits.append(everything(kind(presample=7.0), **data))
    assert made == []
    firsts = [fit.conditional_volatility.iloc[0] ** 2 for fit in fits]
    # COGARCH's first row has the mean of a variance that is already moving away from its start.
    assert firsts == pytest.approx([1.0, 7.0], rel=0.1 if data else 1e-12)


@dataclass(frozen=True)
class _Floored(jv.ARCH):
    """It derives one number from its presample at once, and reads another through a copy."""

    def __post_init__(self):
        super().__post_init__()
        object.__setattr__(self, "floor", self.presample / 10)

    def step(self, params, news, levels):
        share = min(0.99, replace(self, dist="t").max_persistence)
        return share * super().step(params, news, levels) + self.floor


def test_a_users_model_gets_its_own_numbers(float64):
    for first, share in ((1.5, 0.9), (20.0, 0.8)):
        model = _Floored(mean="zero", presample=first, max_persistence=share)
        variances = garch_variances(S, share + first / 10, share * 0.3, 0.0, first)
        expected = pytest.approx(normal_terms(S, variances).sum(), rel=1e-12)
        assert float(jv.loglik(model, [1.0, 0.3], S)) == expected
        assert jv.fit(model, S, fixed=[1.0, 0.3]).loglikelihood == expected


def test_a_model_may_hold_what_the_caller_differentiates(float64):
    def loglik(shift):
        class Shifted(jv.ARCH):
            def step(self, params, news, levels):
                return super().step(params, news, levels) + shift

        return jv.loglik(Shifted(mean="zero"), [1.0, 0.3], S)

    in_omega = jax.grad(lambda omega: jv.loglik(jv.ARCH(mean="zero"), [omega, 0.3], S))(1.5)
    assert float(jax.grad(loglik)(0.5)) == pytest.approx(float(in_omega), rel=1e-10)


@pytest.mark.usefixtures("route")
def test_a_constraint_may_read_a_whole_series():
    def targeted(y):
        rule = jv.Equality(lambda p: jnp.var(y) * (1 - p["alpha[1]"] - p["beta[1]"]) - p["omega"])
        return jv.fit(jv.GARCH(mean="zero", presample=1.0), y, constraints=rule)

    targeted(S[::-1].copy())
    with lowerings() as made:
        fit = targeted(2 * S)
    assert made == []
    assert fit.unconditional_variance == pytest.approx(4 * S.var())


@pytest.mark.usefixtures("route")
def test_a_constraints_constants_and_label_are_data():
    def limited(label, most):
        rule = {label: lambda p: most - p["alpha[1]"] - 0.5 * p["beta[1]"]}
        return everything(jv.GARCH(mean="zero", presample=1.0), constraints=rule)

    limited("first", 0.45)
    with lowerings() as made:
        fit = limited("second", 0.4)
    assert made == []
    assert fit.active_constraints == ["second"]

    def loss(free):
        omega, alpha = free
        return -normal_terms(S, garch_variances(S, omega, alpha, 2 * (0.4 - alpha), 1.0)).sum()

    best = minimize(loss, [0.3, 0.1], method="Nelder-Mead", options={"xatol": 1e-7})
    np.testing.assert_allclose(fit.params[:2], best.x, atol=1e-6)


@pytest.mark.usefixtures("route")
def test_the_names_of_regressors_are_data():
    def fitted(a, b, c):
        rule = jv.Equality(lambda p: p[f"mean[{a}]"] - 2 * p[f"mean[{b}]"])
        regressors = {"mean_x": {a: X[0], b: X[1]}, "variance_x": {c: X[2]}}
        fit = everything(jv.GARCH(), constraints=rule, **regressors)
        return fit, fit.forecast(mean_x={a: [1.0], b: [0.0]}, variance_x={c: [1.0]})

    first, first_forecast = fitted("a", "b", "c")
    with lowerings() as made:
        second, second_forecast = fitted("oil", "gold", "volume")
    assert made == []
    assert list(second.params.index[1:3]) == ["mean[oil]", "mean[gold]"]
    assert second.params["mean[oil]"] == pytest.approx(2 * second.params["mean[gold]"])
    np.testing.assert_array_equal(second.params, first.params)
    np.testing.assert_array_equal(second.std_err, first.std_err)
    assert second_forecast.to_frame().equals(first_forecast.to_frame())
    assert second_forecast.mean[1] == pytest.approx(second.params[["mu", "mean[oil]"]].sum())


@pytest.mark.slow
def test_a_new_optax_solver_of_the_same_kind_is_not_compiled_again():
    code = """
import optax
jv.fit(jv.ARCH(mean="zero"), y, solver=optax.lbfgs())
events.clear()
report(jv.fit(jv.ARCH(mean="zero"), y, solver=optax.lbfgs()).converged)
"""
    assert in_new_process(code, "off")[::2] == [[True], 0]


def test_a_first_fit_and_its_summary_compile_six_small_programs():
    code = """
str(jv.fit(jv.GJR(dist="t"), y).summary())
report("scipy.special" in sys.modules)
"""
    assert in_new_process(code, "off")[::2] == [[False], 6]


def _first(a, b):
    return a + 1


def _second(a, b):
    return b + 1


def test_programs_that_read_different_arguments_are_not_taken_for_one():
    _second.__name__ = _first.__name__
    arguments = np.float32(1), np.float32(5)
    found = [Program(f, effort=xla.Effort.FULL)(*arguments) for f in (_first, _second)]
    assert found == [2, 6]


def _shifted(shift, x):
    return jnp.sort(x) + shift


def maps():
    return Path("/proc/self/maps").read_bytes().count(b"\n")


@pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's memory maps")
def test_old_executables_give_back_their_memory_maps(monkeypatch):
    monkeypatch.setenv("JAXVOL_CACHE", "off")
    monkeypatch.setattr(programs, "_programs", memory.Programs())
    run, x = Program(_shifted, static=1, effort=xla.Effort.FULL), np.arange(3.0)
    run(0.25, x)
    gc.collect()
    start = maps()
    for shift in range(20):
        run(shift, x)
    each = (maps() - start) / 20
    assert each >= 2
    monkeypatch.setattr(memory, "_MOST_MAPS", start + 20 * each)
    for shift in range(20, 80):
        np.testing.assert_array_equal(run(shift, x), x + shift)
    gc.collect()
    # All 80 would take twice as many. The maps are counted after every eight programs.
    assert maps() - start <= 40 * each


def test_the_number_of_programs_is_bounded_and_the_last_used_stay(monkeypatch):
    monkeypatch.setattr(memory, "MOST_PROGRAMS", 3)
    kept = memory.Programs()
    found = [kept.get(key, lambda i=i: i) for i, key in enumerate("abcadab")]
    assert found == [0, 1, 2, 0, 4, 0, 6]
    assert len(kept) == 3


def test_clearing_jaxs_caches_makes_a_changed_model_count():
    code = """
class Shifted(jv.ARCH):
    def step(self, params, news, levels):
        return super().step(params, news, levels) + SHIFT

found = []
for SHIFT, omega in ((0.0, 1.5), (0.5, 1.0)):
    jax.clear_caches()
    found.append(jv.fit(Shifted(), y, fixed=[0.0, omega, 0.5]).loglikelihood)
report(*found)
"""
    first, second = in_new_process(code, "off")[0]
    assert first == pytest.approx(second, rel=1e-12)


def test_an_option_that_xla_refuses_is_left_out(monkeypatch):
    monkeypatch.setattr(xla, "_refused", set())
    lowered = jax.jit(lambda x: x + 2).lower(np.float32(1))
    executable, _ = xla.compile_lowered(lowered, {"xla_no_such_option": True})
    assert executable(np.float32(1)) == 3


def test_the_jaxlib_that_miscomputes_is_refused(monkeypatch):
    for version in ("0.10.1", "0.10.20", "0.11.0", "0.11.2"):
        monkeypatch.setattr(xla, "jaxlib_version", version)
        xla.require_sound_version()
    monkeypatch.setattr(xla, "jaxlib_version", "0.10.2")
    with pytest.raises(RuntimeError, match=r"0\.10\.2 miscomputes.*pip install"):
        xla.require_sound_version()


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 64),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_the_cores_are_those_of_a_containers_quota(files, expected, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(devices, "_CGROUP", tmp_path)
    monkeypatch.setattr(devices.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert devices.cores() == expected
