"""A Sphinx extension that warns if a built page would load a resource from the network."""

import re
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util import logging

logger = logging.getLogger(__name__)

REMOTE_RESOURCE = re.compile(
    r"""<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)=["']((?:https?:)?//[^"']*)"""
)


def check_pages(app: Sphinx, _exception: Exception | None) -> None:
    """Warn about each remote script, stylesheet, image or frame in the output directory."""
    for page in Path(app.outdir).rglob("*.html"):
        for url in REMOTE_RESOURCE.findall(page.read_text(encoding="utf-8")):
            logger.warning("%s loads the remote resource %s", page, url)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("build-finished", check_pages)
    return {"parallel_read_safe": True}
