"""scikit-learn's trees on our variables, turned into our own flat trees."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from mixedtrees._arrays import Bools, Floats
from mixedtrees.ensembles.ranks import Ranks
from mixedtrees.trees.tree import ABSENT, Tree, blank_nodes


@dataclass(frozen=True)
class OrdinaryInput:
    """The matrix for scikit-learn, in which levels are ranked by their mean response.

    Attributes
    ----------
    matrix : ndarray of float32, shape (n, m)
    level_ranks : dict
        For each categorical variable, its levels' ranks; NaN for a level that has no rows.
    """

    ranks: Ranks
    matrix: np.ndarray
    level_ranks: dict[int, Floats]

    @classmethod
    def of(cls, ranks: Ranks, response: Floats) -> Self:
        features = ranks.features
        matrix, level_ranks = features.values.T.astype(np.float32), {}
        for variable in np.flatnonzero(features.n_levels).tolist():
            present = ~np.isnan(features.values[variable])
            codes, size = (
                features.values[variable, present].astype(int),
                features.n_levels[variable],
            )
            counts = np.bincount(codes, minlength=size)
            means = np.bincount(codes, response[present], size) / np.maximum(counts, 1)
            level_ranks[variable] = np.where(counts > 0, np.argsort(np.argsort(means)), np.nan)
            matrix[present, variable] = level_ranks[variable][codes]
        return cls(ranks, matrix, level_ranks)

    @cached_property
    def _has_missing(self) -> Bools:
        return np.isnan(self.matrix).any(axis=0)

    def convert(self, estimator: Any) -> tuple[Tree, Floats]:
        """A fitted ``DecisionTreeRegressor`` as a tree and its leaf values."""
        theirs = estimator.tree_
        inner, leaves = (
            np.flatnonzero((theirs.children_left < 0) == leaf) for leaf in (False, True)
        )
        left, right = theirs.children_left[inner], theirs.children_right[inner]
        place = np.zeros(theirs.node_count, dtype=int)
        place[left], place[right] = 2 * np.arange(len(inner)) + 1, 2 * np.arange(len(inner)) + 2
        nodes = blank_nodes(theirs.node_count)
        nodes["child"][place[leaves]] = np.arange(len(leaves))
        squares = theirs.impurity * theirs.weighted_n_node_samples
        fields = {
            "variable": theirs.feature[inner],
            "child": place[left],
            "threshold": theirs.threshold[inner],
            "gain": (squares[inner] - squares[left] - squares[right]).clip(0),
            "missing_left": theirs.missing_go_to_left[inner],
            "saw_missing": self._has_missing[theirs.feature[inner]],
        }
        for name, values in fields.items():
            nodes[name][place[inner]] = values

        sides, used = [np.zeros(0, dtype=np.int8)], 0
        for variable, ranks in self.level_ranks.items():
            at = np.flatnonzero(nodes["variable"] == variable)
            goes_left = ranks <= nodes["threshold"][at, None]
            sides.append(np.where(np.isnan(ranks), ABSENT, goes_left).astype(np.int8).ravel())
            nodes["first_side"][at] = used + len(ranks) * np.arange(len(at))
            nodes["threshold"][at] = nodes["margin"][at] = np.nan
            used += goes_left.size
        return self.ranks.restore(Tree(nodes, np.concatenate(sides))), theirs.value[leaves, 0, 0]
