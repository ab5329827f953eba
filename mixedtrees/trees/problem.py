"""The arrays that a model is fitted to."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.scaling import independent_columns
from mixedtrees.covariance.structure import Structure
from mixedtrees.trees.features import Features


@dataclass(frozen=True)
class Problem:
    """Attributes
    ----------
    structure : Structure
    response : ndarray, shape (n,)
        Less any offset.
    linear : ndarray, shape (n, p)
        The linear terms on an orthonormal basis.
    features : Features
    """

    structure: Structure
    response: Floats
    linear: Floats
    features: Features

    @property
    def n_rows(self) -> int:
        return len(self.response)

    def take(self, rows: Ints) -> Self:
        return type(self)(
            self.structure.take(rows),
            self.response[rows],
            self.linear[rows],
            self.features.take(rows),
        )

    def estimable_linear(self) -> list[int]:
        """The linear columns that these rows can tell from each other and from an intercept."""
        if not self.linear.shape[1]:
            return []
        kept = independent_columns(Columns.with_intercept(self.linear).matrix())
        return [column - 1 for column in kept[1:]]

    def with_linear(self, columns: list[int]) -> Self:
        return replace(self, linear=self.linear.take(np.array(columns, dtype=int), axis=1))
