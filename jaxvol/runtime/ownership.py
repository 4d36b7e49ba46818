"""Tell a user's own code from that of libraries, and find which names a function reads."""

import dis
import sys
from functools import lru_cache
from pathlib import PurePath
from types import CodeType, FunctionType
from typing import Any, NamedTuple

# Values of these types cannot change, hold no code, and are determined by their repr.
PLAIN_TYPES = (type(None), bool, int, float, complex, str, bytes)
_INSTALLED = {"site-packages", "dist-packages"}


class Names(NamedTuple):
    """The names in a function's code, inner functions included.

    Attributes:
        variables: Those that it may look up in its module.
        attributes: Those that it may look up in any object.
        imports: The modules that it imports when it runs.
    """

    variables: tuple[str, ...]
    attributes: frozenset[str]
    imports: frozenset[str]


def module_of(value: Any) -> str:
    """The module in which a function or a class was written, or the class of any other object."""
    if isinstance(value, FunctionType):
        # A decorator's wrapper takes the __module__ of the function that it wraps.
        return str(value.__globals__.get("__name__", ""))
    return str((value if isinstance(value, type) else type(value)).__module__)


def package_of(module: str) -> str:
    """The first part of a module's name."""
    return module.partition(".")[0]


@lru_cache(maxsize=1024)
def is_library(module: str) -> bool:
    """Whether a module belongs to Python, to jaxvol or to an installed package."""
    package = package_of(module)
    if package == "jaxvol" or package in sys.stdlib_module_names:
        return True
    if package == "__main__":
        return False
    path = getattr(sys.modules.get(module) or sys.modules.get(package), "__file__", None)
    return not _INSTALLED.isdisjoint(PurePath(path or "").parts)


def find(module: str, name: str) -> Any:
    """The object with this qualified name in a module that is already imported, or None."""
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return found


@lru_cache(maxsize=4096)
def names_in(code: CodeType) -> Names:
    """The names that this code reads."""
    steps = list(dis.get_instructions(code))
    variables = {x.argval for x in steps if x.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    imports = {x.argval for x in steps if x.opname == "IMPORT_NAME"}
    attributes = set(code.co_names)
    for inner in (names_in(x) for x in code.co_consts if isinstance(x, CodeType)):
        variables.update(inner.variables)
        attributes.update(inner.attributes)
        imports.update(inner.imports)
    return Names(tuple(sorted(variables)), frozenset(attributes), frozenset(imports))
