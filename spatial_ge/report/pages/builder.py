"""A builder that assembles a self-contained HTML page from sections of blocks."""

import contextlib
import itertools
import json
import urllib.parse
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatial_ge.io.atomic import write_atomically
from spatial_ge.io.disk import PathLike
from spatial_ge.io.output import serialize_json
from spatial_ge.model.places import Places
from spatial_ge.report.figures.map_layout import compute_map_layout
from spatial_ge.report.figures.maps import (
    Layer,
    build_static_map,
    serialize_baselines,
    serialize_geography,
    serialize_view,
)
from spatial_ge.report.figures.outlines import Outlines
from spatial_ge.report.labels import build_glossary
from spatial_ge.report.pages.rendering import render_macro, render_template
from spatial_ge.report.tables.layout import ColumnFormats, compute_table_layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_STATIC_MAPS = 6
_MAX_STATIC_PATH_LENGTH = (
    700_000  # total characters of SVG paths, beyond which no further static map is added
)
_PIXELS_PER_INCH = 100
_COMMON_TERMS = (
    "College rate",
    "Non-college",
    "Baseline and equilibrium",
    "Output",
    "Children’s welfare",
    "Young adults’ welfare",
)


class _Block(NamedTuple):
    """A deferred call of a macro of templates/blocks.html."""

    macro: str
    arguments: dict[str, Any]


class _Section(NamedTuple):
    """A section of a page. The first section has no title."""

    title: str | None
    menu_label: str | None
    number: int
    blocks: list[_Block]


class Page:
    """An HTML page: `title`, `lead_paragraphs`, the added sections, and the dataset's notes and credits.

    Args:
        places: The geography and provenance of the dataset.
        record: The parameters, configuration and inputs of the run, which the page shows as JSON.
        outlines: The outlines for the map, which otherwise draws dots.
    """

    def __init__(
        self, places: Places, record: Mapping[str, object] | None = None, outlines: Outlines | None = None
    ) -> None:
        self.title = ""
        self.lead_paragraphs: list[str] = []
        self.places = places
        self._record = record
        self._outlines = outlines
        self._geography: dict[str, object] | None = None
        self._blocks: list[_Block] = []  # the list that `add_block` currently appends to
        self._sections = [_Section(None, None, 0, self._blocks)]

    def start_section(self, title: str, menu_label: str | None = None) -> None:
        """Start a section, which the navigation menu lists as `menu_label` or, by default, as `title`."""
        self._blocks = []
        self._sections.append(_Section(title, menu_label, len(self._sections), self._blocks))

    @contextlib.contextmanager
    def open_details(self, summary: str, is_expanded: bool = False) -> Iterator[None]:
        """Put the blocks added within this context into a collapsible `details` element labelled `summary`."""
        parent_blocks, self._blocks = self._blocks, []
        yield
        child_blocks, self._blocks = self._blocks, parent_blocks
        self.add_block("details", summary=summary, blocks=child_blocks, is_expanded=is_expanded)

    def add_block(self, macro: str, **arguments: object) -> None:
        """Add the output of `macro` in templates/blocks.html, called with `arguments`."""
        self._blocks.append(_Block(macro, arguments))

    def add_caveats(self, *lines: str | None) -> None:
        """Add a box that lists the non-empty `lines`, if there are any."""
        if any(lines):
            self.add_block("caveats", lines=[line for line in lines if line])

    def add_paragraph(self, text: str) -> None:
        """Add `text` as an escaped paragraph."""
        self.add_block("paragraph", text=text)

    def add_table(
        self, frame: pd.DataFrame, caption: str, formats: ColumnFormats = None, note: str = ""
    ) -> None:
        """Add `frame` with its labels unchanged, `caption` above it and `note` below it."""
        self.add_block("table", layout=compute_table_layout(frame, formats), caption=caption, note=note)

    def add_figure(self, figure: "Figure", caption: str) -> None:
        """Add a matplotlib figure as an SVG image, which is labelled if the data are synthetic."""
        from spatial_ge.report.figures.style import add_made_up_label, render_svg

        if self.places.provenance.made_up:
            add_made_up_label(figure)
        svg = render_svg(figure)
        self.add_image(svg, caption, *np.rint(_PIXELS_PER_INCH * figure.get_size_inches()).astype(int))

    def add_image(self, svg: str, caption: str, width: int, height: int) -> None:
        """Add an SVG image of `width` by `height` pixels as a data URL. Consecutive images share one grid."""
        if not self._blocks or self._blocks[-1].macro != "figures":
            self.add_block("figures", figures=[])
        url = "data:image/svg+xml," + urllib.parse.quote(svg, safe="/+=:;,() ")
        self._blocks[-1].arguments["figures"].append((url, caption, width, height))

    def add_map(
        self,
        views: Mapping[str, Sequence[Layer]],
        reached: Mapping[str, np.ndarray | None],
        drifted: ArrayLike | None = None,
        selector_label: str = "Policy",
    ) -> None:
        """Add the page's only interactive map, and static maps of each view's first layer as its fallback.

        Args:
            views: The layers of each view, by the view's name.
            reached: By view, an (N,) mask of the neighborhoods that determine the colour scale and the initial zoom.
            drifted: An (N,) mask of the neighborhoods whose baseline is far from the data.
            selector_label: The label of the menu of views.
        """
        layout = compute_map_layout(self.places, self._outlines)
        static_maps: list[dict[str, Any]] = []
        path_length = 0
        for name, layers in itertools.islice(views.items(), _MAX_STATIC_MAPS):
            static_maps.append(build_static_map(layout, name, layers[0], reached.get(name)))
            path_length += sum(len(path) for *_, path in static_maps[-1]["fills"])
            if path_length > _MAX_STATIC_PATH_LENGTH:
                break
        content = {
            "views": [
                serialize_view(layout, name, layers, reached.get(name)) for name, layers in views.items()
            ],
            "baselines": serialize_baselines(itertools.chain(*views.values()), self.places),
        }
        self._geography = serialize_geography(layout, drifted)
        self.add_block(
            "map_container",
            content=content,
            static_maps=static_maps,
            selector_label=selector_label,
            uses_market_positions=layout.uses_market_positions,
        )

    def add_glossary(self, *extra_terms: str) -> None:
        """Add a section that defines the common terms and `extra_terms`, such as "Outlay"."""
        self.start_section("What the terms mean", "Terms")
        glossary = build_glossary(self.places.provenance)
        self.add_block("glossary", terms={term: glossary[term] for term in (*_COMMON_TERMS, *extra_terms)})

    def render_fragment(self) -> str:
        """Render only the sections, without anchors, for insertion into another page."""
        return render_macro("sections", self.places, sections=self._sections, has_anchors=False)

    def write(self, path: PathLike) -> None:
        """Render the page and write it to `path` atomically."""
        record_text = json.dumps(json.loads(serialize_json(self._record)), indent=2, ensure_ascii=False)
        html = render_template(
            "page.html",
            self.places,
            title=self.title,
            lead_paragraphs=self.lead_paragraphs,
            sections=self._sections,
            geography=self._geography,
            record=self._record and record_text,
        )
        with write_atomically(path) as temporary_path:
            temporary_path.write_text(html, encoding="utf-8")
