"""A sum of trees."""

from dataclasses import dataclass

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
