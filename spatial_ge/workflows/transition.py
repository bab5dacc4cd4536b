"""The workflow of `spatial-ge transition`: solve and write the transition path of a policy or of its repeal."""

from collections.abc import Sequence
from typing import Any

import spatial_ge as sg
from spatial_ge.arguments import require_count
from spatial_ge.config import ConfigSource, read_config
from spatial_ge.io.disk import PathLike
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.transition import check_horizon
from spatial_ge.progress import log_progress
from spatial_ge.report.pages.transition import add_transition, format_generations_table
from spatial_ge.workflows.job import open_job

# The terminal condition distorts the last generations of a path, so a repeal starts at least this far from its end.
_MIN_GENERATIONS_AFTER_REPEAL = 10


def run_transition(
    data: PathLike,
    output_directory: PathLike,
    config: ConfigSource = None,
    *,
    policy: str,
    generations: int | None = None,
    repeal_after: int | None = None,
    report: bool = True,
) -> sg.Transition:
    """Solve the transition path from the baseline under a policy, and write the results.

    `summary.json` holds `generations` and `amounts` (lists that begin with generation 1), `cost_known`, `steady_state`,
    `earnings_per_dollar`, `present_welfare_pct`, `generation_years`, `discount_rate`, `residual`, `sweeps`,
    `distance_from_steady_state` and `horizon_too_short`. `generations.csv` has each generation's outcomes, distance,
    year and yearly amounts, and `generations.tex` shows a few generations.

    Args:
        data: A dataset's directory, a saved economy, or the name of a built-in dataset.
        output_directory: The directory for the results.
        config: The configuration.
        policy: The name of a policy in `config`, or "equalization", "subsidy" or "housing".
        generations: The horizon, as in `transition`.
        repeal_after: If given, the path is that of an unanticipated repeal after this many generations of the policy.
        report: Whether to write report.html.
    """
    for name, count in {"generations": generations, "repeal_after": repeal_after}.items():
        if count is not None:
            require_count(name, count, 1)
    spec = read_config(config).get_policy(policy)
    with open_job(data, output_directory, config, needs_outlines=report) as job:
        options = job.solver_options | dict(job.config.transition)
        check_horizon(max(generations or 1, repeal_after or 1), job.economy)
        log_progress("Solving the baseline")
        baseline = sg.solve(job.economy, **job.solver_options)
        economies, description = spec.build_economies(baseline), spec.describe(baseline)
        if repeal_after is None:
            path = sg.transition(economies, baseline, generations, **options)
        else:
            path = solve_repeal(economies, baseline, repeal_after, generations, **options)

        job.write_summary({"policy": policy, "repeal_after": repeal_after, **path.summary()})
        table = path.outcomes().join([path.distance(), path.years(), path.amounts()])
        job.write_table("generations", table, format_generations_table(path))
        job.write_csv(by_neighborhood=path.by_neighborhood(), by_state=path.by_state())
        job.write_netcdf(path.to_xarray(), "transition", policy=policy)
        if report:
            with job.write_report() as page:
                add_transition(page, path, policy, description, repeal_after)
    return path


def solve_repeal(
    economies: Sequence[Economy],
    baseline: Equilibrium,
    repeal_after: int,
    generations: int | None = None,
    **options: Any,
) -> sg.Transition:
    """Solve the path back to `baseline` when the policy `economies` is repealed without anticipation.

    The path starts from generation `repeal_after` of the policy's own path. `generations` and `options` are
    passed to `transition`.
    """
    policy_path = sg.transition(economies, baseline, **options)
    min_horizon = repeal_after + _MIN_GENERATIONS_AFTER_REPEAL
    if len(policy_path) < min_horizon:
        policy_path = sg.transition(economies, baseline, min_horizon, **options)
    start = policy_path.generation(repeal_after)
    return sg.transition([baseline.economy], baseline, generations, start=start, **options)
