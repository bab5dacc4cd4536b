"""A Sphinx extension that renders equations as MathML, which browsers display without a script."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

logger = logging.getLogger(__name__)


def visit_equation(translator: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    """Write `node` as MathML, and warn if it contains an unsupported LaTeX command."""
    is_inline = isinstance(node, nodes.math)
    mathml = convert(node.astext(), display="inline" if is_inline else "block")
    # Match TeX's spacing around function names and slashes.
    mathml = re.sub(r"<mi>(log|exp)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    mathml = mathml.replace("<mo>&#x0002F;</mo>", '<mo lspace="0" rspace="0">/</mo>')
    if command := re.search(r"\\[A-Za-z]+", mathml):
        logger.warning("Unsupported LaTeX command %s in %r", command[0], node.astext(), location=node)
    translator.body.append(mathml if is_inline else f'<div class="equation">{mathml}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_html_math_renderer("mathml", (visit_equation, None), (visit_equation, None))
    return {"parallel_read_safe": True}
