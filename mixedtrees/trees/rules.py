"""How a tree, or a sum of trees, is to be grown."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mixedtrees._tuning import EXACT_ROWS, LEVEL, SECOND_CHANCE
from mixedtrees._typing import Bools, Ints
from mixedtrees.trees.criteria import Criterion
from mixedtrees.trees.leaf import Leaf, Term
from mixedtrees.trees.search import Cut
from mixedtrees.trees.tree import Split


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
    n_plain : int
        How many of the first splits are sought before any variance is capped.
    between, n_between : ndarray of bool, shape (m,), and int
        The variables that act between groups, and how many of the first splits are kept for them.
    terms, n_trees : tuple of Term, and int or None
        Those of a sum, and the most trees for each. With no terms there is one tree.
    triage_rows : int
        On more rows than this, a sum's search does not scan every ordering.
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
    n_plain: int = 0
    between: Bools | None = None
    n_between: int = 0
    terms: tuple[Term, ...] = ()
    n_trees: int | None = 1
    triage_rows: int = EXACT_ROWS

    @property
    def searched_by(self) -> Criterion:
        """What ranks the cuts. A working covariance has already allowed for the target."""
        return Criterion("aic", frozenset()) if self.tempered else self.criterion

    def after(self, n_steps: int) -> "Rules":
        """Those of the step that follows so many."""
        return replace(self, tempered=frozenset()) if n_steps < self.n_plain else self

    def level_among(self, n_leaves: int) -> float:
        """The chance of a false split that a search of so many leaves may take.

        Baseline and effect trees each have it, but share it until one has split.
        A tempered tree is kept where the truth is a slope and not a staircase, so that a missed
        split costs more than a false one. Each of its leaves therefore has the level to itself.
        """
        is_first = n_leaves == max(len(self.terms), 1)
        if not self.tempered:
            return self.level / (1 + (is_first and any(t.beside_baseline for t in self.terms)))
        if is_first:
            return self.level * SECOND_CHANCE
        return -math.expm1(n_leaves * math.log1p(-self.level))

    def opened(self, leaves: list[Leaf], rng: np.random.Generator | None) -> list[Leaf]:
        """Those of some new leaves that may be split, each with its variables drawn."""
        leaves = [
            leaf
            for leaf in leaves
            if leaf.depth != self.max_depth
            and len(leaf.rows) >= 2 * max(self.min_leaf, leaf.term.min_leaf)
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
