import datetime
import json
import os
import zipfile
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.io import archive
from tests.support import S, dax


@dataclass(frozen=True, eq=False, repr=False)
class Mine(jv.GARCH):
    pass


@pytest.fixture
def again(tmp_path):
    def save_and_load(result, **options):
        result.save(tmp_path / "result.jaxvol")
        loaded = jv.load(tmp_path / "result.jaxvol", **options)
        assert type(loaded) is type(result)
        assert str(loaded) == str(result)
        return loaded

    return save_and_load


@pytest.fixture(scope="module")
def fit():
    return jv.fit(jv.GARCH(), dax())


def test_a_loaded_fit_does_all_that_the_original_did(fit, again):
    loaded = again(fit)
    assert loaded.model == fit.model
    pd.testing.assert_series_equal(loaded.std_resid, fit.std_resid, check_exact=True)
    for method in ("auto", "historical"):
        ours, theirs = (x.forecast(5, method=method) for x in (loaded, fit))
        assert ours.to_frame().equals(theirs.to_frame())
        assert ours.value_at_risk().equals(theirs.value_at_risk())
    ours, theirs = (jv.bootstrap(x, draws=20, seed=0) for x in (loaded, fit))
    assert ours.estimates.equals(theirs.estimates)


def test_an_updated_fit_with_regressors_weights_and_gaps(again):
    y, x = dax().mask(dax() > 7), pd.DataFrame({("a", 1): dax().shift().fillna(0) ** 2})
    data = {"variance_x": x, "missing": "drop"}
    values = [0, 0.05, 0.08, 0.9, 0.01]
    fit = jv.fit(jv.GARCH(), y[:1100][::-1], weights=2, fixed=values, **data).update(
        y[1100:], **data
    )
    assert (
        again(fit).forecast(variance_x=1).to_frame().equals(fit.forecast(variance_x=1).to_frame())
    )


def test_constraints_keep_their_effect_but_not_their_code(again):
    fit = jv.fit(
        jv.GARCH(), dax(), constraints={"sum": jv.Equality(lambda p: p["alpha[1]"] - 0.05)}
    )
    loaded = again(again(fit))
    assert (loaded.active_constraints, loaded.num_params) == (["sum"], 3)
    with pytest.raises(jv.InputError, match="loaded from a file"):
        jv.bootstrap(loaded, seed=0)


def test_a_users_model_is_handed_back(again, tmp_path):
    fit = jv.fit(Mine(), S, fixed=[0, 0.1, 0.1, 0.8])
    assert again(fit, model=Mine()).forecast().variance.equals(fit.forecast().variance)
    with pytest.raises(jv.InputError, match=r"Mine\(p=1, q=1\).*model="):
        jv.load(tmp_path / "result.jaxvol")
    for other in (Mine(dist="t"), jv.GARCH()):
        with pytest.raises(jv.InputError, match="not the one that was saved"):
            jv.load(tmp_path / "result.jaxvol", other)


def test_a_panel_with_a_bad_series(again):
    with pytest.warns(jv.ConvergenceWarning):
        fits = jv.fit_many(jv.GARCH(), {"a": dax(), 2: dax()[:900], "flat": 0 * dax()})
    loaded = again(fits)
    assert loaded.std_err.equals(fits.std_err)
    assert str(loaded[2]) == str(fits[2])


@pytest.mark.slow
def test_studies(fit, again):
    draws = jv.bootstrap(fit, draws=20, seed=0).apply(
        lambda p: {"sum": p["alpha[1]"] + p["beta[1]"]}
    )
    assert again(draws).conf_int(kind="studentized").equals(draws.conf_int(kind="studentized"))
    grid = jv.monte_carlo_grid(
        fit.model, fit.params, grid={"mu": [0, 0.5]}, nobs=1197, reps=5, seed=0
    )
    assert again(grid).to_frame().equals(grid.to_frame())
    assert again(grid[0.5]).statistics().equals(grid[0.5].statistics())
    rolled = jv.rolling(fit.model, dax(), window=1000, refit_every=100)
    assert again(rolled).to_frame().equals(rolled.to_frame())
    search = jv.gets(jv.LogARCH(lags=3, moving_averages=[20]), dax(), diagnostics=False)
    assert again(search).record() == search.record()


def test_a_smooth_estimate(again):
    found = jv.variance_autocovariance(S, [0, 1], dt=1)
    assert again(found).conf_int().equals(found.conf_int())


def test_samplers(again):
    cloned = jv.data_clone(jv.GARCH(), dax(), clones=(10, 100), draws=200, seed=0)
    loaded = again(cloned)
    assert loaded.diagnostics.equals(cloned.diagnostics)
    assert again(loaded.posteriors[10]).draws.equals(cloned.posteriors[10].draws)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-07", periods=3, tz="America/New_York", name="day"),
        pd.date_range("2020-03-07", periods=3, freq="5min", unit="s", tz="-03:30"),
        pd.to_datetime(["2020-03-07", "2020-03-08", "2020-05-01"], utc=True),
        pd.bdate_range("2020-03-05", periods=3, freq="C", holidays=["2020-03-06"]),
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.to_timedelta([1, 2, 4], unit="h"),
        pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
        pd.Index(["$a", "é", ""]),
        pd.Index([1, "a", ("b", 2.5)], tupleize_cols=False),
        pd.Index([0.5, np.nan, np.inf]),
        pd.RangeIndex(5, 11, 2),
        pd.MultiIndex.from_arrays([["a"] * 3, pd.date_range("2020", periods=3)], names=["k", 0]),
    ],
)
def test_every_kind_of_label_comes_back(index, tmp_path):
    record = {"index": index, "$odd": {1: (np.nan, None, pd.Timestamp("2020", tz="UTC"))}}
    archive.write(tmp_path / "file", "kind", record)
    kind, back = archive.read(tmp_path / "file")
    assert back["index"].equals(index)
    assert [(type(x), x.dtype, x.names) for x in [back["index"]]] == [
        (type(index), index.dtype, index.names)
    ]
    assert (kind, repr(back["$odd"])) == ("kind", repr(record["$odd"]))


def test_a_failed_write_leaves_the_old_file(fit, tmp_path, monkeypatch):
    path = tmp_path / "fit"
    path.write_text("old")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]
    for bad, message in [
        (tmp_path, "is a folder"),
        (tmp_path / "a" / "b", "does not exist"),
        (3, "a path"),
    ]:
        with pytest.raises(jv.InputError, match=message):
            fit.save(bad)


def test_a_private_file_stays_private(fit, tmp_path):
    (tmp_path / "fit").touch(0o600)
    mode = (tmp_path / "fit").stat().st_mode
    fit.save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_mode == mode


def test_any_damage_is_refused_or_harmless(fit, tmp_path):
    path, random = tmp_path / "fit", np.random.default_rng(0)
    fit.save(path)
    whole, refused = path.read_bytes(), 0
    for place in random.integers(len(whole), size=100):
        for damaged in (
            whole[:place],
            whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :],
        ):
            path.write_bytes(damaged)
            try:
                loaded = jv.load(path)
            except jv.InputError:
                refused += 1
            else:
                assert loaded.std_resid.equals(fit.std_resid)
    assert refused > 180


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        ({"format": 2, "kind": "Fit", "record": {"$new": 1}}, "format 2.*Upgrade"),
        ({"format": 1, "kind": "Future", "record": {}}, "does not know"),
        ({"format": 1, "kind": "Fit", "record": {}}, "damaged"),
        ({"format": 1, "kind": "Fit", "record": {"$array": [0, "|O", [1]]}}, "damaged"),
    ],
)
def test_newer_and_foreign_files(manifest, message, tmp_path):
    with zipfile.ZipFile(tmp_path / "file", "w") as file:
        file.writestr("result.json", json.dumps(manifest))
        file.writestr("arrays/0", bytes(8))
    with pytest.raises(jv.InputError, match=message):
        jv.load(tmp_path / "file")
    with pytest.raises(jv.InputError, match="not a result that jaxvol saved"):
        jv.load(__file__)
    with pytest.raises(jv.InputError, match="no file"):
        jv.load(tmp_path / "absent")
