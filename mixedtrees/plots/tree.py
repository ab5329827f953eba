"""Trees from left to right, with a row of a `sheet` at each of their tips."""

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


def draw_tree(
    trees: Sequence[Branches], panels: Sequence[Panel], note: str, ax: "Axes | None"
) -> "Axes":
    canvas.require_matplotlib()
    half_row, top = max(panel.row_height for panel in panels) / 2, 0.0
    labels, elbows, tips, gaps = [], [], [], []
    for parents, texts in trees:
        rules = [rule_lines(rule, _RULE_CHARACTERS) for rule in texts]
        sizes = [(text_width(lines) + 2 * PAD, len(lines) * LINE + 2) for lines in rules]
        placement = place(parents, sizes, half_row)
        for node, pair in enumerate(children_of(parents)):
            start, end, y = placement.start[node], placement.end[node], top + placement.y[node]
            fork = top + placement.y[parents[node]] if node else y
            elbows.append([(start, fork), (start, y), (end, y)])
            labels.append((start + PAD, y - 1.5, "\n".join(rules[node])))
            tips += [(end, y)] * (not pair)
        gaps.append(top + placement.height + PAD)
        top += placement.height + 2 * PAD
    edge = max(end for end, _ in tips)
    pen = draw_sheet(panels, [y for _, y in tips], top - 2 * PAD, note, ax, edge)

    for x, y, text in labels:
        pen.write(x, y, text, va="bottom")
    pen.join(elbows, colors=canvas.MUTED)
    pen.join([[(end, y), (edge, y)] for end, y in tips], colors=canvas.MUTED, linestyles=":")
    for y in gaps[:-1]:
        pen.ax.axhline(y, color=canvas.FAINT, linewidth=0.8 * pen.scale)
    return pen.ax
