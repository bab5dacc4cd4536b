"""The standard error of Adão, Kolesár and Morales (2019) for 2SLS with one shift-share instrument."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatial_ge.arguments import extract_axis_labels
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.estimators.covariance import describe_few_clusters
from spatial_ge.estimators.least_squares import fit_least_squares
from spatial_ge.estimators.named_vector import convert_to_floats
from spatial_ge.estimators.results import emit_warnings

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

# Limits on the fraction of the instrument's variance that the shares may leave unexplained. Rounded shares and
# leave-one-out shocks leave a little. Above the first limit there is a warning, and above the second an error.
UNEXPLAINED_WARNING_THRESHOLD, UNEXPLAINED_ERROR_THRESHOLD = 0.01, 0.1

type Shares = "ArrayLike | pd.DataFrame | sparray | spmatrix"


@dataclass(frozen=True, eq=False)
class ShiftShareInference:
    """The parts of a just-identified 2SLS fit on N rows that the shift-share standard error depends on.

    Attributes:
        table_index: the index of the whole table.
        used: the mask of the table's rows that were fitted.
        influence: the instrument's residual on the controls, over its covariance with the endogenous column (N,).
        residuals: the 2SLS residuals (N,).
        weights: the regression weights (N,).
        controls: the exogenous regressors (N, K), demeaned by the fixed effects.
        factors: the codes (N,) of each absorbed factor.
    """

    table_index: pd.Index
    used: np.ndarray
    influence: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray
    controls: np.ndarray
    factors: list[np.ndarray]

    def _convert_shares(self, shares: Shares) -> np.ndarray:
        """Validate `shares`, and return its fitted rows without the columns that are zero in all of them."""
        from scipy.sparse import issparse

        if issparse(shares):
            shares = shares.toarray()  # type: ignore[union-attr]
        if extract_axis_labels(shares)[:1] not in ([], [None], [list(self.table_index)]):
            raise InputError(
                "shares must have the table's index, in the same order, or be an unlabelled array; "
                "got a different index."
            )
        matrix = convert_to_floats(shares, "shares")
        if matrix.ndim != 2 or len(matrix) != len(self.used):
            raise InputError(
                f"shares must be a matrix with the table's {len(self.used):,} rows; got shape {matrix.shape}."
            )
        matrix = matrix[self.used]
        if not (is_finite := np.isfinite(matrix).all(axis=1)).all():
            row = self.table_index[self.used][~is_finite].tolist()[0]
            raise InputError(f"shares must be finite; got NaN or infinity in row {row!r}.")
        return matrix[:, matrix.any(axis=0)]

    def _require_instrument_in_span(self, shares: np.ndarray) -> None:
        """Check that the instrument is a linear combination of `shares`, the controls and the fixed effects.

        The controls are allowed for because the instrument may have been centred or residualised.
        """
        regressors = np.hstack([self.controls, shares])
        names = [""] * regressors.shape[1]
        fit = fit_least_squares(self.influence, regressors, names, absorb=self.factors, weights=self.weights)
        # Both variances are corrected for degrees of freedom, since many columns explain much of any vector.
        row_count = len(self.influence)
        total_variance = (
            self.weights @ self.influence**2 / (row_count - self.controls.shape[1] - fit.effects.rank)
        )
        unexplained = fit.residual_sum_of_squares / max(row_count - fit.parameter_count, 1) / total_variance
        if unexplained > UNEXPLAINED_ERROR_THRESHOLD:
            raise InputError(
                f"shares must generate the instrument as shares @ shocks; got shares that leave "
                f"{min(unexplained, 1):.0%} of its variance unexplained. Put the rows in the table's order. With "
                "several periods, use a column for each industry and period that is zero in other periods' rows."
            )
        if unexplained > UNEXPLAINED_WARNING_THRESHOLD:
            emit_warning(
                f"shares leaves {unexplained:.1%} of the instrument's variance unexplained, so shift_share_se is "
                "approximate. Check the order of its rows, and that it has a column for each industry and period."
            )

    def compute_standard_error(self, shares: Shares) -> float:
        """Compute the standard error for `shares` (table rows, industries), and warn if few industries drive it."""
        matrix = self._convert_shares(shares)
        shocks = fit_least_squares(self.influence, matrix, [""] * matrix.shape[1], weights=self.weights)
        if shocks.collinear or not matrix.size:
            raise InputError(
                f"shares must have full column rank; got rank {len(shocks.coef):,} with {matrix.shape[1]:,} nonzero "
                "columns. The shocks of collinear columns are not identified. Merge small industries."
            )
        self._require_instrument_in_span(matrix)
        variation = shocks.coef**2 * (self.weights @ matrix**2)
        emit_warnings(describe_few_clusters(["the instrument"], variation[:, None], "industry"))
        return float(np.linalg.norm(shocks.coef * (matrix.T @ (self.weights * self.residuals))))
