"""An accelerator's loops take fewer turns than a CPU's, and give the same answers."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxvol as jv
from experiments.gpu_check.comparison import JOBS
from jaxvol.data.series import Row, Series
from jaxvol.estimators.log import log_regression, mean_step
from jaxvol.filter.problem import Problem
from jaxvol.models import time_scan
from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate import dcc_paths, dcc_recursion, dependence
from jaxvol.multivariate.log import varma_filter
from jaxvol.runtime import loops, memory, programs
from tests.support import garch_paths

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow

PANEL = garch_paths(301, 30, seed=3, alpha=0.2, beta=0.7)
GJR_T = {"mu": 0.1, "omega": 0.1, "alpha[1]": 0.1, "gamma[1]": 0.1, "beta[1]": 0.7, "nu": 6.0}


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setenv("JAXVOL_SCHEDULE", "accelerator")


@pytest.fixture
def assert_same(monkeypatch):
    """Run a job on both schedules, the second with none of the first's programs."""

    def check(job, tolerance=1e-10):
        expected = jax.tree.leaves(job())
        monkeypatch.setenv("JAXVOL_SCHEDULE", "accelerator")
        monkeypatch.setattr(programs, "_programs", memory.Programs())
        for found, wanted in zip(jax.tree.leaves(job()), expected, strict=True):
            assert np.isfinite(np.asarray(wanted)).any()
            np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance)

    return check


def turns(function, *arguments):
    """The turns of all the scans in a function."""

    def count(jaxpr):
        total = 0
        for equation in jaxpr.eqns:
            params = equation.params
            inner = sum(map(count, jaxprs_in_params(params)))
            is_scan = equation.primitive.name == "scan"
            total += -(-params["length"] // params["unroll"]) * (1 + inner) if is_scan else inner
        return total

    return count(jax.make_jaxpr(lambda *given: function(*given))(*arguments).jaxpr)


def compiled(function, *arguments):
    return jax.jit(lambda *given: function(*given))(*arguments)


def add(total, row):
    return total + row, total


@pytest.mark.parametrize("scan", [loops.scan, time_scan.scan])
def test_only_an_accelerator_unrolls(scan, monkeypatch):
    assert turns(partial(scan, add), 0.0, np.ones(64)) == 64
    monkeypatch.setenv("JAXVOL_SCHEDULE", "accelerator")
    assert turns(partial(scan, add), 0.0, np.ones(64)) == 4


def test_a_long_step_an_inner_loop_or_a_large_state_is_unrolled_less(accelerator):
    def long(total, row):
        return sum([row] * (loops._MOST_OPERATIONS // 5), total), None

    def looping(total, row):
        return jax.lax.while_loop(lambda x: x < row, lambda x: x + 1, total), None

    assert turns(partial(loops.scan, long), 0.0, np.ones(64)) == 16
    assert turns(partial(loops.scan, looping), 0.0, np.ones(64)) == 64
    assert turns(partial(loops.scan, add), np.zeros(2**20), np.ones(64)) == 64


def test_rows_are_mapped_in_pieces_of_bounded_size(accelerator):
    rows = np.arange(22.0).reshape(11, 2)
    for most, pieces in [(11, 0), (4, 2), (1, 11)]:
        mapped = partial(loops.map_rows, jnp.sum, numbers=loops._PIECE // most)
        assert turns(mapped, rows) == pieces
        np.testing.assert_array_equal(compiled(mapped, rows), rows.sum(axis=1))


@pytest.mark.parametrize("count", [1, 8, 9])
def test_the_linear_recursion_is_that_of_a_plain_loop(count):
    slopes, inflows = np.random.default_rng(0).normal(size=(2, count, 3))
    path = [np.ones(3)]
    for slope, inflow in zip(slopes, inflows, strict=True):
        path.append(slope * path[-1] + inflow)
    last, each = compiled(loops.linear_recursion, path[0], slopes, inflows)
    np.testing.assert_allclose([*each, last], path, rtol=1e-12)


@slow
def test_simulated_paths(assert_same):
    assert_same(lambda: jv.simulate(jv.GJR(dist="t"), GJR_T, 50, seed=1, reps=3, burn=3).returns)


@slow
@pytest.mark.parametrize("method", ["simulation", "historical"])
def test_forecast_paths_keep_their_draws(method, assert_same):
    known = jv.fit(jv.GJR(dist="t"), PANEL[:, 0], fixed=GJR_T)
    assert_same(lambda: known.forecast(20, method=method, reps=200, seed=2).paths)


def dcc_sample(rows=96, real=53):
    z = np.where(np.arange(rows)[:, None] < real, PANEL[:rows, :3] + PANEL[:rows, 3:4], 0.0)
    is_real = np.arange(rows) < real
    return dcc_recursion.DccSample(
        z, is_real, is_real & (np.arange(rows) != 5), np.full((3, 3), np.nan)
    )


@slow
@pytest.mark.parametrize("function", [dcc_recursion.scores, dcc_recursion.curvature])
@pytest.mark.parametrize("corrected", [False, True])
def test_the_derivatives_of_dcc(function, corrected, assert_same):
    # The accelerator has a full segment, a partial one and one of padding. The last two points have
    # b = 0 and a + b = 1.
    def job():
        run = jax.jit(lambda theta: function(Dynamics(corrected), theta, dcc_sample()))
        return [run(np.array(theta)) for theta in [(0.05, 0.9), (0.1, 0.0), (0.1, 0.9)]]

    assert_same(job, 1e-8)


def test_the_dcc_likelihood_takes_few_turns(accelerator):
    terms = partial(dcc_recursion.loglik_terms, Dynamics())
    assert turns(terms, np.array([0.05, 0.9]), dcc_sample(256, 200)) == 1 + 8


@pytest.mark.parametrize(("count", "corrected"), [(3, False), (3, True), (6, True)])
def test_dcc_paths(count, corrected, assert_same):
    noise, target = PANEL[:21, : 2 * count].reshape(21, count, 2), (np.eye(count) + 1) / 2
    run = partial(dcc_paths.simulate, Dynamics(corrected), mix=dependence.by_factor)
    assert_same(lambda: compiled(run, np.array([0.1, 0.8]), target, target + np.eye(count), noise))


@slow
def test_the_varma_filter(assert_same):
    model, real = jv.MultiLogGARCH(mean="zero"), np.arange(50) < 45
    seen = real[:, None] & (np.abs(PANEL[:50, :2]) > 0.05)
    logs = np.where(seen, np.log(PANEL[:50, :2] ** 2), 0.0)
    sample = varma_filter.VarmaSample(logs, seen, real, np.zeros((50, 0)))
    theta = np.linspace(0.05, 0.2, 2 * len(model.terms(2, ())))
    run = partial(varma_filter.derivatives, model)
    assert_same(lambda: compiled(run, theta, np.full(2, -1.27), sample))


@slow
def test_the_samplers_gradient(assert_same):
    assert_same(lambda: JOBS["sampler/gjr-t"].run(PANEL))


@slow
@pytest.mark.filterwarnings("ignore::jaxvol.BoundaryWarning", "ignore::jaxvol.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "method", "tolerance"),
    [
        (jv.ARCH(2), "linear", 1e-9),
        (jv.LogARCH(2, mean=jv.ARMA(1)), None, 1e-9),
        (jv.LogGARCH(mean="zero"), None, 1e-4),
    ],
    ids=["linear", "log-arch", "log-garch"],
)
def test_fits_of_a_batch(model, method, tolerance, assert_same, monkeypatch):
    monkeypatch.setenv("JAXVOL_ROUTE", "medium")
    panel = PANEL.copy()
    panel[:100, 3], panel[:, 4] = np.nan, 0.0

    def job():
        fits = jv.fit_many(model, panel, method=method)
        return [table[fits.converged] for table in (fits.params, fits.std_err)]

    assert_same(job, tolerance)


def test_the_log_regressions_have_no_loop_over_series(accelerator):
    batch = Series(Row(PANEL.T, None, {}, {}, None), np.full(30, 301, np.int32))
    for module, mean, size in [(log_regression, "zero", 2), (mean_step, "constant", 3)]:
        equations = partial(module.sandwiches, Problem(jv.LogARCH(mean=mean)), False)
        assert turns(equations, batch, np.ones((30, size))) == 0


@slow
def test_the_log_garch_start_up(assert_same):
    params = {"omega": 0.05, "alpha[1]": 0.05, "beta[1]": 0.8}
    assert_same(lambda: compiled(partial(jv.loglik, jv.LogGARCH(mean="zero")), params, PANEL[:, 0]))
