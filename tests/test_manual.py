"""Run every Python example in the README and the manual, a page at a time."""

import re
import sys
import types
from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize

import jaxvol as jv
from tests.manual import GUIDE, PAGES, ROOT, examples
from tests.support import backcast, normal_terms


@cache
def run(page):
    module = sys.modules["manual"] = types.ModuleType("manual")
    for example in examples(page):
        exec(compile(example, str(page), "exec"), vars(module))
    return module


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
@pytest.mark.slow
def test_examples_run_and_their_fits_converge(page):
    results = [x for x in vars(run(page)).values() if isinstance(x, jv.Fit | jv.PanelFit)]
    assert results
    assert all(np.all(result.converged) for result in results)


@pytest.mark.parametrize("page", [*PAGES, GUIDE], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_manuals_nagarch_is_short_public_and_right():
    page = ROOT / "docs" / "writing-a-model.md"
    definition = examples(page)[0]
    assert len(definition.splitlines()) <= 35
    assert set(re.findall(r"jv\.(\w+)", definition)) <= set(jv.__all__)
    manual = run(page)
    y = manual.returns.to_numpy()

    def loglik(params):
        mu, omega, alpha, gamma, beta = params
        variances = [omega + (alpha * (1 + gamma**2) + beta) * backcast(y - y.mean())]
        for shock in y[:-1] - mu:
            news = (shock - gamma * np.sqrt(variances[-1])) ** 2
            variances.append(omega + alpha * news + beta * variances[-1])
        return normal_terms(y - mu, np.array(variances)).sum()

    fit = manual.fit
    assert fit.loglikelihood == pytest.approx(loglik(fit.params), rel=1e-12)
    polished = minimize(lambda params: -loglik(params), fit.params, method="Nelder-Mead")
    assert -polished.fun < fit.loglikelihood + 1e-8
    # Refits of simulated paths scatter around the truth, with a bias well inside their spread.
    assert ((manual.refits.params.median() - fit.params).abs() < manual.refits.params.std()).all()
    alone = jv.fit(fit.model, manual.paths.returns[:, 5])
    np.testing.assert_allclose(manual.refits.params.loc[5], alone.params, atol=1e-6)
