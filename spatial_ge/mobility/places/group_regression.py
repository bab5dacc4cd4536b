"""Vectorized simple regressions within groups."""

import numpy as np

MIN_GROUP_SIZE = 3  # The number of observations required to fit an intercept and a slope.


class GroupRegressions:
    """Simple regressions of each outcome on `x` within each group.

    `x` is centred at its group mean, so the estimates of `level` and `slope` are uncorrelated.
    """

    def __init__(self, group: np.ndarray, x: np.ndarray, outcomes: np.ndarray) -> None:
        """Fit the regressions.

        `group` contains every code from 0 up, and `outcomes` has shape (outcomes, rows).
        """
        self.size = np.bincount(group)
        self.x_mean = np.bincount(group, x) / self.size
        deviation = x - self.x_mean[group]
        self.x_sum_of_squares = np.bincount(group, deviation**2)
        # An infinite sum of squares gives a zero slope in groups where x is constant.
        self.x_sum_of_squares[self.x_sum_of_squares <= 1e-20 * self.size * self.x_mean**2] = np.inf
        self.is_identified = (self.size >= MIN_GROUP_SIZE) & np.isfinite(self.x_sum_of_squares)
        self.level = np.stack([np.bincount(group, y) for y in outcomes]) / self.size
        self.slope = np.stack([np.bincount(group, deviation * y) for y in outcomes]) / self.x_sum_of_squares

    def predict_outcomes(self, group: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Evaluate the regression of each row's `group` at `x`, giving shape (outcomes, rows)."""
        return self.level[:, group] + self.slope[:, group] * (x - self.x_mean[group])

    def compute_error_loadings(self, group: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Compute the loadings of each prediction on the standardized errors of the level and the slope.

        The result has shape (2, rows), in units of the residual standard deviation.
        """
        return np.stack(
            [self.size[group] ** -0.5, (x - self.x_mean[group]) / np.sqrt(self.x_sum_of_squares[group])]
        )
