import numpy as np
import pytest
from arch import arch_model

import jaxvol as jv
from experiments import sources
from tests.support import S, dax, needs_data


def test_the_criteria_are_archs_and_the_best_comes_first():
    table = jv.select([jv.ARCH(), jv.GARCH()], dax())
    assert table.index.tolist() == [jv.GARCH(), jv.ARCH()]
    for (_, row), q in zip(table.iterrows(), (1, 0), strict=True):
        theirs = arch_model(dax(), q=q).fit(disp="off")
        assert [row["aic"], row["bic"]] == pytest.approx([theirs.aic, theirs.bic], abs=1e-3)
    assert table["aic_rank"].tolist() == table["bic_rank"].tolist() == [1, 2]


def test_models_with_lags_are_compared_on_the_same_rows_and_in_any_units():
    models = {"plain": jv.GARCH(), "ar": jv.GARCH(mean=jv.ARMA(ar=[5]))}
    table, scaled = (jv.select(models, c * S, criterion="bic") for c in (1, 1e-3))
    assert table["nobs"].tolist() == [1995, 1995]
    assert table.index.tolist() == ["plain", "ar"]
    plain = jv.fit(jv.GARCH(), S, weights=np.arange(2000) >= 5)
    assert table.loc["plain", "loglikelihood"] == pytest.approx(plain.loglikelihood)
    np.testing.assert_allclose(np.diff(scaled["aic"]), np.diff(table["aic"]), atol=1e-6)


def test_gaps_go_to_the_models_that_use_them():
    table = jv.select([jv.COGARCH(), jv.GARCH()], dax(), dt=jv.time_gaps(jv.datasets.dax()))
    assert table["nobs"].tolist() == [1197, 1197]
    assert table["converged"].all()


@needs_data
def test_the_garch_row_of_table_6():
    y = jv.to_returns(sources.read("ndx_weekly_paper.csv")["close"])
    model = jv.GARCH(mean="zero", presample=y.var(ddof=0))
    table = jv.select([model], y, weights=np.arange(len(y)) > 0)
    assert table["aic"].iloc[0] == pytest.approx(-2623.243, abs=1e-3)


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ([], {}, "empty"),
        (jv.GARCH(), {}, "list of models"),
        ([jv.GARCH], {}, "Call it"),
        ([jv.GARCH(), jv.GARCH()], {}, "twice"),
        ([jv.GARCH()], {"dt": 1}, "no effect"),
        ([jv.GARCH()], {"criterion": "hq"}, "not known"),
    ],
)
def test_bad_input(models, options, message):
    with pytest.raises(jv.InputError, match=message):
        jv.select(models, S, **options)


def test_models_of_several_series_are_ranked_by_their_joint_likelihoods():
    truth = jv.BEKK("scalar")
    params = {"C": [[0.3, 0], [0.15, 0.25]], "a": 0.09, "g": 0.85}
    y = jv.simulate(truth, params, 1000, seed=1).returns
    constant = jv.CCC(jv.GARCH())
    ranked = jv.select([constant, truth], y, criterion="bic")
    assert list(ranked.index) == [truth, constant]
    bic = -2 * jv.fit(truth, y).loglikelihood + 5 * np.log(1000)
    assert ranked["bic"].iloc[0] == pytest.approx(bic)
    with pytest.raises(jv.InputError, match=r"1,000 rows .* has 999"):
        jv.select([constant, jv.CCC(jv.GARCH(mean=jv.ARMA(1, 0)))], y)
    with pytest.raises(jv.InputError, match="rank each kind"):
        jv.select([constant, jv.GARCH()], y)
