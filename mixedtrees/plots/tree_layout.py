"""Where the branches of a left-to-right tree go, so that no two labels meet."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Placement:
    """For each node, the ends of its horizontal branch and its distance from the top."""

    start: list[float]
    end: list[float]
    y: list[float]
    height: float


def children_of(parents: Sequence[int]) -> list[list[int]]:
    children: list[list[int]] = [[] for _ in parents]
    for node in range(1, len(parents)):
        children[parents[node]].append(node)
    return children


def place(
    parents: Sequence[int], sizes: Sequence[tuple[float, float]], half_row: float
) -> Placement:
    """Give each subtree a band of its own, with room for a label above each branch.

    Node 0 is the root, and a parent comes before its two children. `sizes` has each label's width
    and height, and a branch keeps at least `half_row` clear on either side.
    """
    children, count = children_of(parents), len(parents)
    above = [max(height, half_row) for _, height in sizes]
    below, spread = [half_row] * count, [0.0] * count
    for node in reversed(range(count)):
        if children[node]:
            upper, lower = children[node]
            spread[node] = (below[upper] + above[lower]) / 2
            above[node] = max(above[node], spread[node] + above[upper])
            below[node] = spread[node] + below[lower]

    start, end, y = [0.0] * count, [sizes[0][0]] * count, [above[0]] * count
    for node, pair in enumerate(children):
        for child, sign in zip(pair, (-1, 1), strict=False):
            start[child] = end[node]
            end[child] = end[node] + max(sizes[sibling][0] for sibling in pair)
            y[child] = y[node] + sign * spread[node]
    return Placement(start, end, y, above[0] + below[0])
