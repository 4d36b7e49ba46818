"""Every public name has a NumPy-style docstring, and every example in the package runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxvol as jv
from jaxvol.models.variance_equation import VarianceEquation
from jaxvol.results.report import Reported

PUBLIC = {name: getattr(jv, name) for name in jv.__all__ if name != "datasets"}
PUBLIC["datasets.dax"] = jv.datasets.dax
# What users call on a result. A model's methods are hooks, which the library calls.
METHODS = {
    f"{name}.{member}": method
    for name, kind in PUBLIC.items()
    if inspect.isclass(kind) and issubclass(kind, Reported)
    for member, method in inspect.getmembers(kind, inspect.isfunction)
    if not member.startswith("_")
}
MODELS = [
    name
    for name, kind in PUBLIC.items()
    if inspect.isclass(kind)
    and issubclass(kind, jv.models.base.Specification)
    and not inspect.isabstract(kind)
]
WITH_EXAMPLES = [
    module.name
    for module in pkgutil.walk_packages(jv.__path__, "jaxvol.")
    if not module.ispkg
    and ">>>" in Path(importlib.util.find_spec(module.name).origin).read_text(encoding="utf-8")
]


def sections(item):
    """The text under each heading of a docstring."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(item) + "\n", flags=re.M)
    return {"": parts[0]} | dict(zip(parts[1::2], parts[2::2], strict=True))


def undocumented_parameters(item):
    entries = re.findall(r"^(\S[^:\n]*)", sections(item).get("Parameters", ""), re.M)
    listed = {name.strip("* ") for entry in entries for name in entry.split(",")}
    return set(inspect.signature(item).parameters) - {"self"} - listed


def returns_something(function):
    return "None" not in (str(x := inspect.signature(function).return_annotation), repr(x)) and (
        "NoReturn" not in str(x)
    )


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_states_its_parameters_its_result_and_an_example(name):
    item = PUBLIC[name]
    found = sections(item)
    assert ">>>" in found.get("Examples", "")
    assert "+SKIP" not in found["Examples"]
    if inspect.isfunction(item):
        assert undocumented_parameters(item) == set()
        assert "Returns" in found or not returns_something(item)
    elif name in MODELS or item in (jv.ARMA, jv.Equality, jv.Parameter, jv.Output):
        assert undocumented_parameters(item) == set()
    elif issubclass(item, Reported):
        assert "Attributes" in found


@pytest.mark.parametrize("name", METHODS)
def test_a_method_of_a_result_states_its_parameters_and_its_result(name):
    method = METHODS[name]
    assert undocumented_parameters(method) == set()
    assert "Returns" in sections(method) or not returns_something(method)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_states_its_equation_and_its_source(name):
    found = sections(PUBLIC[name])
    assert re.search(r"^    \S.* = ", found[""], re.M)
    assert re.search(r"\b(19|20)\d\d\b", found.get("References", ""))


@pytest.mark.parametrize("name", MODELS)
def test_a_models_helpers_are_hidden_from_the_reference(name):
    """They were released and so must stay, but are neither hooks nor meant for users."""
    for_users = {"moments", "autocovariances", "from_moments", "from_arma"}
    members = inspect.getmembers(PUBLIC[name], lambda x: callable(x) or isinstance(x, property))
    for member, item in members:
        if not (member[0] == "_" or member in for_users or hasattr(VarianceEquation, member)):
            assert ":meta private:" in inspect.getdoc(item), member


@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_print_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # No example may lean on its module's own names, since a reader pastes it into a script.
    examples = doctest.DocTestFinder().find(importlib.import_module(module), globs={})
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for example in examples:
        runner.run(example)
    plt.close("all")
    assert runner.tries > 0
    assert runner.failures == 0
