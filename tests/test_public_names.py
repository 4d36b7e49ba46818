"""The public names and signatures. ``python -m tests.test_public_names`` writes them anew.

A line of the snapshot may gain an optional argument, and new lines may come. Anything else breaks
programs that work with a release.
"""

import inspect
from enum import Enum
from functools import cached_property
from pathlib import Path

import jaxvol as jv

SNAPSHOT = Path(__file__).with_name("public_names.txt")


def signature(function):
    full = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name != "self"]
    return str(full.replace(parameters=bare, return_annotation=full.empty))


def members(kind):
    """The public names that the package's own classes give it."""
    for parent in kind.__mro__:
        if parent.__module__.startswith("jaxvol"):
            yield from (name for name in vars(parent) if not name.startswith("_"))


def public():
    """Each name, with what it stands for."""
    for name in jv.__all__:
        yield name, (item := getattr(jv, name))
        if inspect.isclass(item):
            for member in sorted(set(members(item))):
                yield f"{name}.{member}", inspect.getattr_static(item, member)
    yield "datasets.dax", jv.datasets.dax


def lines():
    for name, item in public():
        made_by_users = inspect.isclass(item) and (
            issubclass(item, jv.models.base.Description)
            or item in (jv.ARMA, jv.Equality, jv.Parameter)
        )
        if isinstance(item, Enum):
            yield f"{name} = {item.value}"
        else:
            yield name + (signature(item) if inspect.isfunction(item) or made_by_users else "")


def test_names_and_signatures_are_those_of_the_snapshot():
    assert list(lines()) == SNAPSHOT.read_text(encoding="utf-8").splitlines()


def test_the_released_names_of_the_contract_and_the_distributions_stay():
    base = "Description Model Output Parameter Params Regressors Row Scalar Series State Summary"
    base += " checked_model fields_repr summarize_residuals with_constants"
    assert set(base.split()) <= set(vars(jv.models.base))
    distributions = {"BY_NAME", "Distribution", "Empirical", "OfSquare", "Normal", "StudentT"}
    assert distributions | {"SkewT", "GED", "Description"} <= set(vars(jv.models.distributions))


def test_every_public_name_has_a_docstring():
    for name, item in public():
        owner, _, member = name.partition(".")
        if not member:
            assert item.__doc__, name
            assert not item.__doc__.startswith(f"{name}("), name
        elif inspect.isfunction(item) or isinstance(item, property | cached_property):
            holders = getattr(getattr(jv, owner), "__mro__", [jv.datasets])
            assert any(getattr(vars(x).get(member), "__doc__", None) for x in holders), name


if __name__ == "__main__":
    SNAPSHOT.write_text("\n".join(lines()) + "\n", encoding="utf-8")
