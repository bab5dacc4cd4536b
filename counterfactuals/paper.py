"""Print the main results and the variants of Eckert and Kleineberg (2024) beside their published figures.

The structural parameters keep their published values, and nothing is fitted to those figures.
"""

import argparse
import logging
import sys
import tomllib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import spatial_ge as sg

PUBLISHED = tomllib.loads(Path(__file__).with_name("published.toml").read_text(encoding="utf-8"))

VARIANTS = {
    "low_peer_effects": ("Low peer effects", {"peer_effects": "low"}),
    "medium_peer_effects": ("Medium peer effects", {"peer_effects": "medium"}),
    "high_peer_effects": ("High peer effects", {"peer_effects": "high"}),
    "elastic_housing": ("Elastic housing", {"elastic_housing": True}),
    "sigma_n": ("sigma_n = 1/7", {"sigma_n": 1 / 7}),
}
BASELINE = {
    "college_rate_pct": "College rate, low / high parents (%)",
    "federal_tax_pct": "Federal wage tax (%)",
    "mean_state_tax_pct": "Mean state wage tax (%)",
    "mean_rent_tax_pct": "Mean tax on rents (%)",
    "lowest_and_highest_correlation": "Correlation with the data, lowest / highest",
    "returns_in_variance_pct": "Returns in the variance of log-odds, low / high (%)",
    "funding_in_variance_pct": "Funding in that of the education index, low / high (%)",
    "lowest_and_highest_stayers_pct": "Stayers in the data, lowest / highest type (%)",
    "theil_h": "Theil's H, mean of parents and others",
    "theil_within_markets_pct": "  part within markets, parents / others (%)",
}
MARKETS = {
    "college_rate_children": "Children's college rate",
    "college_share_workers": "Workers' college share",
    "wage_low": "Low wage",
    "wage_high": "High wage",
    "wage_premium": "Wage premium",
}
EFFECTS = {
    "college_rate_pp": "College rate, low / high (points)",
    "college_rate_direct_pp": "  direct effect",
    "college_rate_targeted_pp": "  targeted places",
    "gap_closed_pct": "Gap closed, direct / equilibrium (%)",
    "funding_pct": "Funding, low / high (%)",
    "funding_targeted_pct": "  targeted places",
    "funding_percentiles_pct": "  10th / 90th percentile",
    "return_to_education_pct": "Return to education, low / high (%)",
    "return_to_education_targeted_pct": "  targeted places",
    "targeted_children_pp": "Children in targeted places (points)",
    "targeted_low_parents_baseline_pct": "Low parents in targeted places, at baseline (%)",
    "opportunity_pct": "Opportunity value, low / high (%)",
    "output_pct": "Output (%)",
    "welfare_pct": "Welfare (%)",
    **{
        key: label
        for name, market in MARKETS.items()
        for key, label in [(name, f"{market}, mean / SD (%)"), (f"{name}_unweighted", "  unweighted")]
    },
}
HEADLINES = {key: EFFECTS[key] for key in ("college_rate_pp", "output_pct", "welfare_pct")}


def compute_baseline_statistics(calibration: sg.Calibration, study: sg.Study) -> dict[str, ArrayLike]:
    """Return the baseline's statistics, under the keys of `BASELINE`."""
    diagnostics, totals = calibration.diagnostics(study.baseline), study.summary()["baseline"]
    taxes = ["federal_tax_pct", "mean_state_tax_pct", "mean_rent_tax_pct"]
    return {
        "college_rate_pct": [100 * totals["college_rate_low"], 100 * totals["college_rate_high"]],
        **dict(zip(taxes, 100 * diagnostics.taxes["rate"], strict=True)),
        "lowest_and_highest_correlation": diagnostics.fit["correlation"].agg(["min", "max"]),
        "returns_in_variance_pct": 100
        * diagnostics.variance.loc["college log-odds", :].loc["return to education"],
        "funding_in_variance_pct": 100 * diagnostics.variance.loc["education index", :].loc["school funding"],
        "lowest_and_highest_stayers_pct": 100 * diagnostics.stayers["data"].agg(["min", "max"]),
        "theil_h": diagnostics.segregation["total"].mean(),
        "theil_within_markets_pct": 100
        * diagnostics.segregation.loc[["parents", "non-parents"], "within_share"],
    }


def compute_policy_effects(study: sg.Study) -> dict[str, dict[str, ArrayLike]]:
    """Return each policy's effects, under the keys of `EFFECTS`."""
    values = study.outcomes().to_dict()
    for (policy, effect, places, outcome), pair in study.by_parents().iterrows():
        name, _, unit = outcome.rpartition("_")
        scope = [part for part in (effect, places) if part in ("direct", "targeted")]
        values[policy]["_".join([name, *scope, unit])] = pair
    for (policy, outcome), row in study.across_markets().iterrows():
        values[policy][outcome] = row[["mean_pct", "sd_pct"]]
        values[policy][f"{outcome}_unweighted"] = row[["unweighted_mean_pct", "unweighted_sd_pct"]]
    for policy, column in study.distribution().items():
        values[policy] |= {
            "gap_closed_pct": column[["gap_closed_direct_pct", "gap_closed_pct"]],
            "funding_percentiles_pct": column[["funding_p10_pct", "funding_p90_pct"]],
            "targeted_children_pp": column["targeted_children_pp"],
            "targeted_low_parents_baseline_pct": column["targeted_low_parents_baseline_pct"],
        }
    return values


def format_columns(
    computed: Mapping[str, ArrayLike], published: Mapping[str, ArrayLike], rows: Mapping[str, str], spec: str
) -> dict:
    """Format the computed values with `spec`, beside the published ones with their published digits."""

    def format_cell(values: Mapping[str, ArrayLike], key: str, spec: str) -> str:
        return " / ".join(format(value, spec) for value in np.ravel(values.get(key, [])))

    return {
        "here": [format_cell(computed, key, spec) for key in rows],
        "paper": [format_cell(published, key, "g") for key in rows],
    }


def print_table(
    title: str, columns: Mapping[str | tuple[str, str], list[str]], rows: Mapping[str, str]
) -> None:
    print(f"\n{title}\n{pd.DataFrame(columns, list(rows.values())).to_string()}", flush=True)


def print_policy_table(
    title: str, study: sg.Study, published: Mapping[str, Mapping[str, ArrayLike]], rows: Mapping[str, str]
) -> None:
    columns = {
        (policy, source): cells
        for policy, values in compute_policy_effects(study).items()
        for source, cells in format_columns(values, published.get(policy, {}), rows, "z.2f").items()
    }
    print_table(title, columns, rows)


def print_comparison(source: str, raw: Path | None) -> None:
    """Solve the baseline, the three policies and each variant on the dataset `source`, and print their tables."""
    loaders = {"demo": sg.demo_dataset, "us": lambda: sg.us_dataset(raw)}
    data = loaders[source]() if source in loaders else sg.read_dataset(source)
    # Checked first, so that an invalid --raw fails before any solve.
    has_sources = (source == "us" or raw is not None) and not data.provenance.made_up
    complete = sg.us_dataset(raw, complete_zones=True) if has_sources else None

    label = " (MADE-UP DATA)" if data.provenance.made_up else ""
    print(f"Data: {data.provenance.name}{label}")
    if data.provenance.made_up:
        print("These data are made up. Their results say nothing about the paper's, or about any real place.")
    else:
        print("The published figures are for the authors' own US data, which are not these.")
    for note in data.provenance.notes:
        print(f"Note: {note}")

    # The amenity level changes no choice or price. It sets the base of percent changes in returns.
    calibration = sg.estimate(data, ["amenity_level"], baseline="paper")
    study = sg.study(calibration.economy)
    values = compute_baseline_statistics(calibration, study)
    print_table(f"Baseline{label}", format_columns(values, PUBLISHED["baseline"], BASELINE, "#.3g"), BASELINE)
    print_policy_table(f"Main results{label}", study, PUBLISHED["main"], EFFECTS)

    for key, (title, options) in VARIANTS.items():
        try:
            variant = sg.study(sg.calibrate(data, baseline="paper", **options))
        except sg.InputError as error:
            print(f"\n{title}: left out. {error}")
        else:
            print_policy_table(f"{title}{label}", variant, PUBLISHED.get(key, {}), HEADLINES)

    if complete is None:
        print("\nComplete zones: left out. It needs the US data: give us, or their directory with --raw.")
    else:
        title = f"Complete zones, the paper's main sample ({len(complete.neighborhoods):,} US counties)"
        economy = sg.estimate(complete, ["amenity_level"], baseline="paper").economy
        print_policy_table(title, sg.study(economy), PUBLISHED["main"], EFFECTS)


def main(arguments: list[str] | None = None) -> int:
    """Run the comparison, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", nargs="?", default="demo", help="a dataset's directory, us, or demo (the default)"
    )
    parser.add_argument("--raw", type=Path, metavar="DIR", help="the US source files, in place of a download")
    options = parser.parse_args(arguments)
    try:
        print_comparison(options.data, options.raw)
    except (sg.InputError, sg.ConvergenceError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2 if isinstance(error, sg.InputError) else 3
    return 0


if __name__ == "__main__":
    logging.getLogger("spatial_ge").addHandler(logging.StreamHandler())
    logging.getLogger("spatial_ge").setLevel(logging.INFO)
    sys.exit(main())
