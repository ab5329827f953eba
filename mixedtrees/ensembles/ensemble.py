"""A sum of trees."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mixedtrees._arrays import Floats
from mixedtrees.trees.features import Features
from mixedtrees.trees.tree import Tree


@dataclass(frozen=True)
class Ensemble:
    """Trees with their leaf values, which already carry the learning rate or the averaging."""

    trees: tuple[Tree, ...]
    values: tuple[Floats, ...]

    def predict(self, features: Features) -> Floats:
        out = np.zeros(features.values.shape[1])
        for tree, values in zip(self.trees, self.values, strict=True):
            out += values[tree.apply(features)]
        return out

    def blended(self, other: Self, share: float) -> Self:
        """The mean of two ensembles in which `other` has the weight `share`."""
        if share == 1:
            return other
        values = [(1 - share) * each for each in self.values] + [share * v for v in other.values]
        return type(self)(self.trees + other.trees, tuple(values))
