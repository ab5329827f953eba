"""Algorithm 1 of the paper: best-first growth over all leaves."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.likelihood import Likelihood
from mixedtrees.covariance.moments import estimate_by_moments
from mixedtrees.covariance.projection import Projection
from mixedtrees.trees.criteria import Criterion, Evaluation
from mixedtrees.trees.leaf import Leaf
from mixedtrees.trees.problem import Problem
from mixedtrees.trees.search import EXACT_ROWS, Cut, best_cut, bounds_for
from mixedtrees.trees.tolerances import NO_GAIN
from mixedtrees.trees.tree import Split, Tree

# In a tempered search a group's effect varies as much as its standard error, and no more.
TREE_TEMPER = 1.0


@dataclass(frozen=True)
class Rules:
    """How a tree is grown.

    Attributes
    ----------
    stop : bool
        The paper's stopping rule: split only if the criterion falls.
    charged : bool
        Whether the path is to be pruned by its search charges.
    max_features : int or None
        How many variables each leaf draws to choose among, if not all.
    tempered : bool
        Search as if the groups were less alike; see `mixedtrees.trees.tempering`.
    """

    criterion: Criterion
    max_depth: int | None
    min_leaf: int
    max_leaves: int | None = None
    reml: bool = True
    moments: bool = False
    refit_candidates: bool = False
    stop: bool = True
    charged: bool = False
    max_features: int | None = None
    tempered: bool = False

    def opened(self, leaves: list[Leaf], rng: np.random.Generator | None) -> list[Leaf]:
        """Those of some new leaves that may be split, each with its variables drawn."""
        leaves = [
            leaf
            for leaf in leaves
            if leaf.depth != self.max_depth and len(leaf.rows) >= 2 * self.min_leaf
        ]
        for leaf in leaves:
            m = len(leaf.features.n_levels)
            if self.max_features is not None and self.max_features < m:
                assert rng is not None
                leaf.drawn = rng.permutation(m) < self.max_features
        return leaves

    def part(self, cut: Cut, labels: Ints, n_leaves: int) -> tuple[Split, list[Leaf]]:
        """Make a cut in a tree of `n_leaves`, and update the rows' `labels` in place."""
        leaf, features = cut.leaf, cut.leaf.features
        deeper = leaf.depth + 1 != self.max_depth
        left, right = leaf.children(cut.left, 2 * n_leaves - 1, n_leaves, deeper)
        labels[right.rows] = right.column
        values, n_levels = features.values[cut.variable], features.n_levels[cut.variable]
        split = Split.between(cut.variable, n_levels, values[left.rows], values[right.rows])
        return split, [left, right]


@dataclass(frozen=True)
class Step:
    """One split of the path, with the variances estimated after it."""

    node: int
    depth: int
    n_rows: int
    split: Split
    gain: float
    charge: float
    params: Floats
    scale: float


def tree_of(steps: Sequence[Step]) -> Tree:
    return Tree.from_splits([(step.node, step.split, step.gain) for step in steps])


def fit_columns(
    problem: Problem,
    columns: Columns,
    rules: Rules,
    start: Floats | None = None,
    tolerance: float = 1e-4,
    on_evaluation: Callable[[], object] | None = None,
) -> Projection:
    """Estimate the variances and the coefficients for one design."""
    likelihood = Likelihood(problem.structure, columns, problem.response, rules.reml, on_evaluation)
    if rules.moments:
        return Projection.of(likelihood, estimate_by_moments(likelihood))
    return Projection.of(likelihood, likelihood.maximise(start, tolerance))


def gain_under(truth: Projection, searched: Projection, rows: Ints) -> float:
    """The squared z statistic of one fit's contrast for `rows`, at another fit's variances."""
    indicator = np.zeros((len(searched.dual), 1))
    indicator[rows] = 1.0
    contrast = searched.apply(indicator)
    spread = Criterion("aic", frozenset()).unshared(truth.covariance, contrast)
    return float(searched.dual[rows].sum() ** 2 / np.sum(contrast * spread) / truth.estimate.scale)


class Grower:
    """Holds a tree while it grows; iterating makes one split at a time.

    Attributes
    ----------
    fit : Projection
        The fit after the latest split. Leaf columns are in the order they were made.
    searched : Projection
        The fit that cuts are scored against: `fit` itself, unless the search is tempered.
    """

    def __init__(
        self,
        problem: Problem,
        rules: Rules,
        rng: np.random.Generator | None = None,
        on_evaluation: Callable[[], object] | None = None,
        start: Floats | None = None,
        root: Leaf | None = None,
    ) -> None:
        self._problem, self._rules, self._rng = problem, rules, rng
        self._on_evaluation = on_evaluation
        # On large data a split moves the variances little, and one Newton step follows them.
        self._tolerance = 1e-3 if problem.n_rows <= EXACT_ROWS else 0.05
        self._adopt(self._fit(Columns.with_intercept(problem.linear), start))
        self._open = rules.opened([root or Leaf.root(problem.features)], rng)

    def __iter__(self) -> Iterator[Step]:
        rules = self._rules
        refit = self._refit if rules.refit_candidates else None
        bounds = None if refit else bounds_for(Evaluation(rules.criterion, self.searched))
        while self._has_room():
            evaluation = Evaluation(rules.criterion, self.searched)
            cut = best_cut(evaluation, self._open, rules.min_leaf, rules.charged, refit, bounds)
            if cut is None or cut.gain < NO_GAIN or (rules.stop and cut.change >= 0):
                return
            step = self._split(cut)
            if bounds and self._open:
                bounds.loosen(evaluation.fit, self.searched, cut.leaf.column)
            yield step

    def _has_room(self) -> bool:
        columns, problem = self.fit.columns, self._problem
        spare = problem.n_rows - columns.width - problem.structure.n_params
        limit = self._rules.max_leaves or problem.n_rows
        can_grow = bool(self._open) and spare > 0 and columns.n_leaves < limit
        return can_grow and not self.fit.estimate.perfect

    def _split(self, cut: Cut) -> Step:
        leaf, columns = cut.leaf, self.fit.columns
        labels = columns.leaf.copy()
        split, children = self._rules.part(cut, labels, columns.n_leaves)
        self._open = [other for other in self._open if other is not leaf]
        self._open += self._rules.opened(children, self._rng)
        parted, gain = self.searched, cut.gain
        self._adopt(self._refit(Columns(labels, columns.n_leaves + 1, columns.dense)))
        if self._rules.tempered:
            gain = self._tempered_gain(parted, children[1].rows)
        after = self.fit.estimate.params, self.fit.estimate.scale
        return Step(leaf.node, leaf.depth, len(leaf.rows), split, gain, cut.charge, *after)

    def _adopt(self, fit: Projection) -> None:
        self.fit = self.searched = fit
        if self._rules.tempered:
            structure = self._problem.structure
            params = structure.tempered(fit.estimate.params, structure.names, TREE_TEMPER)
            likelihood = Likelihood(structure, fit.columns, fit.response, self._rules.reml)
            self.searched = Projection.of(likelihood, likelihood.at(params))

    def _tempered_gain(self, parted: Projection, rows: Ints) -> float:
        """Under the covariance of what the split leaves, which GLS leaves would overstate."""
        structure, residual = self._problem.structure, self.searched.marginal_residual
        likelihood = Likelihood.of_residual(structure, residual, self._rules.reml)
        rest = likelihood.maximise(self.fit.estimate.params, self._tolerance)
        return gain_under(Projection.of(likelihood, rest), parted, rows)

    def _refit(self, columns: Columns) -> Projection:
        return self._fit(columns, self.fit.estimate.params)

    def _fit(self, columns: Columns, start: Floats | None) -> Projection:
        return fit_columns(
            self._problem, columns, self._rules, start, self._tolerance, self._on_evaluation
        )
