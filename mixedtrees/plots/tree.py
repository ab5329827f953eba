"""A tree from left to right with its leaves' estimates beside it, and the path of its growth.

In the tree, lengths are in points at full size, measured from the top left, and are the axes' data
units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedtrees._typing import Floats
from mixedtrees.plots import canvas
from mixedtrees.plots.canvas import LITERAL, add_note, name_axis, shortened
from mixedtrees.report.document import to_precision, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_FONT, _NOTE_FONT = 9.0, 8.0
_LINE = 1.25 * _FONT
_PAD = 5.0
_RULE_CHARACTERS = 34
_CHART_WIDTH = 120.0
_HEADER, _CHART_AXIS = 2 * _LINE, 2.6 * _LINE
# Keeps the image of a very large tree within what matplotlib can render.
_MOST_INCHES = 100.0

_NAME_SIZE = 8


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


@dataclass(frozen=True)
class TreeDrawing:
    """What a picture of a tree shows.

    Attributes
    ----------
    parents, rules : sequence
        Each node's parent and the condition that leads to it, depth first from the root.
    leaves : DataFrame
        In the same order: ``n``, ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``.
    second : tuple of str and DataFrame, optional
        The name and the table of the leaves' second values.
    """

    parents: Sequence[int]
    rules: Sequence[str]
    leaves: pd.DataFrame
    response: str
    coverage: float
    note: str
    second: tuple[str, pd.DataFrame] | None = None


@dataclass(frozen=True)
class _Pen:
    """Draws text and lines at a fraction of their full size."""

    ax: "Axes"
    scale: float

    def write(self, x: float, y: float, text: str, size: float = _FONT, **style: Any) -> None:
        self.ax.text(x, y, text, fontsize=size * self.scale, linespacing=1.15, **LITERAL, **style)

    def join(self, segments: Sequence[Any], **style: Any) -> None:
        from matplotlib.collections import LineCollection

        self.ax.add_collection(LineCollection(segments, linewidths=0.8 * self.scale, **style))


def draw_tree(drawing: TreeDrawing, ax: "Axes | None") -> "Axes":
    canvas.require_matplotlib()
    rules = [
        [line.replace("<=", "≤").replace(">=", "≥") for line in wrap(rule, _RULE_CHARACTERS)]
        for rule in drawing.rules
    ]
    sizes = [(_width(lines) + 2 * _PAD, len(lines) * _LINE + 2) for lines in rules]
    placement = place(drawing.parents, sizes, half_row=_PAD)
    columns = _leaf_columns(drawing)
    widths = (_width(column, "bold") + 2 * _PAD for column in columns)
    edges = list(accumulate(widths, initial=max(placement.end)))
    width = edges[-1] + _CHART_WIDTH + 6 * _PAD
    note = wrap(drawing.note, int(width / (0.6 * _NOTE_FONT)))
    bottom = placement.height + _CHART_AXIS + len(note) * _LINE + _PAD

    pen = _fitted_pen(ax, width, bottom)
    tips = [node for node, pair in enumerate(children_of(drawing.parents)) if not pair]
    rows = [placement.y[node] for node in tips]
    _draw_branches(pen, drawing.parents, rules, placement)
    leaders = [[(placement.end[n], y), (edges[0], y)] for n, y in zip(tips, rows, strict=True)]
    pen.join(leaders, colors=canvas.MUTED, linestyles=":")
    for (heading, *cells), right in zip(columns, edges[1:], strict=True):
        pen.write(right, -_PAD, heading, ha="right", va="baseline", fontweight="bold")
        for cell, y in zip(cells, rows, strict=True):
            pen.write(right, y, cell, ha="right", va="center_baseline")
    _draw_chart(pen, drawing, rows, edges[-1] + 3 * _PAD, placement.height + _PAD)
    pen.write(0, bottom, "\n".join(note), _NOTE_FONT, va="bottom", color=canvas.MUTED)
    return pen.ax


def _width(lines: Sequence[str], weight: str = "normal") -> float:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=_FONT, weight=weight)  # type: ignore[arg-type]
    widths = (text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)
    # Hinting makes text on screen a little wider than its outline.
    return 1.04 * max(widths)


def _leaf_columns(drawing: TreeDrawing) -> list[list[str]]:
    """Each column of the table, its heading first."""
    leaves = drawing.leaves
    columns = [
        ["Leaf", *map(str, range(len(leaves)))],
        ["Rows", *(f"{count:,}" for count in leaves["n"])],
    ]
    for heading, table in _series(drawing):
        estimate, lower, upper = (
            [text.replace("-", "−") for text in to_precision(table[name], leaves["se"].median(), 2)]
            for name in ("estimate", "ci_lower", "ci_upper")
        )
        columns += [
            [heading, *estimate],
            [f"{100 * drawing.coverage:g}% interval", *map("[{}, {}]".format, lower, upper)],
        ]
    return columns


def _series(drawing: TreeDrawing) -> list[tuple[str, pd.DataFrame]]:
    """The leaves' values under their headings, which with two of them double as the legend."""
    if drawing.second is None:
        return [("Estimate", drawing.leaves)]
    return [("● Estimate", drawing.leaves), (f"◆ {drawing.second[0]}", drawing.second[1])]


def _fitted_pen(ax: "Axes | None", width: float, bottom: float) -> _Pen:
    """A pen for a new figure of the content's size, or one that shrinks it into `ax`."""
    height = _HEADER + bottom
    inches = np.array([width, height]) / canvas.POINTS_PER_INCH
    scale = min(1.0, _MOST_INCHES / inches.max())
    given, ax = ax is not None, canvas.axes_or_new(ax, *(scale * inches + 0.1))
    if given:
        room = canvas.size_in_points(ax)
        scale = min(room[0] / width, room[1] / height, 1.25)
    ax.set(xlim=(0, width), ylim=(bottom, -_HEADER))
    ax.set_axis_off()
    return _Pen(ax, scale)


def _draw_branches(
    pen: _Pen, parents: Sequence[int], rules: list[list[str]], placement: Placement
) -> None:
    elbows = []
    for node, lines in enumerate(rules):
        start, y = placement.start[node], placement.y[node]
        fork = placement.y[parents[node]] if node else y
        elbows.append([(start, fork), (start, y), (placement.end[node], y)])
        pen.write(start + _PAD, y - 1.5, "\n".join(lines), va="bottom")
    pen.join(elbows, colors=canvas.MUTED)


def _draw_chart(
    pen: _Pen, drawing: TreeDrawing, rows: list[float], left: float, bottom: float
) -> None:
    series, scale = _series(drawing), pen.scale
    chart = pen.ax.inset_axes((left, 0, _CHART_WIDTH, bottom), transform=pen.ax.transData)
    styles = [(canvas.MAIN, "o", -2.5 * (len(series) - 1)), (canvas.ACCENT, "D", 2.5)]
    for (_, table), (color, marker, shift) in zip(series, styles, strict=False):
        heights = np.add(rows, shift)
        chart.hlines(heights, table["ci_lower"], table["ci_upper"], color=color, lw=1.3 * scale)
        chart.plot(table["estimate"].to_numpy(), heights, marker, color=color, ms=4 * scale, mew=0)
    chart.set(ylim=(bottom, 0), yticks=[])
    chart.spines[["left", "top", "right"]].set_visible(False)
    chart.locator_params(axis="x", nbins=4)
    chart.ticklabel_format(axis="x", scilimits=(-3, 5))
    chart.tick_params(labelsize=_NOTE_FONT * scale, length=3 * scale, pad=2 * scale)
    chart.xaxis.get_offset_text().set_fontsize(_NOTE_FONT * scale)
    chart.grid(axis="x", color=canvas.FAINT, linewidth=0.5 * scale)
    chart.set_axisbelow(True)
    name, middle = shortened(drawing.response, 22), left + _CHART_WIDTH / 2
    pen.write(middle, -_PAD, name, ha="center", va="baseline", fontweight="bold")


def draw_path(
    values: Floats, variables: Sequence[str], n_kept: int, label: str, note: str, ax: "Axes | None"
) -> "Axes":
    """`values` has the criterion before the first split, and after that on each of `variables`."""
    ax = canvas.axes_or_new(ax, 6.4, 4.4)
    from matplotlib.ticker import MaxNLocator

    steps, end = np.arange(len(values)), n_kept + 1
    ax.plot(steps[:end], values[:end], "o-", color=canvas.MAIN, ms=5, zorder=3, label="Kept")
    if end < len(values):
        pruned = steps[n_kept:], values[n_kept:]
        ax.plot(*pruned, "o:", color=canvas.MUTED, mfc="white", ms=4, label="Pruned")
        ax.legend(frameon=False, loc="upper right")
    ax.set_xlim(-0.6, len(values) - 0.4)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    room = canvas.size_in_points(ax)[0] / len(values)
    if variables and room > 1.2 * _NAME_SIZE:
        top = ax.secondary_xaxis("top")
        names = [shortened(name, 18) for name in variables]
        angle = 0 if room > 0.7 * _NAME_SIZE * max(map(len, names)) else 90
        top.set_xticks(steps[1:], names, rotation=angle, fontsize=_NAME_SIZE, **LITERAL)
        top.spines["top"].set_visible(False)
        top.tick_params(length=0)
        for text in top.get_xticklabels()[n_kept:]:
            text.set_color(canvas.MUTED)
        ax.vlines(
            steps[1:],
            0,
            1,
            transform=ax.get_xaxis_transform(),
            color=canvas.FAINT,
            lw=0.4,
            zorder=0,
        )
    name_axis(ax.xaxis, "Splits")
    name_axis(ax.yaxis, label)
    add_note(ax, note)
    return ax
