import tracemalloc

import numpy as np
import pandas as pd
import pytest
from arch.bootstrap import MCS

import jaxvol as jv
from jaxvol.stats import elimination
from tests.studies.test_backtests import near, overlapping_sums

NOISE = overlapping_sums(400, 6, 2, seed=0).T
LOSSES = pd.DataFrame(
    NOISE[:, :5] * [1, 0.5, 1, 2, 1] + NOISE[:, 5:] + [0, 0.1, 0.15, 0.3, 0.6],
    pd.bdate_range("2020-01-01", periods=400),
    list("abcde"),
)
STATISTICS = pytest.mark.parametrize(("statistic", "method"), [("range", "R"), ("max", "max")])


@STATISTICS
def test_the_same_draws_give_the_pvalues_of_arch(statistic, method):
    theirs = MCS(LOSSES, 0.1, reps=300, block_size=5, method=method, seed=0)
    theirs._store_index = True
    theirs.compute()
    values = LOSSES.to_numpy()
    draws = np.array([values[rows].mean(axis=0) for rows in theirs._bootstrap_indices])
    means = values.mean(axis=0)
    ours = elimination.confidence_pvalues(means, draws - means, statistic)
    np.testing.assert_allclose(ours, theirs.pvalues["Pvalue"][LOSSES.columns], atol=1e-12)
    assert len(set(ours)) >= 3


@STATISTICS
@pytest.mark.parametrize("scheme", ["stationary", "circular"])
def test_other_draws_give_them_within_the_sampling_error(statistic, method, scheme):
    theirs = MCS(LOSSES, 0.1, reps=2000, block_size=5, method=method, bootstrap=scheme, seed=0)
    theirs.compute()
    options = {"statistic": statistic, "scheme": scheme, "block_length": 5, "draws": 20_000}
    ours = jv.model_confidence_set(LOSSES, seed=0, **options)
    for name, pvalue in ours.pvalues.items():
        error = np.sqrt(max(pvalue * (1 - pvalue), 0.001) * (1 / 2000 + 1 / 20_000))
        assert theirs.pvalues["Pvalue"][name] == pytest.approx(pvalue, abs=4 * error)
    assert sorted(ours.included + ours.excluded) == list("abcde")
    assert "e" in ours.excluded


@pytest.mark.parametrize("statistic", elimination.STATISTICS)
def test_units_order_and_copies_do_not_matter(statistic):
    def pvalues(losses):
        return jv.model_confidence_set(losses, seed=1, statistic=statistic, draws=500).pvalues

    plain = pvalues(LOSSES)
    pd.testing.assert_series_equal(pvalues(1e-9 * LOSSES.iloc[:, ::-1])[plain.index], plain)
    with_copy = pvalues(LOSSES.assign(copy=LOSSES["c"]))
    assert with_copy.to_dict() == {**plain, "copy": plain["c"]}
    a = LOSSES["a"]
    assert pvalues({"a": a, "same": a}).tolist() == [1, 1]
    assert pvalues({"a": a, "rounded": a * 3 / 3, "worse": a + 0.01}).tolist() == [1, 1, 0]


def test_gaps_are_counted_and_the_result_is_saved(tmp_path):
    found = jv.model_confidence_set({**LOSSES, "b": LOSSES["b"][7:]}, seed=0, draws=200)
    whole = jv.model_confidence_set(LOSSES[7:], seed=0, draws=200)
    assert found.pvalues.equals(whole.pvalues)
    assert found.notes == (
        "7 rows are left out, on which a loss is missing. losses['b'] lacks 7 of them.",
    )
    found.save(tmp_path / "set")
    loaded = jv.load(tmp_path / "set")
    assert (str(loaded), loaded.included) == (str(found), found.included)


def test_the_blocks_allow_for_the_horizon_of_the_losses():
    marked = {name: column.copy() for name, column in LOSSES.items()}
    marked["a"].attrs["horizon"] = 10
    found = jv.model_confidence_set(marked, seed=0, draws=100)
    assert found.block_length == 27
    assert "more often than its size" in found.notes[0]
    short = jv.model_confidence_set(marked, seed=0, draws=100, block_length=3)
    assert "Blocks shorter than the 10 steps" in short.notes[0]


@pytest.mark.slow
def test_equally_good_models_are_removed_at_the_stated_rate():
    samples = np.random.default_rng(1).standard_normal((300, 200, 3))
    found = [jv.model_confidence_set(x, seed=k, draws=200) for k, x in enumerate(samples)]
    assert np.mean([bool(x.excluded) for x in found]) == near(0.1, 300)


def test_memory_does_not_grow_with_the_pairs_times_the_draws():
    losses = np.random.default_rng(2).standard_normal((50, 100))
    tracemalloc.start()
    jv.model_confidence_set(losses, seed=0, draws=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1000 * 100**2 / 3


@pytest.mark.parametrize(
    ("losses", "options", "words"),
    [
        (LOSSES["a"], {}, "at least two models"),
        ([LOSSES["a"], LOSSES["b"]], {}, "Pass a dict"),
        (LOSSES.replace(LOSSES["c"].iloc[1], np.inf), {}, r"\['c'\] is infinite at 2020-01-02"),
        (LOSSES.assign(d=np.nan), {}, r"such as losses\['d'\]"),
        (LOSSES.to_numpy().T, {}, "Time must run down the rows"),
        (LOSSES, {"size": 0.9}, "0.1 for a 90% set"),
        (LOSSES, {"block_length": 0.5}, "from 1 to 200"),
        (LOSSES, {"block_length": 2.5, "scheme": "moving"}, "whole number"),
    ],
)
def test_bad_input(losses, options, words):
    with pytest.raises(jv.InputError, match=words):
        jv.model_confidence_set(losses, seed=0, **options)
