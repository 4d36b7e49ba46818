import numpy as np
import pandas as pd
import pytest

import jaxvol as jv

Y = pd.Series([-3.0, 1, np.nan, 4, -1], pd.bdate_range("2024-01-30", periods=5))


def test_weekdays_and_months_that_occur_less_the_base():
    days = jv.weekday_dummies(Y[::-1])
    assert days.index.equals(Y.index)
    assert days.to_numpy().tolist() == np.eye(5)[:, :4].tolist()
    assert list(days) == ["Tue", "Wed", "Thu", "Fri"]
    assert list(jv.weekday_dummies(Y.index, base="Fri")) == ["Mon", "Tue", "Wed", "Thu"]
    assert jv.month_dummies(Y).to_dict("list") == {"Feb": [0, 0, 1, 1, 1]}
    assert (jv.month_dummies(Y, base=None).sum(axis=1) == 1).all()


def test_the_calendar_is_the_local_one():
    late = pd.to_datetime(["2024-01-31 23:00", "2024-02-01 23:00"]).tz_localize("America/Lima")
    assert list(jv.weekday_dummies(late, base=None)) == ["Wed", "Thu"]


def test_thresholds_look_only_at_earlier_values():
    assert jv.threshold_dummies(Y, below=-2, above=2, lags=2).to_dict("list") == {
        "lag1<-2": [0, 1, 0, 0, 0],
        "lag2<-2": [0, 0, 0, 1, 0],
        "lag1>2": [0, 0, 0, 0, 1],
        "lag2>2": [0, 0, 0, 0, 0],
    }


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.weekday_dummies(Y.to_numpy()), "no dates"),
        (lambda: jv.weekday_dummies(Y, base="Sun"), "not known"),
        (lambda: jv.month_dummies(Y.index - Y.index[0]), "lengths of time"),
        (lambda: jv.threshold_dummies(Y), "needs below or above"),
        (lambda: jv.threshold_dummies(Y, below=0, lags=[0]), "at least 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jv.InputError, match=message):
        call()
