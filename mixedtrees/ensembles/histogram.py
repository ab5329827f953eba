"""Rank a node's variables from histograms, with W taken as diagonal."""

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees._jit import compiled
from mixedtrees.ensembles.bins import Bins
from mixedtrees.trees.tolerances import TIE

# The columns of a histogram.
DUAL, WEIGHT, COUNT = range(3)
# A histogram with more bins than this outgrows the cache, so it is filled a variable at a time.
CACHED_BINS = 16_000


@compiled
def fill_histogram(
    bins: Bins, rows: Ints, dual: Floats, weights: Floats, drawn: Ints, histogram: Floats
) -> None:
    """Sum `dual` and `weights`, which go with `rows`, by bin; right for the `drawn` variables."""
    for variable in drawn:
        histogram[bins.first[variable] : bins.first[variable + 1]] = 0.0
    if len(histogram) > CACHED_BINS:
        for variable in drawn:
            codes, own = bins.codes[variable], histogram[bins.first[variable] :]
            for j in range(len(rows)):
                code = codes[np.uint64(rows[j])]
                own[code, DUAL] += dual[j]
                own[code, WEIGHT] += weights[j]
                own[code, COUNT] += 1.0
        return
    ends, places = bins.row_ends, bins.row_bins
    all_dual = all_weight = 0.0
    for j in range(len(rows)):
        row, value, weight = np.uint64(rows[j]), dual[j], weights[j]
        all_dual += value
        all_weight += weight
        for entry in range(ends[row], ends[row + np.uint64(1)]):
            place = places[entry]
            histogram[place, DUAL] += value
            histogram[place, WEIGHT] += weight
            histogram[place, COUNT] += 1.0
    for variable in drawn:
        value, weight, count = all_dual, all_weight, float(len(rows))
        for place in range(bins.first[variable], bins.first[variable + 1]):
            value -= histogram[place, DUAL]
            weight -= histogram[place, WEIGHT]
            count -= histogram[place, COUNT]
        place = bins.first[variable] + bins.commonest[variable]
        histogram[place, DUAL], histogram[place, WEIGHT] = value, weight
        histogram[place, COUNT] = count


@compiled
def threshold_gain(histogram: Floats, n_rows: int, weight: float, min_leaf: int) -> float:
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
            if min_leaf <= count <= n_rows - min_leaf:
                best = max(best, total * total * weight / (left * (weight - left)))
    return best


@compiled
def level_gain(histogram: Floats) -> tuple[float, int]:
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
    return total * total * weight / (above * (weight - above)), present
