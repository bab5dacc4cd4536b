"""The result of an estimation: a calibrated economy, and the source of each of its parameters."""

import dataclasses
import html
import textwrap
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from spatial_ge.calibration.calibrate import Calibrator
from spatial_ge.calibration.diagnostics import Diagnostics, compute_diagnostics
from spatial_ge.calibration.options import ParameterOverrides
from spatial_ge.data.dataset import EDUCATIONS, TYPES
from spatial_ge.estimators.results import Estimates
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.parameters import PUBLISHED_PARAMETERS
from spatial_ge.model.steady_state import solve

CALIBRATION_FILE = "calibration.nc"  # in the output directory of `spatial-ge calibrate`


def get_parameter_labels(*names: str) -> list[str]:
    """Return a label for each scalar component of the parameters `names`, such as "rho" or "gamma_low"."""
    suffixes_by_size = {
        1: [""],
        2: [f"_{education}" for education in EDUCATIONS],
        4: [f"_{adult_type}" for adult_type in TYPES],
    }
    return [
        name + suffix
        for name in names
        for suffix in suffixes_by_size[int(np.size(PUBLISHED_PARAMETERS[name]))]
    ]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The result of `estimate`. It prints as the table of parameters.

    `parameters` has a row for each scalar parameter, with `value`, `se`, `source` and `remark`. The source is
    published, set or estimated. For `phi` it is data when the data are the baseline. `moving_costs` is the gravity
    regression by type, and is empty if flows are imputed. Its coefficients are minus the costs, in units of `sigma_n`.
    The keys of `regressions` are among `sigma_n`, `sigma_n_ols`, `parents`, `smm`, `rents`, `amenities_low` and
    `amenities_high`. `notes` lists caveats, such as dropped rows or unidentified parameters.

    `spatial-ge calibrate` writes the tables and the diagnostics as CSV files, together with `summary.json`,
    `report.html`, `parameters.tex` and `calibration.nc`.

    Attributes:
        economy: The calibrated economy.
        calibrator: The inputs for calibrating again, or None for an economy that was saved without them.
        overrides: The parameters that were set or estimated. `calibrator.build_economy(overrides)` gives `economy`.
        covariance: The covariance of the estimates that have standard errors, with labels such as "gamma_low".
        estimated: The names in `overrides` that were estimated.
        remarks: For each parameter, the method of estimation or the reason why it was not estimated.
        regressions: The regressions of the estimation steps, by name.
        moments: The target and the fitted value of each simulated moment.
        notes_by_step: The caveats from each step.
        flow_years: The length of the period that the dataset's flows cover, 1 or 5.
        request: The fingerprint of the estimation request.
        record: The metadata of the command that saved the calibration.
    """

    economy: Economy
    calibrator: Calibrator | None
    overrides: ParameterOverrides
    covariance: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    estimated: tuple[str, ...] = ()
    remarks: Mapping[str, str] = dataclasses.field(default_factory=dict)
    regressions: Mapping[str, Estimates] = dataclasses.field(default_factory=dict)
    moments: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    notes_by_step: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    flow_years: int = 5
    request: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    record: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def from_economy(cls, economy: Economy) -> Self:
        """Wrap an economy of unknown origin. A parameter that differs from its published value counts as set."""
        overrides = {
            name: value
            for name, value in economy.parameters.to_dict().items()
            if not np.array_equal(value, PUBLISHED_PARAMETERS[name])
        }
        return cls(economy, None, overrides)

    @property
    def parameters(self) -> pd.DataFrame:
        """A row for each scalar parameter, with its `value`, its `se` or NaN, its `source` and a `remark`."""
        errors = dict(zip(self.covariance.index, np.sqrt(self.covariance.to_numpy().diagonal()), strict=True))
        rows = {
            label: (value, errors.get(label, np.nan), *self._get_source_and_remark(name))
            for name, values in self.economy.parameters.to_dict().items()
            for label, value in zip(get_parameter_labels(name), np.ravel(values), strict=True)
        }
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["value", "se", "source", "remark"])
        return table.rename_axis("parameter")

    @property
    def notes(self) -> tuple[str, ...]:
        """The caveats from all steps, without duplicates."""
        return tuple(dict.fromkeys(note for notes in self.notes_by_step.values() for note in notes))

    @property
    def moving_costs(self) -> pd.DataFrame:
        """The gravity regression by type and term. The coefficients are minus the costs, in units of σN."""
        gravity = self.calibrator.gravity if self.calibrator else None
        return gravity.tidy() if gravity else pd.DataFrame()

    def diagnostics(self, baseline: Equilibrium | None = None) -> Diagnostics:
        """Compare the steady state with the data, and summarize the data.

        Args:
            baseline: The steady state of `economy`. If it is None, the economy is solved.
        """
        gravity = self.calibrator.gravity if self.calibrator else None
        return compute_diagnostics(solve(self.economy) if baseline is None else baseline, gravity)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables `parameters`, `moving_costs`, `regressions` and `moments`, omitting any that is empty."""
        fits = {name: fit.tidy() for name, fit in self.regressions.items()}
        tables = {
            "parameters": self.parameters,
            "moving_costs": self.moving_costs,
            "regressions": pd.concat(fits, names=["step"]) if fits else pd.DataFrame(),
            "moments": self.moments,
        }
        return {name: table for name, table in tables.items() if len(table)}

    def summary(self) -> dict[str, Any]:
        """Return the parameters, their sources and standard errors, the moments and the notes as built-in types."""
        return {
            "parameters": self.economy.parameters.to_dict(),
            "sources": {name: self._get_source_and_remark(name)[0] for name in PUBLISHED_PARAMETERS},
            "standard_errors": self.parameters["se"].dropna().to_dict(),
            "moments": self.moments.to_dict("index"),
            "notes": list(self.notes),
        }

    def _get_source_and_remark(self, name: str) -> tuple[str, str]:
        """Return the source of the parameter `name` ("estimated", "data", "set" or "published") and its remark."""
        places, remark = self.economy.places, self.remarks.get(name, "")
        if name in self.estimated:
            return "estimated", remark
        if name == "phi" and places.data_baseline and "parents" not in places.provenance.imputed:
            return "data", remark
        if name == "zeta" and self.calibrator and self.calibrator.options.peer_effects != "none":
            return "set", f"by peer_effects = {self.calibrator.options.peer_effects!r}"
        if name == "gamma" and self.calibrator and (effect := self.calibrator.options.school_effect):
            return "set", f"by school_effect = {effect:g}"
        return "set" if name in self.overrides else "published", remark

    def __repr__(self) -> str:
        lines = [repr(self.economy.places), "", f"{'':21}{'value':>9}{'se':>10}  source"]
        for label, value, se, source, remark in self.parameters.itertuples():
            error = "-" if np.isnan(se) else f"{se:.3g}"
            lines.append(f"{label:21}{value:9.4f}{error:>10}  {source}{f': {remark}' if remark else ''}")
        if self.notes:
            lines += [
                "",
                *(textwrap.fill(f"Note: {note}", 100, subsequent_indent="  ") for note in self.notes),
            ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        table = self.parameters.to_html(float_format="{:.4g}".format, na_rep="", escape=True)
        title, *notes = (f"<p>{html.escape(text)}</p>" for text in (repr(self.economy.places), *self.notes))
        return "".join([title, table, *notes])
