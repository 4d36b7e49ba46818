import numpy as np
import pandas as pd
import pytest
from scipy.signal import detrend

import jaxvol as jv
from experiments import sources
from tests.support import assert_same_fit, garch_paths, needs_data


def ragged(count=40):
    panel = pd.DataFrame(garch_paths(500, count, seed=0, alpha=0.2, beta=0.7)).add_prefix("s")
    panel = panel.set_axis(pd.bdate_range("2001-01-01", periods=500)) * np.logspace(-3, 3, count)
    for j in range(0, count, 3):
        panel.iloc[: 3 * j, j] = panel.iloc[500 - j :, j] = np.nan
    return panel


def assert_equals_fit(fits, panel, **options):
    for name in panel:
        alone = jv.fit(fits.model, panel[name], **options)
        assert fits.loglikelihood[name] == pytest.approx(alone.loglikelihood, abs=1e-7)
        np.testing.assert_allclose(fits.params.loc[name], alone.params, rtol=1e-5, atol=1e-12)
        np.testing.assert_allclose(fits.std_err.loc[name], alone.std_err, rtol=1e-3)
        assert fits.nobs[name] == alone.nobs
        assert fits[name].active_constraints == alone.active_constraints
        np.testing.assert_allclose(fits[name].std_resid, alone.std_resid, atol=1e-5)


def test_equals_fit_on_a_ragged_panel():
    assert_equals_fit(jv.fit_many(jv.GARCH(), ragged()), ragged())


@pytest.mark.slow
def test_equals_fit_with_every_kind_of_data_and_option():
    x, weights = np.random.default_rng(0).uniform(0.5, 1.5, (2, 500))
    options = {"mean_x": x, "weights": weights, "covariance": "opg", "fixed": {"nu": 9}}
    model = jv.GJR(mean=jv.ARMA(1), dist="t", presample="sample")
    assert_equals_fit(jv.fit_many(model, ragged(), **options), ragged(), **options)


@needs_data
@pytest.mark.slow
def test_equals_fit_on_the_dow():
    panel = jv.to_returns(sources.read("dow30.csv"))
    fits = jv.fit_many(jv.EGARCH(dist="t"), panel)
    assert fits.nobs["V"] < fits.nobs["GE"]
    assert_equals_fit(fits, panel)


def test_each_series_can_have_its_own_weights():
    panel = ragged(3)
    weights = pd.DataFrame(
        np.random.default_rng(0).exponential(size=(500, 3)), panel.index, list(panel)
    )
    fits = jv.fit_many(jv.GARCH(), panel, weights=weights.iloc[::-1, ::-1])
    for name in panel:
        assert_same_fit(fits[name], jv.fit(jv.GARCH(), panel[name], weights=weights[name]))


def test_neither_the_order_nor_the_size_of_a_batch_matters():
    panel = garch_paths(500, 700, seed=3)
    whole = jv.fit_many(jv.GARCH(), panel)
    order = np.random.default_rng(0).permutation(700)[:150]
    part = jv.fit_many(jv.GARCH(), np.asfortranarray(panel[:, order]))
    np.testing.assert_allclose(part.params, whole.params.iloc[order], atol=1e-9)


def test_bad_columns_harm_no_other():
    clean = ragged()
    panel = clean.assign(flat=0.1, empty=np.nan, text="n/a", gap=clean["s1"], wild=clean["s1"])
    panel.iloc[20, -2:] = np.nan, np.inf
    with pytest.warns(jv.ConvergenceWarning, match="5 of 45 series.*flat"):
        fits = jv.fit_many(jv.GARCH(), panel)
    reference = jv.fit_many(jv.GARCH(), clean)
    pd.testing.assert_frame_equal(fits.params[:40], reference.params)
    pd.testing.assert_frame_equal(fits.std_err[:40], reference.std_err)
    causes = [
        "does not vary",
        "0 observations",
        "'n/a'",
        "NaN) at 2001-01-29",
        "infinite at 2001-01-29",
    ]
    for name, cause in zip(panel.columns[40:], causes, strict=True):
        assert cause in fits.status[name]
        assert not fits.converged[name]
        assert fits.params.loc[name].isna().all()
        assert fits.std_err.loc[name].isna().all()
        with pytest.raises(jv.InputError, match=name):
            fits[name]
    assert "5 did not, such as flat" in str(fits)


def test_a_dict_of_series_of_different_lengths():
    y = garch_paths(500, 2, seed=0)
    fits = jv.fit_many(jv.GARCH(), {"long": y[:, 0], "short": y[:300, 1].tolist()})
    assert list(fits) == ["long", "short"]
    assert_same_fit(fits["short"], jv.fit(jv.GARCH(), y[:300, 1]))
    with pytest.raises(KeyError):
        fits["other"]


def test_a_transposed_panel_gets_a_hint_and_an_empty_one_an_error():
    with pytest.warns(jv.ConvergenceWarning, match="time run down the rows"):
        jv.fit_many(jv.GARCH(), garch_paths(500, 3, seed=0).T)
    with pytest.raises(jv.InputError, match="no columns"):
        jv.fit_many(jv.GARCH(), pd.DataFrame())


def test_a_detrended_panel_is_not_taken_for_a_changed_one():
    panel = detrend(garch_paths(9000, 2, seed=0), axis=0)
    fits = jv.fit_many(jv.GARCH(), panel)
    np.testing.assert_allclose(fits[0].std_err, jv.fit(jv.GARCH(), panel[:, 0]).std_err, rtol=1e-5)
    panel[[100, 101], 1] = panel[[101, 100], 1]
    with pytest.raises(jv.InputError, match="changed in place"):
        fits[1]


@pytest.mark.parametrize("change", [lambda y: y.__imul__(-1), lambda y: y.sort(axis=0)])
def test_a_panel_changed_in_place_is_noticed(change):
    panel = garch_paths(500, 30, seed=0)
    fits = jv.fit_many(jv.GARCH(), panel)
    change(panel)
    for look in (lambda: fits.std_err, lambda: fits[0]):
        with pytest.raises(jv.InputError, match="changed in place"):
            look()


def test_progress_goes_to_standard_error_and_only_when_wanted(capsys):
    jv.fit_many(jv.GARCH(), ragged())
    assert capsys.readouterr() == ("", "")
    jv.fit_many(jv.GARCH(), ragged(), progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "40/40" in err


def test_a_bad_member_of_a_dict_harms_no_other():
    y = ragged(2)["s1"]
    with pytest.warns(jv.ConvergenceWarning, match="repeats the date"):
        fits = jv.fit_many(jv.GARCH(), {"twice": pd.concat([y, y]), "good": y})
    assert_same_fit(fits["good"], jv.fit(jv.GARCH(), y))
    with pytest.raises(jv.InputError, match="one kind of index"):
        jv.fit_many(jv.GARCH(), {"naive": y, "zoned": y.tz_localize("UTC")})
