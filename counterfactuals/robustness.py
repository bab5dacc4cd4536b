"""Print the paper's headline results under each baseline, school year and imputation, and say which signs survive.

Each row changes one thing. The parameters keep their published values.
"""

import argparse
import sys
import tomllib
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import spatial_ge as sg
from spatial_ge.calibration.gravity import compute_five_year_flows

PUBLISHED = tomllib.loads(Path(__file__).with_name("published.toml").read_text(encoding="utf-8"))["main"]
TYPES = ["low_nonparent", "low_parent", "high_nonparent", "high_parent"]
RATES = ["college_rate_low", "college_rate_high"]
STAYER_SHARES = [0.86, 0.875, 0.815, 0.84]  # synthetic, within the paper's range of 81% to 88%
BUILDING_COST = 0.7  # of an added unit, as a share of the mean rent
POLICIES = {name: {"kind": name} for name in PUBLISHED} | {
    "costly": {"kind": "housing", "unit_cost": BUILDING_COST}
}
COLUMNS = {
    "college low": "college rate, children of low-education parents (points)",
    "college high": "the same for high-education parents",
    "output": "output (%)",
    "welfare": "welfare (% of income)",
    "funding low": "funding per student, low-education parents (%)",
    "SD": "standard deviation of children's college rates across markets (%)",
    "net welfare": f"welfare, if an added unit costs {BUILDING_COST} of the mean rent",
    "targeted": "low-education parents who live in the targeted places (%)",
}


def impute_columns(data: sg.Dataset, impute: list[str], keep_mean_rate: bool = False) -> sg.Dataset:
    """Drop the columns named by `impute` and impute them. With `keep_mean_rate`, the mean college rate is kept."""
    table = data.neighborhoods.copy()
    population = table[[f"pop_{name}" for name in TYPES]]
    adults, parents = (
        population.to_numpy()[:, ::2] + population.to_numpy()[:, 1::2],
        population.to_numpy()[:, 1::2],
    )
    if keep_mean_rate:
        table["college_rate"] = np.average(table[RATES], 1, parents * adults.sum(0) / parents.sum(0))
    if "college_rates" in impute:
        table = table.drop(columns=RATES)
    if "parents" in impute:
        table = table.drop(columns=list(population)).assign(pop_low=adults[:, 0], pop_high=adults[:, 1])
    flows = None if "flows" in impute else data.flows
    with warnings.catch_warnings(action="ignore", category=sg.SpatialWarning):  # The row's label names them.
        return sg.dataset_from_tables(table, data.markets, flows, flow_years=data.flow_years, impute=impute)


def scale_flows_by_type(data: sg.Dataset) -> sg.Dataset:
    """Scale each type's moves by one factor, so that its share of stayers equals that in `STAYER_SHARES`."""
    flows, markets = compute_five_year_flows(data).sum(0), data.markets["market"].to_numpy()
    origin, destination = np.nonzero(flows)
    odds = np.trace(flows) / (flows.sum() - np.trace(flows))
    table = pd.DataFrame({"origin": markets[origin], "destination": markets[destination]})
    for name, share in zip(TYPES, STAYER_SHARES, strict=True):
        factor = np.where(origin == destination, 1, odds * (1 - share) / share)
        table[f"flow_{name}"] = flows[origin, destination] * factor
    return sg.dataset_from_tables(data.neighborhoods, data.markets, table)


def iter_variants(
    data: sg.Dataset, data_2010: sg.Dataset | None
) -> Iterator[tuple[str, str, sg.Dataset, dict]]:
    """Yield the baseline, the label, the dataset and the model options of each variant."""
    datasets = {
        "As built": data,
        "School finance of 2010": data_2010,
        "Flows scaled by type": scale_flows_by_type(data),
        "Parents imputed": impute_columns(data, ["parents"]),
        "College rates from one rate": impute_columns(data, ["college_rates"], keep_mean_rate=True),
        "College rates from adults": impute_columns(data, ["college_rates"]),
    }
    datasets = {name: dataset for name, dataset in datasets.items() if dataset is not None}
    yield from (("paper", name, dataset, {}) for name, dataset in datasets.items())
    yield "paper", "Exact parents' amenities", data, {"parent_amenities": "exact"}
    datasets["Flows imputed"] = impute_columns(data, ["flows"])
    datasets["Parents, rates, flows imputed"] = impute_columns(data, ["parents", "college_rates", "flows"])
    yield from (("data", name, dataset, {}) for name, dataset in datasets.items())


def compute_effects(economy: sg.Economy) -> dict[tuple[str, str], float]:
    """Solve `POLICIES`, and return their effects by policy and key of `COLUMNS`."""
    study = sg.study(economy, POLICIES)
    outcomes = study.outcomes()
    common_outcomes = outcomes.loc[
        ["college_rate_low_pp", "college_rate_high_pp", "output_pct", "welfare_pct"]
    ]
    return {
        **{
            (name, column): common_outcomes[name].iloc[k]
            for name in PUBLISHED
            for k, column in enumerate(list(COLUMNS)[:4])
        },
        ("equalization", "funding low"): outcomes.loc["funding_low_pct", "equalization"],
        ("equalization", "SD"): study.across_markets().loc[
            ("equalization", "college_rate_children"), "sd_pct"
        ],
        ("housing", "net welfare"): outcomes.loc["welfare_pct", "costly"],
        ("housing", "targeted"): study.distribution().loc["targeted_low_parents_baseline_pct", "housing"],
    }


def get_published_effects() -> dict[tuple[str, str], float]:
    """Return the published counterparts of `compute_effects`."""
    effects = {
        (name, column): value
        for name, values in PUBLISHED.items()
        for column, value in zip(
            COLUMNS, [*values["college_rate_pp"], values["output_pct"], values["welfare_pct"]], strict=False
        )
    }
    return effects | {
        ("equalization", "funding low"): PUBLISHED["equalization"]["funding_pct"][0],
        ("equalization", "SD"): PUBLISHED["equalization"]["college_rate_children"][1],
        ("housing", "targeted"): PUBLISHED["housing"]["targeted_low_parents_baseline_pct"],
    }


def print_policy_table(policy: str, table: pd.DataFrame, published: pd.Series) -> None:
    """Print one policy's effects under every variant, and the range and sign of each effect."""
    print(f"\n{policy.capitalize()}")
    cells = table.map("{:z.2f}".format)
    cells.loc[("published", ""), :] = published.map("{:g}".format).reindex(table.columns, fill_value="")
    print(cells.to_string())
    effects = table.drop(columns="targeted", errors="ignore")
    for column, values in effects.items():
        sign_summary = "keeps its sign" if values.min() * values.max() > 0 else "CHANGES SIGN"
        print(f"  {column}: {values.min():+z.2f} to {values.max():+z.2f}, {sign_summary}")


def print_comparison(source: str, raw: Path | None) -> None:
    """Solve every variant of the dataset `source`, and print a table for each policy."""
    loaders = {"demo": sg.demo_dataset, "us": lambda: sg.us_dataset(raw)}
    if raw is not None and source != "us":
        raise sg.InputError(f"--raw applies only to the dataset 'us'; got {source!r}.")
    data = loaders[source]() if source in loaders else sg.read_dataset(source)
    print(f"Data: {data.provenance.name}{' (MADE-UP DATA)' * data.provenance.made_up}")
    print("The published figures are for the authors' own US data, which are not these.")
    if source != "us":
        print("School finance of 2010: left out. It needs the dataset us.")
    data_2010 = sg.us_dataset(raw, school_year=2010) if source == "us" else None
    rows = {}
    for baseline, change, dataset, options in iter_variants(data, data_2010):
        try:
            rows[baseline, change] = compute_effects(sg.calibrate(dataset, baseline=baseline, **options))
        except (sg.InputError, sg.ConvergenceError) as error:
            if change == "As built":
                raise
            print(f"{change}, with the {baseline} baseline: left out. {error}")
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["baseline", "change"])
    print("\n" + "\n".join(f"{column}: {meaning}" for column, meaning in COLUMNS.items()))
    for policy in PUBLISHED:
        print_policy_table(policy, table[policy], pd.Series(get_published_effects())[policy])


def main(arguments: list[str] | None = None) -> int:
    """Run the comparison, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", nargs="?", default="us", help="us (the default), demo, or a dataset's directory"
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
    sys.exit(main())
