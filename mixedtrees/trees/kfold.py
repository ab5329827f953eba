"""The paper's K-fold CV and CVc, with the variances and the design held fixed."""

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.layout import chunks
from mixedtrees.errors import DataError
from mixedtrees.trees.criteria import Evaluation


def kfold_error(evaluation: Evaluation, fold: Ints) -> float:
    """Mean squared error over the folds, with the correction 2 tr(H_cv D) / n if it applies."""
    matrix = evaluation.fit.columns.matrix()
    squares = trace = 0.0
    for number in np.unique(fold):
        errors, overlap = _one_fold(evaluation, matrix, fold == number)
        squares += float(errors @ errors)
        trace += overlap
    return float(squares + evaluation.penalty * trace) / len(fold)


def _one_fold(evaluation: Evaluation, matrix: Floats, held: np.ndarray) -> tuple[Floats, float]:
    """The held-out rows' errors, and their share of tr(H_cv D)."""
    fit, shared = evaluation.fit, evaluation.criterion.shared
    covariance = fit.covariance
    training = covariance.structure.take(np.flatnonzero(~held)).at(covariance.params).factor

    def solve(full: Floats) -> Floats:
        out = np.zeros(full.shape)
        out[~held] = training.solve(full[~held])
        return out

    solved = solve(matrix)
    gram = matrix.T @ solved
    if np.linalg.matrix_rank(gram, hermitian=True, tol=1e-10 * np.abs(gram).max()) < len(gram):
        raise DataError(
            "A fold holds all the rows of a leaf or of a linear term, which then cannot be "
            "estimated. Use more folds, another random_state, or folds=None for leave-one-out."
        )
    residual = fit.marginal_residual[:, None]
    residual = residual - matrix @ np.linalg.solve(gram, solved.T @ residual)
    errors = residual - covariance.multiply_terms(solve(residual), shared)
    if not evaluation.criterion.corrected:
        return errors[held, 0], 0.0

    unexplained = (matrix - covariance.multiply_terms(solved, shared)) * held[:, None]
    trace = np.trace(np.linalg.solve(gram, solved.T @ evaluation.unshared(unexplained)))
    if shared and shared != covariance.structure.names:
        rows = np.flatnonzero(held)
        for part in chunks(len(rows), len(held)):
            units = (np.arange(len(held))[:, None] == rows[part]).astype(float)
            spread = solve(evaluation.unshared(units))
            trace += np.sum(covariance.multiply_terms(units, shared) * spread)
    return errors[held, 0], float(trace)
