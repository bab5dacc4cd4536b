"""Sentences on the limits of a result: extrapolation, ownership of housing, calibration and drift from the data."""

from collections.abc import Mapping

import numpy as np

from spatial_ge.analysis.drift import (
    MAX_ADULT_DRIFT_PERCENT,
    MAX_COLLEGE_RATE_DRIFT_POINTS,
    compute_drift,
    compute_observed_adults,
)
from spatial_ge.analysis.measures import Comparison
from spatial_ge.calibration.school_effect import DOSE_SHARE, PUBLISHED_EFFECT, Schools
from spatial_ge.formatting import (
    format_count,
    format_headcount,
    format_list,
    format_number,
    format_share,
    pluralize_noun,
    quote_name,
)
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.fields import find_changed_fields

# A result is extrapolated if funding changes by more than the first fraction for more than the second share of pupils.
_MAX_FUNDING_CHANGE = 0.2
_MAX_EXTRAPOLATED_SHARE = 0.01


def list_cautions(
    baseline: Equilibrium, reforms: Mapping[str, tuple[Equilibrium, np.ndarray | None]]
) -> list[str]:
    """List one sentence for each policy that is extrapolated, and one for those that depend on who owns the housing.

    `reforms` maps a policy's name to its equilibrium and the mask of the places that it reaches, or None for all.
    """
    economy, sentences = baseline.economy, []
    for name, (reform, reached) in reforms.items():
        pupils = economy.pupil_unit * baseline.pupils.sum(0) * (True if reached is None else reached)
        extrapolated_pupils = pupils[
            np.abs(reform.funding / baseline.funding - 1) > _MAX_FUNDING_CHANGE
        ].sum()
        if extrapolated_pupils > _MAX_EXTRAPOLATED_SHARE * pupils.sum():
            sentences.append(
                f"{quote_name(name)} moves funding by over {_MAX_FUNDING_CHANGE:.0%} for {extrapolated_pupils:,.0f} "
                f"pupils, {format_share(extrapolated_pupils / pupils.sum())} of those that it reaches. Their results "
                "are extrapolated: the effect of school money is matched to a change of 10%."
            )
    names = [
        name for name, (reform, _) in reforms.items() if _is_property_tax_exported(economy, reform.economy)
    ]
    if names:
        states = pluralize_noun(economy.places.provenance.word("state"))
        sentences.append(
            f"The answer for {format_list(map(quote_name, names))} depends on who owns the housing. The property tax "
            f"changes in some {states} only, and here landlords across the nation bear all of that change. "
            'The defaults, baseline = "data" and local_ownership = 0.65, leave most of it in the state.'
        )
    return sentences


def _is_property_tax_exported(before: Economy, after: Economy) -> bool:
    """Return whether the property tax changes in only some states while all housing is owned nationally."""
    is_changed = find_changed_fields(before, after).get("rent_tax", np.False_)
    unchanged_states = set(before.state[before.rent_tax > 0]) - set(before.state[is_changed].flat)
    return bool(before.local_ownership == 0 and is_changed.any() and unchanged_states)


def list_limitations(baseline: Equilibrium) -> list[str]:
    """List a sentence on the effect of school funding, and one on the scale of money, if either is atypical."""
    sentences = []
    school_effect = float(Schools.from_equilibrium(baseline).compute_effect(baseline.economy.parameters))
    if not 0.8 <= school_effect / PUBLISHED_EFFECT <= 1.25:
        direction = "more" if school_effect < PUBLISHED_EFFECT else "less"
        sentences.append(
            f"Published US studies find that four years of $1,000 more a pupil, or {DOSE_SHARE:.1%} of mean funding, "
            f"raise the college rate by {PUBLISHED_EFFECT} points. Here that share raises it by "
            f"{format_number(school_effect)}. If the studies are right, school money does {direction} than is shown."
        )
    levels = Comparison(baseline, baseline)
    output_to_wages = float(levels["output"] / levels["adults"] / levels["mean_wage"])
    if not 0.8 <= output_to_wages <= 1.25:
        sentences.append(
            "Yearly sums of money, such as output, welfare and a wage subsidy's cost, are for the whole economy, on "
            "the scale at which school spending is the data's. The adults are the data's own, and may be one age "
            f"group: output is {format_headcount(output_to_wages)} times their wages. "
            "So do not divide such a sum by the adults."
        )
    return sentences


def describe_drift(baseline: Equilibrium) -> str:
    """Describe how far the paper's baseline is from the data. The result is empty if the data are the baseline."""
    places = baseline.economy.places
    if places.data_baseline is not None:
        return ""
    noun, is_drifted = places.provenance.word("neighborhood"), compute_drift(baseline)["drifted"].to_numpy()
    criterion = f"over {MAX_ADULT_DRIFT_PERCENT}% in adults or {MAX_COLLEGE_RATE_DRIFT_POINTS} points in a college rate"
    if is_drifted.any():
        place_count = f"{int(is_drifted.sum()):,} of {format_count(len(is_drifted), noun)}"
        adult_share = format_share(compute_observed_adults(baseline)[is_drifted].sum())
        extent = f"It is far from the data ({criterion}) in {place_count}, with {adult_share} of adults."
    else:
        extent = f"No {noun} is far from the data there ({criterion})."
    cause = f" Only that baseline uses {format_list(places.paper_settings)}." if places.paper_settings else ""
    return (
        f"The baseline is the paper's: the steady state that the data drift to.{cause} {extent} "
        'For questions about named places, use the default, baseline = "data".'
    )
