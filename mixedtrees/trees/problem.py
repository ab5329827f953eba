"""The arrays that a model is fitted to."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.scaling import independent_columns
from mixedtrees.covariance.structure import Structure
from mixedtrees.trees.features import Features


@dataclass(frozen=True)
class Problem:
    """A response, and all that may explain it.

    Attributes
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

    def renumbered(self, units: Ints) -> Ints:
        """Number sets of rows by their contents, so that no draw depends on row order or labels."""
        _, first, inverse = np.unique(units[self.canonical_order], True, True)
        out = np.empty(self.n_rows, dtype=np.int64)
        out[self.canonical_order] = np.argsort(np.argsort(first))[inverse]
        return out

    @cached_property
    def canonical_order(self) -> Ints:
        order = np.argsort(self.response)
        if (np.diff(self.response[order]) > 0).all():
            return order
        ranks = np.unique(self.response, return_inverse=True)[1]
        # Rows that are alike in all else differ by the company they keep.
        company = [
            np.bincount(part.term.codes, np.sqrt(ranks + 1.0).astype(np.float32))[part.term.codes]
            for part in self.structure.components
        ]
        values = [column for part in self.structure.components for column in part.term.values.T]
        return np.lexsort([*values, *company, *self.features.values, ranks])

    def estimable_linear(self) -> list[int]:
        """The linear columns that these rows can tell from each other and from an intercept."""
        if not self.linear.shape[1]:
            return []
        kept = independent_columns(Columns.with_intercept(self.linear).matrix())
        return [column - 1 for column in kept[1:]]

    def with_linear(self, columns: list[int]) -> Self:
        return replace(self, linear=self.linear.take(np.array(columns, dtype=int), axis=1))
