"""The papers' experiments use jaxvol as a user would, by its public names alone."""

import ast
from pathlib import Path

import pytest

import experiments
import jaxvol as jv

SCRIPTS = sorted(Path(experiments.__file__).parent.glob("*.py"))


def inner_names(source):
    """The names below ``jaxvol`` that a script imports or reads, and that are not public."""
    nodes, used, aliases = list(ast.walk(ast.parse(source))), set(), set()
    for node in nodes:
        if isinstance(node, ast.Import):
            used |= {alias.name for alias in node.names}
            aliases |= {x.asname or x.name for x in node.names if x.name == "jaxvol"}
        elif isinstance(node, ast.ImportFrom):
            used |= {f"{node.module}.{alias.name}" for alias in node.names}
    for node in nodes:
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in aliases:
            used.add(f"jaxvol.{node.attr}")
    public = {f"jaxvol.{name}" for name in (*jv.__all__, "__version__")}
    return {name for name in used if name.startswith("jaxvol.")} - public


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_an_experiment_uses_public_names_only(script):
    assert inner_names(script.read_text(encoding="utf-8")) == set()


@pytest.mark.parametrize(
    "code",
    [
        "from jaxvol.models.garch import GARCH",
        "from jaxvol import fit, solver",
        "import jaxvol.solver.qp as qp",
        "def f():\n    import jaxvol as jv\n    return jv.fit, jv.models.garch",
    ],
)
def test_the_scan_finds_an_inner_name(code):
    assert len(inner_names(code)) == 1
