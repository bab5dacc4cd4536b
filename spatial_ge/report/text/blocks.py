"""The rendering of paragraphs and titled tables for the terminal and for notebooks."""

import html
import textwrap
from collections.abc import Sequence

import pandas as pd

type Block = str | tuple[str, pd.DataFrame]  # a paragraph, or a title and a table of strings

_PARAGRAPH_WIDTH = 110
_TABLE_WIDTH = 120


def render_text(blocks: Sequence[Block]) -> str:
    """Render `blocks` as wrapped plain text, omitting empty paragraphs."""
    return "\n\n".join(
        "\n".join(textwrap.fill(line, _PARAGRAPH_WIDTH) for line in block.splitlines())
        if isinstance(block, str)
        else f"{block[0]}\n{block[1].to_string(line_width=_TABLE_WIDTH)}"
        for block in blocks
        if block
    )


def render_html(blocks: Sequence[Block]) -> str:
    """Render `blocks` as an escaped HTML fragment, omitting empty paragraphs."""
    elements = [
        f"<p>{html.escape(block)}</p>".replace("\n", "<br>")
        if isinstance(block, str)
        else f"<p><b>{html.escape(block[0])}</b></p>{block[1].to_html(escape=True)}"
        for block in blocks
        if block
    ]
    # Without these classes, notebooks typeset the text between two dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(elements)}</div>'


class Printable:
    """A mixin that displays the result of `_build_blocks` in the terminal and in notebooks."""

    def _build_blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return render_text(self._build_blocks())

    def _repr_html_(self) -> str:
        return render_html(self._build_blocks())
