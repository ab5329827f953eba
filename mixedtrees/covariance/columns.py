"""Design matrices whose leaf indicators are never written out."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees._jit import compiled

_NO_LEAVES = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Columns:
    """The matrix X = [leaf indicators, dense columns].

    Attributes
    ----------
    leaf : ndarray of int64, shape (n,)
        Each row's leaf; empty when there are no leaves.
    n_leaves : int
    dense : ndarray, shape (n, c)
    """

    leaf: Ints
    n_leaves: int
    dense: Floats

    @classmethod
    def of(cls, dense: Floats) -> Self:
        """A matrix with no leaves."""
        return cls(_NO_LEAVES, 0, np.ascontiguousarray(dense))

    @classmethod
    def with_intercept(cls, dense: Floats) -> Self:
        """A matrix with a single leaf."""
        return cls(np.zeros(len(dense), dtype=np.int64), 1, np.ascontiguousarray(dense))

    @property
    def width(self) -> int:
        return self.n_leaves + self.dense.shape[1]

    def take(self, rows: Ints) -> Self:
        leaf = self.leaf[rows] if self.n_leaves else self.leaf
        return type(self)(leaf, self.n_leaves, self.dense[rows])

    def beside(self, column: Floats) -> Self:
        """X with one more dense column at its end."""
        dense = np.column_stack([self.dense, column]) if self.dense.size else column[:, None]
        return type(self)(self.leaf, self.n_leaves, dense)

    def above(self, other: "Columns") -> Self:
        """X with the rows of `other` below it."""
        if self.n_leaves != other.n_leaves:
            return self.of(np.vstack([self.matrix(), other.matrix()]))
        leaf = np.r_[self.leaf, other.leaf]
        return type(self)(leaf, self.n_leaves, np.vstack([self.dense, other.dense]))

    def matrix(self) -> Floats:
        """X written out, shape (n, width)."""
        out = np.zeros((len(self.dense), self.width))
        out[np.arange(len(self.leaf)), self.leaf] = 1.0
        out[:, self.n_leaves :] = self.dense
        return out

    def dot(self, coefficients: Floats) -> Floats:
        """X times a vector or a matrix."""
        if not self.n_leaves:
            return self.dense @ coefficients
        out = coefficients.take(self.leaf, axis=0)
        if self.dense.shape[1]:
            out += self.dense @ coefficients[self.n_leaves :]
        return out

    def transpose_dot(self, matrix: Floats) -> Floats:
        """X' times a matrix of shape (n, r)."""
        if not self.n_leaves:
            return self.dense.T @ matrix
        return np.vstack([group_sums(self.leaf, self.n_leaves, matrix), self.dense.T @ matrix])

    def gram(self, weights: Floats) -> Floats:
        """X' diag(weights) X."""
        leaves = self.n_leaves
        out = np.zeros((self.width, self.width))
        out[:, leaves:] = self.transpose_dot(self.dense * weights[:, None])
        if leaves:
            out[leaves:, :leaves] = out[:leaves, leaves:].T
            out[range(leaves), range(leaves)] = self.leaf_totals(weights)
        return out

    def leaf_totals(self, values: Floats) -> Floats:
        """The sum of a vector in each leaf."""
        return group_sums(self.leaf, self.n_leaves, values[:, None])[:, 0]

    def by_group(self, codes: Ints, n_groups: int, values: Floats) -> Floats:
        """Z'X for the Z that puts row i of `values` in group ``codes[i]``; shape (G, k, width)."""
        out = np.zeros((n_groups, values.shape[1], self.width))
        dense = np.ascontiguousarray(self.dense)
        _add_by_group(codes, np.ascontiguousarray(values), self.leaf, self.n_leaves, dense, out)
        return out


def group_sums(codes: Ints, n_groups: int, matrix: Floats) -> Floats:
    """Column sums of `matrix` within groups, shape (G, r)."""
    out = np.zeros((n_groups, matrix.shape[1]))
    _add_rows(codes, np.ascontiguousarray(matrix), out)
    return out


@compiled
def _add_rows(codes: Ints, matrix: Floats, out: Floats) -> None:
    if matrix.shape[1] == 1:
        for i in range(len(codes)):
            out[np.uint64(codes[i]), 0] += matrix[i, 0]
        return
    for i in range(len(codes)):
        source, target = matrix[i], out[codes[i]]
        for c in range(len(source)):
            target[c] += source[c]


@compiled
def _add_by_group(
    codes: Ints, values: Floats, leaf: Ints, n_leaves: int, dense: Floats, out: Floats
) -> None:
    for a in range(values.shape[1]):
        for i in range(len(leaf)):
            out[codes[i], a, leaf[i]] += values[i, a]
        if dense.shape[1] == 1:
            for i in range(len(codes)):
                out[codes[i], a, n_leaves] += values[i, a] * dense[i, 0]
        elif dense.shape[1] > 1:
            for i in range(len(codes)):
                source, target = dense[i], out[codes[i], a, n_leaves:]
                value = values[i, a]
                for c in range(len(source)):
                    target[c] += value * source[c]
