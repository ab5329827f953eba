"""The arrays that a model is fitted to."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.layout import cells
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
        """The rows sorted by their contents. Only interchangeable rows or groups stay tied."""
        order = np.argsort(self.response)
        if (np.diff(self.response[order]) > 0).all():
            return order
        terms = [part.term for part in self.structure.components]
        contents = [self.response, *self.features.values, self.structure.weights, *self.linear.T]
        contents += [column for term in terms for column in term.values.T]
        kind = _refined(np.zeros(self.n_rows, dtype=np.int64), contents)
        # Rows that are alike in all else differ by the company they keep. The sums are exact.
        marks = np.random.default_rng(0).integers(2**26, size=self.n_rows)
        for _ in terms:
            kind = _refined(kind, [np.bincount(t.codes, marks[kind])[t.codes] for t in terms])
        # Of two groups that are copies of each other, one must come first in all its rows.
        finest_first = sorted(terms, key=lambda term: -term.n_levels)
        return np.lexsort([*(term.codes for term in finest_first), kind])

    def estimable_linear(self) -> list[int]:
        """The linear columns that these rows can tell from each other and from an intercept."""
        if not self.linear.shape[1]:
            return []
        kept = independent_columns(Columns.with_intercept(self.linear).matrix())
        return [column - 1 for column in kept[1:]]

    def with_linear(self, columns: list[int]) -> Self:
        return replace(self, linear=self.linear.take(np.array(columns, dtype=int), axis=1))


def _refined(ranks: Ints, columns: list[Floats]) -> Ints:
    """Dense ranks whose ties are broken by each of the columns in turn."""
    for column in columns:
        if ranks.max() + 1 == len(ranks):
            break
        ranks = cells([ranks, np.unique(column, return_inverse=True)[1]])
    return ranks
