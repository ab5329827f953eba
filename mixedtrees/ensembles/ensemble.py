"""A sum of trees, and the blend of a GLS ensemble and a tempered one that best predicts new groups.

Where the mixed model holds, the GLS ensemble is the better by far; on much real data the tempered
one is. Held-out groups decide.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mixedtrees._typing import Floats, Ints
from mixedtrees.mixed.gls import Projection
from mixedtrees.mixed.problem import Features
from mixedtrees.trees.tree import Tree


@dataclass(frozen=True)
class Ensemble:
    """Trees with their leaf values, which already carry the learning rate or the averaging.

    `converged` says whether every tree's values were solved for to the tolerance. `counts` holds
    the training rows in each leaf, once `counted` has found them.
    """

    trees: tuple[Tree, ...]
    values: tuple[Floats, ...]
    converged: bool = True
    counts: tuple[Ints, ...] | None = None

    def counted(self, features: Features) -> Self:
        """The ensemble with the `counts` of these rows."""
        counts = (np.bincount(tree.apply(features), minlength=tree.n_leaves) for tree in self.trees)
        return replace(self, counts=tuple(counts))

    def predict(self, features: Features) -> Floats:
        out = np.zeros(features.values.shape[1])
        for tree, values in zip(self.trees, self.values, strict=True):
            out += values[tree.apply(features)]
        return out

    def blended(self, other: Self, share: float) -> Self:
        """The mean of two ensembles in which `other` has the weight `share`."""
        if share == 1:
            return other
        values = [(1 - share) * each for each in self.values] + [share * v for v in other.values]
        return type(self)(
            self.trees + other.trees, tuple(values), self.converged and other.converged
        )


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
