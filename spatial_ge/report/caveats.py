"""The caveats that a page lists about unknown costs, the baseline and imputed inputs."""

from collections.abc import Sequence

import numpy as np

from spatial_ge.data.dataset import Provenance
from spatial_ge.formatting import format_count, format_list, quote_name
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import Places
from spatial_ge.report.text.cautions import describe_drift, list_limitations

_LONG_RUN_CAVEAT = (
    "These are a model's results for the long run: many generations on, once families have moved and wages, rents "
    "and taxes have adjusted. They are no forecast for any year."
)
_PAPER_BASELINE_CAVEAT = (
    "The baseline is the paper's: the steady state that the data drift to, which can be far from them. "
    'For questions about named places, use the default, baseline = "data".'
)
_MIN_REPORTED_SHIFT = 0.01  # in log odds of attending college
_MAX_NOTE_SUMMARY_LENGTH = 100  # in characters


def list_caveats(
    baseline: Equilibrium | Places, unfinanced_policies: Sequence[str] = (), is_long_run: bool = True
) -> list[str]:
    """Return the caveats of a page, one paragraph each.

    Args:
        baseline: The baseline equilibrium. A sweep has one baseline for each point, and passes only the places.
        unfinanced_policies: The names of the policies whose cost is unknown.
        is_long_run: Whether the page reports steady-state effects.
    """
    places = baseline if isinstance(baseline, Places) else baseline.economy.places
    caveats = []
    if unfinanced_policies:
        caveats.append(describe_unknown_cost(format_list(map(quote_name, unfinanced_policies))))
    if is_long_run:
        caveats.append(_LONG_RUN_CAVEAT)
    if isinstance(baseline, Equilibrium):
        caveats += [*list_limitations(baseline), describe_drift(baseline)]
    elif places.data_baseline is None:
        caveats.append(_PAPER_BASELINE_CAVEAT)
    caveats += [*_list_baseline_adjustments(places), _describe_imputations(places.provenance)]
    return [caveat for caveat in caveats if caveat]


def describe_unknown_cost(subject: str) -> str:
    """Return the caveat for `subject`, a noun phrase for policies that no budget in the model finances."""
    return (
        f"The full cost of {subject} is unknown. Nobody in the model pays for housing "
        "without a building cost, nor for changes to productivity, amenities or moving costs. Gains are before "
        "that cost."
    )


def _list_baseline_adjustments(places: Places) -> list[str]:
    """Describe the shift in college rates and the clipped pupil counts of the data baseline, if there are any."""
    if places.data_baseline is None:
        return []
    sentences = []
    shift = places.data_baseline.log_odds_shift
    if abs(shift) > _MIN_REPORTED_SHIFT:
        max_change_points = 100 * np.tanh(abs(shift) / 4)  # the maximum of logistic(x + shift) - logistic(x)
        sentences.append(
            f"The data are the baseline, except that every college rate starts up to {max_change_points:.2g} "
            f"points {'higher' if shift > 0 else 'lower'}, so that as many children go to college as adults have. "
            "Trust the changes more than the levels."
        )
    if places.data_baseline.clipped:
        clipped_places = format_count(places.data_baseline.clipped, places.provenance.word("neighborhood"))
        sentences.append(
            f"In {clipped_places}, pupils are far out of line with families, so the model counts another number of "
            "them, and its costs there are off."
        )
    return sentences


def _describe_imputations(provenance: Provenance) -> str:
    """Summarize the imputed inputs. The summary of a note that contains "impute" is its text before the colon."""
    summaries = [
        note.partition(": ")[0].rstrip(".") + "." for note in provenance.notes if "impute" in note.casefold()
    ]
    sentences = [summary for summary in summaries if len(summary) <= _MAX_NOTE_SUMMARY_LENGTH]
    if len(sentences) < len(summaries):
        sentences.append("Other inputs are imputed too." if sentences else "Some inputs are imputed.")
    if provenance.imputed and not sentences:
        names = format_list(name.replace("_", " ") for name in provenance.imputed)
        sentences = [f"Imputed, not measured: {names}."]
    if len(provenance.notes) > provenance.made_up:  # a synthetic dataset has one note that only states this
        sentences.append(
            "“About the data” has the details."
            if sentences
            else "Some inputs need care: see “About the data”."
        )
    return " ".join(sentences)
