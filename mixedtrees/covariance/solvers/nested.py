"""No, one or several nested grouping factors: W = diag(weights) - FF' with a sparse F.

Factors are eliminated finest first, group by group, so there is no fill and the cost is linear.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedtrees._jit import compiled
from mixedtrees._typing import Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.components import FactorTerms
from mixedtrees.covariance.layout import effect_columns, parents, sparse_rows
from mixedtrees.covariance.solvers.base import CrossProducts, RunningForm, slot_totals

# With one effect a group, groups of equal size are summed once if there are this few sizes.
_MOST_SIZE_CLASSES = 300


class NestedSolver:
    """Solves with levels given finest first, each nested in all that follow it."""

    def __init__(self, levels: Sequence[FactorTerms], weights: Floats) -> None:
        self.levels = levels
        self.weights = weights
        self._logdet = -float(np.log(weights).sum())
        self._weighted = [level.values * weights[:, None] for level in levels]
        # For each level, its own Z against the Z of itself and of each coarser level.
        self._own_products = [
            Columns.of(np.hstack([coarse.values for coarse in levels[i:]])).by_group(
                level.codes, level.n_groups, self._weighted[i]
            )
            for i, level in enumerate(levels)
        ]
        self._ancestors = [
            [parents(level.codes, level.n_groups, coarse.codes) for coarse in levels[i + 1 :]]
            for i, level in enumerate(levels)
        ]

    @cached_property
    def _slots(self) -> list[tuple[Ints, int]]:
        """The columns of F, and their number, with none, one, ... and all of the levels in it."""
        stages = [(np.zeros((len(self.weights), 0), dtype=np.int64), 0)]
        for level in self.levels:
            slots, count = stages[-1]
            slots = np.hstack([slots, count + effect_columns(level.codes, level.k)])
            stages.append((slots, count + level.n_groups * level.k))
        return stages

    def factor(self, params: Floats) -> "NestedFactor":
        loadings = np.zeros((len(self.weights), 0))
        form = RunningForm(self.weights, self._slots[0][0], loadings, 0)
        factor = NestedFactor(form, self._logdet)
        for level, (slots, n_slots) in zip(self.levels, self._slots[1:], strict=True):
            scaled = level.scaled_values(params)
            # Finer groups lie inside this level's, so its groups can share these k columns.
            solved = factor.solve(scaled)
            blocks = Columns.of(solved).by_group(level.codes, level.n_groups, scaled)
            logdet = factor.logdet + _factorise(blocks)
            _whiten_rows(blocks, level.codes, solved)
            loadings = np.hstack([loadings, solved]) if loadings.size else solved
            factor = NestedFactor(RunningForm(self.weights, slots, loadings, n_slots), logdet)
        return factor

    def cross_products(self, columns: Columns) -> CrossProducts:
        gram = columns.gram(self.weights)
        totals = [
            columns.by_group(level.codes, level.n_groups, weighted)
            for level, weighted in zip(self.levels, self._weighted, strict=True)
        ]
        if self._size_classes is not None:
            return self._by_size_class(gram, totals[0][:, 0])
        products = [
            np.concatenate(pair, axis=2) for pair in zip(self._own_products, totals, strict=True)
        ]
        work = [np.empty((len(p), p.shape[1], p.shape[2] - p.shape[1])) for p in products]
        return lambda params: self._by_elimination(gram, products, work, params)

    def _by_elimination(
        self, gram: Floats, products: list[Floats], work: list[Floats], params: Floats
    ) -> tuple[float, Floats]:
        logdet = self._logdet
        products = products[:1] + [coarse.copy() for coarse in products[1:]]
        for i, (level, reduced) in enumerate(zip(self.levels, work, strict=True)):
            logdet += _eliminate(products[i], level.root(params), reduced)
            start = 0
            for coarse, ancestor in zip(products[i + 1 :], self._ancestors[i], strict=True):
                assert ancestor is not None
                _update_ancestors(reduced, start, ancestor, coarse)
                start += coarse.shape[1]
            fixed = reduced.reshape(-1, reduced.shape[2])[:, start:]
            gram = gram - fixed.T @ fixed
        return logdet, gram

    @cached_property
    def _size_classes(self) -> tuple[Floats, Ints, list[Ints]] | None:
        if len(self.levels) != 1 or self.levels[0].k != 1:
            return None
        information = self._own_products[0].ravel()
        sizes, counts = np.unique(information, return_counts=True)
        if len(sizes) > _MOST_SIZE_CLASSES:
            return None
        members = np.split(np.argsort(information, kind="stable"), np.cumsum(counts)[:-1])
        return sizes, counts, members

    def _by_size_class(self, gram: Floats, totals: Floats) -> CrossProducts:
        assert self._size_classes is not None
        sizes, counts, members = self._size_classes
        parts = [totals] if len(members) == 1 else [totals[groups] for groups in members]
        summed = np.array([(part.T @ part).ravel() for part in parts])

        def evaluate(params: Floats) -> tuple[float, Floats]:
            variance = self.levels[0].root(params)[0, 0] ** 2
            inflation = 1 + variance * sizes
            reduction = ((variance / inflation) @ summed).reshape(gram.shape)
            return self._logdet + float(counts @ np.log(inflation)), gram - reduction

        return evaluate


class NestedFactor:
    scans_exactly = True

    def __init__(self, form: RunningForm, logdet: float) -> None:
        self.form = form
        self.logdet = logdet

    @property
    def scanned(self) -> "NestedFactor":
        return self

    def solve(self, matrix: Floats) -> Floats:
        form = self.form
        matrix = np.ascontiguousarray(matrix)
        out = matrix * form.diagonal[:, None]
        totals = np.zeros((form.n_slots, matrix.shape[1]))
        _subtract_low_rank(form.slots, form.loadings, matrix, totals, out)
        return out

    @cached_property
    def diagonal(self) -> Floats:
        return self.form.diagonal - np.einsum("ia,ia->i", self.form.loadings, self.form.loadings)

    def leaf_gram(self, leaves: Columns) -> Floats:
        totals = slot_totals(self.form, leaves)
        return np.diag(leaves.leaf_totals(self.form.diagonal)) - totals.T @ totals

    def quadratic(self, matrix: sparse.csc_array) -> Floats:
        return self.form.diagonal @ matrix.power(2) - (self._transposed @ matrix).power(2).sum(0)

    def bilinear(self, left: sparse.csr_array, right: sparse.csc_array) -> sparse.csr_array:
        plain = self._weighted(left).T @ right
        return plain - (self._transposed @ left).T @ (self._transposed @ right)

    def sandwich(self, matrix: sparse.csr_array) -> Floats:
        out = np.zeros((matrix.shape[1], matrix.shape[1]))
        reduced = sparse.csr_array(self._transposed @ matrix)
        reduced.sort_indices()
        for part, weights in (matrix, self.form.diagonal), (reduced, -np.ones(reduced.shape[0])):
            ends, columns = (index.astype(np.int64) for index in (part.indptr, part.indices))
            _add_outer_products(ends, columns, part.data, weights, out)
        return out

    def _weighted(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return sparse.diags_array(self.form.diagonal) @ matrix

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return sparse_rows(self.form.slots, self.form.loadings, self.form.n_slots).T.tocsr()


@compiled
def _factorise(blocks: Floats) -> float:
    """Overwrite each block B with the Cholesky factor of I + B; return the log-determinant."""
    logdet = 0.0
    for g in range(len(blocks)):
        determinant = 1.0
        for a in range(blocks.shape[1]):
            for b in range(a + 1):
                value = blocks[g, a, b]
                for c in range(b):
                    value -= blocks[g, a, c] * blocks[g, b, c]
                if b < a:
                    blocks[g, a, b] = value / blocks[g, b, b]
                else:
                    pivot = 1.0 + max(value, 0.0)
                    determinant *= pivot
                    blocks[g, a, a] = math.sqrt(pivot)
        logdet += math.log(determinant)
    return logdet


@compiled
def _whiten_rows(roots: Floats, codes: Ints, rows: Floats) -> None:
    """Solve each row, in place, by its group's lower-triangular root."""
    for a in range(rows.shape[1]):
        for b in range(a):
            for i in range(len(codes)):
                rows[i, a] -= roots[codes[i], a, b] * rows[i, b]
        for i in range(len(codes)):
            rows[i, a] /= roots[codes[i], a, a]


def _eliminate(products: Floats, root: Floats, out: Floats) -> float:
    """Write L⁻¹Λ'Z'[the other columns] for each group, where LL' = I + Λ'Z'ZΛ."""
    k = len(root)
    own = products[:, :, :k].reshape(-1, k * k)
    both_sides = (root[:, None, :, None] * root[None, :, None, :]).reshape(k * k, k * k)
    blocks = (own @ both_sides).reshape(-1, k, k)
    logdet = _factorise(blocks)
    _reduce(blocks, root, products, out)
    return logdet


@compiled
def _reduce(roots: Floats, relative: Floats, products: Floats, out: Floats) -> None:
    k, width = out.shape[1], out.shape[2]
    mix = np.empty((k, k))
    for g in range(len(roots)):
        for a in range(k):
            target = out[g, a]
            for b in range(k):
                value = relative[b, a]
                for c in range(a):
                    value -= roots[g, a, c] * mix[c, b]
                value /= roots[g, a, a]
                mix[a, b] = value
                source = products[g, b, k:]
                if b == 0:
                    for c in range(width):
                        target[c] = value * source[c]
                else:
                    for c in range(width):
                        target[c] += value * source[c]


@compiled
def _update_ancestors(reduced: Floats, start: int, ancestor: Ints, products: Floats) -> None:
    for g in range(len(reduced)):
        for a in range(reduced.shape[1]):
            for b in range(products.shape[1]):
                value = reduced[g, a, start + b]
                for c in range(products.shape[2]):
                    products[ancestor[g], b, c] -= value * reduced[g, a, start + c]


@compiled
def _subtract_low_rank(
    slots: Ints, loadings: Floats, matrix: Floats, totals: Floats, out: Floats
) -> None:
    n, width = matrix.shape
    if width == 1:
        # Rows outermost: neighbours share slots, and a row's several sums can then overlap.
        for i in range(n):
            for a in range(slots.shape[1]):
                totals[np.uint64(slots[i, a]), 0] += loadings[i, a] * matrix[i, 0]
        for a in range(slots.shape[1]):
            for i in range(n):
                out[i, 0] -= loadings[i, a] * totals[np.uint64(slots[i, a]), 0]
        return
    for a in range(slots.shape[1]):
        for i in range(n):
            source, target, loading = matrix[i], totals[slots[i, a]], loadings[i, a]
            for c in range(width):
                target[c] += loading * source[c]
        for i in range(n):
            source, target, loading = totals[slots[i, a]], out[i], loadings[i, a]
            for c in range(width):
                target[c] -= loading * source[c]


@compiled
def _add_outer_products(
    ends: Ints, columns: Ints, values: Floats, weights: Floats, out: Floats
) -> None:
    """Add the upper triangle of A' diag(weights) A, for a CSR matrix with sorted columns."""
    for i in range(len(weights)):
        for a in range(ends[i], ends[i + 1]):
            value, target = weights[i] * values[a], out[columns[a]]
            for b in range(a, ends[i + 1]):
                target[columns[b]] += value * values[b]
