"""A user's code that changes between calls gives new calls the new answer, and old results the old.

Each case reads the number ``POWER`` of this module. Its right answer comes from a twin that has the
value written in, or from a built-in model.
"""

import functools
import multiprocessing
import os
import sys
import threading
import types
from collections import UserDict
from concurrent.futures import ProcessPoolExecutor
from configparser import ConfigParser
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from numpyro.distributions import Uniform

import jaxvol as jv
from jaxvol.results.single_fit import state_of
from jaxvol.runtime.snapshot import snapshot
from tests.support import S

POWER = 1.0
Y = S[:500]
LOAD = {"load": np.random.default_rng(0).uniform(0.1, 2, 3000)}
ARCH = jv.ARCH(mean="zero")


@pytest.fixture
def change(monkeypatch):
    return lambda value: monkeypatch.setattr(sys.modules[__name__], "POWER", value)


def g(p, x):
    return p["slope"] * x["load"] ** POWER


class Scaled(jv.ARCH):
    """ARCH with alpha in other units."""

    def news(self, params, shock, level):
        return (POWER * shock**2,)


class Wide(jv.Distribution):
    """Normal errors of variance ``factor``, which puts omega and alpha in other units."""

    def __init__(self):
        self.factor = 1.0

    def logpdf(self, params, z):
        return -0.5 * (z**2 / self.factor + jnp.log(2 * jnp.pi * self.factor))


def scheme(key, nobs):
    return jax.random.uniform(key, (nobs,)) ** POWER


def cap(p):
    return 0.02 * POWER - p["alpha[1]"]


def statistic(y):
    return POWER * y[0]


def test_g(change):
    model = jv.LogGARCH(g=g, g_params={"slope": 0.5})
    y = jv.simulate(model, [-0.5, 0.1, 0.8, 0.4], 3000, seed=0, variance_x=LOAD).returns
    first = jv.fit(model, y, variance_x=LOAD)
    change(3.0)
    cubed = jv.fit(jv.LogGARCH(), y, variance_x=LOAD["load"] ** 3)
    second = jv.fit(model, y, variance_x=LOAD)
    assert second.loglikelihood == pytest.approx(cubed.loglikelihood, abs=1e-6)
    assert second.loglikelihood == pytest.approx(-1185.05, abs=0.005)
    assert first.conditional_volatility.mean() == pytest.approx(0.374, abs=5e-4)
    assert first.model is second.model is model


def test_a_model(change, tmp_path):
    model, plain = Scaled(mean="zero"), jv.fit(ARCH, Y)
    first = jv.fit(model, Y)
    first.save(tmp_path / "fit")
    change(4.0)
    assert_allclose(jv.fit(model, Y).params, plain.params / [1, 4], rtol=1e-5)
    assert_allclose(first.conditional_volatility, plain.conditional_volatility, rtol=1e-5)
    assert first.persistence == pytest.approx(plain.persistence, rel=1e-5)
    with pytest.raises(jv.InputError, match="has changed since the result was saved"):
        jv.load(tmp_path / "fit", model)
    change(1.0)
    assert jv.load(tmp_path / "fit", model).params.equals(first.params)


def test_the_pure_functions(change, float64):
    model, right = Scaled(mean="zero", presample=1.0), jv.ARCH(mean="zero", presample=1.0)
    for power in (1.0, 2.0):
        change(power)
        expected = jv.loglik(right, [1, 0.2 * power], Y)
        assert float(jv.loglik(model, [1, 0.2], Y)) == pytest.approx(float(expected), rel=1e-12)


def test_a_distribution_that_is_changed_in_place():
    model, plain = jv.ARCH(mean="zero", dist=(distribution := Wide())), jv.fit(ARCH, Y)
    first = jv.fit(model, Y)
    distribution.factor = 2.0
    with pytest.warns(jv.InferenceWarning, match="not standardised"):
        assert_allclose(jv.fit(model, Y).params, plain.params / 2, rtol=1e-5)
    assert_allclose(first.forecast().value_at_risk(), plain.forecast().value_at_risk(), rtol=1e-5)


def test_a_function_of_a_bootstrap(change):
    draws = jv.bootstrap(jv.fit(ARCH, Y, method="linear"), draws=20, seed=0)
    squared = draws.apply(lambda p: p["omega"] ** POWER)
    change(3.0)
    expected = draws.conf_int(kind="studentized").loc["omega"]
    assert_allclose(squared.conf_int(kind="studentized").iloc[0], expected, rtol=1e-9)


def test_a_custom_derivative_is_part_of_a_constraint():
    def constraint(slope):
        @jax.custom_jvp
        def slack(alpha):
            return 0.02 - alpha

        slack.defjvp(lambda x, dx: (slack(*x), slope * dx[0]))
        return lambda p: slack(p["alpha[1]"])

    fit = jv.fit(ARCH, Y)
    one, other = (jv.wald_test(fit, constraint(slope)).statistic for slope in (-1.0, -2.0))
    assert one == pytest.approx(4 * other)
    keys = [
        state_of(jv.fit(ARCH, Y, constraints=constraint(x))).problem for x in (-1.0, -1.0, -1.01)
    ]
    assert keys[0] == keys[1] != keys[2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_prior(change):
    priors = {"alpha[1]": lambda p: Uniform(0.0, 0.01 * POWER + 0 * p["omega"])}
    for power in (1.0, 2.0):
        change(power)
        draws = jv.posterior(ARCH, Y, priors=priors, seed=0, draws=50, warmup=50).draws
        assert 0.01 * (power - 1) < draws["alpha[1]"].max() <= 0.01 * power


@pytest.fixture(
    scope="module",
    params=["local", *(pytest.param(x, marks=pytest.mark.slow) for x in ("processes", "dask"))],
)
def executor(request):
    if request.param == "local":
        yield None
    elif request.param == "processes":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
            yield client


def test_a_scheme_anywhere(change, executor):
    fit = jv.fit(ARCH, Y, method="linear")

    def draws(function, **where):
        return jv.bootstrap(fit, scheme=function, draws=6, seed=0, **where)

    first = draws(scheme, executor=executor)
    change(2.0)
    twins = [draws(lambda k, n, x=x: jax.random.uniform(k, (n,)) ** x) for x in (1.0, 2.0)]
    assert_allclose(draws(scheme, executor=executor).estimates, twins[1].estimates, atol=1e-9)
    assert_allclose(*(x.conf_int(kind="studentized") for x in (first, twins[0])), atol=1e-9)


@pytest.mark.filterwarnings("ignore::jaxvol.BoundaryWarning")
def test_a_constraint_anywhere(change, executor):
    first = jv.fit(ARCH, Y, constraints=jv.Equality(cap))
    change(2.0)
    for fit, alpha in ((first, 0.02), (jv.fit(ARCH, Y, constraints=jv.Equality(cap)), 0.04)):
        draws = jv.bootstrap(fit, draws=3, seed=0, executor=executor)
        assert_allclose(draws.estimates["alpha[1]"], alpha, atol=1e-9)


def test_a_statistic_anywhere(change, executor):
    first = jv.simulate(ARCH, [1, 0.3], 50, reps=3, seed=0).returns[0]
    for power in (1.0, 2.0):
        change(power)
        design = {"nobs": 50, "reps": 3, "seed": 0, "executor": executor}
        study = jv.monte_carlo(ARCH, [1, 0.3], statistic=statistic, **design)
        assert_allclose(study.estimates["statistic"], power * first)


def test_a_model_anywhere(change, executor):
    def params(model, **where):
        return jv.rolling(model, Y, window=498, **where).params

    for power in (1.0, 4.0):
        change(power)
        assert_allclose(
            params(Scaled(mean="zero"), executor=executor), params(ARCH) / [1, power], rtol=1e-5
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.BoundaryWarning")
def test_a_g_and_a_distribution_anywhere(change, executor):
    distribution, x = Wide(), {"load": LOAD["load"][:500]}
    model = jv.LogGARCH(q=0, g=g, g_params={"slope": 0.5}, dist=distribution)

    def draws(fit, **where):
        return jv.bootstrap(fit, draws=2, seed=0, **where).estimates

    first = jv.fit(model, Y, variance_x=x)
    before = draws(first)
    change(3.0)
    distribution.factor = 1.01
    second = jv.fit(model, Y, variance_x=x)
    assert abs(second.params["slope"] / first.params["slope"] - 1) > 0.1
    assert_allclose(draws(first, executor=executor), before, atol=1e-6)
    assert_allclose(draws(second, executor=executor), draws(second), atol=1e-6)


def places():
    """Where code can keep a number: a name, a function that reads it, and one that sets it."""

    class Holder:
        value = 1.0

        @classmethod
        def read(cls):
            return cls.value

    class Child(Holder):
        def __call__(self):
            return super().read()

    @dataclass(slots=True)
    class Slotted:
        value: float = 1.0

    @jax.tree_util.register_dataclass
    @dataclass
    class Node:
        value: float = 1.0

    class Attributes(dict):
        def __init__(self, **values):
            super().__init__(values)
            self.__dict__ = self

    module = types.ModuleType("settings_of_a_user")
    module.value, cell, array, nested = 1.0, 1.0, np.ones(3), {"a": [1.0]}
    series, slotted, node, space = pd.Series([1.0]), Slotted(), Node(), types.SimpleNamespace(x=1.0)
    bound = functools.partial(lambda x: x, x=1.0)

    def set_cell(value):
        nonlocal cell
        cell = value

    def recursive(depth=2):
        return recursive(depth - 1) if depth else cell

    @jax.custom_jvp
    def ruled(x):
        return x

    ruled.defjvp(lambda x, dx: (x[0], cell * dx[0]))
    jitted, mapped = jax.jit(lambda n: n * cell, static_argnums=0), jax.vmap(lambda x: x * cell)
    parser, wrapped, attributes = ConfigParser(), UserDict(x=1.0), Attributes(x=1.0)
    parser["DEFAULT"]["x"], proxy, key = "1", types.MappingProxyType(nested), "VALUE".lower()
    dispatched, stored = functools.singledispatch(lambda x: cell), pd.Series([recursive])
    factory = functools.cache(lambda: lambda: cell)
    dispatched(0), factory()
    yield "parser", lambda: float(parser["DEFAULT"]["x"]), lambda x: parser.set("", "x", str(x))
    yield "user dict", lambda: wrapped["x"], functools.partial(wrapped.__setitem__, "x")
    yield "attribute dict", lambda: attributes.x, functools.partial(attributes.__setitem__, "x")
    yield "proxy", lambda: proxy["a"][0], functools.partial(nested["a"].__setitem__, 0)
    yield "computed name", lambda: vars(module).get(key), functools.partial(setattr, module, key)
    yield "dispatch", lambda: dispatched(0), set_cell
    yield "function in a series", lambda: stored[0](), set_cell
    yield "cached factory", lambda: factory()(), set_cell
    yield "JAX partial", jax.tree_util.Partial(recursive, 1), set_cell
    yield "closure", recursive, set_cell
    yield "class", Child(), functools.partial(setattr, Holder, "value")
    yield "method", Holder.read, functools.partial(setattr, Holder, "value")
    yield "slots", lambda: slotted.value, functools.partial(setattr, slotted, "value")
    yield "pytree", lambda: jax.tree.leaves(node)[0], functools.partial(setattr, node, "value")
    yield "module", lambda: module.value, functools.partial(setattr, module, "value")
    yield "namespace", lambda: space.x, functools.partial(setattr, space, "x")
    yield "array", lambda: array[1], array.fill
    yield "nested", lambda: nested["a"][0], functools.partial(nested["a"].__setitem__, 0)
    yield "series", lambda: series[0], functools.partial(series.__setitem__, 0)
    yield "partial", bound, functools.partial(bound.keywords.__setitem__, "x")
    yield "jit", lambda: jitted(1), set_cell
    yield "vmap", lambda: mapped(np.ones(1))[0], set_cell
    yield "rule", lambda: jax.grad(ruled)(1.0), set_cell


@pytest.mark.parametrize("place", [name for name, *_ in places()])
def test_a_snapshot_keeps_the_value_wherever_it_lies(place):
    read, write = next(pair for name, *pair in places() if name == place)
    first = snapshot(read)
    assert snapshot(read) is first or place == "computed name"
    write(2.0)
    assert (snapshot(read)(), first()) == (2.0, 1.0)


def test_a_variable_whose_name_is_computed(change):
    kept = snapshot(lambda name="power": (globals().get(name.upper()), eval(name.upper())))
    change(2.0)
    assert kept() == (1.0, 1.0)


def test_code_that_reads_outside_the_process_is_traced_at_every_call(monkeypatch, float64):
    class FromEnvironment(jv.ARCH):
        def news(self, params, shock, level):
            return (float(os.environ["FACTOR"]) * shock**2,)

    for factor in (1, 2):
        monkeypatch.setenv("FACTOR", str(factor))
        found = jv.loglik(FromEnvironment(mean="zero", presample=1.0), [1, 0.2], Y)
        right = jv.loglik(jv.ARCH(mean="zero", presample=1.0), [1, 0.2 * factor], Y)
        assert float(found) == pytest.approx(float(right), rel=1e-12)


def test_a_class_that_cannot_be_copied_is_not_served_by_old_programs(change, float64):
    @jax.tree_util.register_static
    @dataclass(frozen=True)
    class Term:
        def __call__(self, p, x):
            return p["slope"] * POWER * x["load"]

    model, x = jv.LogGARCH(g=Term(), g_params={"slope": 0.5}), {"load": LOAD["load"][:500]}
    first = jv.loglik(model, [0, 0.1, 0.8, 0.1], Y, variance_x=x)
    change(2.0)
    assert float(jv.loglik(model, [0, 0.1, 0.8, 0.05], Y, variance_x=x)) == pytest.approx(first)


LOCK = threading.Lock()


def locked(y):
    with LOCK:
        return y[0]


def test_code_that_cannot_travel_is_imported_by_the_worker(executor):
    design = {"nobs": 50, "reps": 3, "seed": 0}
    study = jv.monte_carlo(ARCH, [1, 0.3], statistic=locked, executor=executor, **design)
    assert_allclose(study.estimates["statistic"], jv.simulate(ARCH, [1, 0.3], **design).returns[0])
