"""What a scan reports of each ordering of a leaf's rows."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mixedtrees._arrays import Floats
from mixedtrees.trees.leaf import Leaf, Sequences

# The columns of a table of scores: the best cut's change of n times the criterion (for AIC, also
# times the residual variance), its (u'Py)² / u'Pu and its position; the number of cuts tried; and,
# from the walk alone, the least ratio of u'Pu to the squared length of the centred u.
CHANGE, GAIN, POSITION, TRIED, FLOOR = range(5)

Scan: TypeAlias = Callable[[Leaf, Sequences], Floats]


def blank_scores(sequences: Sequences) -> Floats:
    scores = np.zeros((len(sequences.variable), 5))
    scores[:, CHANGE] = np.inf
    return scores
