"""Creation of the explorer from a data source and a configuration."""

from spatial_ge.config import Config
from spatial_ge.explorer.application import Explorer
from spatial_ge.io.disk import PathLike
from spatial_ge.progress import log_notes
from spatial_ge.workflows.calibration_sources import open_calibration, resolve_model_options
from spatial_ge.workflows.outlines import create_outline_loader


def open_explorer(source: PathLike, config: Config) -> Explorer:
    """Calibrate `source` as the other commands do, and create an `Explorer`, which solves the baseline."""
    load_outlines = create_outline_loader(config.report)
    unused_sections = [name for name in ("uncertainty", "sweep") if name in config.model_fields_set]
    log_notes(f"the explorer does not use [{name}]." for name in unused_sections)
    calibration = open_calibration(source, config)
    economy = calibration.economy
    return Explorer(economy, resolve_model_options(config, calibration), load_outlines(economy.places))
