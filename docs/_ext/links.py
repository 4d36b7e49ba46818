"""Link each public name that a page or a docstring sets as code to its page in the reference."""

import re

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

import jaxvol

# Such as ``jv.fit``, ``GARCH`` or ``GJR(p, o, q)``, but not ``fit.params``.
_NAME_OR_CALL = re.compile(r"(?:jv\.|jaxvol\.)?(\w+)(\((?:[^()]|\([^()]*\))*\))?")
# Alone, these words as often mean a method, an argument or a result.
_AMBIGUOUS = {"backtest", "backtest_shortfall", "dynamic_quantile", "datasets", "arch_lm"}


def link_public_names(app: Sphinx, page: nodes.document) -> None:
    """Wrap the names in references, except in headings and in other links."""
    # Napoleon sets the type of a parameter or a result as emphasis.
    for code in list(page.findall(lambda x: isinstance(x, nodes.literal | nodes.emphasis))):
        found = _NAME_OR_CALL.fullmatch(code.astext())
        if not found or found[1] not in jaxvol.__all__:
            continue
        if found[1] in _AMBIGUOUS and not found[0].startswith(("jv.", "jaxvol.")):
            continue
        if not _within(code, (nodes.title, nodes.reference, pending_xref)):
            link = pending_xref(refdomain="py", reftype="obj", reftarget=f"jaxvol.{found[1]}")
            code.replace_self(link)
            link += code


def _within(node: nodes.Node, kinds: tuple[type, ...]) -> bool:
    return node is not None and (isinstance(node, kinds) or _within(node.parent, kinds))


def setup(app: Sphinx) -> ExtensionMetadata:
    """Act on each page once it is read."""
    app.connect("doctree-read", link_public_names)
    return {"parallel_read_safe": True}
