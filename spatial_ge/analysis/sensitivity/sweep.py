"""Parameter sweeps: the outcomes of policies over a grid or draws of parameters, model options and policies."""

import contextlib
import functools
from collections.abc import Generator, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from spatial_ge.analysis.scenario import select_places
from spatial_ge.analysis.sensitivity.cluster import connect_to_scheduler
from spatial_ge.analysis.sensitivity.execution import solve_points
from spatial_ge.analysis.sensitivity.options import SweepOptions
from spatial_ge.analysis.sensitivity.point_batch import GroupSolver
from spatial_ge.analysis.sensitivity.point_config import CachedReader, PointConfig, create_base_config
from spatial_ge.analysis.sensitivity.point_solver import (
    PointRecords,
    PointSolver,
    PolicyRecord,
    create_error_record,
    raise_recorded_error,
)
from spatial_ge.analysis.sensitivity.point_store import PointStore
from spatial_ge.analysis.sensitivity.sweep_design import PointValue, SweepDesign, build_point_config
from spatial_ge.analysis.sensitivity.sweep_results import build_sweep_dataset, compute_sweep_outcomes
from spatial_ge.array_types import Array
from spatial_ge.calibration.calibrate import Calibrator
from spatial_ge.calibration.result import Calibration
from spatial_ge.data.dataset import Dataset
from spatial_ge.errors import ConvergenceError, InputError, emit_warning
from spatial_ge.formatting import format_count
from spatial_ge.io.disk import PathLike
from spatial_ge.io.settings import validate_settings
from spatial_ge.model.steady_state import solve
from spatial_ge.model.xarray_export import get_source_attributes
from spatial_ge.policies.kinds import Policy
from spatial_ge.policies.where import WhereLike
from spatial_ge.progress import track_progress

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

_KILLED_WORKER_MESSAGE = (
    "Every worker that ran this point was killed, possibly for lack of memory. The next run retries it."
)


def sweep(
    data: Dataset | Calibration,
    grid: Mapping[str, Sequence[PointValue]] | None = None,
    policies: Mapping[str, Policy] | None = None,
    *,
    uniform: Mapping[str, tuple[float, float]] | None = None,
    normal: Mapping[str, tuple[float, float]] | None = None,
    draws: int = 64,
    seed: int = 0,
    parameters: Mapping[str, Array] | None = None,
    model: Mapping[str, object] | None = None,
    where: WhereLike = None,
    folder: PathLike | None = None,
    scheduler: "str | Client | None" = None,
    tol: float = 1e-10,
    max_sweeps: int = 5000,
) -> "xr.Dataset":
    """Compute each policy's outcomes at every point of `grid` and every draw of `uniform` and `normal`.

    The keys of those three mappings name a parameter ("sigma_n", "gamma_low"), a model option ("peer_effects") or
    a policy parameter ("subsidy.rate"). The economy is recalibrated at each point.

    Args:
        data: A dataset, or a calibration that holds one.
        grid: The values of each key. Every combination of values is a grid point.
        policies: The policies by name, as for `study`.
        uniform: The lower and upper bound of each uniformly distributed key.
        normal: The mean and standard deviation of each normally distributed key.
        draws: The number of draws at each grid point.
        seed: The seed of the draws.
        parameters: The values of parameters that are not varied, as in the `[parameters]` section.
        model: The model options that are not varied, such as `{"baseline": "paper"}`.
        where: Places to measure as well as the nation, in any form that a policy accepts. They are selected once, in
            the baseline of `parameters` and `model`.
        folder: A directory in which each point is saved when it finishes. Saved points are not recomputed.
        scheduler: The address of a Dask scheduler, or a `distributed.Client`.
        tol: The tolerance of each solve, as for `solve`.
        max_sweeps: The iteration limit of each solve, as for `solve`.

    Returns:
        The outcomes, with a dimension for each key of `grid`, then `draw` if there are draws, then `policy`. Where
        a point fails, its outcomes are NaN, `failed` is true, and `error` holds the message. With `where`, each
        column of `Study.for_places` is a further variable, with the suffix `_for_places`.

    Example:
        >>> import spatial_ge as sg
        >>> data = sg.demo_dataset(markets=12, neighborhoods=40)
        >>> sg.sweep(data, {"sigma_n": [0.2, 0.3]})["welfare_pct"].dims
        ('sigma_n', 'policy')
    """
    arguments = {"grid": grid or {}, "uniform": uniform or {}, "normal": normal or {}}
    options = validate_settings(SweepOptions, arguments | {"draws": draws, "seed": seed}, "sweep")
    if not (uniform or normal) and (draws, seed) != (64, 0):
        emit_warning(f"draws={draws} and seed={seed} have no effect without uniform or normal.")
    calibrator, base_config = create_base_config(data, parameters, model, policies, options.labels)
    design = SweepDesign.from_options(options, base_config)
    mask = None
    if where is not None:
        with _use_client_device(scheduler):
            baseline = solve(base_config.build_economy(calibrator), tol=tol, max_sweeps=max_sweeps)
            mask = np.asarray(select_places(jax.device_get(baseline), where))
    store = None if folder is None else PointStore(folder, calibrator.observed, tol, max_sweeps, mask)

    points, policy_names = design.list_points(), list(base_config.policies)
    results: dict[int, PointRecords] = {}
    pending_configs: dict[int, PointConfig] = {}
    resumed_count = 0
    for index, values in enumerate(points):
        try:
            config = build_point_config(base_config, values)
        except InputError as error:
            results[index] = dict.fromkeys(policy_names, create_error_record(error))
            continue
        if store and (saved_records := store.load_records(config)):
            results[index] = saved_records
            resumed_count += 1
        else:
            pending_configs[index] = config

    description = f"Sweeping {format_count(len(points), 'point')}"
    if resumed_count:
        description += f" ({resumed_count:,} already saved)"
    solutions = _solve_points(calibrator, base_config, pending_configs, mask, scheduler, tol, max_sweeps)
    with track_progress(description, len(points)) as advance, contextlib.closing(solutions):
        advance(len(results))
        for index, records in solutions:
            if records is None:  # This is not saved, so that the next run retries the point.
                error_record = create_error_record(ConvergenceError(_KILLED_WORKER_MESSAGE))
                records = dict.fromkeys(policy_names, error_record)
            elif store:
                store.save_records(pending_configs[index], records)
            results[index] = records
            advance()

    ordered_records = [results[index][name] for index in range(len(points)) for name in policy_names]
    _report_failures(ordered_records)
    dataset = build_sweep_dataset(design, policy_names, ordered_records, has_places=mask is not None)
    source_attributes = get_source_attributes(calibrator.observed.places)
    return dataset.assign_attrs(source_attributes, points=len(points), resumed=resumed_count)


def _solve_points(
    calibrator: Calibrator,
    base_config: PointConfig,
    configs: Mapping[int, PointConfig],
    mask: np.ndarray | None,
    scheduler: "str | Client | None",
    tol: float,
    max_sweeps: int,
) -> Generator[tuple[int, PointRecords | None]]:
    """Yield the index and records of each of `configs` as it finishes, or None if it killed its Dask workers."""
    if not configs:
        return
    with contextlib.nullcontext() if scheduler is None else connect_to_scheduler(scheduler) as client:
        read_file, compute_measures = (
            CachedReader(calibrator),
            functools.partial(compute_sweep_outcomes, mask=mask),
        )
        with _use_client_device(scheduler):
            solver = PointSolver(
                calibrator, base_config.resolve(read_file), compute_measures, tol, max_sweeps
            )
        yield from solve_points(GroupSolver(solver, read_file, None), configs, client)


def _use_client_device(scheduler: "str | Client | None") -> contextlib.AbstractContextManager[object]:
    """With a cluster, compute on the CPU in this process, which leaves a shared GPU's memory to the workers."""
    return contextlib.nullcontext() if scheduler is None else jax.default_device("cpu")


def _report_failures(records: Sequence[PolicyRecord]) -> None:
    """Raise the first error if all `records` failed, and emit one warning if some did."""
    failures = [record for record in records if "error" in record]
    if len(failures) == len(records):
        raise_recorded_error(failures[0], "Every point of the sweep failed. First error:")
    if failures:
        emit_warning(
            f"{len(failures):,} of the sweep's {len(records):,} results failed, and have failed=True. "
            f"First error: {failures[0]['error']}"
        )
