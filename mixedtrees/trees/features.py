"""The variables that a tree may split on."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mixedtrees._arrays import Floats, Ints


@dataclass(frozen=True)
class Features:
    """Split variables as numbers.

    Attributes
    ----------
    values : ndarray of float64, shape (m, n), C order
        One variable a row; NaN is missing. A categorical variable holds its level codes.
    n_levels : ndarray of int64, shape (m,)
        The number of levels of a variable split into subsets; 0 for one split by threshold.
    """

    values: Floats
    n_levels: Ints

    def take(self, rows: Ints) -> Self:
        """The variables on some of the rows."""
        return type(self)(np.take(self.values, rows, axis=1), self.n_levels)
