"""The result type that all estimators share, and the formatting of its table and notes."""

import math
import textwrap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatial_ge.errors import InputError, emit_warning


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates:
    """Named estimates that print as a table. Each estimator subclasses this to add its own fields.

    Attributes:
        title: the first line of the printed table.
        coef: the coefficients, by term.
        vcov: their covariance matrix, with NaN where an entry is unknown.
        rows_used: the number of rows in the estimation sample.
        rows_dropped: the number of rows excluded from it.
        errors: a description of how the standard errors were computed.
        degrees_of_freedom: those of the t distribution for tests and intervals, or None for the normal.
        statistics: scalar statistics by name, which are printed below the table.
        notes: the text of the warnings that the estimator emitted.
    """

    title: str
    coef: pd.Series
    vcov: pd.DataFrame
    rows_used: int
    rows_dropped: int = 0
    errors: str = ""
    degrees_of_freedom: int | None = None
    statistics: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def from_arrays(cls, names: Sequence[Hashable], coef: ArrayLike, vcov: ArrayLike, **others: Any) -> Self:
        """Build estimates from unlabelled arrays.

        Args:
            names: the names of the K terms.
            coef: the coefficients, of shape (K,).
            vcov: the covariance matrix (K, K), or the variances (K,) if the covariances are unknown.
            **others: the remaining fields of the class.

        Returns:
            An instance whose `coef` and `vcov` are labelled by `names`.
        """
        terms = pd.Index(list(names), name="term", tupleize_cols=False)
        matrix = np.asarray(vcov, dtype=float)
        if matrix.ndim == 1:
            matrix = np.where(np.eye(len(terms), dtype=bool), matrix, np.nan)
        labelled_coef = pd.Series(np.asarray(coef, dtype=float), terms, name="coef")
        return cls(coef=labelled_coef, vcov=pd.DataFrame(matrix, terms, terms), **others)

    @property
    def se(self) -> pd.Series:
        """The standard errors, by term."""
        return pd.Series(np.sqrt(np.diag(self.vcov.to_numpy())), self.coef.index, name="se")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates with their tests and confidence intervals.

        Args:
            level: the confidence level of the intervals.

        Returns:
            A row for each term, with `coef`, `se`, `t`, the two-sided `p`, and the limits `lower` and `upper`.

        Example:
            >>> import pandas as pd
            >>> import spatial_ge as sg
            >>> sg.iv(pd.DataFrame({"y": [1, 3, 1, 3]}), "y").tidy().loc["constant"].round(2).tolist()
            [2.0, 0.5, 4.0, 0.0, 1.02, 2.98]
        """
        if not 0 < level < 1:
            raise InputError(f"level must be strictly between 0 and 1, such as 0.95; got {level!r}.")
        coef, se = self.coef, self.se
        t = coef / se
        if self.degrees_of_freedom is None:
            critical_value = NormalDist().inv_cdf((1 + level) / 2)
            p = [math.erfc(abs(value) / math.sqrt(2)) for value in t]
        else:
            from scipy.special import stdtr, stdtrit

            critical_value = stdtrit(self.degrees_of_freedom, (1 + level) / 2)
            p = 2 * stdtr(self.degrees_of_freedom, -np.abs(t.to_numpy()))
        lower, upper = coef - critical_value * se, coef + critical_value * se
        return pd.DataFrame({"coef": coef, "se": se, "t": t, "p": p, "lower": lower, "upper": upper})

    def _format_sample_line(self) -> str:
        """Format the line below the title, which describes the estimation sample."""
        return f"Rows: {self.rows_used:,} used, {self.rows_dropped:,} dropped"

    def _format_details(self) -> list[str]:
        """Format the blocks of text that a subclass prints below the table."""
        return []

    def __repr__(self) -> str:
        lines = [self.title, self._format_sample_line()]
        if self.errors:
            lines.append(f"Standard errors: {self.errors}")
        if len(self.coef):
            table = self.tidy().rename(columns={"lower": "2.5%", "upper": "97.5%"})
            lines += ["", format_table(table, t="{:.2f}", p="{:.3f}")]
        if self.statistics:
            lines += ["", *(f"{name}: {value:.6g}" for name, value in self.statistics.items())]
        for block in self._format_details():
            lines += ["", block]
        if self.notes:
            lines += [
                "",
                *(textwrap.fill(f"Note: {note}", 100, subsequent_indent="  ") for note in self.notes),
            ]
        return "\n".join(lines)


def copy_base_estimates(fit: Estimates, **overrides: Any) -> Estimates:
    """Copy the base-class fields of `fit`, with `overrides`, omitting per-row fields such as the residuals."""
    values = {base_field.name: getattr(fit, base_field.name) for base_field in fields(Estimates)}
    return Estimates(**values | overrides)


def format_table(table: pd.DataFrame, **formats: str) -> str:
    """Format all rows and columns of `table`. Numbers have six significant digits unless `formats` has their column."""
    formatters = {name: formats.get(name, "{:.6g}").format for name in table.select_dtypes("number")}
    return table.to_string(formatters=formatters, na_rep="-", index_names=False, col_space=9)


def emit_warnings(notes: Iterable[str]) -> None:
    """Emit each of `notes` as a `SpatialWarning`."""
    for note in notes:
        emit_warning(note)


def describe_options(absorb: Sequence[object], weights: Hashable | None) -> str:
    """Format the suffix of a regression's title, which names the absorbed factors and the weights column."""
    effects = f", absorbing {' and '.join(map(str, absorb))}" if absorb else ""
    return effects + ("" if weights is None else f", weighted by {weights}")
