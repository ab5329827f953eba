"""The methods that the paper compares itself with: RE-EM, MERF and MRF."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.likelihood import Likelihood
from mixedtrees.covariance.projection import Projection
from mixedtrees.ensembles.forest import Forest, Member, average
from mixedtrees.ensembles.growers import ExactGrower, ExactSearch, TreeGrower
from mixedtrees.ensembles.ordinary import OrdinaryInput
from mixedtrees.ensembles.ranks import Ranks
from mixedtrees.ensembles.remainder import fit_remainder
from mixedtrees.trees.criteria import Evaluation
from mixedtrees.trees.leaf import Leaf
from mixedtrees.trees.problem import Problem
from mixedtrees.trees.search import best_cut_of_each
from mixedtrees.trees.tolerances import NO_GAIN
from mixedtrees.trees.tree import Split, Tree

# MERF has settled when its random part moves by less than this share of the residual SD.
_SETTLED = 0.02
# Each level of an MRF tree solves for all its leaves at once.
MAX_MRF_LEAVES = 1_000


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


def _is_estimable(columns: Columns, weights: Floats) -> bool:
    if not columns.dense.size:
        return columns.width < len(weights)
    gram = columns.gram(weights)
    scaling = 1 / np.sqrt(np.diag(gram))
    return (
        columns.width < len(weights)
        and np.linalg.eigvalsh(gram * np.outer(scaling, scaling))[0] > 1e-9
    )


def fit_reem(
    problem: Problem, cart: Any, reml: bool, max_iter: int, on_iteration: Callable[[], object]
) -> tuple[Tree, Projection, bool]:
    """Alternate CART on y - Zb with a mixed model on its leaves, until a partition recurs."""
    ranks = Ranks.of(problem.features)
    adjusted = problem.response - _linear_part(problem, fit_remainder(problem, 0.0, reml))
    seen: list[tuple[Ints, Tree, Projection]] = []
    for _ in range(max_iter):
        estimator, data, _ = _fit_ordinary(cart, problem, ranks, adjusted)
        tree, columns = _estimable_part(data.convert(estimator)[0], problem)
        for first, (leaf, _, _) in enumerate(seen):
            if np.array_equal(leaf, columns.leaf):
                # In a cycle of partitions, the likeliest.
                _, tree, fit = min(seen[first:], key=lambda each: each[2].estimate.deviance)
                return tree, fit, True
        likelihood = Likelihood(problem.structure, columns, problem.response, reml)
        fit = Projection.of(likelihood, likelihood.maximise())
        adjusted = problem.response - _random_part(fit) - _linear_part(problem, fit)
        seen.append((columns.leaf, tree, fit))
        on_iteration()
    return tree, fit, False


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
        return (
            (part, columns)
            if not splits or _is_estimable(columns, problem.structure.weights)
            else None
        )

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
    fit = fit_remainder(problem, 0.0, reml)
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
        fit = fit_remainder(problem, grown.as_new_row, reml, fit.estimate.params)
        before, random = random, _random_part(fit)
        on_iteration()
        # Once the moves stop shrinking, they are the forest's own noise.
        move = np.sqrt(np.average((random - before) ** 2, weights=problem.structure.weights))
        noise = np.sqrt(fit.estimate.scale / problem.structure.weights.mean())
        if move <= _SETTLED * noise or move >= last_move:
            return grown, fit, True
        last_move = move
    return grown, fit, False


class MrfSearch(ExactSearch):
    def _grower(self, sample: Problem, ranks: Ranks | None, params: Floats) -> TreeGrower:
        return _MrfGrower(sample, ranks, self.rules, params)


class _MrfGrower(ExactGrower):
    """Variance ratios are estimated once, at the root; then every leaf takes its likeliest cut."""

    def _search(self, problem: Problem, rng: np.random.Generator) -> tuple[Tree, Ints, Floats]:
        rules, fit = self.rules, fit_remainder(problem, 0.0, self.rules.reml, self.params)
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
            if not level or not _is_estimable(columns, problem.structure.weights):
                break
            likelihood = Likelihood(problem.structure, columns, problem.response, rules.reml)
            fit = Projection(
                fit.covariance, columns, problem.response, likelihood.at(fit.estimate.params)
            )
            splits += level
            leaves = rules.opened(children, rng)
        return Tree.from_splits(splits), fit.columns.leaf, fit.estimate.coefficients
