"""Turn a screen's approximate scores into a few exact ones."""

import numpy as np

from mixedtrees.trees.candidates import Candidates
from mixedtrees.trees.criteria import Evaluation
from mixedtrees.trees.exact import CutScorer
from mixedtrees.trees.scores import CHANGE, GAIN

# A screened search scores about this many rows' worth of cuts exactly at each step.
_SHORTLIST_ROWS = 1_000_000
# A screen that misses an exact score by this share may have misplaced the cut too.
_MISJUDGED = 0.2


def score_shortlist(evaluation: Evaluation, table: Candidates, min_leaf: int) -> None:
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
