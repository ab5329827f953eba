"""Split every open node of one depth of a tree by its local gain.

That is (u'r)² / u'Wu, after projecting out the node's own mean and nothing else.
"""

from typing import NamedTuple

import numpy as np

from mixedtrees._jit import add_four, compiled, inner
from mixedtrees._tuning import ALIASED, GAIN_BY_CHANCE, TIE
from mixedtrees._typing import Floats, Ints
from mixedtrees.covariance.solvers.forms import RunningForm, add_earlier, forget
from mixedtrees.ensembles.binning import (
    COUNT,
    DUAL,
    PULL,
    WEIGHT,
    Bins,
    clear_rows,
    fill_histogram,
    level_gain,
    threshold_gain,
)
from mixedtrees.trees.tree import ABSENT

# Fewer rows than this have their keys ranked, which is quicker than a pass over all keys.
_FEW_ROWS = 24


class LocalCut(NamedTuple):
    """A cut's gain, the keys on either side of it, and the steps of the two sides' means."""

    gain: float
    last_key: int
    next_key: int
    left_step: float
    right_step: float


class Workspace(NamedTuple):
    """Buffers that nodes use in turn. Those for rows hold the node's own, from the start.

    Attributes
    ----------
    dual, pull, weights : ndarray, shape (n,)
        r with the node's mean projected out, W times the node's indicator, and the diagonal of W.
    slot_sums, coupled_sums : ndarray
        F'u, and the running sums of a process; zero between uses.
    sorted_rows, ones, increments : ndarray, shape (n,)
        What a process's running sums take and give; empty if there is none.
    keys, places : ndarray, shape (n,)
        What the rows are sorted by, and where that puts each.
    key_of_bin, counts, level_sums, present, key_sums, key_increments : ndarray
        One entry for each bin of the largest variable.
    variables, priority : ndarray, shape (m,)
    """

    dual: Floats
    pull: Floats
    weights: Floats
    slots: Ints
    loadings: Floats
    sorted_slots: Ints
    sorted_loadings: Floats
    slot_sums: Floats
    coupled_sums: Floats
    sorted_rows: Ints
    ones: Floats
    increments: Floats
    keys: Ints
    places: Ints
    key_of_bin: Ints
    counts: Ints
    level_sums: Floats
    present: Ints
    key_sums: Floats
    key_increments: Floats
    variables: Ints
    priority: Floats


def workspace(form: RunningForm, most_bins: int, n_variables: int) -> Workspace:
    (n, k), n_keys = form.slots.shape, most_bins + _FEW_ROWS
    coupled = n if form.coupling else 0
    return Workspace(
        dual=np.empty(n),
        pull=np.empty(n),
        weights=np.empty(n),
        slots=np.empty((k, n), dtype=np.uint32),
        loadings=np.empty((k, n)),
        sorted_slots=np.empty(n, dtype=np.uint32),
        sorted_loadings=np.empty(n),
        slot_sums=np.zeros(form.n_slots),
        coupled_sums=np.zeros(form.n_sums),
        sorted_rows=np.empty(coupled, dtype=np.int64),
        ones=np.ones(coupled),
        increments=np.empty(coupled),
        keys=np.empty(n, dtype=np.uint16),
        places=np.empty(n, dtype=np.uint32),
        key_of_bin=np.empty(most_bins, dtype=np.uint16),
        counts=np.empty(n_keys, dtype=np.uint32),
        level_sums=np.empty((2, most_bins)),
        present=np.empty(n_keys, dtype=np.int64),
        key_sums=np.empty((n_keys, 4)),
        key_increments=np.empty(n_keys),
        variables=np.empty(n_variables, dtype=np.int64),
        priority=np.empty(n_variables),
    )


@inner
def _clear_slots(slots: Ints, n: int, sums: Floats) -> None:
    if n > len(sums):
        for slot in range(len(sums)):
            sums[slot] = 0.0
    else:
        for j in range(n):
            sums[slots[j]] = 0.0


@inner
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
        _clear_slots(slots, n, sums)
    if len(work.ones):
        # A row's entries with all the others are those with the earlier ones, in both directions.
        add_earlier(form.coupling, rows, work.ones, work.coupled_sums, pull)
        forget(form.coupling, rows, work.coupled_sums)
        for j in range(n):
            work.sorted_rows[j], work.increments[j] = rows[n - 1 - j], 0.0
        add_earlier(
            form.coupling, work.sorted_rows[:n], work.ones, work.coupled_sums, work.increments
        )
        forget(form.coupling, rows, work.coupled_sums)
        for j in range(n):
            pull[j] += work.increments[n - 1 - j]
    information = 0.0
    for j in range(n):
        information += pull[j]
    step = total / information if information > ALIASED * trace else 0.0
    for j in range(n):
        work.dual[j] -= step * pull[j]
    return information, trace, step


@inner
def rank_levels(codes: Ints, rows: Ints, n_bins: int, work: Workspace) -> int:
    """Key each level present by its mean residual, and absent ones `n_bins`; count the former."""
    means, weights, present = work.level_sums[0], work.level_sums[1], work.counts
    for level in range(n_bins):
        means[level] = weights[level] = 0.0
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


@inner
def best_local_cut(
    form: RunningForm,
    rows: Ints,
    n_keys: int,
    information: float,
    min_leaf: int,
    draw: float,
    work: Workspace,
) -> tuple[float, LocalCut]:
    """Scan the rows in the order of `work.keys`.

    Returns the best gain and one cut. That is the best one if `draw` is negative, and otherwise the
    one nearest to that share of the way through the rows.
    """
    n, sums, present = len(rows), work.key_sums, work.present
    count = _sum_by_key(n, n_keys, work)
    if count == 1:
        return 0.0, LocalCut(0.0, 0, 0, 0.0, 0.0)
    _increments_by_key(form, rows, count, work)

    best, below, above, step, share = 0.0, 0, 0, 0.0, 0.0
    total = pull = quadratic = weight = gain = size = 0.0
    wanted, nearest = min_leaf - 0.5 + draw * (n - 2 * min_leaf + 1), np.inf
    for k in range(count - 1):
        total += sums[k, DUAL]
        pull += sums[k, PULL]
        weight += sums[k, WEIGHT]
        size += sums[k, COUNT]
        quadratic += 2 * work.key_increments[k] + sums[k, WEIGHT]
        d = quadratic - pull * pull / information
        if not min_leaf <= size <= n - min_leaf or d <= ALIASED * weight:
            continue
        taken = total * total > best * (1 + TIE) * d
        if taken:
            best = total * total / d
        if draw >= 0:
            taken, nearest = abs(size - wanted) < nearest, min(abs(size - wanted), nearest)
        if taken:
            gain, step, share = total * total / d, total / d, pull / information
            below, above = present[k], present[k + 1]
    return best, LocalCut(gain, below, above, step * (1 - share), -step * share)


@inner
def _sum_by_key(n: int, n_keys: int, work: Workspace) -> int:
    """List and count the keys `present`, with their `key_sums`, and find the rows' `places`."""
    keys, places, sums, present, starts = (
        work.keys,
        work.places,
        work.key_sums,
        work.present,
        work.counts,
    )
    is_few = n < _FEW_ROWS
    # A few rows go by the number of rows with lower keys, and many by the keys themselves.
    for j in range(n if is_few else 0):
        lower = 0
        for i in range(n):
            lower += keys[i] < keys[j]
        places[j], present[lower] = lower, keys[j]
    n_cells = n if is_few else n_keys
    clear_rows(sums[:n_cells])
    for j in range(n):
        add_four(
            sums,
            places[j] if is_few else keys[j],
            (work.dual[j], work.weights[j], 1.0, work.pull[j]),
        )
    count = start = 0
    for cell in range(n_cells):
        if sums[cell, COUNT]:
            starts[cell], present[count] = start, present[cell] if is_few else cell
            start += int(sums[cell, COUNT])
            for column in range(4):
                sums[count, column] = sums[cell, column]
            count += 1
    for j in range(n):
        own = places[j] if is_few else keys[j]
        places[j] = starts[own]
        starts[own] += 1
    return count


@inner
def _increments_by_key(form: RunningForm, rows: Ints, count: int, work: Workspace) -> None:
    """For each key, sum its rows' entries of W with the rows before them."""
    n, places, out = len(rows), work.places, work.key_increments
    slots, loadings, sums = work.sorted_slots, work.sorted_loadings, work.slot_sums
    for k in range(count):
        out[k] = 0.0
    for a in range(form.slots.shape[1]):
        for j in range(n):
            slots[places[j]], loadings[places[j]] = work.slots[a, j], work.loadings[a, j]
        start = np.uint64(0)
        for k in range(count):
            stop, total = start + np.uint64(work.key_sums[k, COUNT]), 0.0
            for j in range(start, stop):
                total += loadings[j] * sums[slots[j]]
                sums[slots[j]] += loadings[j]
            out[k], start = out[k] - total, stop
        _clear_slots(slots, n, sums)
    if len(work.ones):
        for j in range(n):
            work.sorted_rows[places[j]], work.increments[j] = rows[j], 0.0
        add_earlier(
            form.coupling, work.sorted_rows[:n], work.ones, work.coupled_sums, work.increments
        )
        forget(form.coupling, rows, work.coupled_sums)
        first = 0
        for k in range(count):
            for j in range(first, first + int(work.key_sums[k, COUNT])):
                out[k] += work.increments[j]
            first += int(work.key_sums[k, COUNT])


class Setting(NamedTuple):
    """What stays the same while a tree grows.

    Attributes
    ----------
    diagonal : ndarray, shape (n,)
        Of the form's W.
    between : ndarray, shape (m,)
        How far each variable is constant within groups, from 0 to 1.
    crossing : ndarray, shape (m,)
        By how much the crossed factors, which the form leaves out, raise each variable's gain.
    least_gain : float
        What a split must gain, over the scale.
    shortlist : int
        How many variables the histograms pass on.
    random_cuts : bool
        Whether each variable offers a threshold drawn at random instead of its best one. The best
        one still decides whether the node is split.
    """

    diagonal: Floats
    between: Floats
    crossing: Floats
    scale: float
    least_gain: float
    min_leaf: int
    max_features: int
    histogram_rows: int
    shortlist: int
    random_cuts: bool


class Sapling(NamedTuple):
    """A growing tree.

    Attributes
    ----------
    nodes, sides : ndarray
        As in `Tree`, with room to spare.
    spans : ndarray, shape (nodes, 2)
        Where each node's rows start and stop in `rows`.
    used : ndarray, shape (2,)
        How much of `nodes` and of `sides` is taken.
    steps : ndarray, shape (n,)
        Output: the proposed change of each row's fitted value.
    """

    nodes: np.ndarray
    sides: Ints
    spans: Ints
    used: Ints
    rows: Ints
    steps: Floats


@compiled
def split_open_nodes(
    bins: Bins,
    form: RunningForm,
    setting: Setting,
    tree: Sapling,
    first_node: int,
    dual: Floats,
    draws: Floats,
    histogram: Floats,
    work: Workspace,
) -> None:
    """Try to split the nodes from `first_node` on; each has a row of uniform `draws`.

    A row has a draw for each variable, and as many again for random cuts.
    """
    m, variables, priority = len(bins.codes), work.variables, work.priority
    for node in range(first_node, tree.used[0]):
        rows = tree.rows[tree.spans[node, 0] : tree.spans[node, 1]]
        n = len(rows)
        if n < 2 * setting.min_leaf:
            continue
        information, trace, mean_step = load_node(form, rows, dual, setting.diagonal, work)
        if not information > 0:
            continue
        count = _draw(bins.codes, rows, draws[node - first_node], setting.max_features, variables)
        if n >= setting.histogram_rows and count > setting.shortlist:
            fill_histogram(bins, rows, work.dual, work.weights, variables[:count], histogram)
            _prioritise(
                bins, setting, histogram, n, trace, information, variables[:count], priority
            )
            count = setting.shortlist

        # Typed, or numba would also compile each callee for these literal values.
        none = int(-1.0)
        best, chosen, chosen_shift = -np.inf, none, none
        cut, worthwhile, has_missing, is_keyed = (
            LocalCut(0.0, none, none, 0.0, 0.0),
            False,
            False,
            False,
        )
        for variable in variables[:count]:
            at_random = setting.random_cuts and not bins.by_subset[variable]
            draw = draws[node - first_node, m + variable] if at_random else -1.0
            for shift in range(2):
                n_keys, has_missing = _set_keys(bins, variable, rows, shift, work)
                most, found = best_local_cut(
                    form, rows, n_keys, information, setting.min_leaf, draw, work
                )
                levels = n_keys if bins.by_subset[variable] else 0
                bar = setting.least_gain * setting.scale * (1 + TIE)
                worthwhile |= _score(setting, variable, most, n, levels) > bar
                score = _score(setting, variable, found.gain, n, levels)
                is_keyed = most > 0 and score - TIE * abs(score) > best
                if is_keyed:
                    best, chosen, chosen_shift, cut = score, variable, shift, found
                if bins.by_subset[variable] or not has_missing:
                    break
        if worthwhile:
            if not is_keyed:
                _, has_missing = _set_keys(bins, chosen, rows, chosen_shift, work)
            n_left = _partition(tree, rows, cut, mean_step, work)
            _record(bins, tree, node, chosen, chosen_shift, cut, n_left, has_missing, work)
            tree.nodes[node].gain = cut.gain / setting.scale


@inner
def _draw(codes: Ints, rows: Ints, draws: Floats, wanted: int, variables: Ints) -> int:
    """Put `wanted` random variables first, passing over those that are constant in the node."""
    left, count, attempt = len(variables), 0, 0
    for j in range(left):
        variables[j] = j
    while count < min(wanted, left):
        pick = count + int(draws[attempt] * (left - count))
        attempt += 1
        variable, varies = variables[pick], False
        for row in rows:
            if codes[variable, row] != codes[variable, rows[0]]:
                varies = True
                break
        if varies:
            variables[pick], variables[count] = variables[count], variable
            count += 1
        else:
            left -= 1
            variables[pick] = variables[left]
    return count


@inner
def _score(setting: Setting, variable: int, gain: float, n_rows: int, n_levels: int) -> float:
    # A node holds a part of each crossed group, and a part is shrunk less than the whole.
    crossing = 1 + (setting.crossing[variable] - 1) * n_rows / len(setting.diagonal)
    return gain * crossing - GAIN_BY_CHANCE * max(n_levels - 2, 0) * setting.scale


@inner
def _prioritise(
    bins: Bins,
    setting: Setting,
    histogram: Floats,
    n_rows: int,
    trace: float,
    information: float,
    variables: Ints,
    priority: Floats,
) -> None:
    """Move the variables with the best histogram gains to the front."""
    for j, variable in enumerate(variables):
        own = histogram[bins.first[variable] : bins.first[variable + 1]]
        if bins.by_subset[variable]:
            gain, levels = level_gain(own)
        else:
            gain, levels = threshold_gain(own, n_rows, trace, setting.min_leaf), 0
        # A cut between whole groups carries as little information as the node's mean does.
        gain /= 1 - setting.between[variable] * (1 - min(information / trace, 1.0))
        priority[j] = _score(setting, variable, gain, n_rows, levels)
    for place in range(setting.shortlist):
        best = place
        for j in range(place + 1, len(variables)):
            if priority[j] > priority[best] + TIE * abs(priority[best]):
                best = j
        variables[place], variables[best] = variables[best], variables[place]
        priority[place], priority[best] = priority[best], priority[place]


@inner
def _set_keys(
    bins: Bins, variable: int, rows: Ints, shift: int, work: Workspace
) -> tuple[int, bool]:
    """Key the rows by bin, missing first if `shift`. Count the keys; say if any row is missing."""
    codes, keys = bins.codes[variable], work.keys
    missing = bins.first[variable + 1] - bins.first[variable] - 1
    highest = 0
    for j in range(len(rows)):
        keys[j] = codes[np.uint64(rows[j])]
        highest = max(highest, keys[j])
    n_keys = highest + 1
    if bins.by_subset[variable]:
        n_keys = rank_levels(codes, rows, missing + 1, work)
        for j in range(len(rows)):
            keys[j] = work.key_of_bin[keys[j]]
    elif shift:
        for j in range(len(rows)):
            keys[j] = 0 if keys[j] == missing else keys[j] + 1
    return n_keys, highest == missing


@inner
def _partition(tree: Sapling, rows: Ints, cut: LocalCut, mean_step: float, work: Workspace) -> int:
    """Move the left rows to the front, keeping both sides in order; return their number."""
    n_left = n_right = 0
    for j in range(len(rows)):
        row, left = rows[j], work.keys[j] <= cut.last_key
        tree.steps[np.uint64(row)] = mean_step + (cut.left_step if left else cut.right_step)
        rows[np.uint64(n_left)], work.places[np.uint64(n_right)] = row, row
        n_left += left
        n_right += not left
    for j in range(n_right):
        rows[n_left + j] = work.places[j]
    return n_left


@inner
def _record(
    bins: Bins,
    tree: Sapling,
    node: int,
    variable: int,
    shift: int,
    cut: LocalCut,
    n_left: int,
    has_missing: bool,
    work: Workspace,
) -> None:
    below, above = cut.last_key, cut.next_key
    record, child = tree.nodes[node], tree.used[0]
    start, stop = tree.spans[node, 0], tree.spans[node, 1]
    tree.spans[child, 0], tree.spans[child, 1] = start, start + n_left
    tree.spans[child + 1, 0], tree.spans[child + 1, 1] = start + n_left, stop
    tree.used[0] += 2
    first, missing = bins.first[variable], bins.first[variable + 1] - bins.first[variable] - 1
    missing_left = shift == 1
    if bins.by_subset[variable]:
        record.first_side, record.threshold, record.margin = tree.used[1], np.nan, np.nan
        for level in range(missing):
            key = work.key_of_bin[level]
            tree.sides[tree.used[1] + level] = ABSENT if key > missing else key <= below
        tree.used[1] += missing
        missing_left = work.key_of_bin[missing] <= below
    elif shift and below == 0:
        record.threshold = -np.inf
    elif not shift and above == missing:
        record.threshold = np.inf
    else:
        record.threshold = bins.edges[first + (below + above - 1) // 2 - shift]
    record.variable, record.child, record.saw_missing = variable, child, has_missing
    record.missing_left = missing_left if has_missing else 2 * n_left >= stop - start
