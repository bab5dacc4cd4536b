"""Inverse transform sampling from many categorical distributions at once."""

import numpy as np


class CategoricalSampler:
    """A sampler for many categorical distributions.

    Item i belongs to the distribution `group[i]`, in which its probability is proportional to `weight[i]`.
    """

    def __init__(self, weight: np.ndarray, group: np.ndarray) -> None:
        support = np.flatnonzero(weight > 0)
        self._items = support[np.argsort(group[support], kind="stable")]
        weight, group = weight[self._items], group[self._items]
        sizes = np.bincount(group)
        self._last = np.cumsum(sizes) - 1
        self._first, self._group_offset = self._last + 1 - sizes, np.cumsum(sizes > 0) - 1
        self._cumulative_probability = np.cumsum(weight / np.bincount(group, weight)[group])

    @classmethod
    def from_rows(cls, weights: np.ndarray) -> "CategoricalSampler":
        """Build one distribution per row of `weights`. Draws are indices into the flattened array."""
        return cls(weights.ravel(), np.arange(weights.size) // weights.shape[-1])

    def draw_items(self, rng: np.random.Generator, group: np.ndarray) -> np.ndarray:
        """Draw one item from the distribution of each entry of `group`."""
        indices = np.searchsorted(
            self._cumulative_probability, self._group_offset[group] + rng.random(len(group))
        )
        # Clip the indices, because rounding error could otherwise select an item of an adjacent group.
        return self._items[indices.clip(self._first[group], self._last[group])]
