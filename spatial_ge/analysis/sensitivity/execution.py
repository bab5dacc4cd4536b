"""Solving many points: in batches where that is faster, and on this machine or on a Dask cluster."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from spatial_ge.analysis.parallel import choose_thread_count, is_batch_worthwhile
from spatial_ge.analysis.sensitivity.cluster import map_on_cluster
from spatial_ge.analysis.sensitivity.point_batch import GroupSolver
from spatial_ge.analysis.sensitivity.point_config import PointConfig
from spatial_ge.analysis.sensitivity.point_groups import PointGroup, group_points
from spatial_ge.analysis.sensitivity.point_solver import PointRecords
from spatial_ge.solvers.threads import map_in_threads

if TYPE_CHECKING:
    from distributed import Client

# A cluster's task traces its stages again, so it should be large. Its points are saved only when it finishes.
_MIN_TASK_POINTS, _MAX_TASK_POINTS = 32, 1024


def solve_points(
    solver: GroupSolver, configs: Mapping[int, PointConfig], client: "Client | None" = None
) -> Iterator[tuple[int, PointRecords | None]]:
    """Yield the index and records of each of `configs` as it finishes, or None if it killed its Dask workers."""
    neighborhood_count = len(solver.point_solver.calibrator.observed.places.market)
    groups = [
        group
        for group in group_points(configs)
        if is_batch_worthwhile(len(group.indices), neighborhood_count)
    ]
    remaining = dict(configs)
    for records_by_index in _solve_groups(solver, groups, client):
        for index, records in records_by_index.items():
            del remaining[index]
            yield index, records
    if not remaining:
        return

    # Sorting makes points with the same calibration consecutive, so that they reuse the cached baseline.
    indices = sorted(remaining, key=lambda index: repr((remaining[index].parameters, remaining[index].model)))
    points = {index: remaining[index].resolve(solver.read_file, solver.target_baseline) for index in indices}
    solve_point = solver.point_solver.solve_point
    if client is not None:
        yield from map_on_cluster(client, solve_point, points)
        return
    is_thread_safe = all(config.is_thread_safe for config in remaining.values())
    thread_count = choose_thread_count(neighborhood_count) if is_thread_safe else 1
    yield from zip(points, map_in_threads(solve_point, points.values(), thread_count), strict=True)


def _solve_groups(
    solver: GroupSolver, groups: list[PointGroup], client: "Client | None"
) -> Iterator[dict[int, PointRecords]]:
    if client is None:
        for group in groups:
            yield from solver.iterate_group(group)
    elif groups:
        for group in groups:
            group.config.resolve(
                solver.read_file
            )  # This fills the reader's cache, since a worker may lack the files.
        points_per_worker = -(-sum(len(group.indices) for group in groups) // max(len(client.nthreads()), 1))
        task_size = min(max(points_per_worker, _MIN_TASK_POINTS), _MAX_TASK_POINTS)
        tasks = dict(enumerate(task for group in groups for task in group.split(task_size)))
        for _, records_by_index in map_on_cluster(client, solver.solve_group, tasks):
            yield (
                records_by_index or {}
            )  # The points of a task that killed its workers are retried one at a time.
