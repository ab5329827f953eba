"""Split variables as small integers, and histograms that rank them with W taken as diagonal."""

import math
from typing import NamedTuple

import numpy as np

from mixedtrees._jit import add_four, callee, inner
from mixedtrees._tuning import EDGE_SHARE, FEWEST_GROUPS, MAX_BINS, TIE
from mixedtrees._typing import Bools, Floats, Ints
from mixedtrees.errors import LimitError
from mixedtrees.mixed.problem import Features
from mixedtrees.trees.tree import midpoints

MAX_LEVELS = 65_000

# The columns of a histogram.
DUAL, WEIGHT, COUNT, PULL = range(4)
# A histogram with more bins than this outgrows the cache, so it is filled a variable at a time.
CACHED_BINS = 16_000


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
        return _with_rows(
            self.codes.take(rows, axis=1), self.first, self.by_subset, self.edges, self.commonest
        )


def common_spans(features: Features, groups: Ints) -> Floats:
    """The values of each variable that enough groups reach, shape (m, 2).

    A leaf at the end of a variable also serves all that lies beyond, such as everyone's future. It
    must not rest on the few groups that got there first. That is no danger if groups keep to their
    own values, so the number needed is in proportion to the ranks' variance within groups.
    """
    spans = np.tile([-np.inf, np.inf], (len(features.values), 1))
    for span, x, n_levels in zip(spans, features.values, features.n_levels, strict=True):
        present = ~np.isnan(x)
        values, places = np.unique(x[present], return_inverse=True)
        if n_levels or len(values) < 3:
            continue
        own = groups[present]
        sizes = np.bincount(own)
        means = np.bincount(own, places) / np.maximum(sizes, 1)
        within = np.var(places - means[own]) / np.var(places)
        wanted = min(FEWEST_GROUPS, EDGE_SHARE * np.count_nonzero(sizes))
        needed = max(math.ceil(within * wanted - TIE), 1)
        lowest, highest = np.full(len(sizes), len(values)), np.full(len(sizes), -1)
        np.minimum.at(lowest, own, places)
        np.maximum.at(highest, own, places)
        span[:] = values[[np.sort(lowest)[needed - 1], np.sort(highest)[-needed]]]
    return spans


def bin_features(features: Features, spans: Floats | None = None) -> Bins:
    """With `spans`, each variable's thresholds lie within its row of them."""
    if features.n_levels.max() > MAX_LEVELS:
        raise LimitError(
            f"A tree() variable has {features.n_levels.max():,} levels; the limit in an ensemble "
            f"is {MAX_LEVELS:,}. Make it a grouping factor, as in (1 | name), or pool rare levels."
        )
    codes = np.empty(features.values.shape, dtype=np.uint16)
    edges: list[Floats] = []
    for values, n_levels, row in zip(features.values, features.n_levels, codes, strict=True):
        missing = np.isnan(values)
        cuts = np.arange(n_levels - 1) + 0.5 if n_levels else _cuts(np.sort(values[~missing]))
        if spans is not None:
            low, high = spans[len(edges)]
            cuts = cuts[(low <= cuts) & (cuts < high)]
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


@inner
def clear_rows(histogram: Floats) -> None:
    for place in range(len(histogram)):
        for column in range(4):
            histogram[place, column] = 0.0


@callee
def fill_histogram(
    bins: Bins, rows: Ints, dual: Floats, weights: Floats, drawn: Ints, histogram: Floats
) -> None:
    """Sum `dual` and `weights`, which go with `rows`, by bin; right for the `drawn` variables."""
    for variable in drawn:
        clear_rows(histogram[bins.first[variable] : bins.first[variable + 1]])
    if len(histogram) > CACHED_BINS:
        for variable in drawn:
            first = bins.first[variable]
            for j in range(len(rows)):
                place = first + bins.codes[variable, np.uint64(rows[j])]
                add_four(histogram, place, (dual[j], weights[j], 1.0, 0.0))
        return
    ends, places = bins.row_ends, bins.row_bins
    all_dual = all_weight = 0.0
    for j in range(len(rows)):
        row, values = np.uint64(rows[j]), (dual[j], weights[j], 1.0, 0.0)
        all_dual += values[DUAL]
        all_weight += values[WEIGHT]
        for entry in range(ends[row], ends[row + np.uint64(1)]):
            add_four(histogram, places[entry], values)
    for variable in drawn:
        value, weight, count = all_dual, all_weight, float(len(rows))
        for place in range(bins.first[variable], bins.first[variable + 1]):
            value -= histogram[place, DUAL]
            weight -= histogram[place, WEIGHT]
            count -= histogram[place, COUNT]
        place = bins.first[variable] + bins.commonest[variable]
        histogram[place, DUAL], histogram[place, WEIGHT] = value, weight
        histogram[place, COUNT] = count


@inner
def threshold_gain(
    histogram: Floats, n_rows: int, weight: float, min_leaf: int, prior: float
) -> float:
    """The best gain over one variable's bins, of which the last is missing; the dual sums to 0."""
    best, missing = 0.0, len(histogram) - 1
    for missing_left in range(1 + (histogram[missing, COUNT] > 0)):
        total = missing_left * histogram[missing, DUAL]
        left = missing_left * histogram[missing, WEIGHT]
        count = missing_left * histogram[missing, COUNT]
        for place in range(missing):
            total += histogram[place, DUAL]
            left += histogram[place, WEIGHT]
            count += histogram[place, COUNT]
            spread = left * (weight - left) + prior * weight
            if total * total > best * spread and min_leaf <= count <= n_rows - min_leaf:
                best = total * total / spread
    return best * weight


@inner
def level_gain(histogram: Floats, prior: float) -> tuple[float, int]:
    """The gain of parting the levels above the mean from those below, and how many there are."""
    total = above = weight = rounding = 0.0
    present = 0
    for place in range(len(histogram)):
        rounding = max(rounding, TIE * abs(histogram[place, DUAL]))
    for place in range(len(histogram)):
        if histogram[place, COUNT] > 0:
            present += 1
            weight += histogram[place, WEIGHT]
            if histogram[place, DUAL] > rounding:
                total += histogram[place, DUAL]
                above += histogram[place, WEIGHT]
    if not 0 < above < weight:
        return 0.0, present
    return total * total * weight / (above * (weight - above) + prior * weight), present
