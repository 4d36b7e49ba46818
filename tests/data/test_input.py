"""What validation accepts and refuses, seen through the public functions."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxvol as jv
from tests.support import S, assert_same_fit

MODEL = jv.GARCH()
DATES = pd.bdate_range("2001-01-01", periods=len(S))
DATED = pd.Series(S, DATES)
X = pd.Series(np.random.default_rng(1).standard_normal(len(S)), DATES, name="oil")
WHOLE = np.round(100 * S)


def changed(data, position, value):
    data = data.copy()
    (data.iloc if isinstance(data, pd.Series) else data)[position] = value
    return data


@pytest.mark.parametrize(
    "form",
    [
        lambda: WHOLE.astype(np.int64),
        lambda: WHOLE.astype(np.int16),
        lambda: WHOLE.astype(np.float32),
        lambda: WHOLE.astype(">f8"),
        lambda: WHOLE.astype(object),
        lambda: WHOLE.tolist(),
        lambda: tuple(WHOLE),
        lambda: np.repeat(WHOLE, 3)[::3],
        lambda: WHOLE[::-1].copy()[::-1],
        lambda: WHOLE[:, None],
        lambda: jnp.asarray(WHOLE),
        lambda: pd.Series(WHOLE, dtype="Int64"),
        lambda: pd.DataFrame({"a": WHOLE}),
        lambda: pl.Series(WHOLE),
        lambda: pl.DataFrame({"date": DATES.to_numpy(), "a": WHOLE}).reverse(),
        lambda: np.r_[np.nan, np.nan, WHOLE, np.nan],
        lambda: [None, *WHOLE],
        lambda: np.ma.masked_equal(np.r_[-9999, WHOLE], -9999),
    ],
)
def test_every_container_gives_the_float64_fit(form):
    assert_same_fit(jv.fit(MODEL, form()), jv.fit(MODEL, WHOLE), atol=1e-12)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.zeros(500), "y does not vary"),
        (np.full(500, 0.1), "y does not vary"),
        (changed(S, 20, np.nan), r"y is missing \(NaN\) at position 20.*missing=\"drop\""),
        (changed(S, 20, np.inf), "y is infinite at position 20"),
        (changed(S, 0, -np.inf), "y is infinite at position 0"),
        (changed(DATED, 20, np.nan), "NaN.* at 2001-01-29"),
        (changed(S, 20, 1e200), "outside the limits"),
        (S * 1e-200, "outside the limits"),
        (np.full(50, np.nan), "has 0 observations"),
        (np.c_[S, S], r"shape \(2000, 2\).*fit_many"),
        (np.zeros((4, 4, 4)), "one or two dimensions"),
        ([[1.0, 2.0], [3.0]], "different lengths"),
        (changed(S.astype(object), 3, "n/a"), "'n/a' at position 3"),
        (S + 1j, "not real numbers"),
        (S > 0, "True and False"),
        (pd.Series(DATES), "Make dates the index"),
        ("returns.csv", "got str"),
        (pd.concat({"a": DATED, "b": DATED}), "repeats the date 2001-01-01"),
        (None, "got NoneType"),
        (pd.Series(S, DATES.insert(5, DATES[4])[:-1]), "repeats the date 2001-01-05"),
        (pd.Series(S, DATES.insert(5, pd.NaT)[:-1]), "no date at position 5"),
        (pd.Series(S, DATES.strftime("%d/%m/%Y")), "'01/01/2001'.*to_datetime"),
    ],
)
def test_bad_series_are_refused_with_the_cause(y, message):
    with pytest.raises(jv.InputError, match=message):
        jv.fit(MODEL, y)


@pytest.mark.parametrize("count", [0, 1, 10])
def test_too_few_points_for_ten_parameters(count):
    model = jv.GJR(2, 2, 2, dist="skewt")
    assert len(model.parameter_names) == 10
    with pytest.raises(jv.InputError, match=f"has {count} observations.* at least 20"):
        jv.fit(model, S[:count])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean_x": changed(X, 20, np.nan)}, "mean_x is missing.* at 2001-01-29"),
        ({"variance_x": changed(X, 3, np.inf).to_frame()}, r"variance_x\['oil'\] is infinite"),
        ({"mean_x": X.shift(1, freq="B")}, "mean_x is missing.* at 2001-01-01"),
        ({"mean_x": X.shift(9000, freq="B")}, "mean_x has no row for 2001-01-01"),
        ({"mean_x": X.tz_localize("UTC")}, "time zone"),
        ({"mean_x": X.reset_index(drop=True)}, "mean_x has no row for 2001-01-01"),
        ({"mean_x": X.to_numpy()[1:]}, "1999 rows and y has 2000"),
        ({"mean_x": np.ones(len(S))}, "mean_x does not vary"),
        ({"variance_x": np.zeros(len(S))}, "variance_x does not vary"),
        ({"mean_x": {"a": X, "b": 2 * X + 1}}, r"mean_x\['b'\] is a combination"),
        ({"mean_x": pd.concat([X, X], axis=1)}, "two columns named 'oil'"),
        ({"weights": changed(np.ones(len(S)), 20, -1)}, "weights is negative at 2001-01-29"),
        ({"weights": changed(np.ones(len(S)), 20, np.nan)}, "weights is missing"),
        ({"weights": np.zeros(len(S))}, "0 observations of positive weight"),
        ({"weights": np.ones((len(S), 2))}, "weights has 2 columns"),
        ({"weights": [[1, 2], [1]]}, "different lengths"),
        ({"dt": 1.0}, "dt has no effect"),
        ({"missing": "skip"}, "missing='skip' is not known"),
    ],
)
def test_bad_companions_are_refused_with_the_cause(options, message):
    with pytest.raises(jv.InputError, match=message):
        jv.fit(MODEL, DATED, **options)


@pytest.mark.parametrize(
    "index",
    [
        DATES,
        DATES.tz_localize("Asia/Tokyo"),
        DATES.to_period("D"),
        DATES.date,
        DATES.astype(str),
        DATES.strftime("%Y%m%d").astype(int),
        pd.date_range("1900", periods=len(S), freq="MS").strftime("%Y-%m"),
        pd.MultiIndex.from_product([["DAX"], DATES]),
    ],
)
def test_dates_newest_first_are_sorted(index):
    fit = jv.fit(MODEL, pd.Series(S, index)[::-1])
    assert_same_fit(fit, jv.fit(MODEL, S), atol=1e-12)
    assert list(fit.resid.index) == list(index)


def test_regressors_are_aligned_by_date_and_arrays_follow_their_rows():
    expected = jv.fit(MODEL, S + X.to_numpy(), mean_x={"oil": X.to_numpy()})
    longer = pd.concat([X, pd.Series(9.0, [pd.Timestamp("1999-01-01")], name="oil")])
    y = DATED + X
    assert_same_fit(jv.fit(MODEL, y, mean_x=longer.sample(frac=1, random_state=0)), expected)
    assert_same_fit(jv.fit(MODEL, y[::-1], mean_x={"oil": X.to_numpy()[::-1]}), expected)
    with pytest.raises(jv.InputError, match="not in date order"):
        jv.fit(MODEL, y.to_numpy(), mean_x=X[::-1])


def test_dropped_and_trimmed_rows_are_nan_on_the_inputs_index():
    y = changed(DATED, [0, 20, 1999], np.nan)
    fit = jv.fit(MODEL, y, missing="drop")
    assert_same_fit(fit, jv.fit(MODEL, y.dropna()), atol=1e-12)
    assert fit.nobs == 1997
    assert fit.conditional_volatility.isna().equals(y.isna())
    pd.testing.assert_series_equal(fit.resid, y - fit.params["mu"], check_names=False)


@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")
def test_prices_get_a_warning_at_the_callers_line():
    with pytest.warns(jv.DataWarning, match="to_returns") as caught:
        jv.fit(MODEL, jv.datasets.dax())
    assert caught[0].filename == __file__


def test_a_fit_does_not_follow_later_changes_to_the_users_array():
    y = S.copy()
    fit = jv.fit(MODEL, y)
    y[:] = 0
    np.testing.assert_allclose(fit.resid, S - fit.params["mu"])
