"""GLS for the leaves of many trees at the same variances, by iteration where they are many."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.structure import Covariance

# Up to this many leaves the normal equations are written out, if their cost is linear in the rows.
_FEW_LEAVES = 64
_MAX_ITERATIONS = 60


class LeafSolver:
    """Fits leaves beside an intercept and the linear terms, which are projected out.

    `ridge` times the sum of the squared leaf contrasts is added to the loss.
    """

    def __init__(self, covariance: Covariance, linear: Floats, ridge: float = 0.0) -> None:
        self._covariance, self._ridge = covariance, ridge
        fixed = Columns.with_intercept(linear).matrix()
        solved = covariance.factor.solve(fixed)
        # A sample of the rows may not tell all the linear terms apart.
        sizes, axes = np.linalg.eigh(fixed.T @ solved)
        kept = sizes > 1e-11 * sizes.max()
        self._whitener = axes[:, kept] / np.sqrt(sizes[kept])
        self._basis = np.ascontiguousarray((solved @ self._whitener).T)

    def coefficients(self, response: Floats) -> Floats:
        """The GLS intercept and linear coefficients."""
        return self._whitener @ (self._basis @ response)

    def project(self, vector: Floats) -> Floats:
        """P times a vector, for the P that projects out the intercept and the linear terms."""
        return self._covariance.solve(vector) - np.dot(self._basis @ vector, self._basis)

    def advance(self, direction: Floats, dual: Floats) -> Floats:
        """The best multiple of `direction` to add to the fit; updates `dual`, which is Py."""
        image = self.project(direction)
        curvature = direction @ image
        length = direction @ dual / curvature if curvature > 0 else 0.0
        dual -= length * image
        return length * direction

    def leaf_values(self, leaf: Ints, start: Floats, dual: Floats) -> Floats:
        """The GLS leaf values, centred on zero, from a guess `start` and its `dual`."""
        count, factor = len(start), self._covariance.factor
        leaves = Columns(leaf, count, np.zeros((len(leaf), 0)))
        sizes = leaves.leaf_totals(factor.local.diagonal)
        slope = leaves.leaf_totals(dual) - self._ridge * start
        if count <= _FEW_LEAVES and factor.local is factor:
            explained = leaves.transpose_dot(self._basis.T)
            gram = factor.local.leaf_gram(leaves) - explained @ explained.T
            gram[np.diag_indices(count)] += self._ridge + 1e-9 * sizes
            change = np.linalg.solve(gram, slope)
        else:

            def multiply(values: Floats) -> Floats:
                damping = (self._ridge + 1e-9 * sizes) * values
                return leaves.leaf_totals(self.project(values[leaf])) + damping

            shape = count, count
            scaling = LinearOperator(
                shape, lambda values: values / (sizes + self._ridge), dtype=float
            )
            operator = LinearOperator(shape, multiply, dtype=float)
            change = cg(operator, slope, rtol=1e-3, maxiter=_MAX_ITERATIONS, M=scaling)[0]
        values = start + change
        return values - sizes @ values / sizes.sum()
