"""The design matrix: leaves that are never written out, and linear terms on a sound basis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy.linalg import qr

from mixedtrees._jit import compiled
from mixedtrees._rank import independent_columns
from mixedtrees._typing import Bools, Floats, Ints

_NO_LEAVES = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Columns:
    """The matrix X = [leaf indicators, those times each slope in turn, summands, dense columns].

    Attributes
    ----------
    leaf : ndarray of int64, shape (n,)
        Each row's leaf; empty when there are no leaves.
    n_leaves : int
    dense : ndarray, shape (n, c)
    slopes : tuple of ndarray, shape (n,)
        The variables that have a coefficient of their own in each leaf.
    summands : Summands or None
        The columns of a sum of trees, beside which there is a single leaf.
    """

    leaf: Ints
    n_leaves: int
    dense: Floats
    slopes: tuple[Floats, ...] = ()
    summands: "Summands | None" = None

    @classmethod
    def of(cls, dense: Floats) -> Self:
        """A matrix with no leaves."""
        return cls(_NO_LEAVES, 0, np.ascontiguousarray(dense))

    @classmethod
    def in_leaves(cls, leaf: Ints, n_leaves: int, linear: Floats, n_slopes: int) -> Self:
        """The matrix in which the first `n_slopes` linear columns differ by leaf."""
        slopes = tuple(np.ascontiguousarray(linear[:, :n_slopes].T))
        return cls(leaf, n_leaves, np.ascontiguousarray(linear[:, n_slopes:]), slopes)

    @classmethod
    def with_intercept(cls, linear: Floats, n_slopes: int = 0) -> Self:
        """A matrix with a single leaf."""
        return cls.in_leaves(np.zeros(len(linear), dtype=np.int64), 1, linear, n_slopes)

    @property
    def per_leaf(self) -> int:
        """How many coefficients each leaf has."""
        return 1 + len(self.slopes)

    @property
    def leaf_width(self) -> int:
        """How many of the columns belong to the leaves."""
        return self.n_leaves * self.per_leaf

    @property
    def tree_width(self) -> int:
        """How many of the columns come before the dense ones."""
        return self.leaf_width + (self.summands.width if self.summands else 0)

    @property
    def width(self) -> int:
        return self.tree_width + self.dense.shape[1]

    @property
    def trees(self) -> tuple["Columns", ...]:
        """For each tree, columns whose leaves are its own."""
        return self.summands.trees if self.summands else (self,) * bool(self.n_leaves)

    def summand(self, leaf: Ints, n_leaves: int, sloped: bool) -> "Columns":
        """One of the trees of the `summands`."""
        return Columns(leaf, n_leaves, np.zeros((len(leaf), 0)), self.slopes if sloped else ())

    def _slope_blocks(self) -> Iterator[tuple[slice, Floats]]:
        for number, slope in enumerate(self.slopes, start=1):
            yield slice(number * self.n_leaves, (number + 1) * self.n_leaves), slope

    def take(self, rows: Ints) -> Self:
        leaf = self.leaf[rows] if self.n_leaves else self.leaf
        slopes = tuple(slope[rows] for slope in self.slopes)
        summands = self.summands and self.summands.take(rows)
        return type(self)(leaf, self.n_leaves, self.dense[rows], slopes, summands)

    def with_leaves(self, leaf: Ints, n_leaves: int) -> Self:
        """The same terms on another partition of the rows."""
        return replace(self, leaf=leaf, n_leaves=n_leaves)

    def leaf_terms(self, rows: Ints) -> Floats:
        """What a leaf's coefficients multiply in these rows, shape (rows, `per_leaf`)."""
        return np.column_stack([np.ones(len(rows)), *(slope[rows] for slope in self.slopes)])

    def added_by(self, rows: Ints) -> Floats:
        """The columns that a new leaf of these rows adds to X, shape (n, `per_leaf`)."""
        out = np.zeros((len(self.leaf), self.per_leaf))
        out[rows] = self.leaf_terms(rows)
        return out

    def estimable_leaves(self) -> Bools:
        """The leaves whose own rows can tell all their coefficients apart."""
        members = (np.flatnonzero(self.leaf == number) for number in range(self.n_leaves))
        terms = map(self.leaf_terms, members)
        return np.array([len(own) > 0 and independent_columns(own).all() for own in terms])

    def beside(self, column: Floats) -> Self:
        """X with a further dense column, or several, at its end."""
        dense = (
            np.column_stack([self.dense, column])
            if self.dense.size
            else column.reshape(len(column), -1)
        )
        return replace(self, dense=dense)

    def above(self, other: "Columns") -> Self:
        """X with the rows of `other` below it."""
        if self.n_leaves != other.n_leaves or self.summands or other.summands:
            return self.of(np.vstack([self.matrix(), other.matrix()]))
        leaf, dense = np.r_[self.leaf, other.leaf], np.vstack([self.dense, other.dense])
        slopes = tuple(np.r_[pair] for pair in zip(self.slopes, other.slopes, strict=True))
        return type(self)(leaf, self.n_leaves, dense, slopes)

    def matrix(self) -> Floats:
        """X written out, shape (n, width)."""
        out, rows = np.zeros((len(self.dense), self.width)), np.arange(len(self.leaf))
        out[rows, self.leaf] = 1.0
        for block, slope in self._slope_blocks():
            out[rows, block.start + self.leaf] = slope
        if self.summands:
            out[:, self.leaf_width : self.tree_width] = self.summands.dot(
                np.eye(self.summands.width)
            )
        out[:, self.tree_width :] = self.dense
        return out

    def beyond_indicators(self) -> Floats:
        """X written out, less the leaf indicators."""
        return self.matrix()[:, self.n_leaves :] if self.tree_width > self.n_leaves else self.dense

    def has_full_rank(self) -> bool:
        """Whether every coefficient can be estimated, given that no leaf is empty."""
        rest = self.beyond_indicators()
        if self.n_leaves and rest.size:
            # The columns' leaf means stand in for the indicators, which may be far more numerous.
            sizes = np.bincount(self.leaf, minlength=self.n_leaves)[:, None]
            means = (group_sums(self.leaf, self.n_leaves, rest) / sizes)[self.leaf]
            return bool(independent_columns(np.hstack([means, rest]))[rest.shape[1] :].all())
        return bool(independent_columns(rest).all())

    def dot(self, coefficients: Floats) -> Floats:
        """X times a vector or a matrix."""
        if not self.n_leaves:
            return self.dense @ coefficients
        # The codes are in range, and numpy's check of that would take as long as the copy.
        out = coefficients.take(self.leaf, axis=0, mode="clip")
        for block, slope in self._slope_blocks():
            out += (coefficients[block].take(self.leaf, axis=0).T * slope).T
        if self.summands:
            out += self.summands.dot(coefficients[self.leaf_width : self.tree_width])
        if self.dense.shape[1]:
            out += self.dense @ coefficients[self.tree_width :]
        return out

    def transpose_dot(self, matrix: Floats) -> Floats:
        """X' times a matrix of shape (n, r)."""
        if not self.n_leaves:
            return self.dense.T @ matrix
        parts = [matrix, *(matrix * slope[:, None] for slope in self.slopes)]
        by_leaf = [group_sums(self.leaf, self.n_leaves, part) for part in parts]
        if self.summands:
            by_leaf.append(self.summands.transpose_dot(matrix))
        return np.vstack([*by_leaf, self.dense.T @ matrix])

    def gram(self, weights: Floats) -> Floats:
        """X' diag(weights) X."""
        own = self.tree_width
        out = np.zeros((self.width, self.width))
        if self.dense.shape[1]:
            out[:, own:] = self.transpose_dot(self.dense * weights[:, None])
        out[own:, :own] = out[:own, own:].T
        if self.summands:
            out[:own, :own] = self.summands.gram(self.summand(self.leaf, 1, True), weights)
        elif own:
            places = np.arange(own).reshape(-1, self.n_leaves)
            weighted = [weights, *(weights * slope for slope in self.slopes)]
            for rows, values in zip(places, weighted, strict=True):
                out[rows, places[0]] = self.leaf_totals(values)
                for columns, slope in zip(places[1:], self.slopes, strict=True):
                    out[rows, columns] = self.leaf_totals(values * slope)
        return out

    def leaf_totals(self, values: Floats) -> Floats:
        """The sum of a vector in each leaf."""
        return group_sums(self.leaf, self.n_leaves, values[:, None])[:, 0]

    def by_group(self, codes: Ints, n_groups: int, values: Floats) -> Floats:
        """Z'X for the Z that puts row i of `values` in group ``codes[i]``; shape (G, k, width)."""
        out = np.zeros((n_groups, values.shape[1], self.width))
        dense = np.ascontiguousarray(self.dense)
        _add_by_group(codes, np.ascontiguousarray(values), self.leaf, self.tree_width, dense, out)
        for block, slope in self._slope_blocks():
            scaled, nothing = np.ascontiguousarray(values * slope[:, None]), dense[:, :0].copy()
            _add_by_group(codes, scaled, block.start + self.leaf, 0, nothing, out)
        if self.summands:
            own = self.summands.by_group(codes, n_groups, values)
            out[:, :, self.leaf_width : self.tree_width] = own
        return out


@dataclass(frozen=True)
class Summands:
    """The columns of several trees side by side, times a `coding` that leaves k independent ones.

    Attributes
    ----------
    trees : tuple of Columns
        Each has leaves, perhaps with slopes, and nothing else.
    coding : tuple of ndarray, shape (a tree's width, k)
    crossed : dict
        For each pair of trees, the weights and the block of the latest `gram`, to be used again.
    """

    trees: tuple[Columns, ...]
    coding: tuple[Floats, ...]
    crossed: dict[tuple[int, int], tuple[Floats, Floats]] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return self.coding[0].shape[1]

    def take(self, rows: Ints) -> "Summands":
        return Summands(tuple(tree.take(rows) for tree in self.trees), self.coding)

    def _total(self, each: Callable[[Columns, Floats], Floats]) -> Floats:
        parts = map(each, self.trees, self.coding)
        out = next(parts)
        for part in parts:
            out += part
        return out

    def dot(self, coefficients: Floats) -> Floats:
        return self._total(lambda tree, coding: tree.dot(coding @ coefficients))

    def transpose_dot(self, matrix: Floats) -> Floats:
        return self._total(lambda tree, coding: coding.T @ tree.transpose_dot(matrix))

    def by_group(self, codes: Ints, n_groups: int, values: Floats) -> Floats:
        totals = np.concatenate([t.by_group(codes, n_groups, values) for t in self.trees], axis=2)
        flat = totals.reshape(-1, totals.shape[2]) @ np.vstack(self.coding)
        return flat.reshape(*totals.shape[:2], self.width)

    def gram(self, common: Columns, weights: Floats) -> Floats:
        """That of the single leaf `common`, which counts as tree -1, and then of these columns."""
        trees = dict(enumerate((common, *self.trees), start=-1))
        for a, b in combinations_with_replacement(trees, 2):
            if (a, b) not in self.crossed or self.crossed[a, b][0] is not weights:
                tree = trees[a]
                values = np.column_stack([weights, *(weights * slope for slope in tree.slopes)])
                block = trees[b].by_group(tree.leaf, tree.n_leaves, values).swapaxes(0, 1)
                self.crossed[a, b] = weights, block.reshape(tree.width, -1)
        rows = [
            [self.crossed[a, b][1] if a <= b else self.crossed[b, a][1].T for b in trees]
            for a in trees
        ]
        whole, own = np.vstack(list(map(np.hstack, rows))), common.width
        coding = np.zeros((len(whole), own + self.width))
        coding[:own, :own], coding[own:, own:] = np.eye(own), np.vstack(self.coding)
        return coding.T @ whole @ coding

    def after_split(self, number: int, tree: Columns, column: int, first: int) -> "Summands":
        """With `tree` in the place of that `number`, whose leaf `column` gave up the last leaf.

        That adds a centred column for the former, times each of its terms from the `first` on.
        """
        own = np.zeros((tree.per_leaf, tree.n_leaves, self.width + tree.per_leaf - first))
        if number < len(self.trees):
            old = self.coding[number].reshape(tree.per_leaf, tree.n_leaves - 1, self.width)
            own[:, :, : self.width] = old[:, [*range(tree.n_leaves - 1), column]]
        side = (np.arange(tree.n_leaves) == column) - np.mean(tree.leaf == column)
        for place, term in enumerate(range(first, tree.per_leaf), start=self.width):
            own[term, :, place] = side
        trees = list(self.trees)
        coding = [np.hstack([c, np.zeros((len(c), tree.per_leaf - first))]) for c in self.coding]
        trees[number : number + 1], coding[number : number + 1] = [tree], [np.vstack(list(own))]
        crossed = {pair: known for pair, known in self.crossed.items() if number not in pair}
        return Summands(tuple(trees), tuple(coding), crossed)


def group_sums(codes: Ints, n_groups: int, matrix: Floats) -> Floats:
    """Column sums of `matrix` within groups, shape (G, r)."""
    if n_groups == 1:
        return matrix.sum(axis=0, keepdims=True)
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
    codes: Ints, values: Floats, leaf: Ints, first_dense: int, dense: Floats, out: Floats
) -> None:
    k, width, first = values.shape[1], dense.shape[1], np.uint64(first_dense)
    for a in range(k):
        for i in range(len(leaf)):
            out[np.uint64(codes[i]), a, np.uint64(leaf[i])] += values[i, a]
        # Neighbours often share a group, and a sum in a register does not wait on memory.
        total = 0.0
        for i in range(len(codes) if width == 1 else 0):
            total += values[i, a] * dense[i, 0]
            if i + 1 == len(codes) or codes[i + 1] != codes[i]:
                out[np.uint64(codes[i]), a, first] += total
                total = 0.0
    for i in range(len(codes) if width > 1 else 0):
        for a in range(k):
            group, value = np.uint64(codes[i]), values[i, a]
            for c in range(width):
                out[group, a, first + np.uint64(c)] += value * dense[i, c]


@dataclass(frozen=True)
class LinearBasis:
    """The map from the user's columns x to ``(x - centre) @ rotation``, which are orthonormal.

    `rotation` is upper triangular, so the first columns on either side span the same space.
    """

    centre: Floats
    rotation: Floats

    @classmethod
    def of(cls, linear: Floats, weights: Floats, beside_intercept: bool) -> Self:
        p = linear.shape[1]
        if not p:
            return cls(np.zeros(0), np.zeros((0, 0)))
        share = weights / weights.sum()
        centre = share @ linear if beside_intercept else np.zeros(p)
        root = lower_root((linear - centre).T * np.sqrt(share)).T
        return cls(centre, np.linalg.inv(root))

    def apply(self, linear: Floats) -> Floats:
        # einsum gives each row the same rounding whichever other rows come with it.
        return np.einsum("ia,ab->ib", linear - self.centre, self.rotation, order="C")

    def to_user(self, n_leaves: int, n_slopes: int = 0) -> Floats:
        """The matrix that takes the coefficients of `Columns` on this basis to the user's."""
        p, own = len(self.centre), 1 + n_slopes
        single = np.eye(1 + p)
        single[0, 1:], single[1:, 1:] = -self.centre @ self.rotation, self.rotation
        out = np.zeros((n_leaves * own + p - n_slopes,) * 2)
        edge = n_leaves * own
        out[:edge, :edge] = np.kron(single[:own, :own], np.eye(n_leaves))
        out[:edge, edge:] = np.repeat(single[:own, own:], n_leaves, axis=0)
        out[edge:, edge:] = single[own:, own:]
        return out

    def logdet(self, n_leaves: int, n_slopes: int) -> float:
        """What this basis adds to log det X'WX."""
        logs = np.log(np.abs(np.diag(self.rotation)))
        return 2 * float(n_leaves * logs[:n_slopes].sum() + logs[n_slopes:].sum())


def lower_root(matrix: Floats) -> Floats:
    """The lower-triangular L, with no negative diagonal, for which LL' = ``matrix @ matrix.T``."""
    lower = qr(matrix.T, mode="raw", check_finite=False)[1].T
    return lower * np.where(np.diag(lower) < 0, -1.0, 1.0)
