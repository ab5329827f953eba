"""How rows fall into groups and blocks, and the sizes past which dense work is refused."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mixedtrees._typing import Floats, Ints
from mixedtrees.errors import LimitError

T = TypeVar("T")

# Dense temporaries hold about this many numbers.
CHUNK_ENTRIES = 2_000_000

MAX_BLOCK_ROWS = 6_000
MAX_BLOCK_ENTRIES = 400_000_000
MAX_CROSSED_EFFECTS = 2_000_000
# Rows times pairs of neighbours in Vecchia's approximation: a million rows with 20 neighbours.
MAX_NEIGHBOUR_PAIRS = 250_000_000
MAX_NEIGHBOURS = 200

_LARGER = (
    "A model with one process can be larger, if that is fitted as gp(..., neighbors=20), or is an "
    "ar1 term whose rho is positive or whose times are whole steps."
)


def chunks(count: int, cost_each: float) -> Iterator[slice]:
    """Cut ``range(count)`` into slices that cost about `CHUNK_ENTRIES` each."""
    step = max(1, int(CHUNK_ENTRIES / max(cost_each, 1)))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def once_for_each_term(build: Callable[..., T]) -> Callable[..., T]:
    """Keep what ``build(term, ...)`` returns while the term lives; the term must determine it.

    A generalized model makes a new solver for each set of weights, on the same terms.
    """
    kept: WeakKeyDictionary[Any, T] = WeakKeyDictionary()

    def remembered(term: Any, *arguments: Any) -> T:
        if term not in kept:
            kept[term] = build(term, *arguments)
        return kept[term]

    return remembered


def parents(fine: Ints, n_fine: int, coarse: Ints) -> Ints | None:
    """The coarse group of each fine group, or None if `fine` is not nested in `coarse`."""
    parent = np.zeros(n_fine, dtype=np.int64)
    parent[fine] = coarse
    return parent if np.array_equal(parent[fine], coarse) else None


def connected_blocks(factors: Sequence[Ints]) -> Ints:
    """Number the sets of rows that are linked, directly or not, by any of the factors."""
    blocks = factors[0]
    for codes in factors[1:]:
        shift = int(blocks.max()) + 1
        size = shift + int(codes.max()) + 1
        links = sparse.coo_array((np.ones(len(codes)), (blocks, codes + shift)), shape=(size, size))
        blocks = connected_components(links, directed=False)[1][blocks]
    return np.unique(blocks, return_inverse=True)[1].astype(np.int64)


def cells(factors: Sequence[Ints]) -> Ints:
    """Number the distinct combinations of the factors' levels."""
    cell = np.zeros(len(factors[0]), dtype=np.int64)
    for codes in factors:
        cell = np.unique(cell * (int(codes.max()) + 1) + codes, return_inverse=True)[1]
    return cell


def batches(blocks: Ints) -> list[Ints]:
    """Rows of equally large blocks, stacked into arrays of shape (blocks, size)."""
    sizes = np.bincount(blocks)[blocks]
    order = np.lexsort((blocks, sizes))
    distinct, first = np.unique(sizes[order], return_index=True)
    out = []
    for size, rows in zip(distinct, np.split(order, first[1:]), strict=True):
        stack = rows.reshape(-1, size)
        out += [stack[part] for part in chunks(len(stack), size * size)]
    return out


def positions_within(codes: Ints) -> Ints:
    """Count the rows of each group from zero."""
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)
    position = np.empty(len(codes), dtype=np.int64)
    position[order] = np.arange(len(codes)) - (np.cumsum(sizes) - sizes)[codes[order]]
    return position


def sparse_rows(columns: Ints, values: Floats, width: int) -> sparse.csr_array:
    """A sparse matrix from the columns and values, both (n, k), of each row's non-zeros."""
    n, k = values.shape
    return sparse.csr_array((values.ravel(), columns.ravel(), np.arange(n + 1) * k), (n, width))


def indicators(codes: Ints) -> sparse.csr_array:
    """A column of ones for each group."""
    return sparse_rows(codes[:, None], np.ones((len(codes), 1)), int(codes.max(initial=0)) + 1)


def effect_columns(codes: Ints, k: int) -> Ints:
    """Where each row's k effects stand in a vector ordered by group."""
    return codes[:, None] if k == 1 else codes[:, None] * k + np.arange(k)


def fits_dense_blocks(sizes: Ints) -> bool:
    return bool(sizes.max() <= MAX_BLOCK_ROWS and sizes @ sizes <= MAX_BLOCK_ENTRIES)


def check_neighbours(n_rows: int, count: int, name: str) -> None:
    if count > MAX_NEIGHBOURS:
        raise LimitError(f"{name}(...) has {count:,} neighbors; the limit is {MAX_NEIGHBOURS}.")
    if (pairs := n_rows * count * (count + 1) // 2) > MAX_NEIGHBOUR_PAIRS:
        raise LimitError(
            f"With {count} neighbors for each of {n_rows:,} rows, {name}(...) has {pairs:,} pairs "
            f"of neighbours; the limit is {MAX_NEIGHBOUR_PAIRS:,}. Use fewer neighbors, average "
            "the rows of each site, or fit a sample."
        )


def check_block_sizes(sizes: Ints, names: str) -> None:
    if sizes.max() > MAX_BLOCK_ROWS:
        raise LimitError(
            f"One block of {names} has {sizes.max():,} rows; the limit is {MAX_BLOCK_ROWS:,} where "
            "the covariance is written out. Cut the data into independent blocks with a bar, as in "
            f"gp(lon + lat | region). {_LARGER}"
        )
    if sizes @ sizes > MAX_BLOCK_ENTRIES:
        raise LimitError(
            f"The blocks of {names} have {sizes @ sizes:,} pairs of rows in all; the limit is "
            f"{MAX_BLOCK_ENTRIES:,}. Use smaller blocks after the bar, or fewer. {_LARGER}"
        )


def check_crossed(count: int, factors: list[str]) -> None:
    if count > MAX_CROSSED_EFFECTS:
        names = ", ".join(map(repr, factors))
        raise LimitError(
            f"The factors crossed with the largest term ({names}) have {count:,} random effects; "
            f"the limit is {MAX_CROSSED_EFFECTS:,}. Pool their rare levels, drop their slopes, or "
            "if they are really nested, write them so: (1 | a/b)."
        )
