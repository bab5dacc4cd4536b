"""Conversion of a generation's arrays to an xarray dataset, labelled by place, education and type."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from spatial_ge.model.core.generation import Generation
from spatial_ge.model.fields import get_axis_labels
from spatial_ge.model.places import Places

if TYPE_CHECKING:
    import xarray as xr

_VARIABLES = {
    "population": (("type", "neighborhood"), "adults, as shares of the nation"),
    "children": (("parent_education", "neighborhood"), "children, as shares of the nation"),
    "pupils": (("parent_education", "neighborhood"), "pupils, in units of the nation's children"),
    "college_rate": (("parent_education", "neighborhood"), "share of children who go to college"),
    "opportunity": (("parent_education", "neighborhood"), "child opportunity value"),
    "education_index": (("parent_education", "neighborhood"), "what a place adds to the value of college"),
    "income": (("type", "neighborhood"), "disposable income"),
    "rent": (("neighborhood",), "rent, gross of tax"),
    "funding": (("neighborhood",), "school funding per student"),
    "federal_funding": (("neighborhood",), "federal funding per student"),
    "state_funding": (("neighborhood",), "state funding per student"),
    "local_funding": (("neighborhood",), "local funding per student"),
    "grant_funding": (("neighborhood",), "the part of federal and state funding that is grants"),
    "wage": (("education", "market"), "wage"),
    "value": (("education", "market"), "expected value of growing up in the market"),
    "adult_value": (("type", "market"), "expected value of an adult who grew up in the market"),
    "young": (("type", "market"), "young adults before they move"),
    "state_tax": (("state",), "state tax on wages"),
    "federal_tax": ((), "federal tax on wages"),
    "lump_sum_tax": ((), "tax per adult that pays for subsidies"),
    "dividend": ((), "the housing fund's payment per unit of wages"),
    "state_dividend": (("state",), "that payment in each state"),
    "output": ((), "the national wage bill"),
}


def build_coordinates(places: Places) -> dict[str, object]:
    """Build the xarray coordinates of every axis, with each neighborhood's market, state and name."""
    axes = "neighborhood", "market", "state", "type", "education", "parent_education"
    labels: dict[str, object] = {axis: _to_object_array(get_axis_labels(axis, places)) for axis in axes}
    for kind in ("market", "state"):
        labels[f"neighborhood_{kind}"] = ("neighborhood", _to_object_array(places.neighborhoods[kind]))
    for axis, table in [("neighborhood", places.neighborhoods), ("market", places.markets)]:
        if "name" in table:
            labels[f"{axis}_name"] = (axis, _to_object_array(table["name"].fillna("")))
    return labels


def get_source_attributes(places: Places) -> dict[str, str | int]:
    """Return the xarray attributes that identify the dataset."""
    return {"dataset": places.provenance.name, "made_up": int(places.provenance.made_up)}


def convert_generation_to_xarray(generation: Generation, places: Places) -> "xr.Dataset":
    """Convert the arrays of `generation` to a labelled dataset."""
    import xarray as xr

    variables = {
        name: (axes, np.asarray(getattr(generation, name)), {"long_name": description})
        for name, (axes, description) in _VARIABLES.items()
    }
    return xr.Dataset(variables, build_coordinates(places), get_source_attributes(places))


def _to_object_array(labels: Iterable[str]) -> np.ndarray:
    return np.array(list(labels), dtype=object)
