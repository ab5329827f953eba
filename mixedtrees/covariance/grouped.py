"""The covariance of one bar term as a function of its parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mixedtrees._arrays import Floats
from mixedtrees.covariance.bounds import stretch, unstretch
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.scaling import lower_root
from mixedtrees.covariance.terms import RandomTerm

# Past this ratio of a group mean's SD to its standard error, cross-products cancel to noise.
_LARGEST_RATIO = 1e6
# lme4's threshold for a singular fit, here on standardised effects.
ZERO_SD = 1e-4


@dataclass(frozen=True)
class GroupedEffect:
    """Correlated random effects, held on a basis that is free of the user's units and origins.

    Attributes
    ----------
    basis : ndarray, shape (k, k)
        The user's values times this matrix have unit second moments and are uncorrelated.
    resolution : float
        The relative SD at which a typical group's effect equals its standard error.
    """

    basis: Floats
    resolution: float

    @classmethod
    def for_term(cls, term: RandomTerm, weights: Floats) -> Self:
        n = len(weights)
        root = lower_root(term.values.T * np.sqrt(weights / n)).T
        return cls(np.linalg.inv(root), math.sqrt(min(term.n_levels, n) / n))

    @property
    def n_params(self) -> int:
        return len(self.basis) * (len(self.basis) + 1) // 2

    def starts(self) -> list[Floats]:
        return [self.params_for_root(sd * np.eye(len(self.basis))) for sd in (0.3, 1.5)]

    def standardise(self, term: RandomTerm) -> RandomTerm:
        values = np.einsum("ia,ab->ib", term.values, self.basis, order="C")
        return replace(term, values=values)

    def root(self, params: Floats) -> Floats:
        """The lower Cholesky factor of the standardised effects' relative covariance."""
        k = len(self.basis)
        root = np.zeros((k, k))
        free = iter(params.tolist())
        for i in range(k):
            diagonal = stretch(next(free), _LARGEST_RATIO)
            root[i, i] = self.resolution * diagonal
            # A row's diagonal sets the precision with which the rest of it can be estimated.
            unit = self.resolution * math.hypot(1.0, diagonal)
            for j in range(i):
                root[i, j] = unit * stretch(next(free), _LARGEST_RATIO)
        return root

    def params_for_root(self, root: Floats) -> Floats:
        """The parameters whose covariance is ``root @ root.T``, for any square `root`."""
        lower = lower_root(root) / self.resolution
        values = []
        for i, row in enumerate(lower):
            values += [row[i], *row[:i] / math.hypot(1.0, row[i])]
        return np.array([unstretch(value, _LARGEST_RATIO) for value in values])

    def relative_covariance(self, params: Floats) -> Floats:
        """The effects' covariance in the user's units, over the residual variance."""
        root = self.basis @ self.root(params)
        return root @ root.T

    def snapped(self, params: Floats) -> Floats:
        """The parameters with numerical zeros made exact."""
        return np.where(np.abs(params) < ZERO_SD, 0.0, params)

    def capped(self, params: Floats, term: RandomTerm, weights: Floats, cap: float) -> Floats:
        """With no variance above `cap` squared standard errors of a typical group's mean."""
        axes, sds, _ = np.linalg.svd(self.root(params))
        largest = math.sqrt(cap) * self.resolution
        return params if sds.max() <= largest else self.params_for_root(axes * sds.clip(0, largest))

    def n_groups(self, params: Floats, term: RandomTerm, weights: Floats) -> float:
        """How many independent draws of the term the rows hold."""
        return float(np.count_nonzero(np.bincount(term.codes)))

    def growth(self, old: Floats, new: Floats) -> float:
        """A factor by which the old covariance exceeds the new one."""
        before, after = self.root(old), self.root(new)
        ratio = np.linalg.lstsq(before, after, rcond=None)[0]
        spanned = np.abs(before @ ratio - after).max() <= 1e-12 * np.abs(after).max()
        return float(np.linalg.norm(ratio, 2) ** 2) if spanned else math.inf

    def is_singular(self, params: Floats) -> bool:
        return bool(np.linalg.svd(self.root(params), compute_uv=False).min() < ZERO_SD)

    def largest_sd(self, params: Floats) -> float:
        """Of the standardised effects, relative to the typical noise."""
        return float(np.linalg.norm(self.root(params), 2))

    def swamps_noise(self, params: Floats) -> bool:
        """Whether the residual variance is numerically zero beside this term."""
        return bool(np.abs(self.root(params)).max() > 0.3 * _LARGEST_RATIO * self.resolution)

    def separation(self, left: Floats, right: Floats) -> Any:
        """What `between` needs of pairs of rows that does not depend on the parameters."""
        return left, right

    def between(self, params: Floats, separation: Any) -> Floats:
        """The relative covariance of pairs of rows of one group."""
        left, right = separation
        root = self.root(params)
        return np.einsum("...a,...a->...", left @ root, right @ root)

    def table(self, params: Floats, term: RandomTerm, matrix: Floats) -> Floats:
        """G Z' times a matrix, shape (levels, k, r): for Py, the standardised BLUPs."""
        root = self.root(params)
        totals = Columns.of(matrix).by_group(term.codes, term.n_levels, term.values)
        return np.einsum("ab,gbr->gar", root @ root.T, totals)

    def look_up(
        self, params: Floats, training: RandomTerm, table: Floats, term: RandomTerm
    ) -> Floats:
        """Z times a `table` on any rows; unseen levels give zero. Shape (n, r)."""
        out = np.zeros((len(term.codes), table.shape[2]))
        for a in range(table.shape[1]):
            out += table[:, a].take(term.codes, axis=0, mode="clip") * term.values[:, a, None]
        out[term.codes >= len(table)] = 0.0
        return out

    def operator(self, params: Floats, term: RandomTerm) -> Callable[[Floats], Floats]:
        """Multiplication by this term's part of V."""
        return lambda matrix: self.look_up(params, term, self.table(params, term, matrix), term)

    def draw(self, params: Floats, term: RandomTerm, rng: np.random.Generator, size: int) -> Floats:
        """Independent draws of the term at unit residual variance, shape (n, size)."""
        levels = max(term.n_levels, int(term.codes.max(initial=0)) + 1)
        table = self.root(params) @ rng.standard_normal((levels, len(self.basis), size))
        return self.look_up(params, term, table, term)
