"""The trees whose leaves have coefficients, alone or in a sum, and what those coefficients mean."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mixedtrees._typing import Floats, Ints
from mixedtrees.covariance.columns import Columns, LinearBasis, Summands
from mixedtrees.mixed.problem import Features
from mixedtrees.trees.tree import Tree


@dataclass(frozen=True)
class Grove(ABC):
    """Attributes
    ----------
    trees : tuple of Tree
    sloped : tuple of bool
        Whether each tree's leaves have regressions.
    n_slopes : int
        How many of the linear columns, the first ones, are in those regressions.
    """

    trees: tuple[Tree, ...]
    sloped: tuple[bool, ...]
    n_slopes: int

    @property
    def n_leaves(self) -> int:
        return sum(tree.n_leaves for tree in self.trees)

    @property
    def n_splits(self) -> int:
        return self.n_leaves - len(self.trees)

    @property
    def spans(self) -> list[range]:
        """Where each tree's leaves stand among those of all."""
        ends = np.cumsum([tree.n_leaves for tree in self.trees]).tolist()
        return list(map(range, [0, *ends], ends))

    @property
    def effect_spans(self) -> dict[int, range]:
        """The `spans` of the trees that are `sloped`, by their numbers."""
        return {number: span for number, span in enumerate(self.spans) if self.sloped[number]}

    @property
    def n_effect_splits(self) -> int:
        return sum(len(span) - 1 for span in self.effect_spans.values())

    def apply(self, features: Features) -> Ints:
        """Each row's leaf in each tree, shape (trees, n)."""
        return np.array([tree.apply(features) for tree in self.trees])

    def columns(self, features: Features, linear: Floats) -> Columns:
        return self.columns_in(self.apply(features), linear)

    def fixed(self, coefficients: Floats, features: Features, linear: Floats) -> Floats:
        """`columns` times the coefficients, with the same rounding whichever rows come along."""
        (common, by_leaf), own = self.parted(coefficients), 1 + self.n_slopes
        out = np.einsum("ij,j->i", linear[:, own - 1 :], common[own:])
        values = common[:own, None]
        for span, leaf in zip(self.spans, self.apply(features), strict=True):
            values = values + by_leaf[:, span].take(leaf, axis=1)
        out += values[0]
        for slope, column in zip(values[1:], linear.T, strict=False):
            out += slope * column
        return out

    def parted_for_user(self, coefficients: Floats, basis: LinearBasis) -> tuple[Floats, Floats]:
        """`parted`, in the units of the user's columns."""
        (common, by_leaf), own = self.parted(coefficients), 1 + self.n_slopes
        to_user = basis.to_user(1)
        return to_user @ common, np.tensordot(to_user[:own, :own], by_leaf, 1)

    def logdet(self, basis: LinearBasis) -> float:
        """What the basis adds to log det X'WX."""
        return basis.logdet(1 + self.n_effect_splits, self.n_slopes)

    @property
    def labels(self) -> list[tuple[int, int]]:
        """Each leaf's tree, and its number there."""
        return [(tree, leaf) for tree, span in enumerate(self.spans) for leaf in range(len(span))]

    def in_leaves(self, by_leaf: Floats) -> Floats:
        """What all trees add, on average over each leaf's rows; laid out like `by_leaf`."""
        return by_leaf

    @abstractmethod
    def width(self, n_linear: int) -> int:
        """The number of coefficients."""

    @abstractmethod
    def columns_in(self, leaves: Ints, linear: Floats) -> Columns:
        """X for rows that are put in the given leaves, shape (trees, n)."""

    @abstractmethod
    def parted(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """What all rows have in common, and what each leaf adds to it.

        The first has an intercept and the p linear columns, and the second has shape
        (1 + `n_slopes`, leaves). Any further axis of `coefficients` stays last in both.
        """

    @abstractmethod
    def names(self, linear: Sequence[str]) -> list[str]:
        """Those of the coefficients that are reported, given those of the linear columns."""

    @abstractmethod
    def to_user(self, basis: LinearBasis) -> Floats:
        """The matrix that takes the coefficients to those that have `names`."""


@dataclass(frozen=True)
class LoneTree(Grove):
    """X is the leaves, those times each slope in turn, and the other linear columns."""

    @classmethod
    def of(cls, tree: Tree, n_slopes: int = 0) -> "LoneTree":
        return cls((tree,), (n_slopes > 0,), n_slopes)

    def width(self, n_linear: int) -> int:
        return self.n_leaves * (1 + self.n_slopes) + n_linear - self.n_slopes

    def columns_in(self, leaves: Ints, linear: Floats) -> Columns:
        return Columns.in_leaves(leaves[0], self.n_leaves, linear, self.n_slopes)

    def parted(self, coefficients: Floats) -> tuple[Floats, Floats]:
        own, rest = 1 + self.n_slopes, coefficients.shape[1:]
        by_leaf, shared = np.split(coefficients, [own * self.n_leaves])
        common = np.concatenate([np.zeros((own, *rest)), shared])
        return common, by_leaf.reshape(own, self.n_leaves, *rest)

    def names(self, linear: Sequence[str]) -> list[str]:
        leaves = [f"leaf_{number}" for number in range(self.n_leaves)]
        slopes = [f"{leaf}:{name}" for name in linear[: self.n_slopes] for leaf in leaves]
        return [*leaves, *slopes, *linear[self.n_slopes :]]

    def to_user(self, basis: LinearBasis) -> Floats:
        return basis.to_user(self.n_leaves, self.n_slopes)


@dataclass(frozen=True)
class TreeSum(Grove):
    """X is that of a single leaf, with the k columns that the splits added after its slopes.

    Those are centred, so each tree's values average zero over the rows that estimate them.

    Attributes
    ----------
    coding : ndarray, shape (1 + n_slopes, leaves, k)
        What each leaf, and each slope within it, puts in those columns.
    overlap : ndarray, shape (leaves, leaves)
        The share of each leaf's rows that lies in each leaf of any tree.
    """

    coding: Floats
    overlap: Floats

    @property
    def tied(self) -> list[int]:
        """The trees with a split that added only slopes, since other columns gave it its level."""
        counts = (self.coding[0, span].any(axis=0).sum() for span in self.spans)
        return [tree for tree, count in enumerate(counts) if count < len(self.spans[tree]) - 1]

    def in_leaves(self, by_leaf: Floats) -> Floats:
        return np.einsum("lm,am...->al...", self.overlap, by_leaf)

    def width(self, n_linear: int) -> int:
        return 1 + n_linear + self.coding.shape[2]

    def columns_in(self, leaves: Ints, linear: Floats) -> Columns:
        common = Columns.with_intercept(linear, self.n_slopes)
        trees, coding = [], []
        for leaf, span, sloped in zip(leaves, self.spans, self.sloped, strict=True):
            trees.append(tree := common.summand(leaf, len(span), sloped))
            coding.append(np.vstack(list(self.coding[: tree.per_leaf, span])))
        return replace(common, summands=Summands(tuple(trees), tuple(coding)))

    def parted(self, coefficients: Floats) -> tuple[Floats, Floats]:
        first = 1 + self.n_slopes
        leaf, own, shared = np.split(coefficients, [first, first + self.coding.shape[2]])
        return np.concatenate([leaf, shared]), self.coding @ own

    def reported(self) -> list[tuple[int, int, int, int]]:
        """The term, tree, leaf and its place in all trees, of each of the `names` of leaves."""
        return [
            (term, tree, leaf, place)
            for term in range(1 + self.n_slopes)
            for place, (tree, leaf) in enumerate(self.labels)
            if self.trees[tree].n_leaves > 1 and (self.sloped[tree] or not term)
        ]

    def names(self, linear: Sequence[str]) -> list[str]:
        ends = ["", *(f":{name}" for name in linear)]
        own = [f"tree_{tree}_leaf_{leaf}{ends[term]}" for term, tree, leaf, _ in self.reported()]
        return [*own, "Intercept", *linear]

    def to_user(self, basis: LinearBasis) -> Floats:
        common, by_leaf = self.parted_for_user(np.eye(self.width(len(basis.centre))), basis)
        return np.array([*(by_leaf[term, place] for term, *_, place in self.reported()), *common])
