"""Trees for ensembles in time linear in the rows, however many leaves they have.

Nodes are split a level at a time by their local gain. After each level the fit moves as far along
the proposed leaf values as GLS allows, and at the end all leaves are solved for together.
"""

from dataclasses import dataclass

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.layout import chunks
from mixedtrees.covariance.leaf_solver import LeafSolver
from mixedtrees.covariance.structure import Covariance
from mixedtrees.ensembles.bins import Bins
from mixedtrees.ensembles.growers import Grown, TreeGrower
from mixedtrees.ensembles.level import HISTOGRAM_ROWS, Sapling, Setting, split_level
from mixedtrees.ensembles.node import workspace
from mixedtrees.trees.growth import Rules
from mixedtrees.trees.problem import Problem
from mixedtrees.trees.tolerances import NO_GAIN
from mixedtrees.trees.tree import Tree, blank_nodes

# AIC's price for one more leaf.
_ONE_PARAMETER = 2.0


@dataclass(frozen=True)
class LocalSearch:
    """`ridge` shrinks each leaf as that many rows at the mean would; see also `Setting`."""

    problem: Problem
    bins: Bins
    rules: Rules
    ridge: float = 0.0
    shortlist: int = 2
    random_cuts: bool = False

    def on(self, rows: Ints, params: Floats, scale: float) -> TreeGrower:
        covariance = self.problem.structure.take(rows).at(params)
        linear = self.problem.linear[rows]
        return LocalGrower(self, self.bins.take(rows), covariance, linear, scale)


class LocalGrower:
    def __init__(
        self, search: LocalSearch, bins: Bins, covariance: Covariance, linear: Floats, scale: float
    ) -> None:
        rules = search.rules
        self._bins, self._covariance, self._rules = bins, covariance, rules
        self._form = covariance.factor.local.form
        diagonal = covariance.factor.local.diagonal
        self._solver = LeafSolver(covariance, linear, search.ridge * diagonal.mean())
        self._setting = Setting(
            diagonal,
            *_variable_profiles(bins, covariance),
            float(scale),
            _ONE_PARAMETER if rules.stop else NO_GAIN,
            rules.min_leaf,
            rules.max_features or len(bins.codes),
            HISTOGRAM_ROWS,
            search.shortlist,
            search.random_cuts,
        )
        self._work = workspace(self._form, int(np.diff(bins.first).max()) + 1)
        self._histogram = np.zeros((bins.first[-1], 4))

    def grow(self, response: Floats, rng: np.random.Generator) -> Grown:
        n, bins, solver = len(response), self._bins, self._solver
        most_levels = int((np.diff(bins.first) * bins.by_subset).max())
        tree = _seedling(n, self._rules)
        fitted, dual = np.zeros(n), solver.project(response - response.mean())
        first_node = depth = 0
        n_draws = len(bins.codes) * (1 + self._setting.random_cuts)
        while depth != self._rules.max_depth:
            n_nodes = int(tree.used[0])
            if (needed := tree.used[1] + (n_nodes - first_node) * most_levels) > len(tree.sides):
                tree = tree._replace(sides=np.resize(tree.sides, 2 * needed))
            draws = rng.random((n_nodes - first_node, n_draws))
            tree.steps[:] = 0.0
            split_level(
                bins, self._form, self._setting, tree, first_node, dual, draws,
                self._histogram, self._work,
            )  # fmt: skip
            if tree.used[0] == n_nodes:
                break
            fitted += solver.advance(tree.steps, dual)
            first_node, depth = n_nodes, depth + 1

        nodes = tree.nodes[: tree.used[0]].copy()
        leaves = np.flatnonzero(nodes["variable"] < 0)
        starts, stops = tree.spans[leaves[np.argsort(tree.spans[leaves, 0])]].T
        nodes["child"][leaves] = np.searchsorted(starts, tree.spans[leaves, 0])
        leaf = np.empty(n, dtype=np.int64)
        leaf[tree.rows] = np.repeat(np.arange(len(leaves)), stops - starts)
        values = solver.leaf_values(leaf, fitted[tree.rows[starts]], dual)
        return Grown(Tree(nodes, tree.sides[: tree.used[1]].copy()), values, leaf)


def _seedling(n: int, rules: Rules) -> Sapling:
    most_leaves = max(n // rules.min_leaf, 1)
    if rules.max_depth is not None:
        most_leaves = min(most_leaves, 2 ** min(rules.max_depth, 62))
    nodes = blank_nodes(2 * most_leaves - 1)
    spans = np.zeros((len(nodes), 2), dtype=np.int64)
    spans[0, 1] = n
    return Sapling(
        nodes, np.zeros(0, dtype=np.int8), spans, np.array([1, 0]), np.arange(n), np.empty(n)
    )


def _variable_profiles(bins: Bins, covariance: Covariance) -> tuple[Floats, Floats]:
    """The `between` and `crossing` of a `Setting`, from x'Wx for each centred variable x."""
    factor, (m, n) = covariance.factor, bins.codes.shape
    diagonal = factor.local.diagonal
    mean_pull = factor.local.solve(np.ones((n, 1)))[:, 0]
    loss_of_mean = max(1 - mean_pull.sum() / diagonal.sum(), 1e-9)
    between, crossing = np.zeros(m), np.ones(m)
    for part in chunks(m, n):
        x = np.ascontiguousarray(bins.codes[part].T, dtype=float)
        x -= diagonal @ x / diagonal.sum()
        local = np.einsum("ij,ij->j", x, factor.local.solve(x)) + 1e-12 * diagonal.sum()
        plain = diagonal @ (x * x) + 1e-12 * diagonal.sum()
        between[part] = ((1 - local / plain) / loss_of_mean).clip(0, 1)
        if factor.local is not factor:
            crossing[part] = local / (
                np.einsum("ij,ij->j", x, factor.solve(x)) + 1e-12 * diagonal.sum()
            )
    return between, crossing
