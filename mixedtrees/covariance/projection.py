"""P = W - WX(X'WX)⁻¹X'W, the precision left after the fixed part is fitted."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mixedtrees._arrays import Floats
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.likelihood import Estimate, Likelihood
from mixedtrees.covariance.protocol import RunningForm
from mixedtrees.covariance.running import slot_totals
from mixedtrees.covariance.structure import Covariance

# The tables of a `RunningProjection` are padded with zeros to a multiple of this many columns.
LANES = 4


class RunningProjection(NamedTuple):
    """P = W - BB', laid out to update u'Pu as the rows of one leaf join u.

    Row i of B is ``[diagonal[i] * by_leaf[leaf] - F[i] @ by_slot, by_row[i]]``.

    Attributes
    ----------
    form : RunningForm
    by_leaf : ndarray, shape (leaves, l)
    by_slot : ndarray, shape (slots, l)
    by_row : ndarray, shape (n, r)
    """

    form: RunningForm
    by_leaf: Floats
    by_slot: Floats
    by_row: Floats


@dataclass(frozen=True)
class Projection:
    """A GLS fit at fixed variances, with the operators that scoring a split needs."""

    covariance: Covariance
    columns: Columns
    response: Floats
    estimate: Estimate

    @classmethod
    def of(cls, likelihood: Likelihood, estimate: Estimate) -> "Projection":
        covariance = likelihood.structure.at(estimate.params)
        return cls(covariance, likelihood.columns, likelihood.response, estimate)

    @cached_property
    def marginal_residual(self) -> Floats:
        return self.response - self.columns.dot(self.estimate.coefficients)

    @cached_property
    def dual(self) -> Floats:
        """Py."""
        return self.covariance.solve(self.marginal_residual)

    @cached_property
    def whitener(self) -> Floats:
        """The upper-triangular A with AA' = (X'WX)⁻¹."""
        return _inverse_transpose(self.estimate.root)

    @cached_property
    def basis(self) -> Floats:
        """B with P = W - BB', shape (n, p)."""
        return self.covariance.factor.solve(self.columns.dot(self.whitener))

    @cached_property
    def diagonal(self) -> Floats:
        return self.covariance.precision_diagonal - np.einsum("ij,ij->i", self.basis, self.basis)

    @property
    def runs_exactly(self) -> bool:
        """Whether `running` describes P itself, and not P without its crossed factors."""
        return self.covariance.factor.local is self.covariance.factor

    def apply(self, matrix: Floats) -> Floats:
        """P times a matrix of shape (n, r)."""
        solve = self.covariance.factor.solve
        totals = self.columns.transpose_dot(solve(matrix))
        return solve(matrix - self.columns.dot(self.whitener @ (self.whitener.T @ totals)))

    def running(self) -> RunningProjection:
        local = self.covariance.factor.local
        form, columns = local.form, self.columns
        if len(form.block_layout):
            matrix = columns.matrix()
            by_row = _orthonormal_image(matrix, local.solve(matrix))
            return RunningProjection(
                form, np.zeros((columns.n_leaves, 0)), np.zeros((0, 0)), by_row
            )

        leaves = Columns(columns.leaf, columns.n_leaves, columns.dense[:, :0])
        totals = slot_totals(form, leaves)
        if self.runs_exactly:
            by_leaf = self.whitener[: leaves.width, : leaves.width].copy()
        else:
            by_leaf = _inverse_transpose(np.linalg.cholesky(local.leaf_gram(leaves)))
        by_row = columns.dense
        if by_row.shape[1]:
            means = by_leaf @ (by_leaf.T @ leaves.transpose_dot(local.solve(by_row)))
            centred = by_row - leaves.dot(means)
            by_row = _orthonormal_image(centred, local.solve(centred))
        by_leaf = np.hstack([by_leaf, np.zeros((len(by_leaf), -len(by_leaf) % LANES))])
        return RunningProjection(form, by_leaf, totals @ by_leaf, by_row)


def _inverse_transpose(root: Floats) -> Floats:
    if not len(root):
        return root
    return np.ascontiguousarray(lapack.dtrtri(root, lower=True)[0].T)


def _orthonormal_image(matrix: Floats, solved: Floats) -> Floats:
    """WX(X'WX)^(-1/2), given X and WX."""
    return solved @ _inverse_transpose(np.linalg.cholesky(matrix.T @ solved))
