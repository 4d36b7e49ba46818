"""Write a page for each public name into ``reference/api``, from its docstring.

``reference/index.md`` groups the names by task, and a name that it lacks fails the build.
"""

import dataclasses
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


def public_base(kind: type) -> type | None:
    """Return the nearest base class that has a page of its own."""
    return next((base for base in kind.__mro__[1:] if base in public_objects().values()), None)


def members(kind: type) -> list[str]:
    """List the members of a class that its page describes beyond the class's own docstring."""
    if issubclass(kind, BaseException | int | tuple | jaxvol.ARMA):
        return []
    # The hooks that the library calls are described once, with the classes that users extend.
    is_built_in_model = issubclass(kind, Specification) and not inspect.isabstract(kind)
    hooks = set(dir(VarianceEquation)) - {"parameter_names"} if is_built_in_model else set()
    base = None if is_built_in_model else public_base(kind)
    attributes = (inspect.getdoc(kind) or "").partition("Attributes\n")[2]
    headings = " ".join(re.findall(r"^\w[\w, ]*", attributes, re.M))
    listed = []
    for name, member in inspect.getmembers(kind):
        is_property = isinstance(member, property | cached_property)
        text = inspect.getdoc(member) if is_property or inspect.isfunction(member) else None
        if not text or name.startswith("_") or name in hooks or ":meta private:" in text:
            continue
        if hasattr(base, name) and text == inspect.getdoc(getattr(base, name)):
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
    is_made_by_users = not issubclass(
        item, Reported | Report | jaxvol.Reading | BaseException | int
    )
    lines.append(f".. autoclass:: {name}{signature(item) if is_made_by_users else '()'}")
    if base := public_base(item):
        lines += ["", f"   It extends ``{base.__name__}``, whose page describes what it inherits."]
    for member in by_purpose(item) if inspect.isabstract(item) else members(item):
        directive = "automethod" if inspect.isfunction(getattr(item, member)) else "autoproperty"
        lines += ["", f"   .. {directive}:: {member}"]
    return "\n".join([*lines, ""])


def by_purpose(kind: type) -> list[str]:
    """List the hooks that a subclass must write, and then the others by the class that has them."""

    def place(name: str) -> tuple[bool, int]:
        owners = [i for i, base in enumerate(kind.__mro__) if name in vars(base)]
        return name not in kind.__abstractmethods__, owners[-1]

    return sorted(members(kind), key=place)


def signature(kind: type) -> str:
    """Return a dataclass's signature if Sphinx would write a default as <factory>, or else ""."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    made = {x.name: x.default_factory() for x in fields if x.init and callable(x.default_factory)}
    if not made:
        return ""
    arguments = [
        x.replace(default=made.get(x.name, x.default), annotation=x.empty)
        for x in inspect.signature(kind).parameters.values()
    ]
    return str(inspect.Signature(arguments))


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
