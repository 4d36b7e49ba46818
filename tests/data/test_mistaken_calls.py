"""Long tables, and keywords from other packages."""

import re

import numpy as np
import pandas as pd
import polars
import pytest

import jaxvol as jv
from tests.support import S, garch_paths

WIDE = pd.DataFrame(
    garch_paths(300, 2, seed=0), pd.bdate_range("2020", periods=300), [10107, 14593]
)
LONG = WIDE.rename_axis(index="date", columns="id").stack().rename("y").reset_index()


@pytest.mark.parametrize(
    "long",
    [
        LONG,
        LONG.sort_values(["id", "date"]),
        LONG.assign(id=LONG["id"].astype(str)),
        LONG.assign(date=LONG["date"].dt.strftime("%Y%m%d").astype(int)),
        LONG.set_index("date"),
        LONG.set_index(["id", "date"]),
        polars.DataFrame({name: column.to_numpy() for name, column in LONG.items()}),
    ],
)
def test_a_long_table_is_refused_with_the_pivot_that_mends_it(long):
    with pytest.raises(jv.InputError, match="is a long table"):
        jv.fit(jv.CCC(jv.GARCH()), long)
    with pytest.raises(jv.InputError, match="is a long table") as caught:
        jv.fit_many(jv.GARCH(), long)
    wide = eval(re.search(r"column: (.*)\.$", str(caught.value))[1], {"panel": long})
    np.testing.assert_allclose(
        jv.fit_many(jv.GARCH(), wide).params, jv.fit_many(jv.GARCH(), WIDE).params
    )


def test_returns_in_whole_ticks_are_no_long_table():
    ticks = pd.DataFrame(np.round(10 * garch_paths(300, 3, seed=0)))
    assert jv.fit_many(jv.GARCH(), ticks).converged.all()


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: jv.GARCH(vol="EGARCH"), "class is the variance equation"),
        (lambda: jv.GARCH(o=1), "GJR"),
        (lambda: jv.fit(jv.GARCH(), S, disp="off"), "Leave it out"),
        (lambda: jv.fit_many(jv.GARCH(), S, cov_type="robust"), "covariance="),
        (lambda: jv.rolling(jv.GARCH(), S, window=500, last_obs=9), "Cut the series"),
        (lambda: jv.fit(jv.GARCH(), S).forecast(simulations=9), "reps"),
        (lambda: jv.fit(jv.GARCH(), S, weigths=1), "Did you mean 'weights'"),
    ],
)
def test_an_unknown_keyword_gets_a_remedy_and_is_still_a_type_error(call, remedy):
    with pytest.raises(jv.InputError, match=remedy) as caught:
        call()
    assert isinstance(caught.value, TypeError)
