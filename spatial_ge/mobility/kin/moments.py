"""Validation and weighting of the correlations to which a kinship model is fitted."""

import numpy as np
import pandas as pd

from spatial_ge.arguments import require_choice
from spatial_ge.errors import InputError
from spatial_ge.estimators.sample import flag_missing_ids, parse_numeric_column, require_valid_rows
from spatial_ge.mobility.kin.correlations import KinCorrelations, compute_independent_se
from spatial_ge.mobility.kin.paths import Kinship, Paths, parse_paths
from spatial_ge.mobility.rows import FilteredRows


class KinshipMoments:
    """Validated correlations between relatives.

    Attributes:
        rows: The rows used, and the counts of those dropped.
        kinships: The parsed path of each row.
        corr: The observed correlations.
        weight: The weight of each correlation in the objective.
        weighting: A description of the weights.
        covariance: The covariance matrix of `corr`, or None if it is unknown.
        errors: A description of the source of `covariance`.
    """

    def __init__(self, source: pd.DataFrame | KinCorrelations, weights: str | None, by_sex: bool) -> None:
        table = source.table if isinstance(source, KinCorrelations) else source
        if isinstance(table, pd.DataFrame) and "id" in table and "path" not in table:
            raise InputError(
                "correlations has a column 'id' and no column 'path', so it appears to be a pedigree. Pass "
                "it to kin_correlations first."
            )
        self.rows = FilteredRows.from_complete_rows("correlations", table, ["corr"], ["path"])
        table = table[~flag_missing_ids(table["path"]) & np.isfinite(parse_numeric_column(table["corr"]))]
        self.corr = self.rows["corr"]
        require_valid_rows(table["corr"], np.abs(self.corr) > 1, "must be between −1 and 1")

        optional_columns = {
            name: parse_numeric_column(table[name]) for name in ("n_pairs", "se", "weight") if name in table
        }
        optional_columns = {
            name: values for name, values in optional_columns.items() if np.isfinite(values).any()
        }
        for name, values in optional_columns.items():
            is_valid, requirement = (values >= 0, ">= 0") if name == "weight" else (values > 0, "> 0")
            require_valid_rows(table[name], ~is_valid, f"must be {requirement} in every row")
        if "se" not in optional_columns and "n_pairs" in optional_columns:
            optional_columns["se"] = compute_independent_se(self.corr, optional_columns["n_pairs"])

        weights = weights or ("weight" if "weight" in optional_columns else "equal")
        require_choice("weights", weights, ("equal", "n_pairs", "se", "weight"))
        if weights != "equal" and weights not in optional_columns:
            raise InputError(
                f"weights={weights!r} requires a column {weights!r} in correlations; got "
                f"{list(table.columns)}."
            )
        if weights == "se":
            require_valid_rows(table["corr"], optional_columns["se"] == 0, "must not be ±1 with weights='se'")
        self.weight = (
            optional_columns["se"] ** -2.0
            if weights == "se"
            else optional_columns.get(weights, np.ones(len(table)))
        )
        descriptions = {"equal": "equal weights", "se": "weights 1/se²"}
        self.weighting = descriptions.get(weights, f"weighted by column {weights}")

        self.covariance, self.errors = None, "none, since the correlations have no column n_pairs or se"
        if isinstance(source, KinCorrelations) and source.covariance is not None:
            self.covariance, self.errors = source.covariance, source.errors
        elif "se" in optional_columns:
            self.covariance = np.diag(optional_columns["se"] ** 2)
            self.errors = "correlations taken as independent, though pairs may overlap"

        sexes = table.get("sexes", pd.Series("", table.index))
        sexes = sexes.astype(object).mask(flag_missing_ids(sexes), "")
        self.kinships: list[Kinship] = []
        for row, path, pattern in zip(table.index, table["path"], sexes, strict=True):
            try:
                self.kinships.append(Kinship.from_text(f"{path}:{pattern}" if pattern else path))
                if by_sex:
                    self.kinships[-1].require_two_sexes()
            except InputError as error:
                raise InputError(f"In the correlations, row {row}: {error}") from None

    def match_held_out_paths(self, paths: Paths) -> np.ndarray:
        """Return a mask of the correlations that `paths` name, in either direction."""
        is_held_out = np.zeros(len(self.kinships), dtype=bool)
        for requested in parse_paths(paths):
            kinships = (kinship if requested.sexes else Kinship(kinship.path) for kinship in self.kinships)
            matches = [kinship in (requested, requested.reverse_path()) for kinship in kinships]
            if not any(matches):
                raise InputError(f"hold_out must name paths that are in correlations; got {requested}.")
            is_held_out |= matches
        return is_held_out
