"""Each series of a panel gets the bootstrap that it gets alone."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from operator import attrgetter, methodcaller

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.runtime import programs
from jaxvol.studies.panel_draws import PanelDraws
from tests.support import garch_paths

DRAWS, GOOD = 7, ["whole", "late", "early"]
WEIGHTS = np.random.default_rng(0).gamma(4, size=(1000, DRAWS))
SCHEMES = ["exponential", "multinomial", "uniform", "residual"]
pytestmark = pytest.mark.filterwarnings("ignore:1 of 4 series")


@cache
def ragged():
    """Three series of different lengths and units, and among them one that does not vary."""
    paths = garch_paths(1000, 3, seed=0, alpha=0.2, beta=0.7) * [1, 100, 0.01]
    panel = pd.DataFrame(paths, pd.bdate_range("2020-01-01", periods=1000), GOOD)
    panel.iloc[:217, 1] = panel.iloc[850:, 2] = np.nan
    panel.insert(1, "flat", 0.0)
    return panel


@cache
def fits():
    return jv.fit_many(jv.GARCH(), ragged())


@cache
def result():
    return jv.bootstrap(fits(), draws=DRAWS, seed=3)


def own_sampler(key, nobs):
    return jax.random.uniform(key, (nobs,)) ** 2


def assert_each_is_its_own(fitted, **options):
    together = jv.bootstrap(fitted, **options)
    for name in GOOD:
        alone = jv.bootstrap(fitted[name], **options)
        assert alone.converged.any()
        pd.testing.assert_frame_equal(together.estimates[name], alone.estimates, rtol=1e-6, atol=0)
        np.testing.assert_allclose(together.std_err[name], alone.std_err, rtol=1e-5)
        assert together.weight_spread[name] == pytest.approx(alone.weight_spread, rel=1e-12)
        assert together.status[name].tolist() == alone.status.tolist()


@pytest.mark.parametrize(
    "scheme",
    [*SCHEMES, WEIGHTS, pytest.param(own_sampler, marks=pytest.mark.slow)],
    ids=[*SCHEMES, "table", "own"],
)
def test_each_series_gets_the_draws_of_its_own_call(scheme):
    # Chunks of five cut every series' draws apart, and put two series in one batch.
    assert_each_is_its_own(fits(), scheme=scheme, draws=DRAWS, seed=3, chunk_size=5)


@pytest.mark.parametrize("route", ["small", pytest.param("large", marks=pytest.mark.slow)])
def test_each_draw_starts_from_the_estimate_of_its_series(route, monkeypatch):
    fitted, barely = fits(), 1 + 1e-7 * WEIGHTS
    # After one iteration, a draw with nearly equal weights is at the estimate if it began there.
    state = fitted._state
    hurried = state.estimator.with_settings(max_iterations=np.int32(1))
    monkeypatch.setitem(vars(state.batch), "estimator", hurried)
    monkeypatch.setenv("JAXVOL_ROUTE", route)
    found = jv.bootstrap(fitted, scheme=barely)
    for name in GOOD:
        np.testing.assert_allclose(found.estimates[name] / found.params[name], 1, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options", "scheme"),
    [
        (jv.GARCH(), {"weights": 1.0 * (np.arange(1000) % 9 > 0)}, "multinomial"),
        (jv.ARCH(2), {"method": "linear"}, "residual"),
        (jv.LogGARCH(mean="constant"), {}, "exponential"),
    ],
    ids=["weights", "closed form", "mean first"],
)
def test_other_methods_and_options(model, options, scheme):
    assert_each_is_its_own(jv.fit_many(model, ragged(), **options), scheme=scheme, draws=5, seed=1)


def test_a_bad_series_gets_nan_a_reason_and_one_warning():
    fitted = fits()
    with pytest.warns(jv.ConvergenceWarning, match="1 of 4 series were not bootstrapped") as caught:
        found = jv.bootstrap(fitted, draws=DRAWS, seed=3)
    assert len(caught) == 1
    assert list(found) == list(ragged())
    assert list(found.skipped.index) == ["flat"]
    assert "does not vary" in found.skipped["flat"]
    for table in (found.params, found.std_err, found.estimates, found.conf_int()):
        assert table["flat"].isna().to_numpy().all()
        assert table[GOOD].notna().to_numpy().all()
    assert found.converged.all().to_dict() == {name: name != "flat" for name in found}
    assert set(found.status["flat"]) == {"skipped"}
    assert "1 did not take part, such as flat" in str(found)
    with pytest.raises(jv.InputError, match=r"'flat' was not bootstrapped.*does not vary"):
        found["flat"]


@pytest.mark.filterwarnings("ignore:2 of 4 series")
def test_a_series_that_a_table_gives_no_weight_harms_no_other():
    weights = WEIGHTS.copy()
    weights[217:, 2] = 0
    found = jv.bootstrap(fits(), scheme=weights)
    assert "Draw 2 of scheme is all zeros from 2020-10-30" in found.skipped["late"]
    assert found.std_err[["whole", "early"]].notna().to_numpy().all()


@pytest.mark.parametrize("kind", ["percentile", "basic", "studentized"])
def test_intervals_and_functions_are_each_series_own(kind):
    def ratio(p):
        return {"ratio": p["alpha[1]"] / p["beta[1]"], "omega": p["omega"]}

    together = jv.bootstrap(fits(), draws=DRAWS, seed=3)
    alone = jv.bootstrap(fits()["late"], draws=DRAWS, seed=3)
    for panel, single in ((together, alone), (together.apply(ratio), alone.apply(ratio))):
        right = single.conf_int(0.3, kind=kind)
        # One series is asked first, so that it does not find the whole panel's covariances known.
        pd.testing.assert_frame_equal(panel["late"].conf_int(0.3, kind=kind), right, rtol=1e-4)
        pd.testing.assert_frame_equal(panel.conf_int(0.3, kind=kind)["late"], right, rtol=1e-4)
        assert str(panel["late"]) == str(single)


def test_save_load_and_pickle(tmp_path):
    found = result().apply("persistence")
    found.save(tmp_path / "panel.jaxvol")
    for again in (jv.load(tmp_path / "panel.jaxvol"), pickle.loads(pickle.dumps(found))):
        assert str(again) == str(found)
        pd.testing.assert_series_equal(again.skipped, found.skipped)
        pd.testing.assert_frame_equal(again.estimates, found.estimates)
        right = found.conf_int(kind="studentized")
        pd.testing.assert_frame_equal(again.conf_int(kind="studentized"), right)
        pd.testing.assert_frame_equal(again["early"].conf_int(kind="studentized"), right["early"])


def test_a_checkpoint_resumes_and_an_executor_changes_nothing(tmp_path, monkeypatch):
    options, right = {"seed": 3, "checkpoint": tmp_path, "chunk_size": 6}, result().estimates
    with ThreadPoolExecutor(2) as executor:
        first = jv.bootstrap(fits(), draws=DRAWS, executor=executor, **options)
    sorted(tmp_path.glob("*.npz"))[1].unlink()
    chunks, run = [], PanelDraws.run
    monkeypatch.setattr(PanelDraws, "run", lambda job, part: chunks.append(part) or run(job, part))
    for found in (first, jv.bootstrap(fits(), draws=DRAWS, **options)):
        pd.testing.assert_frame_equal(found.estimates, right, rtol=1e-6, atol=0)
    assert chunks == [range(3), range(6, 12)]
    with pytest.raises(jv.InputError, match="its draws is 7, and this call's is 8"):
        jv.bootstrap(fits(), draws=8, **options)


@pytest.mark.parametrize("scheme", ["multinomial", "residual"])
def test_other_lengths_compile_nothing(scheme, monkeypatch):
    jv.bootstrap(fits(), scheme=scheme, draws=DRAWS, seed=0)
    shorter = ragged().copy()
    shorter.iloc[:301, 2] = shorter.iloc[777:, 3] = np.nan
    fitted = jv.fit_many(jv.GARCH(), shorter)
    monkeypatch.setattr(programs.Program, "_build", lambda program, *_: pytest.fail(str(program)))
    jv.bootstrap(fitted, scheme=scheme, draws=DRAWS, seed=0)


def test_bad_input():
    with pytest.raises(jv.InputError, match="Did you mean 'residual'"):
        jv.bootstrap(fits(), scheme="residuals", seed=0)
    with pytest.raises(jv.InputError, match="seed is required"):
        jv.bootstrap(fits())
    weights = pd.DataFrame(WEIGHTS, ragged().index, copy=True)
    weights.iloc[3, 1] = -1
    with pytest.raises(jv.InputError, match="negative at 2020-01-06"):
        jv.bootstrap(fits(), scheme=weights)
    with warnings.catch_warnings(action="ignore"):
        unfinished = jv.fit_many(jv.GARCH(), ragged(), max_iterations=1)
    with pytest.raises(jv.InputError, match="no series converged, such as whole"):
        jv.bootstrap(unfinished, seed=0)


def test_estimates_on_a_bound_get_one_warning():
    fitted = jv.fit_many(jv.GARCH(), ragged()[GOOD], bounds={"alpha[1]": (0, 0.05)})
    with pytest.warns(jv.BoundaryWarning, match="In 3 series .* The first is whole") as caught:
        found = jv.bootstrap(fitted, draws=2, seed=0)
    assert len(caught) == 1
    assert "In 3 series" in str(found)


def test_each_series_forecast_is_its_own(tmp_path):
    ahead = result().forecast(3, seed=2)
    alone = jv.bootstrap(fits()["early"], draws=DRAWS, seed=3).forecast(3, seed=2)
    options = {"cumulative": True, "tail": "upper"}
    readers = [
        *(attrgetter(name) for name in ("mean", "volatility", "cumulative_variance")),
        *(methodcaller(name, 0.05, **options) for name in ("value_at_risk", "expected_shortfall")),
        methodcaller("value_at_risk_interval", 0.05, 0.5, **options),
        methodcaller("expected_shortfall_interval", 0.05, 0.5, **options),
        methodcaller("interval", 0.2, cumulative=True),
    ]
    for read in readers:
        table = read(ahead)
        np.testing.assert_allclose(table["early"], read(alone), rtol=1e-6)
        assert table["flat"].isna().to_numpy().all()
    assert str(ahead["early"]) == str(alone)
    assert "1 did not take part, such as flat" in str(ahead)
    ahead.save(tmp_path / "ahead")
    for again in (jv.load(tmp_path / "ahead"), pickle.loads(pickle.dumps(ahead))):
        pd.testing.assert_frame_equal(again.value_at_risk(), ahead.value_at_risk())


def test_a_series_too_short_for_a_tail_harms_no_other():
    ahead = result().forecast(method="historical")
    with pytest.warns(jv.DataWarning, match="2 of 4 series get NaN. The first is late: A tail"):
        found = ahead.value_at_risk(0.005)
    assert found.notna().all().tolist() == [True, False, False, False]
    with pytest.raises(jv.InputError, match="level is the probability"):
        ahead.value_at_risk(99)
