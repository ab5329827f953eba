"""A tree from left to right, with a row of a `sheet` at each of its tips."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from mixedtrees.plots import canvas
from mixedtrees.plots.sheet import LINE, PAD, Panel, draw_sheet, rule_lines, text_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_RULE_CHARACTERS = 34


class Branches(NamedTuple):
    """Each node's parent and the condition that leads to it, depth first from the root."""

    parents: Sequence[int]
    rules: Sequence[str]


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


def draw_tree(branches: Branches, panels: Sequence[Panel], note: str, ax: "Axes | None") -> "Axes":
    canvas.require_matplotlib()
    parents = branches.parents
    rules = [rule_lines(rule, _RULE_CHARACTERS) for rule in branches.rules]
    sizes = [(text_width(lines) + 2 * PAD, len(lines) * LINE + 2) for lines in rules]
    placement = place(parents, sizes, max(panel.row_height for panel in panels) / 2)
    tips = [node for node, pair in enumerate(children_of(parents)) if not pair]
    rows, edge = [placement.y[node] for node in tips], max(placement.end)
    pen = draw_sheet(panels, rows, placement.height, note, ax, edge)

    elbows = []
    for node, lines in enumerate(rules):
        start, y = placement.start[node], placement.y[node]
        fork = placement.y[parents[node]] if node else y
        elbows.append([(start, fork), (start, y), (placement.end[node], y)])
        pen.write(start + PAD, y - 1.5, "\n".join(lines), va="bottom")
    pen.join(elbows, colors=canvas.MUTED)
    leaders = [[(placement.end[node], y), (edge, y)] for node, y in zip(tips, rows, strict=True)]
    pen.join(leaders, colors=canvas.MUTED, linestyles=":")
    return pen.ax
