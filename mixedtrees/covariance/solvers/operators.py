"""One term's part of V as an operator: multiplication, BLUPs and kriging, and simulation.

These are apart from the factorisation, which plain prediction from a saved model never needs.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedtrees._typing import Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.components import Component, Effect
from mixedtrees.covariance.grouped import GroupedEffect
from mixedtrees.covariance.kernels import KernelEffect
from mixedtrees.covariance.layout import batches, check_block_sizes, chunks
from mixedtrees.covariance.terms import RandomTerm


class TermOperator(ABC):
    """A standardised term on its own rows, at its own parameters and unit residual variance."""

    def __init__(self, effect: Effect, term: RandomTerm, params: Floats) -> None:
        self.effect, self.term, self.params = effect, term, params

    @abstractmethod
    def multiply(self, matrix: Floats) -> Floats:
        """The term's covariance times a matrix of shape (n, r)."""

    @abstractmethod
    def table(self, matrix: Floats) -> Floats:
        """What `look_up` needs of a matrix; for Py, the standardised BLUPs or kriging weights."""

    @abstractmethod
    def look_up(self, table: Floats, rows: RandomTerm) -> Floats:
        """The covariance of any `rows` with the term's own, times the matrix behind a `table`."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """Independent draws of the term, shape (n, size)."""

    @abstractmethod
    def capped(self, cap: float, weights: Floats) -> Floats:
        """Parameters with no variance above `cap` squared standard errors of a typical group."""

    def n_groups(self, weights: Floats) -> float:
        """How many independent draws of the term its rows are worth."""
        return float(np.count_nonzero(np.bincount(self.term.codes)))

    def cross(self, rows: RandomTerm) -> sparse.csr_array:
        """The covariance of any `rows` with the term's own."""
        own = self.term
        sizes = np.bincount(own.codes, minlength=int(rows.codes.max(initial=0)) + 1)
        first = np.cumsum(sizes) - sizes
        counts = sizes[rows.codes]
        ends = np.r_[0, np.cumsum(counts)]
        places = np.arange(ends[-1]) + np.repeat(first[rows.codes] - ends[:-1], counts)
        partners = np.argsort(own.codes, kind="stable")[places]
        separation = self.effect.separation(
            np.repeat(rows.values, counts, axis=0), own.values.take(partners, axis=0)
        )
        values, shape = self.effect.between(self.params, separation), (len(counts), len(own.codes))
        return sparse.csr_array((values, partners, ends), shape)


def operator_for(part: Component, params: Floats) -> TermOperator:
    """The operator that suits a component, given the whole parameter vector."""
    kind = _BarOperator if isinstance(part.effect, GroupedEffect) else _DenseKernelOperator
    return kind(part.effect, part.term, params[part.span])


class _BarOperator(TermOperator):
    effect: GroupedEffect

    def multiply(self, matrix: Floats) -> Floats:
        return self.look_up(self.table(matrix), self.term)

    def table(self, matrix: Floats) -> Floats:
        root, term = self.effect.root(self.params), self.term
        totals = Columns.of(matrix).by_group(term.codes, term.n_levels, term.values)
        return np.einsum("ab,gbr->gar", root @ root.T, totals)

    def look_up(self, table: Floats, rows: RandomTerm) -> Floats:
        out = np.zeros((len(rows.codes), table.shape[2]))
        for a in range(table.shape[1]):
            out += table[:, a].take(rows.codes, axis=0, mode="clip") * rows.values[:, a, None]
        out[rows.codes >= len(table)] = 0.0
        return out

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        levels = max(self.term.n_levels, int(self.term.codes.max(initial=0)) + 1)
        root = self.effect.root(self.params)
        return self.look_up(root @ rng.standard_normal((levels, len(root), size)), self.term)

    def capped(self, cap: float, weights: Floats) -> Floats:
        axes, sds, _ = np.linalg.svd(self.effect.root(self.params))
        largest = math.sqrt(cap) * self.effect.resolution
        if sds.max() <= largest:
            return self.params
        return self.effect.params_for_root(axes * sds.clip(0, largest))


class _DenseKernelOperator(TermOperator):
    effect: KernelEffect

    def multiply(self, matrix: Floats) -> Floats:
        out = np.empty(matrix.shape)
        for rows, block in self._kept_blocks:
            out[rows] = block @ matrix[rows]
        return out

    def table(self, matrix: Floats) -> Floats:
        return matrix[:, None, :]

    def look_up(self, table: Floats, rows: RandomTerm) -> Floats:
        out = np.zeros((len(rows.codes), table.shape[2]))
        for part in chunks(len(out), np.bincount(self.term.codes).max()):
            out[part] = self.cross(rows.take(np.arange(part.start, part.stop))) @ table[:, 0]
        return out

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        out = rng.standard_normal((len(self.term.codes), size))
        for rows, block in self._blocks(self.params):
            # Repeated sites make a block singular, which a Cholesky factor would refuse.
            values, vectors = np.linalg.eigh(block)
            out[rows] = vectors @ (np.sqrt(values.clip(0))[..., None] * out[rows])
        return out

    def capped(self, cap: float, weights: Floats) -> Floats:
        effect, params = self.effect, self.params
        largest = math.sqrt(cap / self._group_weight(weights))
        if effect.relative_sd(params) <= largest:
            return params
        return np.r_[
            effect.params_for(effect.sign(params) * largest, effect.ranges(params))[0], params[1:]
        ]

    def n_groups(self, weights: Floats) -> float:
        return max(float(weights.sum()) / self._group_weight(weights), super().n_groups(weights))

    def _group_weight(self, weights: Floats) -> float:
        """The weight of a typical row's group: all rows, each times its correlation with that."""
        unit = self.effect.unit
        blocks = self._blocks(self.effect.params_for(unit, self.effect.ranges(self.params)))
        total = sum(np.einsum("bi,bij,bj->", weights[r], block, weights[r]) for r, block in blocks)
        return float(total / weights.sum()) / unit**2

    @cached_property
    def _kept_blocks(self) -> list[tuple[Ints, Floats]]:
        return list(self._blocks(self.params))

    def _blocks(self, params: Floats) -> Iterator[tuple[Ints, Floats]]:
        effect, term = self.effect, self.term
        check_block_sizes(np.bincount(term.codes), f"{term.name}(...)")
        for rows in batches(term.codes):
            points = term.values[rows]
            separation = effect.separation(points[:, :, None], points[:, None])
            yield rows, effect.between(params, separation)
