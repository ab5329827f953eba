"""The mean of a GLS ensemble and a tempered one that best predicts new groups.

Where the mixed model holds, the GLS ensemble is the better by far; on much real data the tempered
one is. Held-out groups decide.
"""

from typing import NamedTuple

import numpy as np

from mixedtrees._arrays import Floats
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


def tempered_share(plain: Floats, tempered: Floats, weights: Floats) -> float:
    """The square of the weight, from 0 to 1, that best blends the two held-out errors.

    That weight is noisy. A small one is mostly chance, and would cost a model that holds its gain;
    squaring all but removes it, and leaves a weight near 1 nearly as it is.
    """
    gap = plain - tempered
    spread = float(weights @ gap**2)
    return float(np.clip(weights @ (plain * gap) / spread, 0, 1)) ** 2 if spread else 0.0
