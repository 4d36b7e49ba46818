"""Draw equations with Matplotlib when the site is built.

MathJax would come from the network, and MathML needs a font that many machines lack.
"""

import html
from base64 import b64encode
from io import BytesIO

import matplotlib
from docutils import nodes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser
from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata
from sphinx.writers.html5 import HTML5Translator

_FONT = FontProperties(size=13, math_fontfamily="cm")
# In points. It keeps the strokes at the edges whole.
_MARGIN = 1.5


def image(latex: str) -> str:
    """Return an HTML image of a formula, which sits on the baseline of the text around it."""
    width, height, depth, *_ = MathTextParser("path").parse(f"${latex}$", dpi=72, prop=_FONT)
    width, height, depth = width + 2 * _MARGIN, height + 2 * _MARGIN, depth + _MARGIN
    figure = Figure(figsize=(width / 72, height / 72))
    figure.text(_MARGIN / width, depth / height, f"${latex}$", fontproperties=_FONT)
    with BytesIO() as file, matplotlib.rc_context({"svg.fonttype": "path"}):
        figure.savefig(file, format="svg", transparent=True)
        source = f"data:image/svg+xml;base64,{b64encode(file.getvalue()).decode()}"
    style = f"vertical-align: {-depth:.1f}pt"
    return f'<img class="formula" style="{style}" alt="{html.escape(latex)}" src="{source}">'


def write_inline(writer: HTML5Translator, node: nodes.math) -> None:
    """Write a formula that stands within a sentence."""
    writer.body.append(image(node.astext()))
    raise nodes.SkipNode


def write_block(writer: HTML5Translator, node: nodes.math_block) -> None:
    """Write a displayed equation, each line of the source on a line of its own."""
    for line in node.astext().strip().replace(r"\frac", r"\dfrac").splitlines():
        writer.body.append(f'<div class="equation">{image(line)}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> ExtensionMetadata:
    """Register the renderer that ``html_math_renderer`` names."""
    app.add_html_math_renderer("equations", (write_inline, None), (write_block, None))
    return {"parallel_read_safe": True}
