"""The output of a mobility analysis: printed results, CSV tables, figures and summary.json."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import pandas as pd

from spatial_ge.io.disk import compute_checksum
from spatial_ge.io.output import write_csv, write_json
from spatial_ge.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from spatial_ge.errors import InputError
    from spatial_ge.mobility.examples import ExampleSample
    from spatial_ge.mobility.income.elasticity import Elasticity
    from spatial_ge.mobility.income.rank_regression import RankMobility
    from spatial_ge.mobility.kin.correlations import KinCorrelations
    from spatial_ge.mobility.kin.fit import KinshipFit
    from spatial_ge.mobility.lineages.measures import Persistence
    from spatial_ge.mobility.lineages.policy_comparison import PolicyEffects
    from spatial_ge.mobility.places.exposure import Exposure
    from spatial_ge.mobility.places.variants import Comparison
    from spatial_ge.mobility.rows import CountedEstimates

SUMMARY_FORMAT = 1
_KINSHIP_DIAGNOSTICS = ("starts", "starts_at_best", "rank", "identified", "singular_values", "active_bounds")


class MobilityOutput:
    """Prints each result as it is added, and writes its tables and figures.

    Args:
        directory: The output directory. With None, results are only printed.
        print_result: Called with the text of each result.
        log: Called with each note.
    """

    def __init__(
        self, directory: Path | None, print_result: Callable[[str], None], log: Callable[[str], None]
    ) -> None:
        self.directory = directory
        self._print_result, self._log = print_result, log
        self._summary: dict[str, Any] = {}
        self._dataset_checksums: dict[str, str] = {}

    def add_example_sample(self, sample: "ExampleSample") -> None:
        """Label the output as synthetic, and write the tables of `sample` as examples of the input format."""
        self._log(f"Data: made up, with {sample.description}.")
        self._summary["made_up"] = sample.description
        for name, table in sample.tables.items():
            self._write_table(f"simulated_{name}", table, index=False)

    def add_dataset(
        self, name: str, checksums: Mapping[str, str], config: Mapping[str, object], *, is_synthetic: bool
    ) -> None:
        """Record the dataset and the configuration from which the model was solved."""
        self._dataset_checksums |= checksums
        self._summary |= {"dataset": name, "config": config}
        if is_synthetic:
            self._summary["made_up"] = name

    def add_elasticity(self, result: "Elasticity", ranks: "RankMobility") -> None:
        """Add the elasticities with their diagnostics, and the rank regression with its transition matrix."""
        self._add_estimates("elasticity", result, mse=result.mse.to_dict())
        self._add_estimates("ranks", ranks)
        self._write_table("variances", result.variances)
        self._write_table("spacing", result.spacing)
        self._write_table("transition", ranks.transition)
        self._write_figure(
            "elasticity", lambda figures: figures.estimates_figure(result, "Elasticity", zero=False)
        )

    def add_exposure(self, result: "Exposure") -> None:
        """Add the exposure effects, with the counts of residents."""
        dropped = dict(result.residents_dropped)
        self._add_estimates(
            "exposure", result, residents_used=result.residents_used, residents_dropped=dropped
        )

    def add_age_profile(self, by_age: "Exposure", parametric: "Exposure | None" = None) -> None:
        """Write the unrestricted profile `by_age`, together with the `parametric` fit if there is one."""
        fitted = (by_age if parametric is None else parametric).profile["effect"]
        self._write_table("profile", by_age.profile.assign(fitted=fitted))
        self._write_figure("exposure", lambda figures: figures.exposure_figure(by_age, parametric))

    def add_skipped_age_profile(self, error: "InputError") -> None:
        """Log the `error` that prevented the estimation of the profile by age."""
        self._log(f"Note: there is no profile by age. {error}")

    def add_check(self, name: str, result: "Comparison") -> None:
        """Add the variants of the exposure check `name`."""
        self._add_estimates(f"check_{name}", result)
        self._write_table(f"check_{name}_fits", result.table)
        label = "Share of the gap gained in a year"
        self._write_figure(f"check_{name}", lambda figures: figures.estimates_figure(result, label))

    def add_skipped_check(self, name: str, error: "InputError") -> None:
        """Log and record the `error` that prevented the exposure check `name`."""
        self._log(f"Note: skipped the {name} check. {error}")
        self._summary.setdefault("skipped_checks", {})[name] = str(error)

    def add_peer_effects(self, result: "CountedEstimates") -> None:
        """Add the coefficients of the peer regression."""
        self._add_estimates("peers", result)
        label = "Effect of one point of parents' rank"
        self._write_figure("peers", lambda figures: figures.estimates_figure(result, label))

    def add_kin_correlations(self, result: "KinCorrelations") -> None:
        """Add the correlations estimated from a pedigree."""
        self._print_result(f"{result}\n")
        self._write_table("correlations", result.table, index=False)
        self._summary["pedigree"] = {"rows_used": result.rows_used, "rows_dropped": dict(result.dropped)}

    def add_kinship_fit(self, fit: "KinshipFit") -> None:
        """Add the parameters and moments of a kinship model, and the factor shares of a two-factor model."""
        self._add_estimates("kinship", fit, **{name: getattr(fit, name) for name in _KINSHIP_DIAGNOSTICS})
        self._write_table("moments", fit.moments)
        if fit.shares is not None:
            self._write_table("shares", fit.shares)
            shares = {path: row.to_dict() for path, row in fit.shares.iterrows()}
            self._summary["kinship"] |= {"h_range": fit.h_range, "shares": shares}
        self._write_figure("kinship", lambda figures: figures.kinship_figure(fit))

    def add_predicted_correlations(self, correlations: pd.Series) -> None:
        """Add the `correlations` that a kinship model predicts, indexed by path."""
        self._print_result(f"Predicted correlations\n{correlations.rename_axis(None).to_string()}")
        self._summary["predicted"] = correlations.to_dict()

    def add_persistence(self, result: "Persistence") -> None:
        """Add the exact measures of one chain."""
        self._add_chain_measures(result, [result])

    def add_policy_effects(self, result: "PolicyEffects") -> None:
        """Add the measures before and after a policy."""
        parts = result.table.groupby("part", sort=False)
        self._summary["effects"] = {part: rows.droplevel(0).to_dict("index") for part, rows in parts}
        self._add_chain_measures(result, [result.before, result.after])

    def write_summary(
        self,
        command: str,
        options: Mapping[str, object],
        input_paths: Iterable[Path],
        notes: Sequence[str],
        warnings: Sequence[str],
    ) -> None:
        """Write summary.json, with the checksum of each of `input_paths` and every result added so far."""
        if self.directory is None:
            return
        summary = {
            "format": SUMMARY_FORMAT,
            "version": __version__,
            "command": command,
            "options": options,
            "inputs": self._dataset_checksums | {str(path): compute_checksum(path) for path in input_paths},
            **({"notes": notes} if notes else {}),
            **self._summary,
            "warnings": warnings,
        }
        write_json(self.directory / "summary.json", _replace_non_finite(summary))

    def _add_estimates(self, name: str, result: "CountedEstimates", **extra_fields: object) -> None:
        """Print `result`, write it to `name`.csv, and store it in the summary under `name`."""
        self._print_result(f"{result}\n")
        self._summary[name] = {
            "coef": result.coef.to_dict(),
            "se": result.se.to_dict(),
            "errors": result.errors,
            "statistics": dict(result.statistics),
            "rows_used": result.rows_used,
            "rows_dropped": dict(result.dropped),
            **extra_fields,
        }
        self._write_table(name, result.tidy())

    def _add_chain_measures(self, result: "Persistence | PolicyEffects", exact: list["Persistence"]) -> None:
        """Print and write `result`. `exact` has the measures of the baseline, followed by any under a policy."""
        self._print_result(str(result))
        self._summary["persistence"] = exact[0].to_dict()
        self._write_table("persistence", result.tidy())
        self._write_figure("persistence", lambda figures: figures.persistence_figure(*exact))

    def _write_table(self, name: str, table: pd.DataFrame, *, index: bool = True) -> None:
        """Write `table` to `name`.csv if there is an output directory."""
        if self.directory is not None:
            write_csv(self.directory / f"{name}.csv", table, index=index)

    def _write_figure(self, name: str, draw_figure: Callable[[ModuleType], "Figure"]) -> None:
        """Write `draw_figure(mobility_figures)` to `name`.png, importing matplotlib only if it is needed."""
        if self.directory is not None:
            from spatial_ge.report import mobility_figures

            figure = draw_figure(mobility_figures)
            mobility_figures.save(figure, self.directory / f"{name}.png", made_up="made_up" in self._summary)


def _replace_non_finite(value: object) -> object:
    """Replace NaN and infinity in nested dictionaries by None, which JSON stores as null."""
    if isinstance(value, dict):
        return {key: _replace_non_finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
