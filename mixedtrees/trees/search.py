"""Find the best cut over all open leaves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.projection import Projection
from mixedtrees.trees.charge import search_charges
from mixedtrees.trees.criteria import Evaluation
from mixedtrees.trees.exact import CutScorer, dense_scan
from mixedtrees.trees.leaf import Leaf
from mixedtrees.trees.refitting import refitting_scan
from mixedtrees.trees.scores import CHANGE, GAIN, POSITION, TIE, TRIED, Scan
from mixedtrees.trees.walk import walk_scan

# Up to this many rows every cut is scored exactly, whatever the criterion and the structure.
EXACT_ROWS = 2_000
# A screened search scores about this many rows' worth of cuts exactly at each step.
_SHORTLIST_ROWS = 1_000_000
# A screen that misses an exact score by this share may have misplaced the cut too.
_MISJUDGED = 0.2


@dataclass(frozen=True)
class Cut:
    """The winner of a search. `gain` and `charge` are on the scale of a squared z statistic."""

    leaf: Leaf
    variable: int
    left: Ints
    right: Ints
    change: float
    gain: float
    charge: float


def screens(evaluation: Evaluation) -> bool:
    """Whether the search at the current variances scores only a shortlist exactly."""
    return not _walk_is_exact(evaluation) and len(evaluation.fit.response) > EXACT_ROWS


def _walk_is_exact(evaluation: Evaluation) -> bool:
    fit = evaluation.fit
    return fit.runs_exactly and evaluation.criterion.is_gain(fit.covariance.structure)


def best_cut(
    evaluation: Evaluation,
    leaves: Sequence[Leaf],
    min_leaf: int,
    charged: bool,
    refit: Callable[[Columns], Projection] | None = None,
) -> Cut | None:
    """The cut with the lowest criterion, whether or not that is lower than the current one.

    With `charged`, a many-level variable is passed over unless it covers its own search charge:
    otherwise it would win every search by chance alone and hide the real splits. With `refit`, the
    variances are estimated anew for each cut.
    """
    if refit is not None:
        scan = refitting_scan(evaluation, min_leaf, refit)
    else:
        scan = _scan_at_current_variances(evaluation, min_leaf)
    screened = refit is None and screens(evaluation)
    return _choose(evaluation, leaves, scan, min_leaf, charged, screened)


def best_cut_of_each(evaluation: Evaluation, leaves: Sequence[Leaf], min_leaf: int) -> list[Cut]:
    """The best cut of each leaf that has one, all judged against the same fit."""
    scan = _scan_at_current_variances(evaluation, min_leaf)
    screened = screens(evaluation)
    cuts = (_choose(evaluation, [leaf], scan, min_leaf, False, screened) for leaf in leaves)
    return [cut for cut in cuts if cut is not None]


def _scan_at_current_variances(evaluation: Evaluation, min_leaf: int) -> Scan:
    linear_time = _walk_is_exact(evaluation) or screens(evaluation)
    return (walk_scan if linear_time else dense_scan)(evaluation, min_leaf)


def _choose(
    evaluation: Evaluation,
    leaves: Sequence[Leaf],
    scan: Scan,
    min_leaf: int,
    charged: bool,
    screened: bool,
) -> Cut | None:
    table = _Candidates(evaluation.fit, leaves, scan)
    if not np.isfinite(table.scores[:, CHANGE]).any():
        return None

    scale, scores = evaluation.fit.estimate.scale, table.scores
    by_subset = leaves[0].features.n_levels[table.variable] > 0
    charges, common = search_charges(scores[:, TRIED], by_subset)
    if charged:
        lucky = (charges > 2 * common) & (scores[:, GAIN] < charges * scale)
        if (scores[~lucky, CHANGE] < 0).any():
            scores[lucky, CHANGE] = np.inf
    if screened:
        _score_shortlist(evaluation, table, min_leaf)

    lowest = scores[:, CHANGE].min()
    if lowest == np.inf:
        return None
    best = int(np.argmax(scores[:, CHANGE] <= lowest + TIE * abs(lowest)))
    leaf, left, right = table.parts(best)
    gain = scores[best, GAIN] / scale
    return Cut(leaf, int(table.variable[best]), left, right, lowest, gain, charges[best])


class _Candidates:
    """The best cut of each ordering that has any, listed by leaf and then by variable."""

    def __init__(self, fit: Projection, leaves: Sequence[Leaf], scan: Scan) -> None:
        weights = fit.covariance.structure.weights
        self._batches = [
            (leaf, sequences) for leaf in leaves for sequences in leaf.sequences(fit.dual, weights)
        ]
        scores = np.vstack([scan(leaf, sequences) for leaf, sequences in self._batches])
        variable = np.concatenate([sequences.variable for _, sequences in self._batches])
        sizes = np.array([len(sequences.variable) for _, sequences in self._batches])
        batch = np.repeat(np.arange(len(sizes)), sizes)
        node = np.array([leaf.node for leaf, _ in self._batches])[batch]
        listed = np.lexsort((variable, node))
        listed = listed[scores[listed, TRIED] > 0]
        self.scores: Floats = scores[listed]
        self.variable: Ints = variable[listed]
        self._batch = batch[listed]
        self._sequence = listed - (np.cumsum(sizes) - sizes)[self._batch]

    def parts(self, index: int) -> tuple[Leaf, Ints, Ints]:
        leaf, sequences = self._batches[self._batch[index]]
        order, size = sequences.order[self._sequence[index]], int(self.scores[index, POSITION]) + 1
        return leaf, order[:size], order[size:]

    def try_spread_cuts(self, index: int, scorer: CutScorer, min_leaf: int, count: int) -> None:
        """Score up to `count` evenly spread cuts of one ordering exactly, and keep any better."""
        leaf, sequences = self._batches[self._batch[index]]
        order, breaks = (part[self._sequence[index]] for part in sequences[1:])
        allowed = min_leaf - 1 + np.flatnonzero(breaks[min_leaf - 1 : len(order) - min_leaf])
        middles = (np.arange(count) + 0.5) * len(allowed) / count
        for position in allowed[np.unique(middles.astype(int))]:
            change, gain = scorer(leaf, order[: position + 1])
            if change < self.scores[index, CHANGE]:
                self.scores[index, [CHANGE, GAIN, POSITION]] = change, gain, position


def _score_shortlist(evaluation: Evaluation, table: _Candidates, min_leaf: int) -> None:
    """Replace the most promising screened scores by exact ones, and strike out the rest."""
    scorer, scores = CutScorer(evaluation), table.scores
    screened, gains = scores[:, CHANGE].copy(), scores[:, GAIN].copy()
    count = int(np.clip(_SHORTLIST_ROWS / len(evaluation.fit.response), 3, 24))
    waiting = np.isfinite(screened)
    scores[:, CHANGE] = np.inf

    def rescore(index: int) -> None:
        scores[index, [CHANGE, GAIN]] = scorer(*table.parts(index)[:2])
        waiting[index] = False

    if not evaluation.fit.runs_exactly:
        # The screen leaves crossed factors out, so it underrates a variable that is nearly constant
        # within them. One exact score for each variable shows by how much.
        for variable in np.unique(table.variable[waiting]):
            own = np.flatnonzero(waiting & (table.variable == variable))
            first = int(own[np.argmin(screened[own])])
            rescore(first)
            ratio = scores[first, GAIN] / gains[first] if gains[first] > 0 else 1.0
            if abs(scores[first, CHANGE] - screened[first]) > _MISJUDGED * abs(screened[first]):
                table.try_spread_cuts(first, scorer, min_leaf, count)
            screened[own] -= (ratio - 1) * gains[own]
    ranking = np.argsort(screened, kind="stable")
    for index in ranking[waiting[ranking]][:count]:
        rescore(index)
