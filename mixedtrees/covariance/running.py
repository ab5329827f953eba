"""Compiled updates of u'Wu on a `RunningForm`."""

from mixedtrees._arrays import Floats, Ints
from mixedtrees._jit import compiled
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
