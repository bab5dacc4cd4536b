"""Rendering of the Jinja2 templates, with all text escaped."""

import functools

import jinja2

from spatial_ge.formatting import pluralize_noun
from spatial_ge.model.places import Places
from spatial_ge.report.tables.layout import replace_control_characters, replace_hyphen_minus
from spatial_ge.version import __version__

_REPORT_PACKAGE = "spatial_ge.report"


def render_template(name: str, places: Places, package: str = _REPORT_PACKAGE, /, **context: object) -> str:
    """Render the template `name` of `package` with `context` and the variables `provenance`, `notes` and `version`."""
    template = _create_environment(package).get_template(name)
    text = template.render(provenance=places.provenance, notes=places.notes, version=__version__, **context)
    return replace_control_characters(text)


def render_macro(name: str, places: Places, **arguments: object) -> str:
    """Render the macro `name` of templates/blocks.html as an HTML fragment."""
    template = _create_environment(_REPORT_PACKAGE).get_template("blocks.html")
    macros = template.make_module({"provenance": places.provenance})
    return replace_control_characters(getattr(macros, name)(**arguments))


@functools.cache
def _create_environment(package: str) -> jinja2.Environment:
    """Create an autoescaping environment that searches the templates of `package` and then those of the report."""
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(name) for name in (package, _REPORT_PACKAGE)]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {"pluralize_noun": pluralize_noun, "replace_hyphen_minus": replace_hyphen_minus}
    return environment
