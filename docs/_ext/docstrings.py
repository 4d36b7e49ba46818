"""Make docstrings valid reStructuredText, so that they can stay plain for ``help``.

Their equations are indented lines, and their prose has bars and stars, as in E|z|.
"""

import re

from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

_CODE_OR_MARKUP = re.compile(r"(``.*?``)|([|*])")


def as_restructured_text(
    app: Sphinx, what: str, name: str, item: object, options: object, lines: list[str]
) -> None:
    """Rewrite the ``lines`` of a docstring in place, a paragraph at a time."""
    paragraphs, in_entries = [], False
    for text in "\n".join(lines).split("\n\n"):
        if heading := re.match(r"(\w+)\n-+\n", text):
            in_entries = heading[1] != "Notes"
        if text.startswith("    ") and not in_entries:
            paragraphs.append(f".. code-block:: text\n\n{text}")
        elif ">>>" in text:
            paragraphs.append(text)
        else:
            paragraphs.append(_CODE_OR_MARKUP.sub(lambda x: x[1] or rf"\{x[2]}", text))
    lines[:] = "\n\n".join(paragraphs).split("\n")
    if what in ("property", "attribute") and ":" in lines[0]:
        # Napoleon takes whatever precedes the first colon for a type.
        lines[0] = f": {lines[0]}"


def setup(app: Sphinx) -> ExtensionMetadata:
    """Act before Napoleon, whose priority is 500."""
    app.connect("autodoc-process-docstring", as_restructured_text, priority=400)
    return {"parallel_read_safe": True}
