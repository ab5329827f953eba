"""Algorithm 1 of the paper: best-first growth over all leaves."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.special import exprel

from mixedtrees._tuning import (
    BARTLETT,
    EXACT_ROWS,
    LARGE_REFIT_TOLERANCE,
    LEVEL,
    NO_GAIN,
    REFIT_TOLERANCE,
    SECOND_CHANCE,
)
from mixedtrees._typing import Bools, Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.mixed.fitting import fit_around, fit_mixed
from mixedtrees.mixed.gls import Projection
from mixedtrees.mixed.likelihood import Estimate, Variances
from mixedtrees.mixed.problem import Problem
from mixedtrees.mixed.tempering import contrast_of, contrast_variance, working_fit
from mixedtrees.trees.criteria import Criterion, Evaluation
from mixedtrees.trees.holdout import finest_groups
from mixedtrees.trees.leaf import Leaf, Quorum
from mixedtrees.trees.search import Cut, best_cut, bounds_for
from mixedtrees.trees.tree import Split, Tree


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
    level : float
        That of the search charges.
    min_groups : int
        The fewest groups in a leaf; see `finest_groups`.
    tempered : frozenset of str
        The random terms whose variances are capped; see `mixedtrees.mixed.tempering`.
    between, n_between : ndarray of bool, shape (m,), and int
        The variables that act between groups, and how many of the first splits are kept for them.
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
    level: float = LEVEL
    min_groups: int = 1
    tempered: frozenset[str] = frozenset()
    between: Bools | None = None
    n_between: int = 0

    @property
    def searched_by(self) -> Criterion:
        """What ranks the cuts. A working covariance has already allowed for the target."""
        return Criterion("aic", frozenset()) if self.tempered else self.criterion

    def level_among(self, n_leaves: int) -> float:
        """The chance of a false split that a search of so many leaves may take.

        A tempered tree is kept where the truth is a slope and not a staircase, so that a missed
        split costs more than a false one. Each of its leaves therefore has the level to itself.
        """
        if not self.tempered:
            return self.level
        if n_leaves == 1:
            return self.level * SECOND_CHANCE
        return -math.expm1(n_leaves * math.log1p(-self.level))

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


def prune_by_charge(steps: Sequence[Step], share: float = 1.0) -> int:
    """The length of the prefix whose gains most exceed a `share` of their search charges."""
    return int(np.argmax(np.cumsum([0.0] + [step.gain - share * step.charge for step in steps])))


@dataclass(frozen=True)
class Path:
    """A tree's growth, of which any first steps make a tree.

    Attributes
    ----------
    root : Estimate
        The fit before the first step.
    coefficients : tuple of ndarray
        Those of the search, before the first step and after each, with the leaves in the order
        they were made.
    """

    problem: Problem
    rules: Rules
    root: Estimate
    steps: tuple[Step, ...]
    coefficients: tuple[Floats, ...]

    def tree(self, n_steps: int) -> Tree:
        return tree_of(self.steps[:n_steps])

    def columns(self, n_steps: int) -> Columns:
        leaf = self.tree(n_steps).apply(self.problem.features)
        return self.problem.columns(leaf, n_steps + 1)

    def variances(self, n_steps: int) -> Variances:
        if not n_steps:
            return self.root
        step = self.steps[n_steps - 1]
        return Variances(step.params, step.scale, converged=True)

    def values(self, n_steps: int, shrinkage: float = 0.0) -> Floats:
        """The coefficients of `columns`.

        Each step's change to them is scaled by gain / (gain + `shrinkage` × charge), so that a
        doubtful split moves the fit less than a sure one.
        """
        values, column_of = self.coefficients[0], [0]
        terms = np.arange(1 + self.problem.n_slopes)
        for made, step in enumerate(self.steps[:n_steps], start=1):
            column, before = column_of[step.node], self.coefficients[made - 1]
            column_of += [column, made]
            places, parents = (terms + 1) * made, terms * made + column
            change = self.coefficients[made] - np.insert(before, places, before[parents])
            trust = step.gain / (step.gain + shrinkage * step.charge) if shrinkage else 1.0
            values = np.insert(values, places, values[parents]) + trust * change
        tree = self.tree(n_steps)
        leaves = [column_of[node] for node, _ in tree.walk() if tree.is_leaf(node)]
        places = (terms[:, None] * tree.n_leaves + leaves).ravel()
        return np.r_[values[places], values[len(places) :]]


class Grower:
    """Holds a tree while it grows; iterating makes one split at a time.

    Attributes
    ----------
    fit : Projection
        The fit after the latest split, at the working covariance if the search is tempered. Leaf
        columns are in the order they were made.
    variances : Estimate
        Those of what `fit` leaves.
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
        self._tolerance = REFIT_TOLERANCE if problem.n_rows <= EXACT_ROWS else LARGE_REFIT_TOLERANCE
        self.fit = self._fit(Columns.with_intercept(problem.linear, problem.n_slopes), start, None)
        self.variances = self.fit.estimate
        self._quorum = None
        if rules.tempered:
            self._adopt(self.fit.columns)
        if rules.min_groups > 1:
            groups = finest_groups(problem.structure, rules.criterion.shared)
            self._quorum = Quorum(groups, rules.min_groups)
        self._open = self._opened([root or Leaf.root(problem.features)])

    def __iter__(self) -> Iterator[Step]:
        rules = self._rules
        refit = self._refit if rules.refit_candidates else None
        # The bounds hold only while the rows keep their weights.
        bounded = not (refit or self._problem.family)
        bounds = bounds_for(Evaluation(rules.searched_by, self.fit)) if bounded else None
        while self._has_room():
            evaluation = Evaluation(rules.searched_by, self.fit)
            truth = self.variances if rules.tempered else None
            level = rules.level_among(self.fit.columns.n_leaves)
            is_start = self.fit.columns.n_leaves <= rules.n_between
            # A bound spares the scan of a variable that cannot be the best of all.
            among, memory = (rules.between, None) if is_start else (None, bounds)
            cut = best_cut(
                evaluation, self._open, rules.min_leaf, rules.charged, refit, memory,
                level, truth, among,
            )  # fmt: skip
            if cut is None or cut.gain < NO_GAIN or (rules.stop and cut.change >= 0):
                return
            step = self._split(cut, is_start)
            if memory and self._open:
                memory.loosen(evaluation.fit, self.fit, cut.leaf.column, cut.contrast)
            yield step

    def path(self) -> Path:
        """Grow to the end."""
        root, steps, coefficients = self.variances, [], [self.fit.estimate.coefficients]
        for step in self:
            steps.append(step)
            coefficients.append(self.fit.estimate.coefficients)
        return Path(self._problem, self._rules, root, tuple(steps), tuple(coefficients))

    def _opened(self, leaves: list[Leaf]) -> list[Leaf]:
        leaves = [replace(leaf, quorum=self._quorum) for leaf in leaves]
        if mode := self.fit.estimate.mode:
            own, weights = mode.derivatives, self._problem.structure.weights
            evidence = (own.information + own.score**2 / weights) / 2
            leaves = [replace(leaf, evidence=evidence[leaf.rows]) for leaf in leaves]
        return self._rules.opened(leaves, self._rng)

    def _has_room(self) -> bool:
        columns, problem = self.fit.columns, self._problem
        spare = problem.n_rows - columns.width - problem.structure.n_params
        limit = self._rules.max_leaves or problem.n_rows
        can_grow = bool(self._open) and spare >= columns.per_leaf and columns.n_leaves < limit
        return can_grow and not self.fit.estimate.perfect

    def _split(self, cut: Cut, is_start: bool) -> Step:
        leaf, parted, before = cut.leaf, self.fit, self.variances
        labels, n_leaves = parted.columns.leaf.copy(), parted.columns.n_leaves
        split, children = self._rules.part(cut, labels, n_leaves)
        self._adopt(parted.columns.with_leaves(labels, n_leaves + 1))
        self._open = [other for other in self._open if other is not leaf] + self._opened(children)
        gain, after = cut.gain, self.variances
        if self._rules.tempered:
            gain = _gain_between(parted, children[0].rows, before, after, cut.contrast)[0]
        elif is_start or after.mode:
            gain = ratio_gain(parted, children[0].rows, after, self._rules.reml)
        where = leaf.node, leaf.depth, len(leaf.rows)
        return Step(*where, split, gain, cut.charge, after.params, after.scale)

    def _adopt(self, columns: Columns) -> None:
        if not self._rules.tempered:
            self.fit = self._refit(columns)
            self.variances = self.fit.estimate
            return
        problem, start = self._problem, self.variances
        fit = working_fit(problem, columns, start.params, self._rules.tempered)
        # The mixed model's own variances would also hold what GLS leaves fail to explain.
        fixed = columns.dot(fit.estimate.coefficients)
        self.variances = fit_around(
            problem, fixed, start, self._rules.reml, self._tolerance
        ).estimate
        # While the cap binds, the working covariance stays the same and need not be factorised.
        is_same = np.array_equal(fit.covariance.params, self.fit.covariance.params)
        self.fit = replace(
            fit,
            covariance=self.fit.covariance if is_same else fit.covariance,
            estimate=replace(fit.estimate, scale=self.variances.scale),
        )
        if self._on_evaluation:
            self._on_evaluation()

    def _refit(self, columns: Columns) -> Projection:
        return self._fit(columns, self.variances.params, self.variances)

    def _fit(self, columns: Columns, start: Floats | None, near: Estimate | None) -> Projection:
        return fit_mixed(
            self._problem,
            columns,
            reml=self._rules.reml,
            start=start,
            tolerance=self._tolerance,
            moments=self._rules.moments,
            near=near,
            on_evaluation=self._on_evaluation,
        )


def ratio_gain(fit: Projection, rows: Ints, after: Estimate, reml: bool) -> float:
    """The likelihood ratio for giving some rows their own coefficients, with Bartlett's correction.

    `after` is the estimate with them. The score that chose the cut is much further from
    chi-squared: between G groups it cannot exceed G, however large the effect.
    """
    gain, shrinkage = _gain_between(fit, rows, fit.estimate, after)
    # An approximate solver's likelihood is too rough for a ratio.
    if after.mode and not fit.covariance.structure.solver.approximations:
        gain = fit.estimate.deviance - after.deviance
    return max(gain - (BARTLETT - reml) * shrinkage, 0.0)


def _gain_between(
    fit: Projection, rows: Ints, before: Estimate, after: Estimate, contrast: Floats | None = None
) -> tuple[float, float]:
    """A split's squared score over its variance, and the log of the factor by which that fell.

    The variance from before the split holds its own effect, and with few groups that from after it
    is too small. Their logarithmic mean gives the likelihood ratio of a split between groups.
    """
    contrast = contrast_of(fit, rows) if contrast is None else contrast
    one, other = (contrast_variance(contrast, fit.covariance.structure, v) for v in (before, after))
    shares, axes = eigh(other, one)
    falls = -np.log(shares.clip(1e-300))
    scores = fit.dual[rows] @ fit.columns.leaf_terms(rows) @ axes
    return float(np.sum(scores**2 / exprel(-falls))), float(falls.sum())
