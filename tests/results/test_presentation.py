"""Diagnostics, plots and exports of a fit."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import jaxvol as jv
from jaxvol.results.report import as_csv
from tests.support import dax

NASTY = r"=cmd|'x'!A1 <b>$a_1$ & 50% \input{y} #^~"


@pytest.fixture(scope="module")
def fit():
    return jv.fit(jv.GARCH(), dax().rename(NASTY))


def test_the_diagnostics_match_statsmodels_and_scipy(fit):
    found, z = fit.diagnostics(8), fit.std_resid.to_numpy()
    for name, x in (("Ljung-Box", z), ("Ljung-Box on squares", z**2)):
        assert found.pvalue[name] == pytest.approx(acorr_ljungbox(x, [8])["lb_pvalue"].item())
    assert found.statistic["ARCH-LM"] == fit.arch_lm(8).statistic
    assert found.pvalue["Jarque-Bera"] == pytest.approx(stats.jarque_bera(z).pvalue)
    last = z[:-1]
    design = np.column_stack([last < 0, np.minimum(last, 0), np.maximum(last, 0)])
    regression = sm.OLS(z[1:] ** 2, sm.add_constant(design)).fit()
    expected = [*regression.tvalues[1:] ** 2, 3 * regression.fvalue]
    np.testing.assert_allclose(found.statistic.filter(like="bias"), expected)


def test_the_news_impact_curve_is_the_equation():
    fit = jv.fit(jv.GJR(), dax(), fixed=[0.1, 0.05, 0.02, 0.15, 0.9])
    curve = fit.news_impact()
    shocks, median = curve.index.to_numpy(), (fit.conditional_volatility**2).median()
    np.testing.assert_allclose(
        curve, 0.05 + (0.02 + 0.15 * (shocks < 0)) * shocks**2 + 0.9 * median
    )


def test_every_plot_draws_with_a_name_that_looks_like_markup(fit):
    figures = [fit.plot(annualize=252), fit.plot_residuals(), fit.plot_news_impact()]
    figures += [fit.forecast(5).plot(), fit.forecast(1).plot(cumulative=True)]
    for figure in figures:
        figure.savefig(io.BytesIO(), dpi=30)
    historical = figures[0].axes[1].lines[1].get_ydata()
    np.testing.assert_allclose(historical, dax().rolling(30).std() * 252**0.5)
    assert len(fit.plot(historical=None).axes[1].lines) == 1
    against = figures[1].axes[1].lines[0].get_xdata()
    np.testing.assert_allclose(against, stats.norm.ppf((np.arange(1197) + 0.5) / 1197), atol=1e-8)


def test_names_stay_plain_text_in_latex_and_html(fit):
    report = fit.summary()
    latex = report.as_latex()
    assert r"$<$b$>$\$a\_1\$ \& 50\% \textbackslash{}input\{y\} \#\textasciicircum{}" in latex
    assert latex.isascii()
    assert not re.search(r"^[\[*]", latex, re.M)
    assert latex.count(r"\begin") == latex.count(r"\end") == 3
    assert "&lt;b&gt;" in report.as_html()
    assert "<b>" not in report.as_html()


def test_csv_keeps_its_digits_and_runs_no_formula(fit):
    back = pd.read_csv(io.StringIO(fit.summary().as_csv()), index_col=0)
    assert back["estimate"].tolist() == pytest.approx(fit.params.tolist(), rel=1e-12)
    table = pd.DataFrame(
        {"@sum": [-1.5, "-2.5"], "b": ["+x", "-1+2"]}, pd.Index([NASTY, "-"], name="=n")
    )
    lines = as_csv(table).splitlines()
    assert lines == ["'=n,'@sum,b", f"'{NASTY},-1.5,'+x", "-,-2.5,'-1+2"]
