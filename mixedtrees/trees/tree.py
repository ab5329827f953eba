"""A split, and the flat fitted tree that routes rows to leaves."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mixedtrees._jit import compiled, inner
from mixedtrees._typing import Bools, Floats, Ints
from mixedtrees.mixed.problem import Features

RIGHT, LEFT, ABSENT = 0, 1, 2

NODE = np.dtype(
    [
        ("variable", "<i4"),  # -1 in a leaf
        ("child", "<i4"),  # the left child, followed by the right; in a leaf, the leaf's number
        ("threshold", "<f8"),  # values up to this go left
        ("margin", "<f8"),  # from the threshold to the nearest training value
        ("first_side", "<i8"),  # where a categorical split's levels start in `sides`, or -1
        ("gain", "<f8"),
        ("missing_left", "u1"),
        ("saw_missing", "u1"),
    ]
)


def blank_nodes(count: int) -> np.ndarray:
    """Nodes that are all leaves, not yet numbered."""
    nodes = np.zeros(count, dtype=NODE)
    nodes["variable"] = nodes["first_side"] = -1
    return nodes


def midpoints(below: Floats, above: Floats) -> Floats:
    """Thresholds that send `below` left and `above` right, even for neighbouring floats."""
    middle = below / 2 + above / 2
    return np.where((below <= middle) & (middle < above), middle, below)


@dataclass(frozen=True)
class Split:
    """A rule that parts a leaf; `sides` gives LEFT, RIGHT or ABSENT for each categorical level."""

    variable: int
    missing_left: bool
    saw_missing: bool
    threshold: float = math.nan
    margin: float = math.nan
    sides: Ints | None = None

    @classmethod
    def between(cls, variable: int, n_levels: int, left: Floats, right: Floats) -> Self:
        """The rule that parts the values `left` from the values `right`."""
        on_left, on_right = np.isnan(left), np.isnan(right)
        saw_missing = bool(on_left.any() or on_right.any())
        missing_left = bool(on_left.any()) if saw_missing else len(left) >= len(right)
        if saw_missing:
            left, right = left[~on_left], right[~on_right]
        if n_levels:
            sides = np.full(n_levels, ABSENT, dtype=np.int8)
            sides[left.astype(int)], sides[right.astype(int)] = LEFT, RIGHT
            return cls(variable, missing_left, saw_missing, sides=sides)
        if not len(right):
            return cls(variable, missing_left, saw_missing, math.inf, 0.0)
        below = float(left.max())
        threshold = float(midpoints(left.max(), right.min()))
        return cls(variable, missing_left, saw_missing, threshold, threshold - below)


@dataclass(frozen=True)
class Tree:
    """Nodes in the order they were made; a child always follows its parent.

    Attributes
    ----------
    nodes : ndarray of NODE, shape (2 * leaves - 1,)
    sides : ndarray of int8
        The `sides` of all categorical splits, end to end.
    """

    nodes: np.ndarray
    sides: Ints

    @classmethod
    def from_splits(cls, splits: Sequence[tuple[int, Split, float]]) -> Self:
        """Build from (node, split, gain), where split number s makes nodes 2s + 1 and 2s + 2."""
        nodes = blank_nodes(2 * len(splits) + 1)
        sides: list[Ints] = [np.zeros(0, dtype=np.int8)]
        for number, (node, split, gain) in enumerate(splits):
            first_side = -1 if split.sides is None else sum(map(len, sides))
            where = split.variable, 2 * number + 1, split.threshold, split.margin, first_side
            nodes[node] = (*where, gain, split.missing_left, split.saw_missing)
            if split.sides is not None:
                sides.append(split.sides)
        tree = cls(nodes, np.concatenate(sides))
        leaves = [node for node, _ in tree.walk() if tree.is_leaf(node)]
        nodes["child"][leaves] = range(len(leaves))
        return tree

    @property
    def n_leaves(self) -> int:
        return (len(self.nodes) + 1) // 2

    def is_leaf(self, node: int) -> bool:
        return bool(self.nodes["variable"][node] < 0)

    def split_at(self, node: int, n_levels: Sequence[int] | Ints) -> Split:
        record = self.nodes[node]
        variable, start = int(record["variable"]), int(record["first_side"])
        return Split(
            variable,
            bool(record["missing_left"]),
            bool(record["saw_missing"]),
            float(record["threshold"]),
            float(record["margin"]),
            None if start < 0 else self.sides[start : start + n_levels[variable]],
        )

    def walk(self) -> Iterator[tuple[int, tuple[tuple[int, bool], ...]]]:
        """Each node from left to right, with its way down as (ancestor, went left) pairs."""
        stack: list[tuple[int, tuple[tuple[int, bool], ...]]] = [(0, ())]
        while stack:
            node, way = stack.pop()
            yield node, way
            if not self.is_leaf(node):
                child = int(self.nodes["child"][node])
                stack += [(child + 1, (*way, (node, False))), (child, (*way, (node, True)))]

    def apply(self, features: Features) -> Ints:
        """Each row's leaf."""
        out = np.zeros(features.values.shape[1], dtype=np.int64)
        _descend(self.nodes, self.sides, features.values, out)
        return out

    def leaves_under(self) -> Bools:
        """Which leaves lie under each node, shape (nodes, leaves)."""
        under = np.zeros((len(self.nodes), self.n_leaves), dtype=bool)
        for node in reversed(range(len(under))):
            child = self.nodes["child"][node]
            if self.is_leaf(node):
                under[node, child] = True
            else:
                under[node] = under[child] | under[child + 1]
        return under

    def in_leaf_order(self, features: Features, labels: Ints, values: Floats) -> Floats:
        """Reorder `values`, which go with the rows' `labels`, to go with this tree's leaves."""
        out = np.zeros(self.n_leaves)
        out[self.apply(features)] = values[labels]
        return out

    def without(self, vacant: Bools, n_levels: Ints) -> Self:
        """The tree in which the sibling of each `vacant` leaf takes their parent's place."""
        child, empty = self.nodes["child"], np.zeros(len(self.nodes), dtype=bool)
        for node in reversed(range(len(empty))):
            below = child[node]
            empty[node] = vacant[below] if self.is_leaf(node) else empty[below] & empty[below + 1]
        splits: list[tuple[int, Split, float]] = []
        waiting = [(0, 0)]
        for old, new in waiting:
            while not self.is_leaf(old) and (empty[child[old]] or empty[child[old] + 1]):
                old = child[old] + int(empty[child[old]])
            if not self.is_leaf(old):
                first = 2 * len(splits) + 1
                splits.append((new, self.split_at(old, n_levels), self.nodes["gain"][old]))
                waiting += [(child[old], first), (child[old] + 1, first + 1)]
        return self.from_splits(splits)


@inner
def side_of(node: np.void, sides: Ints, value: float) -> int:
    """LEFT or RIGHT."""
    if math.isnan(value):
        side = ABSENT
    elif node["first_side"] >= 0:
        side = sides[node["first_side"] + int(value)]
    else:
        side = LEFT if value <= node["threshold"] else RIGHT
    return node["missing_left"] if side == ABSENT else side


@compiled
def _descend(nodes: np.ndarray, sides: Ints, values: Floats, out: Ints) -> None:
    for i in range(len(out)):
        node = nodes[0]
        while node.variable >= 0:
            node = nodes[node.child + 1 - side_of(node, sides, values[node.variable, i])]
        out[i] = node.child
