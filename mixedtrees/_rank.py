"""The one rank test: which columns earlier ones already span, whatever their units and origins."""

import numpy as np
from scipy.linalg import solve_triangular

from mixedtrees._tuning import COLLINEAR
from mixedtrees._typing import Bools, Floats

_ROUNDING = 16 * np.finfo(np.float64).eps
_BLOCK_CELLS = 2**20


def independent_columns(
    matrix: Floats, spreads: Floats | float = np.inf, *, beside_intercept: bool = False
) -> Bools:
    """Which columns add a direction to those before them.

    What is left of a column is compared with its spread, never with its distance from zero, and
    with the rounding error that the columns which reproduce it carry.

    Parameters
    ----------
    matrix : ndarray, shape (n, p)
    spreads : ndarray, shape (p,), optional
        A root mean square to use for a column where it is below the standard deviation.
    beside_intercept : bool
        A constant column is taken to come first.
    """
    n_columns = matrix.shape[1]
    if not n_columns:
        return np.ones(0, dtype=bool)
    sizes = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    sizes[sizes == 0] = 1
    compact, deviations = _compress(matrix, sizes)
    spreads = np.append(0, np.minimum(deviations, spreads / sizes))
    lengths = np.linalg.norm(compact, axis=0)
    basis = np.zeros((n_columns + 1, len(compact)))
    triangle = np.zeros((n_columns + 1, n_columns + 1))
    kept: list[int] = []
    for column in range(0 if beside_intercept else 1, n_columns + 1):
        rank, rest = len(kept), compact[:, column].copy()
        shares = np.zeros(rank)
        for _ in range(2):  # the second pass removes what rounding left in the first
            step = basis[:rank] @ rest
            rest -= step @ basis[:rank]
            shares += step
        multiples = solve_triangular(triangle[:rank, :rank], shares) if rank else shares
        noise = _ROUNDING * (lengths[column] + np.abs(multiples) @ lengths[kept])
        left = np.linalg.norm(rest)
        if left > COLLINEAR * spreads[column] + noise:
            basis[rank], triangle[:rank, rank], triangle[rank, rank] = rest / left, shares, left
            kept.append(column)
    return np.isin(np.arange(1, n_columns + 1), kept)


def _compress(matrix: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """A small matrix with the mean cross-products of ``[1, matrix / sizes]``, and the SDs."""
    n_rows, n_columns = matrix.shape
    step = max(_BLOCK_CELLS // n_columns, 4 * n_columns)
    blocks = [matrix[start : start + step] for start in range(0, n_rows, step)]
    means = sum((block / sizes).sum(axis=0) for block in blocks) / n_rows
    triangle = np.zeros((0, n_columns + 1))
    for block in blocks:
        centred = np.column_stack([np.ones(len(block)), block / sizes - means])
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, centred]), mode="r"))
    triangle /= np.sqrt(n_rows)
    deviations = np.linalg.norm(triangle[1:, 1:], axis=0)
    triangle[0, 1:] += triangle[0, 0] * means
    return triangle, deviations
