"""Find the best cut over all open leaves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mixedtrees._arrays import Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.projection import Projection
from mixedtrees.trees.bounds import GainBounds
from mixedtrees.trees.candidates import Candidates
from mixedtrees.trees.charge import search_charges
from mixedtrees.trees.criteria import Evaluation
from mixedtrees.trees.exact import dense_scan
from mixedtrees.trees.leaf import Leaf
from mixedtrees.trees.refitting import refitting_scan
from mixedtrees.trees.scores import CHANGE, GAIN, TRIED, Scan
from mixedtrees.trees.shortlist import score_shortlist
from mixedtrees.trees.tolerances import TIE
from mixedtrees.trees.walk import walk_scan

# Up to this many rows every cut is scored exactly, whatever the criterion and the structure.
EXACT_ROWS = 2_000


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


def bounds_for(evaluation: Evaluation) -> GainBounds | None:
    """A memory for the searches of one tree, if they are by gain and long enough to repay it."""
    large = len(evaluation.fit.response) > EXACT_ROWS
    return GainBounds() if large and _walk_is_exact(evaluation) else None


def _walk_is_exact(evaluation: Evaluation) -> bool:
    fit = evaluation.fit
    return fit.runs_exactly and evaluation.criterion.is_gain(fit.covariance.structure)


def best_cut(
    evaluation: Evaluation,
    leaves: Sequence[Leaf],
    min_leaf: int,
    charged: bool,
    refit: Callable[[Columns], Projection] | None = None,
    bounds: GainBounds | None = None,
) -> Cut | None:
    """The cut with the lowest criterion, whether or not that is lower than the current one.

    With `charged`, a many-level variable is passed over unless it covers its own search charge:
    otherwise it would win every search by chance alone and hide the real splits. With `refit`, the
    variances are estimated anew for each cut. `bounds` must come from `bounds_for`.
    """
    if refit is not None:
        scan = refitting_scan(evaluation, min_leaf, refit)
    else:
        scan = _scan_at_current_variances(evaluation, min_leaf)
    screened = refit is None and screens(evaluation)
    table = Candidates(evaluation.fit, leaves, scan, bounds)
    return _choose(evaluation, table, min_leaf, charged, screened)


def best_cut_of_each(evaluation: Evaluation, leaves: Sequence[Leaf], min_leaf: int) -> list[Cut]:
    """The best cut of each leaf that has one, all judged against the same fit."""
    scan = _scan_at_current_variances(evaluation, min_leaf)
    screened = screens(evaluation)
    tables = (Candidates(evaluation.fit, [leaf], scan) for leaf in leaves)
    cuts = (_choose(evaluation, table, min_leaf, False, screened) for table in tables)
    return [cut for cut in cuts if cut is not None]


def _scan_at_current_variances(evaluation: Evaluation, min_leaf: int) -> Scan:
    linear_time = _walk_is_exact(evaluation) or screens(evaluation)
    return (walk_scan if linear_time else dense_scan)(evaluation, min_leaf)


def _choose(
    evaluation: Evaluation,
    table: Candidates,
    min_leaf: int,
    charged: bool,
    screened: bool,
) -> Cut | None:
    if not np.isfinite(table.scores[:, CHANGE]).any():
        return None

    scale, scores = evaluation.fit.estimate.scale, table.scores
    charges, common = search_charges(scores[:, TRIED], table.by_subset)
    if charged:
        lucky = (charges > 2 * common) & (scores[:, GAIN] < charges * scale)
        if (scores[~lucky, CHANGE] < 0).any():
            scores[lucky, CHANGE] = np.inf
    if screened:
        score_shortlist(evaluation, table, min_leaf)

    lowest = scores[:, CHANGE].min()
    if lowest == np.inf:
        return None
    best = int(np.argmax(scores[:, CHANGE] <= lowest + TIE * abs(lowest)))
    leaf, left, right = table.parts(best)
    gain = scores[best, GAIN] / scale
    return Cut(leaf, int(table.variable[best]), left, right, lowest, gain, charges[best])
