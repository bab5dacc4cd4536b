"""The admissible ranges of parameters and fields."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatial_ge.array_types import Array


class Range(NamedTuple):
    """A range of finite numbers. `description` completes the sentence "x must be ..."."""

    description: str
    predicate: Callable[[Array], Array]

    def contains(self, value: Array) -> Array:
        """Test each entry of `value`, which may be traced."""
        return (abs(value) < np.inf) & self.predicate(value)


FINITE = Range("finite", lambda value: True)
POSITIVE = Range("above 0", lambda value: value > 0)
NON_NEGATIVE = Range("at least 0", lambda value: value >= 0)
OPEN_UNIT_INTERVAL = Range("strictly between 0 and 1", lambda value: (value > 0) & (value < 1))
HALF_OPEN_UNIT_INTERVAL = Range("at least 0 and below 1", lambda value: (value >= 0) & (value < 1))
CLOSED_UNIT_INTERVAL = Range("from 0 to 1", lambda value: (value >= 0) & (value <= 1))
