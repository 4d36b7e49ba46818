"""Link each public name that a page or a docstring sets as code to its page in the reference."""

import re

from api_pages import public_objects
from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

import jaxvol

# Such as ``jv.fit``, ``GARCH`` or ``GJR(p, o, q)``, but not ``fit.params``.
_NAME_OR_CALL = re.compile(r"(?:jv\.|jaxvol\.)?(\w+)(\((?:[^()]|\([^()]*\))*\))?")
# Such as ``Fit.forecast``.
_MEMBER = re.compile(r"([A-Z]\w+)\.(\w+)(\(\))?")
_CLASSES = {x.__name__: name for name, x in public_objects().items() if isinstance(x, type)}
# Alone, these words as often mean a method, an argument or a result.
_AMBIGUOUS = {"backtest", "backtest_shortfall", "dynamic_quantile", "datasets", "arch_lm"}


def link_public_names(app: Sphinx, page: nodes.document) -> None:
    """Wrap the names in references, except in headings and in other links."""
    # Napoleon sets the type of a parameter or a result as emphasis, and a warning as strong.
    kinds = nodes.literal | nodes.emphasis | nodes.strong
    for node in list(page.findall(lambda x: isinstance(x, kinds))):
        if _within(node, (nodes.title, nodes.reference, pending_xref)):
            continue
        text = node.astext()
        if isinstance(node, nodes.literal):
            if target := _target(text):
                node.replace_self(_link(target, node.deepcopy()))
        elif node.children == [text]:
            node[:] = [_class_link(word) for word in re.split(r"(\w+)", text) if word]


def _target(code: str) -> str | None:
    """Return the full name of the public object that some code names or calls, if it does."""
    if (member := _MEMBER.fullmatch(code)) and member[1] in _CLASSES:
        return f"{_CLASSES[member[1]]}.{member[2]}"
    found = _NAME_OR_CALL.fullmatch(code)
    if not found or (found[1] in _AMBIGUOUS and not code.startswith(("jv.", "jaxvol."))):
        return None
    return f"jaxvol.{found[1]}" if found[1] in jaxvol.__all__ else _CLASSES.get(found[1])


def _class_link(word: str) -> nodes.Node:
    """Return a word of a type such as "Fit or MultiFit", linked if it is a public class."""
    return _link(_CLASSES[word], nodes.inline(text=word)) if word in _CLASSES else nodes.Text(word)


def _link(target: str, content: nodes.Node) -> pending_xref:
    return pending_xref("", content, refdomain="py", reftype="obj", reftarget=target)


def _within(node: nodes.Node, kinds: tuple[type, ...]) -> bool:
    return node is not None and (isinstance(node, kinds) or _within(node.parent, kinds))


def setup(app: Sphinx) -> ExtensionMetadata:
    """Act on each page once it is read."""
    app.connect("doctree-read", link_public_names)
    return {"parallel_read_safe": True}
