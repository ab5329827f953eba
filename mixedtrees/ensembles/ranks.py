"""Split variables as ranks.

A tree grown on a sample of ranks routes the other training rows in the same way whatever the
variables' scales, and loses nothing to scikit-learn's single precision.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mixedtrees._arrays import Floats
from mixedtrees.trees.features import Features
from mixedtrees.trees.tree import Tree, midpoints


@dataclass(frozen=True)
class Ranks:
    """`features` holds dense ranks, and `distinct` each variable's sorted values."""

    features: Features
    distinct: tuple[Floats, ...]

    @classmethod
    def of(cls, features: Features) -> Self:
        ranks, distinct = features.values.copy(), []
        for row, n_levels in zip(ranks, features.n_levels, strict=True):
            present = ~np.isnan(row)
            values = np.arange(n_levels, dtype=float)
            if not n_levels:
                values, row[present] = np.unique(row[present], return_inverse=True)
            distinct.append(values)
        return cls(Features(ranks, features.n_levels), tuple(distinct))

    def restore(self, tree: Tree) -> Tree:
        """A tree grown on the ranks, with its thresholds on the variables' own scales."""
        nodes = tree.nodes.copy()
        by_threshold = (nodes["first_side"] < 0) & np.isfinite(nodes["threshold"])
        variables = np.where(by_threshold, nodes["variable"], -1)
        for variable in np.unique(variables[variables >= 0]):
            at, values = np.flatnonzero(variables == variable), self.distinct[variable]
            rank = nodes["threshold"][at].astype(int)
            thresholds = midpoints(values[rank], values[np.minimum(rank + 1, len(values) - 1)])
            nodes["threshold"][at], nodes["margin"][at] = thresholds, thresholds - values[rank]
        return Tree(nodes, tree.sides)
