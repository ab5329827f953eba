"""Split variables as small integers, for histograms."""

from typing import NamedTuple

import numpy as np

from mixedtrees._arrays import Bools, Floats, Ints
from mixedtrees.errors import LimitError
from mixedtrees.trees.features import Features
from mixedtrees.trees.tree import midpoints

MAX_BINS = 255
MAX_LEVELS = 65_000


class Bins(NamedTuple):
    """Each variable's bins in order, then one for missing values.

    Attributes
    ----------
    codes : ndarray of uint16, shape (m, n)
    first : ndarray, shape (m + 1,)
        Where each variable's bins start in a histogram of all variables.
    by_subset : ndarray of bool, shape (m,)
    edges : ndarray, shape (all bins,)
        The threshold above each bin.
    commonest : ndarray, shape (m,)
        The bin that histograms fill by subtraction, which spares dummies most of their cost.
    row_ends, row_bins : ndarray
        Each row's other bins, as places in the histogram, in compressed sparse row form.
    """

    codes: Ints
    first: Ints
    by_subset: Bools
    edges: Floats
    commonest: Ints
    row_ends: Ints
    row_bins: Ints

    def take(self, rows: Ints) -> "Bins":
        return _with_rows(self.codes.take(rows, axis=1), *self[1:5])


def bin_features(features: Features) -> Bins:
    if features.n_levels.max() > MAX_LEVELS:
        raise LimitError(
            f"A tree() variable has {features.n_levels.max():,} levels; the limit in an ensemble "
            f"is {MAX_LEVELS:,}. Make it a grouping factor, as in (1 | name), or pool rare levels."
        )
    codes, edges = np.empty(features.values.shape, dtype=np.uint16), []
    for values, n_levels, row in zip(features.values, features.n_levels, codes, strict=True):
        missing = np.isnan(values)
        cuts = np.arange(n_levels - 1) + 0.5 if n_levels else _cuts(np.sort(values[~missing]))
        row[:] = np.where(missing, len(cuts) + 1, np.searchsorted(cuts, values))
        edges.append(np.r_[cuts, np.inf, np.inf])
    first = np.cumsum([0, *map(len, edges)])
    commonest = np.array([np.bincount(row).argmax() for row in codes])
    return _with_rows(codes, first, features.n_levels > 0, np.concatenate(edges), commonest)


def _cuts(ordered: Floats) -> Floats:
    """Thresholds at quantiles that crowd towards the ends, where a few rows can matter most."""
    steps = np.flatnonzero(ordered[1:] > ordered[:-1])
    if len(steps) >= MAX_BINS:
        shares = (1 - np.cos(np.pi * np.arange(1, MAX_BINS) / MAX_BINS)) / 2
        nearest = np.searchsorted(steps, shares * (len(ordered) - 1) - 0.5)
        steps = steps[np.unique(np.minimum(nearest, len(steps) - 1))]
    return midpoints(ordered[steps], ordered[steps + 1])


def _with_rows(codes: Ints, first: Ints, by_subset: Bools, edges: Floats, commonest: Ints) -> Bins:
    by_row = np.ascontiguousarray(codes.T)
    listed = by_row != commonest.astype(np.uint16)
    row_ends = np.r_[0, np.cumsum(np.count_nonzero(listed, axis=1))].astype(np.uint64)
    row_bins = (by_row + first[:-1].astype(np.uint32))[listed]
    return Bins(codes, first, by_subset, edges, commonest, row_ends, row_bins)
