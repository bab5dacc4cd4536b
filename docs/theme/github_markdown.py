"""A Sphinx extension for what GitHub renders and MyST does not: notebooks, inline math and directory links."""

import json
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx


def convert_notebook(app: Sphinx, docname: str, source: list[str]) -> None:
    """Replace a notebook's JSON in `source` by Markdown, with a download link. No cell is executed."""
    path = Path(app.env.doc2path(docname))
    if path.suffix != ".ipynb":
        return
    blocks = []
    for cell in json.loads(source[0])["cells"]:
        text = "".join(cell["source"])
        blocks.append(f"```python\n{text}\n```" if cell["cell_type"] == "code" else text)
    title, _, body = "\n\n".join(blocks).partition("\n")
    link = f"{{download}}`Download this notebook <{path.name}>` and run it to see its results."
    source[0] = f"{title}\n\n{link}\n\n{body}"


def convert_inline_math(_app: Sphinx, doctree: nodes.document) -> None:
    """Convert code spans between two dollar signs to math. Any other dollar sign is a currency symbol."""
    for literal in list(doctree.findall(nodes.literal)):
        parent = literal.parent
        index = parent.index(literal)
        if not 0 < index < len(parent) - 1:
            continue
        before, after = parent[index - 1], parent[index + 1]
        is_between_text = isinstance(before, nodes.Text) and isinstance(after, nodes.Text)
        if is_between_text and before.endswith("$") and after.startswith("$"):
            parent[index - 1] = nodes.Text(before[:-1])
            parent[index] = nodes.math(text=literal.astext())
            parent[index + 1] = nodes.Text(after[1:])


def unlink_directories(app: Sphinx, doctree: nodes.document) -> None:
    """Replace each link to a directory of the repository by its text, because the site has no such page."""
    for link in list(doctree.findall(addnodes.pending_xref)):
        if link["reftype"] == "myst" and not link.get("refdomain"):
            page_directory = Path(link.source or app.env.doc2path(app.env.docname)).parent
            if (page_directory / link["reftarget"]).is_dir():
                link.replace_self(link.children)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", convert_notebook)
    app.connect("doctree-read", convert_inline_math)
    app.connect("doctree-read", unlink_directories)
    return {"parallel_read_safe": True}
