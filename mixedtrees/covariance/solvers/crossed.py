"""Factors crossed with the rest: the rest is eliminated first, and what remains is dense."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack, solve_triangular

from mixedtrees._typing import Floats
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.components import FactorTerms
from mixedtrees.covariance.layout import chunks, effect_columns, sparse_rows
from mixedtrees.covariance.solvers.base import CrossProducts, ScannableFactor, ScannableSolver


class CrossedSolver:
    """V = the inner solver's V + ZZ', for the scaled random-effect columns Z of `levels`."""

    def __init__(self, inner: ScannableSolver, levels: Sequence[FactorTerms]) -> None:
        self._inner = inner
        self._levels = levels
        starts = np.cumsum([0] + [level.n_groups * level.k for level in levels])
        self._width = int(starts[-1])
        self._columns = np.hstack(
            [s + effect_columns(lv.codes, lv.k) for s, lv in zip(starts[:-1], levels, strict=True)]
        )

    def factor(self, params: Floats) -> "CrossedFactor":
        values = np.hstack([level.scaled_values(params) for level in self._levels])
        design = sparse_rows(self._columns, values, self._width)
        return CrossedFactor(self._inner.factor(params), design)

    def cross_products(self, columns: Columns) -> CrossProducts:
        matrix = columns.matrix()

        def evaluate(params: Floats) -> tuple[float, Floats]:
            factor = self.factor(params)
            solved = factor.scanned.solve(matrix)
            reduced = factor.whiten(factor.design.T @ solved)
            return factor.logdet, columns.transpose_dot(solved) - reduced.T @ reduced

        return evaluate


class CrossedFactor:
    scans_exactly = False

    def __init__(self, inner: ScannableFactor, design: sparse.csr_array) -> None:
        self.scanned = inner
        self.design = design
        complement = inner.sandwich(design)
        complement[np.diag_indices_from(complement)] += 1.0
        self._root, failed = lapack.dpotrf(complement.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("the crossed factors' block is not positive definite")
        self.logdet = inner.logdet + 2 * float(np.log(np.diag(self._root)).sum())

    @cached_property
    def diagonal(self) -> Floats:
        return self.quadratic(sparse.eye_array(self.design.shape[0], format="csc"))

    def whiten(self, matrix: Floats) -> Floats:
        return solve_triangular(self._root, matrix, lower=True, check_finite=False)

    def solve(self, matrix: Floats) -> Floats:
        totals = self.design.T @ self.scanned.solve(matrix)
        effects = cho_solve((self._root, True), totals, check_finite=False)
        return self.scanned.solve(matrix - self.design @ effects)

    def quadratic(self, matrix: sparse.csc_array) -> Floats:
        out = self.scanned.quadratic(matrix)
        for part in chunks(matrix.shape[1], len(self._root) / 4):
            white = self.whiten(self.scanned.bilinear(self.design, matrix[:, part]).toarray())
            out[part] -= np.einsum("ij,ij->j", white, white)
        return out
