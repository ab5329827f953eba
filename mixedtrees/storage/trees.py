"""Trees, laid end to end and checked all at once. The compiled descent checks no bounds."""

from collections.abc import Sequence

import numpy as np

from mixedtrees._arrays import Bools, Ints
from mixedtrees.ensembles.ensemble import Ensemble
from mixedtrees.formula import FeatureInfo
from mixedtrees.storage.contents import Contents, require
from mixedtrees.storage.splits import read_splits, side_counts, write_splits
from mixedtrees.trees.tree import NODE, Tree

_MOST_LEAVES = 2**30


def write_trees(
    contents: Contents, part: str, trees: Sequence[Tree], features: Sequence[FeatureInfo]
) -> None:
    nodes = np.concatenate([np.zeros(0, dtype=NODE), *(tree.nodes for tree in trees)])
    sides = np.concatenate([np.zeros(0, dtype=np.int8), *(tree.sides for tree in trees)])
    n_leaves = np.array([tree.n_leaves for tree in trees], dtype=np.int64)
    is_split = nodes["variable"] >= 0
    contents.put(f"{part}/n_leaves", n_leaves, "int64")
    contents.put(f"{part}/is_split", is_split, "int8")
    contents.put(f"{part}/child", nodes["child"], "int32")
    splits = nodes[is_split]
    n_sides = np.array([len(tree.sides) for tree in trees], dtype=np.int64)
    shifts = np.repeat(_starts(n_sides), n_leaves - 1)
    splits["first_side"] += np.where(splits["first_side"] >= 0, shifts, 0)
    write_splits(contents, part, splits, sides, features)


def write_ensemble(contents: Contents, ensemble: Ensemble, features: Sequence[FeatureInfo]) -> None:
    write_trees(contents, "ensemble", ensemble.trees, features)
    contents.put("ensemble/values", np.concatenate([np.zeros(0), *ensemble.values]))


def read_tree(contents: Contents, features: Sequence[FeatureInfo], most_leaves: int) -> Tree:
    """The tree whose leaves have coefficients."""
    contents.integers("tree/n_leaves", "int64", (1,), 1, most_leaves)
    (tree,) = _read_trees(contents, "tree", features)
    numbers = [tree.nodes["child"][node] for node, _ in tree.walk() if tree.is_leaf(node)]
    require(numbers == list(range(tree.n_leaves)), "the tree's leaves are not numbered in order")
    return tree


def read_ensemble(contents: Contents, features: Sequence[FeatureInfo]) -> Ensemble:
    trees = _read_trees(contents, "ensemble", features)
    n_leaves = np.array([tree.n_leaves for tree in trees], dtype=np.int64)
    values = contents.floats("ensemble/values", (int(n_leaves.sum()),))
    return Ensemble(trees, _cut(values, n_leaves))


def _read_trees(contents: Contents, part: str, features: Sequence[FeatureInfo]) -> tuple[Tree, ...]:
    n_leaves = contents.integers(f"{part}/n_leaves", "int64", (None,), 1, _MOST_LEAVES)
    n_nodes = 2 * n_leaves - 1
    shape = (int(n_nodes.sum()),)
    is_split = contents.integers(f"{part}/is_split", "int8", shape, most=1).astype(bool)
    child = contents.integers(f"{part}/child", "int32", shape)
    require(_are_trees(n_leaves, is_split, child), f"the nodes of {part!r} do not form trees")

    splits, sides = read_splits(contents, part, int(is_split.sum()), features)
    ends = np.r_[0, np.cumsum(side_counts(splits, features))]
    n_sides = np.diff(ends[np.cumsum(n_leaves - 1)], prepend=0)
    shifts = np.repeat(_starts(n_sides), n_leaves - 1)
    splits["first_side"] -= np.where(splits["first_side"] >= 0, shifts, 0)
    nodes = np.zeros(shape, dtype=NODE)
    nodes["variable"] = nodes["first_side"] = -1
    nodes[is_split] = splits
    nodes["child"] = child
    return tuple(map(Tree, _cut(nodes, n_nodes), _cut(sides, n_sides)))


def _are_trees(n_leaves: Ints, is_split: Bools, child: Ints) -> bool:
    """Whether leaf numbers are in range, and each node but a root has one parent, before it."""
    n_nodes = 2 * n_leaves - 1
    root, leaves = np.repeat(_starts(n_nodes), n_nodes), np.repeat(n_leaves, n_nodes)
    place = np.arange(len(child)) - root
    if not np.where(is_split, (place < child) & (child < 2 * leaves - 2), child < leaves).all():
        return False
    left = (root + child)[is_split]
    return np.array_equal(np.bincount(np.r_[left, left + 1], minlength=len(child)), place > 0)


def _starts(sizes: Ints) -> Ints:
    return np.cumsum(sizes) - sizes


def _cut(values: np.ndarray, sizes: Ints) -> tuple[np.ndarray, ...]:
    return tuple(np.split(values, np.cumsum(sizes))[:-1])
