"""What every covariance structure offers.

Throughout this package V is the covariance of the response divided by the residual variance, so
V = diag(1 / weights) + the random terms, and W is its inverse.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from mixedtrees._jit import compiled
from mixedtrees._typing import Floats, Ints
from mixedtrees.covariance.columns import Columns

# Maps the variance parameters to (log det V, X'WX).
CrossProducts: TypeAlias = Callable[[Floats], tuple[float, Floats]]


class RunningForm(NamedTuple):
    """W = diag(diagonal) - FF' + dense blocks, laid out to update u'Wu as rows join u.

    Either of the last two parts may be empty.

    Attributes
    ----------
    diagonal : ndarray, shape (n,)
    slots, loadings : ndarray, shape (n, k)
        The columns and the values of the non-zeros in each row of F.
    n_slots : int
        The number of columns of F.
    block_layout : ndarray of int64, shape (n, 4) or (0, 4)
        With rows sorted by block: this row's place, its block's first place, the block's size,
        and where this row of the block starts in `block_values`.
    block_values : ndarray, shape (sum of squared block sizes,)
    """

    diagonal: Floats
    slots: Ints
    loadings: Floats
    n_slots: int
    block_layout: Ints = np.zeros((0, 4), dtype=np.int64)
    block_values: Floats = np.zeros(0)

    @classmethod
    def of_matrix(cls, matrix: Floats) -> "RunningForm":
        """W written out, as a single block."""
        n, place = len(matrix), np.arange(len(matrix))
        layout = np.column_stack(np.broadcast_arrays(place, 0, n, place * n))
        no_slots = np.zeros((n, 0), dtype=np.int64)
        return cls(np.zeros(n), no_slots, np.zeros((n, 0)), 0, layout, matrix.ravel())


class Factor(Protocol):
    """V factorised at one value of the parameters.

    Attributes
    ----------
    logdet : float
    scans_exactly : bool
        Whether `scanned` is all of V. If not, scans only screen the cuts, and `solve` scores them.
    """

    logdet: float
    scans_exactly: bool

    @property
    def scanned(self) -> "ScannableFactor":
        """As much of V as running sums can follow in linear time."""

    @property
    def diagonal(self) -> Floats:
        """The diagonal of W."""

    def solve(self, matrix: Floats) -> Floats:
        """W times a matrix of shape (n, r)."""

    def quadratic(self, matrix: sparse.csc_array) -> Floats:
        """The diagonal of A'WA for a sparse A of shape (n, r)."""


class ScannableFactor(Factor, Protocol):
    """A factor whose W has a `RunningForm`."""

    @property
    def form(self) -> RunningForm: ...

    def leaf_gram(self, leaves: Columns) -> Floats:
        """X'WX for an X of leaf indicators alone."""

    def bilinear(self, left: sparse.csr_array, right: sparse.csc_array) -> sparse.csr_array:
        """A'WB for sparse A and B."""

    def sandwich(self, matrix: sparse.csr_array) -> Floats:
        """A'WA as a dense array, of which only the upper triangle need be right."""


class Solver(Protocol):
    """The linear algebra of one arrangement of random terms on fixed rows."""

    def factor(self, params: Floats) -> Factor: ...

    def cross_products(self, columns: Columns) -> CrossProducts:
        """Do once whatever does not depend on the parameters."""


class ScannableSolver(Solver, Protocol):
    def factor(self, params: Floats) -> ScannableFactor: ...


@compiled
def block_increments(
    form: RunningForm, rows: Ints, positions: Ints, sums: Floats, increments: Floats
) -> None:
    """Add the dense blocks' share of each step of u'Wu as ``rows[positions]`` join u.

    `sums` holds the blocks times u, in block order, and is updated.
    """
    layout, values = form.block_layout, form.block_values
    for j in range(len(positions)):
        row = rows[positions[j]]
        place, first, size, start = layout[row, 0], layout[row, 1], layout[row, 2], layout[row, 3]
        increments[j] += 2 * sums[place] + values[start + place - first]
        source, target = values[start : start + size], sums[first : first + size]
        for c in range(size):
            target[c] += source[c]


def slot_totals(form: RunningForm, leaves: Columns) -> Floats:
    """F'X for an X of leaf indicators, shape (slots, leaves)."""
    out = np.zeros((form.n_slots, leaves.n_leaves))
    _add_loadings(form.slots, form.loadings, leaves.leaf, out)
    return out


@compiled
def _add_loadings(slots: Ints, loadings: Floats, leaf: Ints, out: Floats) -> None:
    for i in range(len(leaf)):
        for a in range(slots.shape[1]):
            out[np.uint64(slots[i, a]), np.uint64(leaf[i])] += loadings[i, a]


@compiled
def earlier_products(form: RunningForm, rows: Ints, values: Floats, out: Floats) -> None:
    """Write, for each of the rows in turn, its entries of W times the `values` of those before."""
    slot_sums, block_sums = np.zeros(form.n_slots), np.zeros(len(form.block_layout))
    layout, entries = form.block_layout, form.block_values
    for j, row in enumerate(rows):
        total = 0.0
        for a in range(form.slots.shape[1]):
            slot, loading = form.slots[row, a], form.loadings[row, a]
            total -= loading * slot_sums[slot]
            slot_sums[slot] += loading * values[j]
        if len(layout):
            first, size, start = layout[row, 1], layout[row, 2], layout[row, 3]
            total += block_sums[layout[row, 0]]
            for c in range(size):
                block_sums[first + c] += entries[start + c] * values[j]
        out[j] = total
