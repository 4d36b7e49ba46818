"""Read a Markdown page as a notebook, so that the site shows what its examples give.

A ``python`` block is a cell. A ``sh`` block with one ``jaxvol`` command is shown as it is, and a
hidden cell runs it. The pages stay plain Markdown, which any viewer can show.
"""

import logging
import os
import re
import sys
from pathlib import Path

from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

_EXAMPLE = re.compile(r"^```(python|sh(?=\njaxvol ))\n(.*?)\n```$", re.M | re.S)
_RUN_IN_A_SHELL = """import subprocess
done = subprocess.run({!r}, shell=True, text=True, capture_output=True)
assert done.returncode == 0, done.stderr
print(done.stdout, end="")"""
_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def read_page(text: str) -> NotebookNode:
    """Cut a page into cells of text and of code."""
    first, *rest = _EXAMPLE.split(text)
    cells = [new_markdown_cell(first)]
    for language, code, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        if language == "python":
            cells.append(new_code_cell(code))
        else:
            cells.append(new_markdown_cell(f"```sh\n{code}\n```"))
            run = _RUN_IN_A_SHELL.format(code)
            cells.append(new_code_cell(run, metadata={"tags": ["remove-input"]}))
        cells.append(new_markdown_cell(after))
    settings = {} if rest else {"execution_mode": "off"}
    return new_notebook(cells=cells, metadata={"kernelspec": _KERNEL, "mystnb": settings})


def setup(app: Sphinx) -> ExtensionMetadata:
    """Prepare the environment that the kernels inherit."""
    build = Path(app.confdir).parent / "build"
    # A profile of their own keeps the user's start-up files out, and their own log quiet.
    profile = build / "ipython" / "profile_default"
    profile.mkdir(parents=True, exist_ok=True)
    (profile / "ipython_kernel_config.py").write_text("c.IPKernelApp.log_level = 'ERROR'\n")
    logging.getLogger("traitlets").setLevel(logging.WARNING)
    os.environ["IPYTHONDIR"] = str(profile.parent)
    os.environ["PYTHONWARNINGS"] = "error::UserWarning"
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    os.environ.setdefault("JAXVOL_CACHE", str(build / "cache"))
    os.environ.pop("MPLBACKEND", None)
    return {"parallel_read_safe": True}
