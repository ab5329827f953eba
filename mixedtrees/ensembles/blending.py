"""The mean of a GLS ensemble and a tempered one that best predicts new groups.

Where the mixed model holds, the GLS ensemble is the better by far; on much real data the tempered
one is. Held-out groups decide.
"""

from typing import NamedTuple

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.projection import Projection
from mixedtrees.ensembles.ensemble import Ensemble


class Rival(NamedTuple):
    """An ensemble, and how it did on rows whose groups it had not seen.

    Attributes
    ----------
    fit : Projection
        Of the intercept and the linear terms, to what the trees leave of all rows.
    residual, errors : ndarray, shape (held-out rows,)
        What the fixed part leaves of the held-out rows, and what the BLUPs of the terms that the
        target shares then leave.
    """

    ensemble: Ensemble
    fit: Projection
    residual: Floats
    errors: Floats


def tempered_share(plain: Floats, tempered: Floats, weights: Floats, groups: Ints) -> float:
    """An unbiased estimate of the square of the weight that best blends two held-out errors.

    With few groups that weight is noisy. A small one is mostly chance, and would cost a model that
    holds its gain. Squaring all but removes it, and leaves a sure weight near 1 as it is.
    """
    gap = plain - tempered
    spread, count = float(weights @ gap**2), np.count_nonzero(np.bincount(groups))
    if not spread or count < 2:
        return 0.0
    weight = weights @ (plain * gap) / spread
    pulls = np.bincount(groups, weights * (plain - weight * gap) * gap) / spread
    return float(np.clip(max(weight, 0) ** 2 - pulls @ pulls * count / (count - 1), 0, 1))
