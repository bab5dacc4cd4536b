"""Resolution of a data source and a configuration to a `Calibration`, by calibrating a dataset or loading a file."""

from collections.abc import Iterable
from pathlib import Path

import spatial_ge as sg
from spatial_ge.analysis.sensitivity.options import PARAMETER_LABELS
from spatial_ge.calibration.estimation.estimate import add_checksums, run_estimation
from spatial_ge.calibration.estimation.panel import PanelInput, resolve_panel_sources
from spatial_ge.calibration.estimation.request import TABLE_ROLES, EstimationRequest
from spatial_ge.calibration.options import PANEL_DIRECTORY
from spatial_ge.calibration.result import CALIBRATION_FILE, Calibration
from spatial_ge.config import Config
from spatial_ge.data.dataset import Dataset
from spatial_ge.errors import InputError
from spatial_ge.io.disk import PathLike, compute_checksum
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.progress import log_notes, logger
from spatial_ge.workflows.sources import is_built_in, open_dataset


def open_calibration(source: PathLike, config: Config, varied_labels: Iterable[str] = ()) -> Calibration:
    """Calibrate the dataset or load the saved economy `source`, and apply the settings and estimation of `config`.

    `varied_labels` name what a sweep varies or what has a standard error. As in `sweep` and `uncertainty`, a setting
    among them that only the paper's baseline uses selects that baseline for a dataset.
    """
    saved_path = _find_saved_file(source)
    data = _load_calibration(saved_path, config) if saved_path else open_dataset(source, config.data)
    panel = _find_panel(source, data, config)
    request = EstimationRequest(
        parameters=config.parameters,
        model=config.model,
        options=config.calibration,
        panel=None if panel is None else resolve_panel_sources(panel),
        tables={role: table for role in TABLE_ROLES if (table := getattr(config.calibration, role))},
        max_sweeps=config.solver.max_sweeps,
    )
    varied_names = [
        PARAMETER_LABELS[label][0] if label in PARAMETER_LABELS else label for label in varied_labels
    ]
    calibration = run_estimation(data, request, varied_names)
    places = calibration.economy.places
    log_notes(places.notes[len(places.provenance.notes) :])
    if saved_path:
        return add_checksums(calibration, {str(saved_path): compute_checksum(saved_path)})
    return calibration


def resolve_model_options(config: Config, calibration: Calibration) -> Config:
    """Return `config` with the model options of `calibration`, which include defaults and a saved file's options."""
    calibrator = calibration.calibrator
    return config.model_copy(update={"model": calibrator.options}) if calibrator else config


def _find_saved_file(source: PathLike) -> Path | None:
    """Return the saved file that `source` names or contains, or None if `source` is a dataset."""
    if is_built_in(source):
        return None
    path = Path(source).expanduser()
    if (calibration_path := path / CALIBRATION_FILE).is_file():
        if not any(entry.name.lower().startswith("markets.") for entry in path.iterdir()):
            return calibration_path
        log_notes([f"using the dataset in {source}. For the saved economy, write {calibration_path}"])
    return path if path.is_file() or (path.suffix == ".nc" and not path.is_dir()) else None


def _load_calibration(path: Path, config: Config) -> Calibration:
    """Load a saved calibration, economy, equilibrium or study as a calibration, and log its notes."""
    try:
        saved = sg.load(path)
    except InputError as error:
        hint = "" if path.suffix == ".nc" else " For a dataset, pass the directory that contains its tables."
        raise InputError(f"{error}{hint}") from None
    if isinstance(saved, sg.Study):
        saved = saved.baseline
    if isinstance(saved, Equilibrium):
        saved = saved.economy
    if isinstance(saved, Economy):
        saved = Calibration.from_economy(saved)
    if not isinstance(saved, Calibration):
        raise InputError(f"{path} contains results but no economy. `spatial-ge calibrate` saves an economy.")

    places = saved.economy.places
    logger.info("Saved economy: %r", places)
    log_notes(dict.fromkeys([*places.provenance.notes, *saved.notes]))
    _require_saved_data_options(path, saved, config)
    return saved


def _require_saved_data_options(path: Path, calibration: Calibration, config: Config) -> None:
    """Raise InputError if `config` sets a `[data]` option that differs from those saved with `calibration`."""
    saved_options = calibration.record.get("config", {}).get("data", {})
    requested_options = config.data.dump_changed_options()
    if conflicts := [name for name, value in requested_options.items() if saved_options.get(name) != value]:
        raise InputError(
            f"The configuration's [data] section sets {', '.join(conflicts)}, but the data in {path} were read with "
            "other options. Pass the dataset itself, or remove these keys."
        )


def _find_panel(source: PathLike, data: Dataset | Calibration, config: Config) -> PanelInput | None:
    """Return the panel from which sigma_n is estimated: that of `config`, or else that of the dataset."""
    if config.calibration.panel or "sigma_n" not in config.calibration.estimate:
        return config.calibration.panel
    if source == "demo" and isinstance(data, Dataset):
        from spatial_ge.calibration.demo_panel import DEMO_SIGMA_N, demo_panel

        log_notes([f"the demo's cross-sections and industries are made up, with sigma_n = {DEMO_SIGMA_N}."])
        return demo_panel(data)
    panel_directory = Path(source).expanduser() / PANEL_DIRECTORY
    return panel_directory if not is_built_in(source) and panel_directory.is_dir() else None
