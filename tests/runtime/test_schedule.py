"""Which route a batch takes, and that its lanes and chunks do not change the answers."""

from collections import OrderedDict

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxvol as jv
from jaxvol.data.series import Row, Series
from jaxvol.estimators.likelihood import queue
from jaxvol.estimators.options import FitOptions, read_settings
from jaxvol.filter import likelihood, sample_paths
from jaxvol.filter.problem import Problem
from jaxvol.runtime import schedule
from jaxvol.runtime.schedule import Route
from tests.support import garch_paths, garch_terms


@pytest.mark.parametrize("model", [jv.GARCH(), jv.EGARCH(dist="t")], ids=repr)
@pytest.mark.slow
def test_the_accelerators_schedule_gives_the_cpus_answers(model, monkeypatch):
    panel = garch_paths(500, 200, seed=1, alpha=0.25, beta=0.65)
    panel[:100, 3], panel[:, 4] = np.nan, 0.0
    with pytest.warns(jv.ConvergenceWarning):
        on_cpu = jv.fit_many(model, panel)
    errors = on_cpu.std_err
    monkeypatch.setenv("JAXVOL_SCHEDULE", "accelerator")
    assert schedule.plan(200, 500) == schedule.Schedule(256, 256, 512, cpu=False)
    with pytest.warns(jv.ConvergenceWarning):
        at_once = jv.fit_many(model, panel)
    good = on_cpu.converged
    assert good.sum() >= 195
    assert at_once.converged.equals(good)
    np.testing.assert_allclose(at_once.loglikelihood[good], on_cpu.loglikelihood[good], atol=1e-7)
    np.testing.assert_allclose(at_once.params[good], on_cpu.params[good], rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(at_once.std_err[good], errors[good], rtol=1e-3)


@pytest.mark.parametrize("model", [jv.GJR(dist="skewt"), jv.APARCH()], ids=repr)
def test_everything_lowers_for_cuda_with_no_return_to_the_host(model, float64):
    problem, plan = Problem(model), schedule.plan(4096, 1000, backend="gpu")
    assert plan.width == plan.size == 4096
    y = jax.ShapeDtypeStruct((plan.size, plan.capacity), float)
    batch = Series(Row(y, y, {}, {}, None), np.zeros(plan.size, np.int32))
    theta, rows = np.ones((plan.size, len(problem.names))), Row(np.zeros(9), None, {}, {}, None)
    calls = [
        (
            queue.solve,
            (problem, plan.width, False),
            (read_settings(problem, FitOptions()), batch, np.int32(9)),
        ),
        (likelihood.derivatives, (problem, False), (batch, theta)),
        (sample_paths.paths, (problem, 5, False), (problem.named(theta[0]), rows, 0, np.arange(8))),
    ]
    for function, static, arguments in calls:
        jitted = jax.jit(function, static_argnums=range(len(static)))
        exported = jax.export.export(jitted, platforms=["cuda"])(*static, *arguments)
        assert exported.platforms == ("cuda",)
        assert "stablehlo.while" in exported.mlir_module()
        assert "callback" not in exported.mlir_module().partition("#loc")[0]
        assert "xla_cpu" not in exported.mlir_module()


def _equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def test_an_accelerators_iteration_never_moves_the_whole_batch(float64):
    problem, y = Problem(jv.GARCH(mean="zero")), jax.ShapeDtypeStruct((256, 512), float)
    batch = Series(Row(y, None, {}, {}, None), np.zeros(256, np.int32))
    arguments = problem, 256, False, read_settings(problem, FitOptions()), batch, np.int32(9)
    traced = jax.make_jaxpr(queue.solve, static_argnums=(0, 1, 2))(*arguments)
    [search] = [equation for equation in traced.eqns if equation.primitive.name == "while"]
    moved = [
        equation.outvars[0].aval.size
        for equation in _equations(search.params["body_jaxpr"].jaxpr)
        if equation.primitive.name in ("gather", "transpose")
    ]
    # The largest is one group of lanes, which takes new series.
    assert max(moved) == 16 * 512


def test_a_batch_of_20000_against_numpy(float64):
    """jaxlib 0.10.2 gets thousands of rows wrong in batches of this size."""
    panel = garch_paths(100, 20_000, seed=2)
    fits = jv.fit_many(jv.GARCH(), panel, search="none")
    expected = garch_terms(panel, *fits.params.to_numpy().T).sum(axis=0)
    np.testing.assert_allclose(fits.loglikelihood, expected, rtol=1e-11)
    params = [0.1, 0.2, 0.1, 0.7]
    mapped = jax.vmap(lambda y: jv.loglik(jv.GARCH(), params, y), 1)(panel)
    np.testing.assert_allclose(mapped, garch_terms(panel, *params).sum(axis=0), rtol=1e-12)


@pytest.mark.parametrize("count", [1, 23, 24, 600, 4096, 40_961])
@pytest.mark.parametrize("nobs", [10, 1000, 100_000, 5_000_000])
def test_chunks_cover_the_batch_in_bounded_memory(count, nobs):
    plan = schedule.plan(count, nobs, backend="cpu")
    chunks = plan.chunks(count)
    assert [i for chunk in chunks for i in chunk] == list(range(count))
    assert all(0 < len(chunk) <= plan.size for chunk in chunks)
    assert plan.size % plan.width == 0
    assert plan.capacity >= nobs
    assert 8 * plan.size * plan.capacity * plan.workers <= 200 * 2**20


def test_many_lengths_share_few_shapes():
    assert len({schedule.plan(1, nobs) for nobs in range(100, 60_000, 97)}) == 3


@pytest.fixture
def choose(monkeypatch):
    """``choose_route`` in a process that has done no work yet."""
    monkeypatch.delenv("JAXVOL_ROUTE", raising=False)
    monkeypatch.setattr(schedule, "_tallies", OrderedDict())
    return schedule.choose_route


@pytest.mark.parametrize(
    ("count", "nobs", "route"),
    [
        (1, 1200, Route.SMALL),
        (30, 3000, Route.SMALL),
        (999, 1200, Route.MEDIUM),
        (4096, 1000, Route.LARGE),
        (5000, 250, Route.LARGE),
        (1, 5_000_000, Route.LARGE),
    ],
)
def test_the_route_follows_the_amount_of_work(count, nobs, route, choose):
    assert choose("model", count, nobs, 0) is route


def test_repeated_work_earns_the_compiled_search_and_keeps_it(choose):
    routes = [choose("model", 1, 2000, mark) for mark in range(100)]
    assert routes == [Route.SMALL] * 53 + [Route.LARGE] * 47
    assert choose("another model", 1, 2000, 0) is Route.SMALL
    draws = [choose("model", 999, 1000, 0) for _ in range(3)]
    assert draws == [Route.MEDIUM, Route.MEDIUM, Route.LARGE]
    assert choose("model", 100, 1000, 1) is Route.LARGE


def test_a_call_made_a_second_time_keeps_its_route(choose):
    first, second, third = ([choose("model", 1, 2000, i) for i in range(60)] for _ in range(3))
    assert first == second
    assert set(first) == {Route.SMALL, Route.LARGE}
    assert set(third) == {Route.LARGE}


def test_the_variable_holds_a_route_and_is_checked(choose, monkeypatch):
    monkeypatch.setenv("JAXVOL_ROUTE", "small")
    assert choose("model", 10**6, 1000, 0) is Route.SMALL
    monkeypatch.setenv("JAXVOL_ROUTE", "fast")
    with pytest.raises(jv.InputError, match=r"JAXVOL_ROUTE.*'fast'"):
        jv.fit(jv.GARCH(), garch_paths(100, 1, seed=0))
