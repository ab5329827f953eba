"""The local gain of one node's cuts: (u'r)² / u'Wu, after projecting out the node's own mean."""

from typing import NamedTuple

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees._jit import compiled
from mixedtrees.covariance.protocol import RunningForm
from mixedtrees.covariance.running import block_increments
from mixedtrees.trees.tolerances import ALIASED, TIE

# Fewer rows than this are sorted by insertion, and more by counting.
_FEW_ROWS = 24


class Workspace(NamedTuple):
    """Buffers that nodes use in turn. Those for rows hold the node's own, from the start.

    Attributes
    ----------
    dual, pull, weights : ndarray, shape (n,)
        r with the node's mean projected out, W times the node's indicator, and the diagonal of W.
    slot_sums, block_sums : ndarray
        F'u and the blocks times u; zero between uses.
    keys, order : ndarray, shape (n,)
        What the rows are sorted by, and the result.
    key_of_bin, counts, level_sums : ndarray
        One entry for each bin of the largest variable.
    """

    dual: Floats
    pull: Floats
    weights: Floats
    increments: Floats
    slots: Ints
    loadings: Floats
    slot_sums: Floats
    block_sums: Floats
    keys: Ints
    order: Ints
    key_of_bin: Ints
    counts: Ints
    level_sums: Floats


def workspace(form: RunningForm, most_bins: int) -> Workspace:
    n, k = form.slots.shape
    return Workspace(
        *(np.empty(n) for _ in range(4)),  # type: ignore[call-arg]
        np.empty((k, n), dtype=np.uint32),
        np.empty((k, n)),
        np.zeros(form.n_slots),
        np.zeros(len(form.block_layout)),
        np.empty(n, dtype=np.uint16),
        np.empty(n, dtype=np.uint32),
        np.empty(most_bins, dtype=np.uint16),
        np.empty(most_bins + 1, dtype=np.uint32),
        np.empty((2, most_bins)),
    )


@compiled
def load_node(
    form: RunningForm, rows: Ints, dual: Floats, diagonal: Floats, work: Workspace
) -> tuple[float, float, float]:
    """Gather a node's rows. Return 1'W1, the trace of W, and the GLS step of the node's mean."""
    n, pull, sums = len(rows), work.pull, work.slot_sums
    total = trace = 0.0
    for j in range(n):
        row = np.uint64(rows[j])
        work.dual[j], work.weights[j], pull[j] = dual[row], diagonal[row], form.diagonal[row]
        total += dual[row]
        trace += diagonal[row]
    for a in range(form.slots.shape[1]):
        slots, loadings = work.slots[a], work.loadings[a]
        for j in range(n):
            row = np.uint64(rows[j])
            slots[j], loadings[j] = form.slots[row, a], form.loadings[row, a]
            sums[slots[j]] += loadings[j]
        for j in range(n):
            pull[j] -= loadings[j] * sums[slots[j]]
        for j in range(n):
            sums[slots[j]] = 0.0
    if len(work.block_sums):
        for j in range(n):
            work.order[j] = j
        block_increments(
            form, rows, work.order[:n].view(np.int32), work.block_sums, work.increments
        )
        for j in range(n):
            pull[j] += work.block_sums[form.block_layout[rows[j], 0]]
        _clear_blocks(form, rows, work.block_sums)
    information = 0.0
    for j in range(n):
        information += pull[j]
    step = total / information if information > ALIASED * trace else 0.0
    for j in range(n):
        work.dual[j] -= step * pull[j]
    return information, trace, step


@compiled
def _clear_blocks(form: RunningForm, rows: Ints, sums: Floats) -> None:
    # Only the entries of a node's own rows are ever read, but the next node has other rows.
    for row in rows:
        first, size = form.block_layout[row, 1], form.block_layout[row, 2]
        sums[first : first + size] = 0.0


@compiled
def rank_levels(codes: Ints, rows: Ints, n_bins: int, work: Workspace) -> int:
    """Key each level present by its mean residual, and absent ones `n_bins`; count the former."""
    means, weights, present = work.level_sums[0], work.level_sums[1], work.counts
    means[:n_bins], weights[:n_bins] = 0.0, 0.0
    for j in range(len(rows)):
        means[codes[rows[j]]] += work.dual[j]
        weights[codes[rows[j]]] += work.weights[j]
    count, largest = 0, 0.0
    for level in range(n_bins):
        work.key_of_bin[level] = n_bins
        if weights[level] > 0:
            means[level] /= weights[level]
            largest = max(largest, abs(means[level]))
            present[count] = level
            count += 1
    # Levels with equal means must not be ordered by their rounding errors.
    if largest > 0:
        for level in present[:count]:
            means[level] = np.rint(means[level] / largest / TIE)
    # Shell's sort: numba's own would add seconds to the first fit.
    gap = count
    while gap > 1:
        gap = max(gap * 5 // 11, 1)
        for i in range(gap, count):
            level, j = present[i], i
            while j >= gap and means[present[j - gap]] > means[level]:
                present[j] = present[j - gap]
                j -= gap
            present[j] = level
    for i in range(count):
        work.key_of_bin[present[i]] = i
    return count


@compiled
def best_local_cut(
    form: RunningForm,
    rows: Ints,
    n_keys: int,
    information: float,
    min_leaf: int,
    draw: float,
    work: Workspace,
) -> tuple[float, tuple[float, int, int, float, float]]:
    """Scan the rows in the order of `work.keys`.

    Returns the best gain and one cut: its gain, the keys on either side, and the steps of the two
    means. The cut is the best one if `draw` is negative. Otherwise it is the one nearest to that
    share of the way through the rows.
    """
    n, keys, order, increments = len(rows), work.keys, work.order, work.increments
    _sort(n, n_keys, work)
    if keys[order[0]] == keys[order[n - 1]]:
        return 0.0, (0.0, 0, 0, 0.0, 0.0)
    for j in range(n):
        increments[j] = 0.0
    for a in range(form.slots.shape[1]):
        slots, loadings, sums = work.slots[a], work.loadings[a], work.slot_sums
        for j in range(n):
            slot, loading = slots[order[j]], loadings[order[j]]
            increments[j] -= 2 * loading * sums[slot]
            sums[slot] += loading
        for j in range(n):
            sums[slots[j]] = 0.0
    own_share = 1.0
    if len(work.block_sums):
        # The blocks' increments already hold the diagonal.
        own_share = 0.0
        block_increments(form, rows, order[:n].view(np.int32), work.block_sums, increments)
        _clear_blocks(form, rows, work.block_sums)

    best, below, above, step, share = 0.0, 0, 0, 0.0, 0.0
    total = pull = quadratic = weight = gain = 0.0
    wanted, nearest = min_leaf - 1.5 + draw * (n - 2 * min_leaf + 1), np.inf
    for j in range(n - min_leaf):
        i = order[j]
        total += work.dual[i]
        pull += work.pull[i]
        weight += work.weights[i]
        quadratic += increments[j] + own_share * work.weights[i]
        if keys[i] == keys[order[j + 1]] or j + 1 < min_leaf:
            continue
        d = quadratic - pull * pull / information
        if d <= ALIASED * weight:
            continue
        taken = total * total > best * (1 + TIE) * d
        if taken:
            best = total * total / d
        if draw >= 0:
            taken, nearest = abs(j - wanted) < nearest, min(abs(j - wanted), nearest)
        if taken:
            gain, step, share = total * total / d, total / d, pull / information
            below, above = int(keys[i]), int(keys[order[j + 1]])
    return best, (gain, below, above, step * (1 - share), -step * share)


@compiled
def _sort(n: int, n_keys: int, work: Workspace) -> None:
    keys, order, counts = work.keys, work.order, work.counts
    if n < _FEW_ROWS:
        for i in range(n):
            j = i
            while j > 0 and keys[order[j - 1]] > keys[i]:
                order[j] = order[j - 1]
                j -= 1
            order[j] = i
        return
    counts[: n_keys + 1] = 0
    for i in range(n):
        counts[keys[i] + 1] += 1
    for key in range(n_keys):
        counts[key + 1] += counts[key]
    for i in range(n):
        order[counts[keys[i]]] = i
        counts[keys[i]] += 1
