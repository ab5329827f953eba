"""Score each cut at variances estimated for that cut, as the paper words its algorithm."""

from collections.abc import Callable

import numpy as np

from mixedtrees._arrays import Floats
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.projection import Projection
from mixedtrees.trees.criteria import Evaluation
from mixedtrees.trees.exact import CutScorer
from mixedtrees.trees.leaf import Leaf, Sequences
from mixedtrees.trees.scores import CHANGE, GAIN, POSITION, TRIED, Scan, blank_scores
from mixedtrees.trees.tolerances import TIE


def refitting_scan(
    evaluation: Evaluation, min_leaf: int, refit: Callable[[Columns], Projection]
) -> Scan:
    columns, criterion = evaluation.fit.columns, evaluation.criterion
    at_current_variances = CutScorer(evaluation)
    current = evaluation.value()
    unit = len(columns.leaf) * (evaluation.fit.estimate.scale if criterion.name == "aic" else 1.0)

    def scan(leaf: Leaf, sequences: Sequences) -> Floats:
        scores = blank_scores(sequences)
        for score, order, breaks in zip(scores, sequences.order, sequences.breaks, strict=True):
            bar = np.inf
            for position in np.flatnonzero(breaks):
                if not min_leaf <= position + 1 <= len(order) - min_leaf:
                    continue
                score[TRIED] += 1
                change, gain = at_current_variances(leaf, order[: position + 1])
                if change == np.inf:
                    continue
                labels = columns.leaf.copy()
                labels[leaf.rows[order[position + 1 :]]] = columns.n_leaves
                fit = refit(Columns(labels, columns.n_leaves + 1, columns.dense))
                change = unit * (Evaluation(criterion, fit).value() - current)
                if change < bar:
                    bar = change - TIE * abs(change)
                    score[[CHANGE, GAIN, POSITION]] = change, gain, position
        return scores

    return scan
