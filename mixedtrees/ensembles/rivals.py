"""The methods that the paper compares itself with: RE-EM, MERF and MRF."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from mixedtrees._tuning import MERF_SETTLED, NO_GAIN
from mixedtrees._typing import Bools, Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.ensembles.forest import Forest, Member, average
from mixedtrees.ensembles.grower import ExactGrower, ExactSearch, Ranks, TreeGrower
from mixedtrees.mixed.fitting import fit_mixed
from mixedtrees.mixed.gls import Projection
from mixedtrees.mixed.problem import Problem
from mixedtrees.trees.criteria import Evaluation
from mixedtrees.trees.leaf import Leaf
from mixedtrees.trees.search import best_cut_of_each
from mixedtrees.trees.tree import ABSENT, Split, Tree, blank_nodes

# Each level of an MRF tree solves for all its leaves at once.
MAX_MRF_LEAVES = 1_000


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


def _random_part(fit: Projection) -> Floats:
    return fit.covariance.multiply_terms(fit.dual[:, None], fit.covariance.structure.names)[:, 0]


def _linear_part(problem: Problem, fit: Projection) -> Floats:
    return problem.linear @ fit.estimate.coefficients[fit.columns.n_leaves :]


def _fit_ordinary(
    estimator: Any, problem: Problem, ranks: Ranks, response: Floats
) -> tuple[Any, OrdinaryInput, float]:
    """Fit to a standardised response, with the rows in canonical order; also return its SD."""
    unit = float(response.std()) or 1.0
    # scikit-learn breaks exact ties by rounding error; on a grid its sums have none.
    standard = np.round((response - response.mean()) / unit * 2**16) / 2**16
    data, order = OrdinaryInput.of(ranks, standard), problem.canonical_order
    weights = problem.structure.weights[order]
    extra = {"sample_weight": weights / weights.mean()} if np.ptp(weights) else {}
    fitted = estimator.fit(data.matrix[order], standard[order], **extra)
    return getattr(fitted, "best_estimator_", fitted), data, unit


def _is_estimable(columns: Columns) -> bool:
    return columns.width < len(columns.leaf) and columns.has_full_rank()


def fit_reem(
    problem: Problem, cart: Any, reml: bool, max_iter: int, on_iteration: Callable[[], object]
) -> tuple[Tree, Projection, bool]:
    """Alternate CART on y - Zb with a mixed model on its leaves, until a partition recurs."""
    ranks = Ranks.of(problem.features)
    adjusted = problem.response - _linear_part(problem, fit_mixed(problem, reml=reml))
    seen: list[tuple[Ints, Tree, Projection]] = []
    for _ in range(max_iter):
        estimator, data, _ = _fit_ordinary(cart, problem, ranks, adjusted)
        tree, columns = _estimable_part(data.convert(estimator)[0], problem)
        for first, (leaf, _, _) in enumerate(seen):
            if np.array_equal(leaf, columns.leaf):
                _, tree, fit = min(seen[first:], key=lambda each: _aic(problem, each[2]))
                return tree, fit, True
        fit = fit_mixed(problem, columns, reml=reml)
        adjusted = problem.response - _random_part(fit) - _linear_part(problem, fit)
        seen.append((columns.leaf, tree, fit))
        on_iteration()
    return tree, fit, False


def _aic(problem: Problem, fit: Projection) -> float:
    """Restricted likelihoods of different partitions would compare by the units of the response."""
    by_ml = fit_mixed(problem, fit.columns, reml=False, at=fit.estimate.params)
    return by_ml.estimate.deviance + 2 * fit.columns.width


def _estimable_part(tree: Tree, problem: Problem) -> tuple[Tree, Columns]:
    """The tree numbered from left to right, less the splits that repeat a linear term."""
    inner = np.flatnonzero(tree.nodes["variable"] >= 0).tolist()
    inner.sort(key=tree.nodes["child"].__getitem__)

    def attempt(chosen: list[int]) -> tuple[Tree, Columns] | None:
        place, splits = {0: 0}, []
        for node in chosen:
            if node in place:
                splits.append(
                    (
                        place[node],
                        tree.split_at(node, problem.features.n_levels),
                        tree.nodes["gain"][node],
                    )
                )
                child = tree.nodes["child"][node]
                place[child], place[child + 1] = 2 * len(splits) - 1, 2 * len(splits)
        part = Tree.from_splits(splits)
        columns = Columns(part.apply(problem.features), part.n_leaves, problem.linear)
        return (part, columns) if not splits or _is_estimable(columns) else None

    if whole := attempt(inner):
        return whole
    kept: list[int] = []
    for node in inner:
        kept += [node] if attempt([*kept, node]) else []
    found = attempt(kept)
    assert found is not None
    return found


def fit_merf(
    problem: Problem, forest: Any, reml: bool, max_iter: int, on_iteration: Callable[[], object]
) -> tuple[Forest, Projection, bool]:
    """Alternate a random forest on y - Zb with a mixed model on its out-of-bag residuals."""
    ranks = Ranks.of(problem.features)
    fit = fit_mixed(problem, reml=reml)
    random, last_move = np.zeros(problem.n_rows), np.inf
    nobody = np.zeros(problem.n_rows, dtype=bool)
    for _ in range(max_iter):
        adjusted = problem.response - random - _linear_part(problem, fit)
        fitted, data, unit = _fit_ordinary(forest, problem, ranks, adjusted)
        members = (
            Member.of(
                tree, unit * values, problem.features, problem.canonical_order[sample], nobody
            )
            for (tree, values), sample in zip(
                map(data.convert, fitted.estimators_), fitted.estimators_samples_, strict=True
            )
        )
        grown = average(members, problem.n_rows)
        fit = fit_mixed(problem, reml=reml, explained=grown.as_new_row, start=fit.estimate.params)
        before, random = random, _random_part(fit)
        on_iteration()
        # Once the moves stop shrinking, they are the forest's own noise.
        move = np.sqrt(np.average((random - before) ** 2, weights=problem.structure.weights))
        noise = np.sqrt(fit.estimate.scale / problem.structure.weights.mean())
        if move <= MERF_SETTLED * noise or move >= last_move:
            return grown, fit, True
        last_move = move
    return grown, fit, False


class MrfSearch(ExactSearch):
    def _grower(self, sample: Problem, ranks: Ranks | None, params: Floats) -> TreeGrower:
        return _MrfGrower(sample, ranks, self.rules, params)


class _MrfGrower(ExactGrower):
    """Variance ratios are estimated once, at the root; then every leaf takes its likeliest cut."""

    def _search(self, problem: Problem, rng: np.random.Generator) -> tuple[Tree, Ints, Floats]:
        rules, fit = self.rules, fit_mixed(problem, reml=self.rules.reml, start=self.params)
        leaves = rules.opened([Leaf.root(problem.features)], rng)
        splits: list[tuple[int, Split, float]] = []
        while leaves and len(splits) + len(leaves) < MAX_MRF_LEAVES and not fit.estimate.perfect:
            labels, children = fit.columns.leaf.copy(), []
            level: list[tuple[int, Split, float]] = []
            for cut in best_cut_of_each(Evaluation(rules.criterion, fit), leaves, rules.min_leaf):
                if cut.gain > NO_GAIN:
                    split, pair = rules.part(cut, labels, len(splits) + len(level) + 1)
                    level.append((cut.leaf.node, split, cut.gain))
                    children += pair
            columns = Columns(labels, len(splits) + len(level) + 1, problem.linear)
            if not level or not _is_estimable(columns):
                break
            fit = fit_mixed(problem, columns, reml=rules.reml, at=fit.estimate.params)
            splits += level
            leaves = rules.opened(children, rng)
        return Tree.from_splits(splits), fit.columns.leaf, fit.estimate.coefficients
