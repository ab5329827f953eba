"""The table that a search chooses from."""

from collections.abc import Sequence
from itertools import starmap

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.projection import Projection
from mixedtrees.trees.bounds import GainBounds
from mixedtrees.trees.exact import CutScorer
from mixedtrees.trees.leaf import Leaf
from mixedtrees.trees.scores import CHANGE, GAIN, POSITION, TRIED, Scan


class Candidates:
    """The best cut of each ordering that has any, listed by leaf and then by variable."""

    def __init__(
        self, fit: Projection, leaves: Sequence[Leaf], scan: Scan, bounds: GainBounds | None = None
    ) -> None:
        weights = fit.covariance.structure.weights
        self._batches = [
            (leaf, sequences) for leaf in leaves for sequences in leaf.sequences(fit.dual, weights)
        ]
        scores = np.vstack(
            bounds.scores(self._batches, scan) if bounds else list(starmap(scan, self._batches))
        )
        variable = np.concatenate([sequences.variable for _, sequences in self._batches])
        sizes = np.array([len(sequences.variable) for _, sequences in self._batches])
        batch = np.repeat(np.arange(len(sizes)), sizes)
        node = np.array([leaf.node for leaf, _ in self._batches])[batch]
        listed = np.lexsort((variable, node))
        listed = listed[scores[listed, TRIED] > 0]
        self.scores: Floats = scores[listed]
        self.variable: Ints = variable[listed]
        self.by_subset = leaves[0].features.n_levels[self.variable] > 0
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
