import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from tests.multivariate import plain
from tests.multivariate.plain import MARGIN, dcc_sample, log_sample

Y, CUT = dcc_sample(), 1150


@cache
def fitted(corrected=False):
    return jv.fit(jv.DCC(MARGIN, corrected=corrected), Y[:CUT])


def with_value(table, row, column, value):
    table = table.copy()
    table.iloc[row, column] = value
    return table


@pytest.mark.parametrize("corrected", [False, True])
def test_the_recursions_go_on_with_the_fitted_target(corrected):
    fit = fitted(corrected)
    today = fit.update(Y[CUT:-1])
    sigma = plain.margin_sigma(Y, fit.params[:9])
    z, (a, b) = Y.to_numpy() / sigma, fit.params[["a", "b"]]
    target = plain.correlations(z[:CUT], a, b, corrected)[1]
    covariances = (
        plain.correlations(z, a, b, corrected, target)[0] * sigma[:, None] * sigma[..., None]
    )
    np.testing.assert_allclose(today.conditional_covariance, covariances[:-1].reshape(-1, 3))
    ahead = today.forecast()
    np.testing.assert_allclose(ahead.covariance, covariances[-1])
    assert ahead.dates[0] == Y.index[-1]
    np.testing.assert_allclose(today.margins["C"].conditional_volatility, sigma[:-1, 2])
    assert str(today) == str(fit)
    assert today.rho.equals(fit.rho)
    assert len(fit.resid) == CUT


def test_every_way_to_pass_the_rows_gives_one_answer(tmp_path):
    fit = fitted()
    today = fit.update(Y[CUT:])
    today.save(tmp_path / "today")
    fit.update(Y[CUT:-5]).save(tmp_path / "earlier")
    for other in (
        fit.update(Y),
        fit.update(Y[CUT:][["C", "A", "B.x"]]),
        fit.update(Y[CUT:-1]).update(Y.iloc[-1]),
        fit.update(with_value(Y[CUT:-2], -1, 1, np.nan)).update(Y[-3:]),
        jv.load(tmp_path / "today"),
        jv.load(tmp_path / "earlier").update(Y[-5:]),
        pickle.loads(pickle.dumps(today)),
    ):
        pd.testing.assert_frame_equal(other.conditional_covariance, today.conditional_covariance)
    figure = today.plot()
    assert len(figure.axes[1].lines[0].get_xdata()) == len(Y)
    plt.close(figure)
    undated = jv.fit(fit.model, Y[:CUT].to_numpy()).update(Y[CUT:-1].to_numpy())
    last = undated.update(Y.iloc[-1].tolist()).conditional_covariance.loc[len(Y) - 1]
    np.testing.assert_allclose(last, today.conditional_covariance.loc[Y.index[-1]])


def test_a_margin_skips_its_own_gap_and_the_correlations_the_row():
    fit, gapped = fitted(), with_value(Y, CUT + 3, 1, np.nan)
    today = fit.update(gapped[CUT:], missing="drop")
    for name in Y:
        alone = fit.margins[name].update(gapped[name][CUT:], missing="drop")
        np.testing.assert_allclose(today.conditional_volatility[name], alone.conditional_volatility)
    assert today.correlation("A", "C").isna().tolist() == gapped["B.x"].isna().tolist()
    by_day = fit
    for row in range(CUT, CUT + 5):
        by_day = by_day.update(gapped.iloc[row], missing="drop")
    np.testing.assert_allclose(by_day.correlation("A", "C"), today.correlation("A", "C")[: CUT + 5])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (with_value(Y, CUT + 3, 1, np.nan)[CUT:], r"new_data\['B.x'\] is missing.* at 2019-06-04"),
        (with_value(Y, CUT, 2, np.inf)[CUT:], r"new_data\['C'\] is infinite at 2019-05-30"),
        (with_value(Y, CUT, 2, np.nan)[CUT:], r"new_data\['C'\] has no .* at 2019-05-30"),
        (with_value(Y, 1, 2, 0.5), r"new_data\['C'\] differs from the fitted data at 2015-01-02"),
        (Y[CUT:].drop(columns="C"), "no column 'C'"),
        (Y[CUT:].assign(D=1.0), "a column 'D'"),
        (Y[CUT:].to_numpy(), "dates"),
        (Y["A"][CUT:], "one column for each"),
    ],
)
def test_bad_rows_are_named(rows, message):
    with pytest.raises(jv.InputError, match=message):
        fitted().update(rows)


@pytest.mark.slow
def test_a_variance_that_turns_negative_is_reported():
    x = pd.Series(np.arange(len(Y)) % 2.0, Y.index, name="x")
    x.iloc[CUT + 3] = -1000
    held = {"omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8, "variance[x]": [0, 0, 0.1]}
    fit = jv.fit(jv.CCC(MARGIN), Y[:CUT], variance_x=x, fixed=held)
    with pytest.warns(jv.DataWarning, match=r"y\['C'\] breaks down at 2019-06-04"):
        fit.update(Y[CUT:], variance_x=x)


def test_a_series_that_ended_early_must_not_skip_rows_unasked():
    ragged = fitted().update(with_value(Y[CUT:-2], -1, 1, np.nan))
    with pytest.raises(jv.InputError, match=r"y\['B.x'\] ends at 2019-08-02"):
        ragged.update(Y[-2:])
    assert ragged.update(Y[-2:], missing="drop").resid.isna().sum().tolist() == [0, 1, 0]


def test_a_log_garch_goes_on_from_its_fitted_start_up_through_a_zero():
    y = with_value(log_sample(), 1950, 0, 0.0)
    fit = jv.fit(jv.MultiLogGARCH(), y[:1900])
    alpha, beta = (fit.matrix(name).to_numpy() for name in ("alpha[1]", "beta[1]"))
    omega, elnz2 = fit.params[["A.omega", "B.omega"]].to_numpy(), fit.elnz2.to_numpy()
    logs = np.log(y[:1900].to_numpy() ** 2).mean(axis=0)
    levels = [logs - elnz2]
    for row in y.to_numpy():
        levels.append(omega + alpha @ logs + beta @ levels[-1])
        logs = np.log(np.where(row == 0, np.exp(levels[-1] + elnz2), row**2))
    today = fit.update(y[1900:-1])
    np.testing.assert_allclose(today.conditional_volatility**2, np.exp(levels[1:-1]))
    np.testing.assert_allclose(today.forecast().variance.loc[1], np.exp(levels[-1]))
    assert today.num_zeros.sum() == 0


def test_a_log_arch_with_every_kind_of_term_is_its_equation(tmp_path):
    y = with_value(log_sample(), 20, 1, np.nan)
    x = pd.Series(np.cos(np.arange(len(y))), y.index, name="x")
    model = jv.DCC(jv.MultiLogARCH(1, 1, [5], mean=jv.ARMA(ar=1)))
    data = {"mean_x": x, "variance_x": x, "missing": "drop"}
    fit = jv.fit(model, y[:1900], **data)
    fit.update(y, **data).save(tmp_path / "today")
    today, p = jv.load(tmp_path / "today"), fit.params
    e = pd.DataFrame(
        {k: y[k] - p[f"{k}.mu"] - p[f"{k}.ar[1]"] * y[k].shift() - p[f"{k}.mean[x]"] * x for k in y}
    )
    logs, average = np.log(e**2).shift(), np.log((e**2).rolling(5).mean()).shift()
    level = (
        p["A.omega"]
        + (p["A.alpha[1]"] + p["A.gamma[1]"] * (e.A.shift() < 0)) * logs.A
        + p["A.alpha[1,B]"] * logs.B
        + p["A.eqwma[5]"] * average.A
        + p["A.eqwma[5,B]"] * average.B
        + p["A.variance[x]"] * x
    )
    for sigma in (today.conditional_volatility.A, today.margins["A"].conditional_volatility):
        np.testing.assert_allclose(sigma[1800:], np.exp(level / 2)[1800:])
    with pytest.raises(jv.InputError, match="pass its values"):
        fit.update(y[1900:])
