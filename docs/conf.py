"""Sphinx's settings for the manual, which ``make docs`` builds. It needs no network."""

import sys
from pathlib import Path

import jaxvol

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project, copyright, release = "jaxvol", "The jaxvol authors", jaxvol.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    # These are in _ext.
    "api_pages",
    "command_help",
    "docstrings",
    "equations",
    "examples",
    "links",
]
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes only.

# Every example runs in a new kernel and an empty folder. One that raises or warns fails the build.
nb_custom_formats = {".md": "examples.read_page"}
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_show_tb = True
nb_output_stderr = "remove"
nb_merge_streams = True

autodoc_typehints = "none"
autosummary_generate = False
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"jaxvol {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "equations"
html_copy_source = False
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
copybutton_selector = "div.highlight pre:not(.cell_output pre)"
