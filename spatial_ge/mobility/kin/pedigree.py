"""The graph of relatives defined by a table of people, their parents and their spouses."""

from functools import reduce
from operator import matmul

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spatial_ge.errors import InputError
from spatial_ge.estimators.linear_algebra import iterate_row_blocks
from spatial_ge.estimators.sample import (
    flag_missing_ids,
    parse_numeric_column,
    require_columns,
    require_valid_rows,
)
from spatial_ge.io.ids import format_id, normalize_id
from spatial_ge.mobility.kin.paths import SEXES, Kinship

_SEX_CODES = {"m": 0, "male": 0, "man": 0, "1": 0, "f": 1, "female": 1, "woman": 1, "2": 1}
_RELATIVE_COLUMNS = ("father", "mother", "spouse")
MIN_FAMILY_COUNT = 20


class PedigreeGraph:
    """A pedigree as sparse adjacency matrices.

    People are indexed by row, followed by those who appear only as someone's relative.

    Attributes:
        adjacency: A boolean matrix of shape (people, people) for each step U, D, B and S.
        sex: 0 for male, 1 for female and −1 for unknown.
        y: The outcome, standardised within sex and cohort. It is NaN for people who only link others.
        dropped: The number of rows without a usable outcome, by reason.
    """

    def __init__(self, table: pd.DataFrame, outcome: str) -> None:
        require_columns(table, ["id", outcome])
        if not any(name in table for name in _RELATIVE_COLUMNS):
            raise InputError(
                "At least one of the columns 'father', 'mother' and 'spouse' is required; got "
                f"{list(table.columns)}."
            )
        self.row_count = len(table)
        self.person_count, relatives = _index_people(table)
        father, mother, spouse = (
            relatives.get(name, np.full(self.row_count, -1)) for name in _RELATIVE_COLUMNS
        )
        if "mother" in table:
            requirement = "must differ from 'father' (leave unknown parents empty)"
            require_valid_rows(table["mother"], (mother == father) & (mother >= 0), requirement)
        self.sex = self._read_sexes(table, father, mother)
        self.y, self.dropped = self._standardise_outcome(table, outcome)

        parents = self._build_adjacency(father) + self._build_adjacency(mother)
        component_count, component = connected_components(parents, connection="strong")
        if component_count < self.person_count:
            in_cycle = (np.bincount(component)[component] > 1)[: self.row_count]
            require_valid_rows(table["id"], in_cycle, "must not name a person who is their own ancestor")
        spouses = (
            self._build_adjacency(spouse)
            if "spouse" in table
            else self._build_adjacency(father).T @ self._build_adjacency(mother)
        )
        couple = pd.factorize((father + 1) * (self.person_count + 1) + mother + 1)[0]
        sibship = self._build_adjacency(np.where((father >= 0) | (mother >= 0), couple, -1))
        same_sibship = sibship @ sibship.T
        siblings = same_sibship - sparse.diags_array(same_sibship.diagonal(), dtype=np.float32)
        steps = {"U": parents, "D": parents.T, "B": siblings, "S": spouses + spouses.T}
        self.adjacency = {name: sparse.csr_array(matrix > 0) for name, matrix in steps.items()}

    def compute_pair_sums(self, kinship: Kinship, family: np.ndarray | None) -> np.ndarray:
        """Compute the count and the sums of a, b, a², b² and ab over the pairs of outcomes (a, b) joined by `kinship`.

        Each pair is assigned to the `family` of its first person. The result has shape (families, 6), with
        one row if `family` is None.
        """
        has_outcome = np.isfinite(self.y)
        masks = [np.ones(self.person_count, dtype=bool) for _ in range(len(kinship.path) + 1)]
        for mask, sex in zip(masks, kinship.sexes, strict=False):
            mask &= self.sex == SEXES.index(sex)
        masks[-1] &= has_outcome
        step_matrices = [
            self.adjacency[step]
            if mask.all()
            else self.adjacency[step] @ sparse.diags_array(mask, dtype=bool)
            for step, mask in zip(kinship.path, masks[1:], strict=True)
        ]
        start_indices = np.flatnonzero(masks[0] & has_outcome)
        # Premultiplying the last steps makes each block read fewer, longer rows from memory.
        if len(step_matrices) > 3:
            step_matrices = [*step_matrices[:-3], reduce(matmul, step_matrices[-3:])]
        powers = np.vander(np.nan_to_num(self.y), 3, increasing=True)
        sums = np.zeros((1 if family is None else family.max() + 1, 6))
        for block in iterate_row_blocks(len(start_indices), 100_000):  # Blocks bound the memory use.
            people = start_indices[block]
            reachable = reduce(matmul, step_matrices[1:], step_matrices[0][people])
            reaches_self = reachable[np.arange(len(people)), people]
            a = self.y[people]
            (count, b, bb) = (reachable @ powers - reaches_self[:, None] * powers[people]).T
            group = np.zeros_like(people) if family is None else family[people]
            terms = (count, count * a, b, count * a * a, bb, a * b)
            sums += np.column_stack([np.bincount(group, term, len(sums)) for term in terms])
        return sums

    def assign_families(self, table: pd.DataFrame) -> np.ndarray | None:
        """Return each row's family code, from the column `family` or from the connected components of the graph.

        The result is None if there are fewer than `MIN_FAMILY_COUNT` families, or if one contains at least
        half the rows.
        """
        if "family" in table:
            require_valid_rows(table["family"], flag_missing_ids(table["family"]), "must not be empty")
            family = pd.factorize(table["family"])[0]
        else:
            links = self.adjacency["U"] + self.adjacency["B"] + self.adjacency["S"]
            family = pd.factorize(connected_components(links, directed=False)[1][: self.row_count])[0]
        sizes = np.bincount(family)
        return family if len(sizes) >= MIN_FAMILY_COUNT and sizes.max() < self.row_count / 2 else None

    def _build_adjacency(self, target: np.ndarray) -> sparse.csr_array:
        """Build the matrix with a 1 in column `target[i]` of each row i where `target[i]` is not −1."""
        source = np.flatnonzero(target >= 0)
        ones = np.ones(len(source), dtype=np.float32)
        return sparse.csr_array(
            (ones, (source, target[source])), shape=(self.person_count, self.person_count)
        )

    def _read_sexes(self, table: pd.DataFrame, father: np.ndarray, mother: np.ndarray) -> np.ndarray:
        """Return each person's sex code.

        If the table has a column `sex`, fathers and mothers are coded by role.
        """
        sex = np.full(self.person_count, -1)
        if "sex" not in table:
            return sex
        codes, values = pd.factorize(table["sex"])
        level_sexes = [_SEX_CODES.get(str(format_id(value)).lower(), -1) for value in values]
        sex[: self.row_count] = np.array([*level_sexes, -1])[codes]
        is_invalid = (sex[: self.row_count] < 0) & ~flag_missing_ids(table["sex"])
        require_valid_rows(table["sex"], is_invalid, "must hold m or f (or male and female, or 1 and 2)")
        for code, (role, parent) in enumerate({"father": father, "mother": mother}.items()):
            if role in table:
                is_inconsistent = (parent >= 0) & (sex[parent] == 1 - code)
                require_valid_rows(table[role], is_inconsistent, f"must name a {('man', 'woman')[code]}")
                sex[parent[parent >= 0]] = code
        return sex

    def _standardise_outcome(self, table: pd.DataFrame, outcome: str) -> tuple[np.ndarray, dict[str, int]]:
        """Return the z-scores of `outcome` within sex and cohort, and the counts of rows without one by reason."""
        y = pd.Series(parse_numeric_column(table[outcome]))
        keys = [np.zeros(self.row_count, dtype=int)]
        if "sex" in table:
            keys.append(self.sex[: self.row_count])
        if "cohort" in table:
            keys.append(np.where(flag_missing_ids(table["cohort"]), -1, pd.factorize(table["cohort"])[0]))
        y = y.where(np.min(keys, axis=0) >= 0)
        groups = y.groupby(keys)
        standard_deviation = groups.transform("std", ddof=0)
        scores = (
            (y - groups.transform("mean")) / standard_deviation.where(standard_deviation > 0)
        ).to_numpy()
        missing_count, unscored_count = int(y.isna().sum()), int(np.isnan(scores).sum())
        constant_reason = "an outcome that does not vary within their sex and cohort"
        dropped = {"missing values": missing_count, constant_reason: unscored_count - missing_count}
        padded = np.concatenate([scores, np.full(self.person_count - self.row_count, np.nan)])
        return padded, {reason: count for reason, count in dropped.items() if count}


def _index_people(table: pd.DataFrame) -> tuple[int, dict[str, np.ndarray]]:
    """Return the number of distinct people, and for each relative column the person indices, with −1 for unknown."""
    names = ["id", *(name for name in _RELATIVE_COLUMNS if name in table)]
    if all(table[name].dtype.kind in "iuf" for name in names):
        ids = pd.concat([table[name].convert_dtypes() for name in names])
    else:
        ids = pd.concat([_normalize_ids(table[name]) for name in names])
    person_index, *relative_indices = pd.factorize(ids)[0].reshape(len(names), -1)
    require_valid_rows(table["id"], person_index < 0, "must not be empty")
    require_valid_rows(
        table["id"], pd.Series(person_index).duplicated().to_numpy(), "must contain unique ids"
    )
    relatives = dict(zip(names[1:], relative_indices, strict=True))
    for name, relative in relatives.items():
        require_valid_rows(table[name], relative == person_index, "must differ from 'id'")
    return int(np.max([person_index, *relative_indices], initial=-1)) + 1, relatives


def _normalize_ids(column: pd.Series) -> pd.Series:
    """Normalize ids so that "007", 7 and 7.0 compare equal."""
    codes, values = pd.factorize(column.mask(flag_missing_ids(column)))
    keys = [normalize_id(str(format_id(value))) for value in values]
    return pd.Series(np.array([*keys, None], dtype=object)[codes])
