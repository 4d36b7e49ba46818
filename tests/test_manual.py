"""What the manual must hold, beyond the examples and links that ``make docs`` checks."""

import inspect
import json
import re

import numpy as np
import pytest
from scipy.optimize import minimize

import jaxvol as jv
from tests.manual import DOCS, OWN_MODEL, README, ROOT, examples, nagarch
from tests.support import backcast, dax, normal_terms
from tests.test_docstrings import MODELS

NUMBER = r"-?\d[\d,]*\.?\d*(?:e[+-]\d+)?"


@pytest.mark.slow
def test_the_readmes_example_prints_what_it_shows(capsys):
    [example], [shown] = examples(README), examples(README, "text")
    exec(example, {})
    printed = capsys.readouterr().out
    assert re.sub(NUMBER, "", printed).split() == re.sub(NUMBER, "", shown).split()
    figures = [[float(x.replace(",", "")) for x in re.findall(NUMBER, t)] for t in (printed, shown)]
    # The fifth digit may round the other way on another processor.
    np.testing.assert_allclose(*figures, rtol=2e-4)


def test_the_readmes_links_lead_somewhere():
    links = re.findall(r"\]\(([^)#]*)#?([^)]*)", README.read_text("utf-8"))
    assert links
    for path, anchor in links:
        assert (ROOT / path).exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", (ROOT / path).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles]


@pytest.mark.parametrize("name", MODELS)
def test_the_gallery_gives_a_models_equation_parameters_source_and_example(name):
    gallery = "".join(page.read_text("utf-8") for page in sorted(DOCS.glob("models/*.md")))
    [entry] = re.findall(rf"^## {name}\n(.*?)(?=^#+ |\Z)", gallery, re.M | re.S)
    for part in ("$$\n", "Parameters\n: ", "Source\n: ", "```python\n", f"jv.{name}("):
        assert part in entry
    assert f"#{name.lower()})" in (DOCS / "models" / "index.md").read_text("utf-8")


def test_the_bibliography_has_every_source_that_a_docstring_lists():
    listed = (DOCS / "bibliography.md").read_text("utf-8")
    source = "".join(path.read_text("utf-8") for path in (ROOT / "jaxvol").rglob("*.py"))
    sections = re.findall(r'References\n *-+\n(.*?)(?:\n *\w+\n *---|""")', source, re.S)
    entries = [entry for text in sections for entry in inspect.cleandoc(text).split("\n\n")]
    cited = {re.match(r"\s*(\w+).*?\((\d{4})\)", x, re.S).groups() for x in entries if x.strip()}
    assert len(cited) > 30
    assert [x for x in cited if not re.search(rf"^- {x[0]}\b.*\({x[1]}\)", listed, re.M)] == []


def test_the_citation_and_the_changelog_are_of_this_version():
    assert f"\nversion: {jv.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {jv.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


def test_the_tutorial_stores_no_output_that_could_go_stale():
    cells = json.loads((DOCS / "tutorial.ipynb").read_text("utf-8"))["cells"]
    assert {len(cell["outputs"]) for cell in cells if cell["cell_type"] == "code"} == {0}


def test_the_manuals_nagarch_is_short_public_and_right():
    definition = examples(OWN_MODEL)[0]
    assert len(definition.splitlines()) <= 35
    assert set(re.findall(r"jv\.(\w+)", definition)) <= set(jv.__all__)
    y = dax().to_numpy()

    def loglik(params):
        mu, omega, alpha, gamma, beta = params
        variances = [omega + (alpha * (1 + gamma**2) + beta) * backcast(y - y.mean())]
        for shock in y[:-1] - mu:
            news = (shock - gamma * np.sqrt(variances[-1])) ** 2
            variances.append(omega + alpha * news + beta * variances[-1])
        return normal_terms(y - mu, np.array(variances)).sum()

    fit = jv.fit(nagarch(), y)
    assert fit.loglikelihood == pytest.approx(loglik(fit.params), rel=1e-12)
    polished = minimize(lambda params: -loglik(params), fit.params, method="Nelder-Mead")
    assert -polished.fun < fit.loglikelihood + 1e-8
    # Refits of simulated paths scatter around the truth, with a bias well inside their spread.
    paths = jv.simulate(fit.model, fit.params, nobs=2000, reps=200, seed=0)
    refits = jv.fit_many(fit.model, paths.returns)
    assert ((refits.params.median() - fit.params).abs() < refits.params.std()).all()
    alone = jv.fit(fit.model, paths.returns[:, 5])
    np.testing.assert_allclose(refits.params.loc[5], alone.params, atol=1e-6)
