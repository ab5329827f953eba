"""A well-conditioned basis for the linear terms, whatever their units and origins."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import qr

from mixedtrees._arrays import Floats


@dataclass(frozen=True)
class LinearBasis:
    """The map from the user's columns x to ``(x - centre) @ rotation``, which are orthonormal."""

    centre: Floats
    rotation: Floats

    @classmethod
    def of(cls, linear: Floats, weights: Floats, beside_intercept: bool) -> Self:
        p = linear.shape[1]
        if not p:
            return cls(np.zeros(0), np.zeros((0, 0)))
        share = weights / weights.sum()
        centre = share @ linear if beside_intercept else np.zeros(p)
        root = lower_root((linear - centre).T * np.sqrt(share)).T
        return cls(centre, np.linalg.inv(root))

    def apply(self, linear: Floats) -> Floats:
        # einsum gives each row the same rounding whichever other rows come with it.
        return np.einsum("ia,ab->ib", linear - self.centre, self.rotation, order="C")

    def to_user(self, n_leaves: int) -> Floats:
        """The matrix that takes coefficients of [leaves, this basis] to the user's."""
        out = np.eye(n_leaves + len(self.centre))
        out[:n_leaves, n_leaves:] = -self.centre @ self.rotation
        out[n_leaves:, n_leaves:] = self.rotation
        return out

    @property
    def logdet(self) -> float:
        """What this basis adds to log det X'WX."""
        return 2 * float(np.log(np.abs(np.diag(self.rotation))).sum())


def independent_columns(matrix: Floats) -> list[int]:
    """The columns, of comparable scale, that are not combinations of the ones before them."""
    kept: list[int] = []
    basis = np.zeros((len(matrix), 0))
    for j, column in enumerate(matrix.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > 1e-6 * np.linalg.norm(column):
            kept.append(j)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return kept


def lower_root(matrix: Floats) -> Floats:
    """The lower-triangular L, with no negative diagonal, for which LL' = ``matrix @ matrix.T``."""
    lower = qr(matrix.T, mode="raw", check_finite=False)[1].T
    return lower * np.where(np.diag(lower) < 0, -1.0, 1.0)
