"""Write a page for each public name into ``reference/api``, from its docstring.

``reference/index.md`` groups the names by task, and a name that it lacks fails the build.
"""

import inspect
import re
from functools import cached_property
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

import jaxvol
from jaxvol.models.base import Specification
from jaxvol.models.variance_equation import VarianceEquation
from jaxvol.results.report import Report, Reported


def public_objects() -> dict[str, object]:
    """Return all that users can reach, by its full name."""
    found = {f"jaxvol.{name}": getattr(jaxvol, name) for name in jaxvol.__all__}
    del found["jaxvol.datasets"]
    return found | {
        "jaxvol.datasets.dax": jaxvol.datasets.dax,
        "jaxvol.results.report.Report": Report,
    }


def members(kind: type) -> list[str]:
    """List the members of a class that its page describes beyond the class's own docstring."""
    if issubclass(kind, BaseException | int | tuple):
        return []
    # The hooks that the library calls are described once, with the classes that users extend.
    is_built_in_model = issubclass(kind, Specification) and not inspect.isabstract(kind)
    hooks = set(dir(VarianceEquation)) - {"parameter_names"} if is_built_in_model else set()
    attributes = (inspect.getdoc(kind) or "").partition("Attributes\n")[2]
    headings = " ".join(re.findall(r"^\w[\w, ]*", attributes, re.M))
    listed = []
    for name, member in inspect.getmembers(kind):
        is_property = isinstance(member, property | cached_property)
        text = inspect.getdoc(member) if is_property or inspect.isfunction(member) else None
        if not text or name.startswith("_") or name in hooks or ":meta private:" in text:
            continue
        # One line on a property adds nothing to its entry among the attributes.
        if not (is_property and "\n" not in text and re.search(rf"\b{name}\b", headings)):
            listed.append(name)
    return listed


def page(full_name: str, item: object) -> str:
    """Return the source of one name's page."""
    module, _, name = full_name.rpartition(".")
    lines = [name, "=" * len(name), "", f".. currentmodule:: {module}", ""]
    if not inspect.isclass(item):
        return "\n".join([*lines, f".. autofunction:: {name}", ""])
    # Users get a result from a function, and never call its constructor.
    is_made_by_users = not issubclass(item, Reported | Report | BaseException | int)
    lines.append(f".. autoclass:: {name}{'' if is_made_by_users else '()'}")
    # What a subclass must write comes first.
    required = getattr(item, "__abstractmethods__", ())
    for member in sorted(members(item), key=lambda member: member not in required):
        directive = "automethod" if inspect.isfunction(getattr(item, member)) else "autoproperty"
        lines += ["", f"   .. {directive}:: {member}"]
    return "\n".join([*lines, ""])


def file_name(full_name: str, item: object) -> str:
    """Name a page so that ``fit`` and ``Fit`` differ on a disk that ignores letter case."""
    kind = "class" if inspect.isclass(item) else "function"
    return f"{kind}-{full_name.rpartition('.')[2]}"


def write_pages(app: Sphinx) -> None:
    """Write the pages that have changed, and remove those of names that have gone."""
    folder = Path(app.srcdir, "reference", "api")
    folder.mkdir(exist_ok=True)
    index = (folder.parent / "index.md").read_text(encoding="utf-8").split()
    objects = public_objects()
    if missing := [name for name in objects if f"~{name}" not in index]:
        raise ValueError(f"Add these to docs/reference/index.md: {', '.join(missing)}")
    pages = {folder / f"{file_name(*x)}.rst": page(*x) for x in objects.items()}
    for path in set(folder.iterdir()) - set(pages):
        path.unlink()
    for path, text in pages.items():
        if not path.exists() or path.read_text(encoding="utf-8") != text:
            path.write_text(text, encoding="utf-8")


def setup(app: Sphinx) -> ExtensionMetadata:
    """Write the pages before Sphinx looks for sources."""
    app.connect("builder-inited", write_pages)
    return {"parallel_read_safe": True}
