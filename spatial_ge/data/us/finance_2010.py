"""Reconstruction of the school finance of 2010 from that of 2020 and the states' totals."""

from dataclasses import replace
from pathlib import Path

from spatial_ge.data.dataset import FUNDING, Dataset, Provenance
from spatial_ge.data.us import metadata, sources
from spatial_ge.formatting import pluralize_noun

_NOTE_TEMPLATE = (
    f"{metadata.FUNDING_NOTE_PREFIX} are reconstructed for 2010: each source of fiscal 2020's funding is scaled by "
    "one factor a state, to that state's revenue per student in 2010. Students, the pattern within a state and the "
    "choice of {places} stay those of 2020."
)
_CREDIT = "School revenue by state in 2010: US Census Bureau, Annual Survey of School System Finances (F-33)."


def rescale_funding_to_2010(dataset: Dataset, source_directory: Path) -> Dataset:
    """Scale each source of funding in a US `dataset` so that each state's amount per student is that of 2010."""
    assert dataset.states is not None
    places, columns = dataset.neighborhoods, list(FUNDING)
    state_names = places["state"].map(dataset.states.set_index("state")["name"])
    target_per_student = sources.read_state_revenue_per_student(source_directory, 2010).loc[state_names]
    state_totals = places.groupby("state")[[*columns, "students"]].transform("sum")
    # The share is 0 / 0 for the District of Columbia, which has no state funding.
    shares = (places[columns] / state_totals[columns]).fillna(0)
    funding = shares * target_per_student.to_numpy() * state_totals[["students"]].to_numpy()
    return replace(
        dataset, neighborhoods=places.assign(**funding), provenance=_update_provenance(dataset.provenance)
    )


def _update_provenance(provenance: Provenance) -> Provenance:
    """Record the reconstruction in the name, the notes and the credits."""
    place_term, notes = provenance.word("neighborhood"), []
    for note in provenance.notes:
        if note.startswith(metadata.FUNDING_NOTE_PREFIX):
            notes.append(
                _NOTE_TEMPLATE.format(places=pluralize_noun(place_term)) + note.partition("the rest.")[2]
            )
        elif note.startswith(metadata.OVERVIEW_NOTE_PREFIX):
            notes.append(note.replace("2010 school finance", f"2010 school finance by {place_term}"))
        else:
            notes.append(note)
    return replace(
        provenance,
        name=f"{provenance.name}, school finance of 2010",
        notes=tuple(notes),
        credits=(*provenance.credits, _CREDIT),
    )
