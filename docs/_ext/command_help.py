"""The directive ``command-help``, which shows the help of ``jaxvol`` and of each subcommand."""

from contextlib import redirect_stdout
from io import StringIO

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from sphinx.util.typing import ExtensionMetadata

from jaxvol.cli import main as command


def help_block(*words: str) -> nodes.literal_block:
    """Return what ``jaxvol WORDS --help`` prints."""
    with redirect_stdout(StringIO()) as printed:
        command.main([*words, "--help"])
    return nodes.literal_block(text=printed.getvalue(), language="text")


class CommandHelp(SphinxDirective):
    """The command's own help, and then a section for each subcommand."""

    def run(self) -> list[nodes.Node]:
        names = [subcommand.name for subcommand in command.app.registered_commands]
        sections = [
            nodes.section("", nodes.title(text=f"jaxvol {name}"), help_block(name), ids=[name])
            for name in names
        ]
        return [help_block(), *sections]


def setup(app: Sphinx) -> ExtensionMetadata:
    """Register the directive."""
    app.add_directive("command-help", CommandHelp)
    return {"parallel_read_safe": True}
