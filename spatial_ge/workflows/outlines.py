"""Selection of the outlines for a report's maps."""

from collections.abc import Callable

from spatial_ge.config import ReportOptions
from spatial_ge.model.places import Places
from spatial_ge.report.figures.outlines import OutlineMatcher, Outlines, read_outlines


def create_outline_loader(options: ReportOptions) -> Callable[[Places], Outlines | None]:
    """Validate the file `options.geojson`, and return a function that matches its outlines to the places.

    The two steps are separate so that an invalid file is rejected before the calibration. Without a file, the
    function returns the dataset's own outlines.
    """
    if options.geojson:
        return OutlineMatcher(options.geojson, options.geojson_id).match_places
    return lambda places: read_outlines(None, places, options.geojson_id)
