"""Find the best cut over all open leaves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mixedtrees._arrays import Bools, Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.likelihood import Estimate
from mixedtrees.covariance.projection import Projection
from mixedtrees.covariance.tempering import contrast_variance
from mixedtrees.trees.bounds import GainBounds
from mixedtrees.trees.candidates import Candidates
from mixedtrees.trees.charge import LEVEL, SPLIT_PRICE, search_charges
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
# A tempered search works out the true variances of at most this many of the best cuts.
CONTENDERS = 12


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
    level: float = LEVEL,
    truth: Estimate | None = None,
) -> Cut | None:
    """The cut with the lowest criterion, whether or not that is lower than the current one.

    With `charged`, a many-level variable is passed over unless it covers its own search charge:
    otherwise it would win every search by chance alone and hide the real splits. With `refit`, the
    variances are estimated anew for each cut. `bounds` must come from `bounds_for`. If the fit
    is at a working covariance, `truth` has the data's own variances.
    """
    if bounds and truth:
        working = evaluation.fit
        understated = working.covariance.structure.growth(working.estimate.params, truth.params)
        bounds.margin = SPLIT_PRICE * truth.scale * understated
    if refit is not None:
        scan = refitting_scan(evaluation, min_leaf, refit)
    else:
        scan = _scan_at_current_variances(evaluation, min_leaf)
    screened = refit is None and screens(evaluation)
    table = Candidates(evaluation.fit, leaves, scan, bounds)
    return _choose(evaluation, table, min_leaf, charged, screened, level, truth)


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
    level: float = LEVEL,
    truth: Estimate | None = None,
) -> Cut | None:
    if not np.isfinite(table.scores[:, CHANGE]).any():
        return None

    scale, scores = evaluation.fit.estimate.scale, table.scores
    charges, common = search_charges(scores[:, TRIED], table.by_subset, level)
    must_pay = charged & (charges > 2 * common)
    lucky = must_pay & (scores[:, GAIN] < charges * scale)
    if (scores[~lucky, CHANGE] < 0).any():
        scores[lucky, CHANGE] = np.inf
    if screened:
        score_shortlist(evaluation, table, min_leaf)

    lowest = scores[:, CHANGE].min()
    if lowest == np.inf:
        return None
    best = int(np.argmax(scores[:, CHANGE] <= lowest + TIE * abs(lowest)))
    if truth:
        best = _best_net_gain(evaluation.fit, truth, table, must_pay, charges, best)
    leaf, left, right = table.parts(best)
    change, gain = scores[best, CHANGE], scores[best, GAIN] / scale
    return Cut(leaf, int(table.variable[best]), left, right, change, gain, charges[best])


def _best_net_gain(
    working: Projection,
    truth: Estimate,
    table: Candidates,
    must_pay: Bools,
    charges: Floats,
    best: int,
) -> int:
    """The cut whose gain most exceeds the price of its true variance; `best` if none qualifies.

    A working covariance understates the variance of a cut between groups, which would otherwise
    win by chance over a real one within them.
    """
    gains = np.where(table.scores[:, CHANGE] < 0, table.scores[:, GAIN], 0.0)
    highest, scored = -np.inf, 0
    for index in np.argsort(-np.round(gains / (gains[best] or 1.0) / TIE), kind="stable"):
        gain = gains[index]
        if not gain or scored == CONTENDERS or gain - SPLIT_PRICE * truth.scale <= highest:
            break
        leaf, left, _ = table.parts(index)
        rows = leaf.rows[left]
        (variance,) = contrast_variance(working, rows, truth)
        by_chance = variance * gain / working.dual[rows].sum() ** 2
        if must_pay[index] and gain < charges[index] * by_chance:
            continue
        scored += 1
        if (net := gain - SPLIT_PRICE * by_chance) > highest + TIE * gain:
            best, highest = int(index), net
    return best
