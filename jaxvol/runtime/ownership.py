"""Tell a user's own code from that of libraries, and find which names a function reads."""

import dis
import sys
from functools import lru_cache
from pathlib import PurePath
from types import CodeType, FunctionType
from typing import NamedTuple

# Values of these types cannot change, hold no code, and are determined by their repr.
PLAIN_TYPES = (type(None), bool, int, float, complex, str, bytes)
_INSTALLED = {"site-packages", "dist-packages"}


class Names(NamedTuple):
    """The names in a function's code, inner functions included.

    Attributes
    ----------
    variables : tuple of str
        The names that it may look up among its module's global variables, sorted.
    attributes : frozenset of str
        The names that it may look up in any object.
    imports : frozenset of str
        The modules that it imports when it runs.
    """

    variables: tuple[str, ...]
    attributes: frozenset[str]
    imports: frozenset[str]


class Ownership:
    """Which modules count as the user's during one deep copy.

    They are those that are no library's, and those of any installed package in which a model is
    defined, since a model from outside jaxvol is a user's code wherever it is installed.
    """

    def __init__(self) -> None:
        self._adopted: set[str] = set()

    def adopt(self, module: str) -> None:
        """Count the whole package of this module as the user's."""
        self._adopted.add(package_of(module))

    def is_users(self, module: str) -> bool:
        """Whether the module with this name is the user's."""
        return not is_library(module) or package_of(module) in self._adopted


def module_of(value: object) -> str:
    """Name the module in which a function, a class, or any other object's class was written."""
    if isinstance(value, FunctionType):
        # A decorator's wrapper takes the __module__ of the function that it wraps.
        return str(value.__globals__.get("__name__", ""))
    return str((value if isinstance(value, type) else type(value)).__module__)


def package_of(module: str) -> str:
    """Return the top-level package of a dotted module name."""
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


def find(module: str, name: str) -> object:
    """Return the object with this qualified name in a module that is already imported, or None."""
    found: object = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return found


@lru_cache(maxsize=4096)
def names_in(code: CodeType) -> Names:
    """Find the names that a function's bytecode reads."""
    steps = list(dis.get_instructions(code))
    variables = {x.argval for x in steps if x.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    imports = {x.argval for x in steps if x.opname == "IMPORT_NAME"}
    attributes = set(code.co_names)
    for inner in (names_in(x) for x in code.co_consts if isinstance(x, CodeType)):
        variables.update(inner.variables)
        attributes.update(inner.attributes)
        imports.update(inner.imports)
    return Names(tuple(sorted(variables)), frozenset(attributes), frozenset(imports))
