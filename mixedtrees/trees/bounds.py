"""Upper bounds on the gains of orderings already scanned, so that most need no second scan.

A split changes every leaf's gains, but those of other leaves only a little. For a cut u of another
leaf, centred within it, and with v the unit vector that the split takes out of P:

- u'Py moves by at most |u| times the length of the change of Py in that leaf;
- u'Pu falls to no less than u'Pu / κ - |u|² |v in that leaf|², where the new V is at most κ times
  the old.

The scan records the least u'Pu / |u|² of each ordering, which turns both into bounds on the gain.
An ordering is scanned again if its bound reaches the best exact gain, so the search stays exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixedtrees._arrays import Bools, Floats
from mixedtrees.covariance.projection import Projection
from mixedtrees.trees.leaf import Leaf, Sequences
from mixedtrees.trees.scores import CHANGE, FLOOR, GAIN, Scan

# A bound this close below the best gain could be a tie.
_SLACK = 1e-6


@dataclass
class _Known:
    """The last scores of a batch of orderings, a bound on each root gain, and its floor now."""

    column: int
    scores: Floats
    reach: Floats
    floor: Floats


class GainBounds:
    """The memory of one tree's search by gain."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, int], _Known] = {}
        # How far below the best gain an ordering may lie and still win.
        self.margin = 0.0

    def scores(self, batches: Sequence[tuple[Leaf, Sequences]], scan: Scan) -> list[Floats]:
        """Each batch's scores; an ordering that cannot win has an infinite change."""
        out, earlier, best = [], [], 0.0
        known, self._known = self._known, {}
        for leaf, sequences in batches:
            key = leaf.node, id(sequences)
            if key in known:
                self._known[key] = known[key]
                known[key].scores[:, CHANGE] = np.inf
                earlier.append((leaf, sequences, known[key]))
                out.append(known[key].scores)
                continue
            out.append(scores := scan(leaf, sequences))
            # Levels are ordered anew at each step, and may be passed over for their charge.
            if len(scores) and not leaf.features.n_levels[sequences.variable[0]]:
                reach = np.sqrt(scores[:, GAIN])
                self._known[key] = _Known(leaf.column, scores, reach, scores[:, FLOOR].copy())
                best = max(best, reach.max())

        earlier.sort(key=lambda each: -each[2].scores[:, GAIN].max())
        for leaf, sequences, memory in earlier:
            # The favourite's last gain is a guess at the bar, until an exact one has been set.
            for bar in (np.sqrt(memory.scores[:, GAIN].max()), 0.0):
                stale = memory.scores[:, CHANGE] == np.inf
                least = np.sqrt(max(max(bar, best) ** 2 - self.margin, 0.0))
                wanted = stale & (memory.reach >= least * (1 - _SLACK))
                if wanted.any():
                    best = max(best, _rescan(leaf, sequences, memory, wanted, scan))
        return out

    def loosen(self, before: Projection, after: Projection, column: int) -> None:
        """Allow for the split that parted `column` from the last leaf, and for the refit."""
        columns, covariance = after.columns, after.covariance
        contrast = after.whitener[column] - after.whitener[columns.n_leaves - 1]
        removed = covariance.solve(
            columns.dot(after.whitener @ contrast / np.linalg.norm(contrast))
        )
        overlap = columns.leaf_totals(removed**2)
        drift = np.sqrt(columns.leaf_totals((after.dual - before.dual) ** 2))
        growth = covariance.structure.growth(before.estimate.params, after.estimate.params)
        with np.errstate(divide="ignore", invalid="ignore"):
            for memory in self._known.values():
                kept = 1 / growth - overlap[memory.column] / memory.floor
                reach = (memory.reach + drift[memory.column] / np.sqrt(memory.floor)) / np.sqrt(
                    kept
                )
                memory.reach = np.where(kept > 0, reach, np.inf)
                memory.floor = np.where(kept > 0, memory.floor * kept, 0.0)


def _rescan(leaf: Leaf, sequences: Sequences, memory: _Known, wanted: Bools, scan: Scan) -> float:
    memory.scores[wanted] = scores = scan(leaf, sequences.only(wanted))
    memory.reach[wanted], memory.floor[wanted] = np.sqrt(scores[:, GAIN]), scores[:, FLOOR]
    return float(memory.reach[wanted].max())
