"""The text of a study: policy descriptions, cautions, the summary and the printed overview."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatial_ge.analysis.outcomes import OUTCOMES
from spatial_ge.analysis.place_tables import tabulate_region
from spatial_ge.analysis.scenario import Scenario, select_places
from spatial_ge.analysis.study import StudyResults
from spatial_ge.formatting import format_count, format_list
from spatial_ge.model.equilibrium import Equilibrium, average_over_children
from spatial_ge.model.fields import find_changed_fields, find_changed_parameters
from spatial_ge.policies.selection import select_default_targets
from spatial_ge.report.text.answers import Answer, build_answer_blocks
from spatial_ge.report.text.blocks import Block
from spatial_ge.report.text.cautions import list_cautions
from spatial_ge.report.text.place_names import list_state_names
from spatial_ge.report.text.values import format_amounts_table, format_signed_changes


def describe_scenario(baseline: Equilibrium, scenario: Scenario) -> str:
    """Describe the policy of `scenario`. A policy function is described by the parameters and fields it changes."""
    if scenario.spec is None:
        before, after = baseline.economy, scenario.equilibrium.economy
        fields = [name.replace("_", " ") for name in sorted(find_changed_fields(before, after))]
        changes = format_list([*find_changed_parameters(before, after), *fields], 10)
        description = f"A policy written in Python, which changes {changes or 'nothing'}."
    else:
        description = scenario.spec.describe(baseline)
    return description + ("" if scenario.cost_known else " Any cost of bringing this about is not counted.")


def create_answers(study: StudyResults, where: object = None) -> dict[str, Answer]:
    """Create each policy's answer, by name. The places in `where`, if given, are reported first."""
    baseline = study.baseline
    selected = None if where is None else select_places(baseline, where)
    return {
        name: Answer(
            baseline,
            scenario.equilibrium,
            scenario.description,
            selected,
            first_economy=scenario.get_first_economy(),
        )
        for name, scenario in study.scenarios.items()
    }


def list_study_cautions(study: StudyResults) -> list[str]:
    """List the cautions on extrapolation and on the ownership of housing, for all policies of `study`."""
    reforms = {name: (scenario.equilibrium, scenario.reached) for name, scenario in study.scenarios.items()}
    return list_cautions(study.baseline, reforms)


def tabulate_reached_places(study: StudyResults) -> pd.DataFrame:
    """Build the table of `Study.reached`, by policy and by the name of the region."""
    places = study.baseline.economy.places
    rows: dict[tuple[str, str], pd.DataFrame] = {}
    for name, scenario in study.scenarios.items():
        if (reached := scenario.reached) is None:
            continue
        regions = {format_count(int(reached.sum()), places.provenance.word("neighborhood")): reached}
        if len(state_indices := np.unique(places.state[reached])) == 1:
            in_state = places.state == state_indices[0]
            if in_state.sum() == reached.sum():
                regions.clear()
            regions[f"all of {list_state_names(places, state_indices)[0]}"] = in_state
        for region, mask in regions.items():
            rows[name, region] = tabulate_region(study.baseline, scenario.equilibrium, mask)
    return pd.concat(rows, names=["policy", "places"]).droplevel(2) if rows else pd.DataFrame()


def summarize_study(study: StudyResults) -> dict[str, object]:
    """Collect the baseline's totals, each policy's outcomes and the cautions, as built-in types."""
    amounts = {
        name: {key: None if np.isnan(value) else value for key, value in values.items()}
        | {"cost_known": study.scenarios[name].cost_known}
        for name, values in study.amounts().to_dict().items()
    }
    return {
        "baseline": _summarize_baseline(study),
        "policies": study.outcomes().to_dict(),
        "child_welfare_pct": study.for_places()["child_welfare_pct"].drop("baseline").to_dict(),
        "amounts": amounts,
        "solves": {name: _summarize_solve(study[name]) for name in study.scenarios},
        "cautions": list_study_cautions(study),
    }


def _summarize_solve(equilibrium: Equilibrium) -> dict[str, float]:
    return {"residual": float(equilibrium.residual), "sweeps": int(equilibrium.sweeps)}


def _summarize_baseline(study: StudyResults) -> dict[str, object]:
    """Collect the entry `baseline` of the summary."""
    baseline, data_baseline = study.baseline, study.baseline.economy.places.data_baseline
    low_rate, high_rate = average_over_children(baseline.college_rate, baseline.children).tolist()
    return {
        **_summarize_solve(baseline),
        "college_rate_low": low_rate,
        "college_rate_high": high_rate,
        "output": float(baseline.output),
        "dividend": float(baseline.dividend),
        "targeted_neighborhoods": int(select_default_targets(baseline).sum()),
        "kind": "paper" if data_baseline is None else "data",
        "drifted_neighborhoods": int(study.drift()["drifted"].sum()),
        **({} if data_baseline is None else {"log_odds_shift": data_baseline.log_odds_shift}),
    }


def build_study_blocks(study: StudyResults, answers: Mapping[str, Answer] | None = None) -> list[Block]:
    """Build the printed overview of `study`. `answers` defaults to `create_answers(study)`."""
    baseline = study.baseline
    low_rate, high_rate = average_over_children(baseline.college_rate, baseline.children)
    outcomes = format_signed_changes(study.outcomes().rename(index=OUTCOMES).rename_axis(None))
    amounts = format_amounts_table(baseline, {name: study[name] for name in study.scenarios})
    national_tables = [
        ("The whole country, a year", amounts),
        ("Change from the baseline, in the steady state: the whole country", outcomes),
    ]
    return [
        f"{baseline.economy.places!r}\nBaseline college rates: {low_rate:.1%} for children of low-education parents, "
        f"{high_rate:.1%} for the others",
        *build_answer_blocks(
            answers or create_answers(study), national_tables, cautions=list_study_cautions(study)
        ),
    ]
