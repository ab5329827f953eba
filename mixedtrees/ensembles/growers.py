"""How an ensemble grows its trees, and the exact way of doing so."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees.ensembles.ranks import Ranks
from mixedtrees.trees.growth import Grower, Rules, tree_of
from mixedtrees.trees.problem import Problem
from mixedtrees.trees.tree import Tree


class Grown(NamedTuple):
    """A tree with its GLS leaf values, and each of its rows' leaf."""

    tree: Tree
    values: Floats
    leaf: Ints


class TreeGrower(Protocol):
    """Grows trees on fixed rows, at or from given variances."""

    def grow(self, response: Floats, rng: np.random.Generator) -> Grown: ...


class Search(Protocol):
    """A way of growing trees on samples of one problem's rows."""

    def on(self, rows: Ints, params: Floats, scale: float) -> TreeGrower: ...


@dataclass(frozen=True)
class ExactSearch:
    """The paper's trees: best-first, with the variances refitted after each split."""

    problem: Problem
    ranks: Ranks
    rules: Rules

    def on(self, rows: Ints, params: Floats, scale: float) -> TreeGrower:
        if np.array_equal(rows, np.arange(self.problem.n_rows)):
            return self._grower(self.problem, None, params)
        sample = replace(self.problem, features=self.ranks.features).take(rows)
        return self._grower(sample.with_linear(sample.estimable_linear()), self.ranks, params)

    def _grower(self, sample: Problem, ranks: Ranks | None, params: Floats) -> TreeGrower:
        return ExactGrower(sample, ranks, self.rules, params)


@dataclass(frozen=True)
class ExactGrower:
    """With `ranks`, the features of `sample` are those ranks."""

    sample: Problem
    ranks: Ranks | None
    rules: Rules
    params: Floats

    def grow(self, response: Floats, rng: np.random.Generator) -> Grown:
        tree, labels, coefficients = self._search(replace(self.sample, response=response), rng)
        features = self.sample.features
        values = tree.in_leaf_order(features, labels, coefficients)
        return Grown(self.ranks.restore(tree) if self.ranks else tree, values, tree.apply(features))

    def _search(self, problem: Problem, rng: np.random.Generator) -> tuple[Tree, Ints, Floats]:
        grower = Grower(problem, self.rules, rng, start=self.params)
        tree = tree_of(list(grower))
        return tree, grower.fit.columns.leaf, grower.fit.estimate.coefficients
