"""Sphinx configuration of the manual. `make docs` builds it, and treats a warning as an error."""

import sys
from pathlib import Path

from spatial_ge import __version__

sys.path.append(str(Path(__file__).parent / "theme"))

project = "spatial-ge"
release = __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "github_markdown",
    "mathml",
    "offline",
]
exclude_patterns = ["theme", "**/.ipynb_checkpoints"]

# Pages.
source_suffix = {".md": "markdown", ".ipynb": "markdown", ".rst": "restructuredtext"}
myst_heading_anchors = 6
myst_fence_as_directive = ["math"]

# The reference.
default_role = "code"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_typehints = "none"  # the docstrings describe the arguments, and the annotations name private modules
napoleon_numpy_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False  # one entry may describe several arguments
napoleon_custom_sections = ["Returns"]  # otherwise the text before a colon is parsed as a type
toc_object_entries_show_parents = "hide"

# HTML output. Furo uses system fonts, and MathML needs no script, so no page loads a remote resource.
html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["theme/site.css"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_use_index = False
html_domain_indices = False
