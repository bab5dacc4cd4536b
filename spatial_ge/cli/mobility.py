"""The arguments of the `spatial-ge mobility` commands. Heavy modules are imported only when a command runs."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option, Typer
from typer.models import OptionInfo

from spatial_ge import mobility
from spatial_ge.cli.options import ConfigOption
from spatial_ge.errors import InputError

if TYPE_CHECKING:
    from spatial_ge.config import Config
    from spatial_ge.mobility.lineages.chain import ChainSource
    from spatial_ge.report.mobility_output import MobilityOutput

app = Typer(no_args_is_help=True, help="Measure intergenerational mobility, in your tables or in the model.")
CHECK_NAMES = ("family", "displacement", "cohort", "sex", "distribution", "sensitivity", "kink")


def _define_list_option(help_text: str, metavar: str = "A,B") -> OptionInfo:
    """Define an option that may be repeated."""
    return Option(metavar=metavar, help=help_text)


StringList = list[str] | None
ColumnOption = Annotated[
    StringList, _define_list_option("Your name for a column; may be repeated.", "OURS=YOURS")
]
ReadOption = Annotated[
    StringList, _define_list_option("decimal, encoding, sheet or missing; may be repeated.", "KEY=VALUE")
]
SimulateOption = Annotated[bool, Option("--simulate", help="Use synthetic data instead of a file.")]
SeedOption = Annotated[int, Option(min=0, help="The seed of all random draws.")]
OutOption = Annotated[
    Path | None, Option(metavar="DIR", help="Write summary.json, the tables and the figures here.")
]


@app.command()
def elasticity(
    context: Context,
    file: Annotated[Path | None, Argument(help="A row for each child: y, x_1, x_2 and so on.")] = None,
    outcome: Annotated[str, Option(help="The child's log outcome.")] = "y",
    incomes: Annotated[
        StringList, _define_list_option("Years of log parental income, the base year first.")
    ] = None,
    child_age: Annotated[str | None, Option(help="Adjust the outcome for this column.")] = None,
    parent_age: Annotated[StringList, Option(help="One column, or one for each year.")] = None,
    family: Annotated[str | None, Option(help="Cluster on this column.")] = None,
    cohort: Annotated[str | None, Option(help="Rank within this column.")] = None,
    instruments: Annotated[StringList, _define_list_option("Outside instruments.")] = None,
    ma_order: Annotated[int, Option(min=0, help="Use only years more than this far apart.")] = 0,
    rescaled_se: Annotated[str, Option(help="full, or paper to treat the reliability as known.")] = "full",
    groups: Annotated[int, Option(help="Quantile groups of the transition matrix.")] = 5,
    rank_weights: Annotated[
        str | None, Option(help="Weight the ranks and transitions, not the elasticities, by this column.")
    ] = None,
    column: ColumnOption = None,
    read: ReadOption = None,
    simulate: SimulateOption = False,
    seed: SeedOption = 0,
    out: OutOption = None,
) -> None:
    """Estimate the elasticity of children's to parents' income, and mobility in ranks."""
    from spatial_ge.cli.mobility_run import open_run, parse_list, require_reader_options_used
    from spatial_ge.mobility.examples import simulate_elasticity_example
    from spatial_ge.mobility.readers import select_income_columns

    income_columns, age_columns, instrument_columns = map(parse_list, (incomes, parent_age, instruments))
    with open_run(context, [file], "a file of children") as (reader, output):
        if file is None:
            sample = simulate_elasticity_example(seed)
            output.add_example_sample(sample)
            table = sample.tables["children"]
            income_columns = income_columns or select_income_columns(table)
        else:
            if not income_columns:
                header = reader.read_header(file, [outcome, "x_1"])
                income_columns = select_income_columns([*header, *reader.column_names])
                if not income_columns:
                    raise InputError(
                        f"--incomes is required, because {file} has no columns x_1, x_2 and so on; got {header}."
                    )
            numeric_columns = [outcome, *income_columns, *age_columns, *instrument_columns]
            numeric_columns += filter(None, [child_age, rank_weights])
            id_columns = [name for name in (family, cohort) if name and name not in numeric_columns]
            table = reader.read_columns(file, id_columns, numeric_columns)
        require_reader_options_used(reader)
        result = mobility.elasticity(
            table,
            outcome,
            income_columns,
            child_age=child_age,
            parent_age=age_columns,
            family=family,
            instruments=instrument_columns,
            ma_order=ma_order,
            rescaled_se=rescaled_se,
            seed=seed,
        )
        ranks = mobility.rank_mobility(
            table,
            outcome,
            income_columns,
            cohort=cohort,
            groups=groups,
            child_age=child_age,
            parent_age=age_columns,
            family=family,
            weights=rank_weights,
        )
        output.add_elasticity(result, ranks)


@app.command()
def exposure(
    context: Context,
    residents: Annotated[Path | None, Argument(help="place, cohort, parent_rank, y")] = None,
    movers: Annotated[
        Path | None, Argument(help="origin, destination, cohort, age_at_move, parent_rank, y")
    ] = None,
    outcome: Annotated[str, Option(help="The outcome's column in both files.")] = "y",
    form: Annotated[str, Option(help="piecewise, linear or by_age.")] = "piecewise",
    kink: Annotated[int, Option(help="The age at which early childhood ends.")] = 11,
    outcome_age: Annotated[int, Option(help="The age at which the outcome is measured.")] = 24,
    effects: Annotated[str | None, Option(help="family, family_sex or general.")] = None,
    max_se: Annotated[
        float | None, Option(help="Keep movers whose gap has a smaller standard error.")
    ] = None,
    base_cohort: Annotated[
        str | None, Option(help="The cohort that selection refers to; by default the first.")
    ] = None,
    errors: Annotated[str, Option(help="homoskedastic or robust.")] = "homoskedastic",
    cluster: Annotated[str | None, Option(help="Cluster on this column of the movers.")] = None,
    correction: Annotated[str, Option(help="Murphy-Topel: expected, published or none.")] = "expected",
    check: Annotated[StringList, _define_list_option(f"{', '.join(CHECK_NAMES)}, or all.")] = None,
    later_outcome: Annotated[
        StringList, _define_list_option("A later outcome, for the sensitivity check.", "COLUMN=AGE")
    ] = None,
    column: ColumnOption = None,
    read: ReadOption = None,
    simulate: SimulateOption = False,
    seed: SeedOption = 0,
    out: OutOption = None,
) -> None:
    """Estimate the effect of each year of childhood in a better place, from families who move."""
    from spatial_ge.arguments import require_choice
    from spatial_ge.cli.mobility_run import (
        open_run,
        parse_assignments,
        parse_list,
        require_reader_options_used,
    )
    from spatial_ge.mobility.examples import simulate_exposure_example
    from spatial_ge.mobility.places.options import ExposureOptions
    from spatial_ge.mobility.places.workflow import estimate_age_profile, run_exposure_checks
    from spatial_ge.mobility.readers import read_mover_tables

    options = ExposureOptions(**{field.name: context.params[field.name] for field in fields(ExposureOptions)})
    later_outcomes = parse_assignments("--later-outcome", later_outcome, int)
    requested = [*parse_list(check), *(["sensitivity"] if later_outcomes else [])]
    for name in requested:
        require_choice("--check", name, [*CHECK_NAMES, "all"])
    checks = [name for name in CHECK_NAMES if name in requested or "all" in requested]
    with open_run(context, [residents, movers], "the files of residents and of movers") as (reader, output):
        if residents is None or movers is None:
            sample = simulate_exposure_example(seed)
            output.add_example_sample(sample)
            tables = sample.tables["residents"], sample.tables["movers"]
        else:
            tables = read_mover_tables(
                reader,
                residents,
                movers,
                outcomes=[outcome, *later_outcomes],
                id_columns=options.id_columns,
                checks=checks,
                required_checks=requested,
            )
        require_reader_options_used(reader)
        result = mobility.exposure(*tables, **asdict(options))
        output.add_exposure(result)
        if out and form == "by_age":
            output.add_age_profile(result)
        elif out:
            try:
                by_age = estimate_age_profile(*tables, options)
            except InputError as error:
                output.add_skipped_age_profile(error)
            else:
                output.add_age_profile(by_age, result)
        for name, check_result in run_exposure_checks(
            *tables, options, checks=checks, required_checks=requested, later_outcomes=later_outcomes
        ):
            if isinstance(check_result, InputError):
                output.add_skipped_check(name, check_result)
            else:
                output.add_check(name, check_result)


@app.command()
def peers(
    context: Context,
    file: Annotated[Path | None, Argument(help="Residents: postcode, cohort, parent_rank, y")] = None,
    outcome: Annotated[str, Option(help="The outcome's column.")] = "y",
    window: Annotated[int, Option(help="Cohorts in the moving average; 0 leaves it out.")] = 7,
    effects: Annotated[
        str | None, Option(help="postcode (with trends and cohort effects) or family.")
    ] = None,
    placebo: Annotated[int, Option(help="Take the peers from the cohort this many years later.")] = 0,
    column: ColumnOption = None,
    read: ReadOption = None,
    simulate: SimulateOption = False,
    seed: SeedOption = 0,
    out: OutOption = None,
) -> None:
    """Estimate the effect of other children's parents, from differences between the cohorts of a postcode."""
    from spatial_ge.cli.mobility_run import open_run, require_reader_options_used
    from spatial_ge.mobility.examples import simulate_peers_example

    with open_run(context, [file], "a file of residents") as (reader, output):
        if file is None:
            sample = simulate_peers_example(seed)
            output.add_example_sample(sample)
            table = sample.tables["residents"]
        else:
            id_columns = ["postcode", "family"] if effects == "family" else ["postcode"]
            table = reader.read_columns(file, id_columns, ["cohort", "parent_rank", outcome])
        require_reader_options_used(reader)
        result = mobility.peer_effects(
            table, outcome=outcome, window=window or None, effects=effects, placebo=placebo
        )
        output.add_peer_effects(result)


@app.command()
def kinship(
    context: Context,
    file: Annotated[
        Path | None, Argument(help="Correlations (path, corr), or a pedigree (id, father, mother, sex, y).")
    ] = None,
    model: Annotated[
        str, Option(help="symmetric, two_sex, two_factor, pure_latent, additive_genetic or sorting_on_y.")
    ] = "symmetric",
    fix: Annotated[StringList, _define_list_option("Hold a parameter fixed.", "NAME=VALUE")] = None,
    weights: Annotated[str | None, Option(help="equal, n_pairs, se or weight.")] = None,
    paths: Annotated[StringList, _define_list_option("The kinships to find in a pedigree.")] = None,
    hold_out: Annotated[StringList, _define_list_option("Paths to leave out of the fit.")] = None,
    predict: Annotated[StringList, _define_list_option("Further paths to predict.")] = None,
    starts: Annotated[int, Option(help="Random starts of the search.")] = 30,
    column: ColumnOption = None,
    read: ReadOption = None,
    simulate: SimulateOption = False,
    seed: SeedOption = 0,
    out: OutOption = None,
) -> None:
    """Estimate latent transmission and assortative mating, from correlations between relatives."""
    from spatial_ge.cli.mobility_run import (
        open_run,
        parse_assignments,
        parse_list,
        require_reader_options_used,
    )
    from spatial_ge.mobility.examples import simulate_kinship_example
    from spatial_ge.mobility.kin.paths import parse_paths
    from spatial_ge.mobility.kin.specifications import get_specification
    from spatial_ge.mobility.readers import read_kinship_table

    specification, fixed = get_specification(model), parse_assignments("--fix", fix, float)
    pedigree_paths, held_out_paths, predicted_paths = map(parse_list, (paths, hold_out, predict))
    parse_paths([*pedigree_paths, *held_out_paths, *predicted_paths])  # Reject invalid paths before reading.
    with open_run(context, [file], "a file of correlations or a pedigree") as (reader, output):
        if file is None:
            sample = simulate_kinship_example(seed, two_factor=specification.two_factor)
            output.add_example_sample(sample)
            table = sample.tables["pedigree"]
        else:
            table = read_kinship_table(reader, file)
        require_reader_options_used(reader)
        correlations = table
        if "id" in table:
            correlations = mobility.kin_correlations(
                table, pedigree_paths or None, by_sex=specification.by_sex, seed=seed
            )
            output.add_kin_correlations(correlations)
        elif paths:
            raise InputError(
                f"--paths applies only to a pedigree; got the table of correlations {file}. "
                "To exclude correlations from the fit, use --hold-out."
            )
        fit = mobility.fit_kinship(
            correlations,
            model=model,
            fixed=fixed,
            weights=weights,
            hold_out=held_out_paths,
            starts=starts,
            seed=seed,
        )
        output.add_kinship_fit(fit)
        if predict:
            output.add_predicted_correlations(fit.predict(predicted_paths))


@app.command()
def persistence(
    context: Context,
    data: Annotated[
        str | None,
        Argument(help="A dataset (a directory, demo or us), or one table of places or of children."),
    ] = None,
    policy: Annotated[
        str | None, Option(help="For a dataset: equalization, subsidy, housing, or one of --config.")
    ] = None,
    config: ConfigOption = None,
    after: Annotated[
        Path | None, Option(metavar="FILE", help="For a table: the same places after a policy.")
    ] = None,
    stay: Annotated[
        float, Option(help="For a table: the probability of staying in the childhood place.")
    ] = 0.0,
    replications: Annotated[
        int, Option(help="Also run the estimators on this many samples of simulated families.")
    ] = 0,
    dynasties: Annotated[int, Option(help="Founders in each sample.")] = 10_000,
    movers: Annotated[int, Option(help="Movers in each sample.")] = 100_000,
    column: ColumnOption = None,
    read: ReadOption = None,
    simulate: SimulateOption = False,
    seed: SeedOption = 0,
    out: OutOption = None,
) -> None:
    """Compute the persistence of education, the part due to place, and the effect of a policy on both."""
    from spatial_ge.cli.mobility_run import open_run, require_reader_options_used
    from spatial_ge.mobility.examples import simulate_persistence_example
    from spatial_ge.mobility.lineages.tables import align_place_tables
    from spatial_ge.mobility.readers import read_chain_table

    settings = None
    if data is not None and _is_dataset(data):
        from spatial_ge.config import read_config

        if after or stay:
            raise InputError(
                f"--after and --stay apply only to a table of places or of children; got the dataset {data}."
            )
        settings = read_config(config)
    elif policy or config:
        raise InputError(
            f"--policy and --config apply only to a dataset; got {data or 'none'}. "
            "For a table, pass the places after the policy as --after."
        )
    if replications and not (policy or after or simulate):
        raise InputError(
            f"--replications requires --policy or --after; got --replications {replications} alone."
        )
    if after and simulate:
        raise InputError("Pass either --after or --simulate; got both.")

    extra_inputs = [
        path for path in (after, config, *(settings.list_input_paths() if settings else ())) if path
    ]
    with open_run(context, [data], "a dataset or a table", extra_inputs) as (reader, output):
        if data and settings:
            require_reader_options_used(reader)
            scenarios = _solve_scenarios(data, settings, policy, output)
        else:
            if data is None:
                sample = simulate_persistence_example(seed)
                output.add_example_sample(sample)
                tables = list(sample.tables.values())
            else:
                tables = [read_chain_table(reader, Path(path)) for path in (data, after) if path]
                tables = align_place_tables(*tables) if after else tables
            require_reader_options_used(reader)
            scenarios = [mobility.FamilyChain.from_table(table, stay=stay) for table in tables]
        if len(scenarios) == 1:
            output.add_persistence(mobility.persistence(scenarios[0]))
        else:
            baseline, reform = scenarios
            effects = mobility.policy_effects(
                baseline, reform, replications=replications, dynasties=dynasties, movers=movers, seed=seed
            )
            output.add_policy_effects(effects)


def _is_dataset(source: str) -> bool:
    """Return whether `source` names a dataset or a saved economy, as opposed to a single table."""
    return Path(source).suffix in ("", ".nc") or Path(source).is_dir()


def _solve_scenarios(
    source: str, config: "Config", policy: str | None, output: "MobilityOutput"
) -> list["ChainSource"]:
    """Solve the baseline of the dataset `source`, followed by the equilibrium under `policy` if there is one."""
    from spatial_ge.api.study import study
    from spatial_ge.model.steady_state import solve
    from spatial_ge.workflows.calibration_sources import open_calibration

    specification = config.get_policy(policy) if policy else None
    economy = open_calibration(source, config).economy
    provenance = economy.places.provenance
    output.add_dataset(
        provenance.name, provenance.checksums, config.to_dict(), is_synthetic=provenance.made_up
    )
    if specification is None:
        return [solve(economy, **dict(config.solver))]
    result = study(economy, {specification.label: specification}, **dict(config.solver))
    return [result.baseline, result[specification.label]]
