"""Compiled sums over a `RunningForm`."""

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees._jit import compiled
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.protocol import RunningForm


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
