"""A figure laid out like a table, whose size follows from its text.

Lengths are in points at full size, measured from the top left of the first row, and are the axes'
data units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from mixedtrees.plots import canvas
from mixedtrees.plots.canvas import LITERAL
from mixedtrees.report.document import wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes


FONT, SMALL_FONT = 9.0, 8.0
LINE = 1.25 * FONT
PAD = 5.0
# Keeps the image of a very large tree within what matplotlib can render.
_MOST_INCHES = 100.0


def text_width(lines: Sequence[str], weight: str = "normal") -> float:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=FONT, weight=weight)  # type: ignore[arg-type]
    lines = [line for text in lines for line in text.split("\n")]
    widths = (text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)
    # Hinting makes text on screen a little wider than its outline.
    return 1.04 * max(widths)


def rule_lines(rule: str, characters: int) -> list[str]:
    return [line.replace("<=", "≤").replace(">=", "≥") for line in wrap(rule, characters)]


@dataclass(frozen=True)
class Pen:
    """Draws text and lines at a fraction of their full size."""

    ax: "Axes"
    scale: float

    def write(self, x: float, y: float, text: str, size: float = FONT, **style: Any) -> None:
        self.ax.text(x, y, text, fontsize=size * self.scale, linespacing=1.15, **LITERAL, **style)

    def head(self, x: float, text: str, align: str) -> None:
        self.write(x, -PAD, text, ha=align, va="baseline", fontweight="bold")

    def join(self, segments: Sequence[Any], **style: Any) -> None:
        from matplotlib.collections import LineCollection

        self.ax.add_collection(LineCollection(segments, linewidths=0.8 * self.scale, **style))

    def chart(self, left: float, top: float, width: float, height: float) -> "Axes":
        """Small axes on the sheet, with a scale along the bottom."""
        chart = self.ax.inset_axes((left, top, width, height), transform=self.ax.transData)
        chart.spines[["left", "top", "right"]].set_visible(False)
        chart.spines[:].set_linewidth(0.8 * self.scale)
        chart.locator_params(nbins=4, steps=[1, 2, 5, 10])
        chart.ticklabel_format(scilimits=(-3, 5))
        size = SMALL_FONT * self.scale
        chart.tick_params(labelsize=size, length=3 * self.scale, pad=2 * self.scale)
        for axis in chart.xaxis, chart.yaxis:
            axis.get_offset_text().set_fontsize(size)
        chart.grid(axis="x", color=canvas.FAINT, linewidth=0.5 * self.scale)
        chart.set_axisbelow(True)
        chart.patch.set_visible(False)
        return chart


class Panel(Protocol):
    """One column of a sheet."""

    @property
    def heading(self) -> str: ...

    @property
    def width(self) -> float: ...

    @property
    def row_height(self) -> float:
        """The least that it needs for each row."""

    def draw(self, pen: Pen, left: float, rows: Sequence[float], bottom: float) -> None:
        """`rows` has the height of each row's middle."""


@dataclass(frozen=True)
class Text:
    heading: str
    cells: Sequence[str]
    align: str = "right"
    row_height: float = LINE + 2

    @property
    def width(self) -> float:
        return max(text_width([self.heading], "bold"), text_width(self.cells)) + 2 * PAD

    def draw(self, pen: Pen, left: float, rows: Sequence[float], bottom: float) -> None:
        x = left + (self.width if self.align == "right" else 2 * PAD)
        pen.head(x, self.heading, self.align)
        for cell, y in zip(self.cells, rows, strict=True):
            pen.write(x, y, cell, ha=self.align, va="center" if "\n" in cell else "center_baseline")


def draw_sheet(
    panels: Sequence[Panel],
    rows: Sequence[float],
    height: float,
    note: str,
    ax: "Axes | None",
    left: float = 0.0,
) -> Pen:
    """Draw the panels side by side from `left` on, and return the pen for anything else."""
    edges = left + np.cumsum([0.0, *(panel.width for panel in panels)])
    width = edges[-1] + PAD
    lines = wrap(note, int(width / (0.6 * SMALL_FONT)))
    top = LINE * (2 + max(panel.heading.count("\n") for panel in panels))
    bottom = height + (2.6 + len(lines)) * LINE + PAD
    pen = _fitted_pen(ax, width, top, bottom)
    for panel, edge in zip(panels, edges, strict=False):
        panel.draw(pen, edge, rows, height + PAD)
    pen.write(0, bottom, "\n".join(lines), SMALL_FONT, va="bottom", color=canvas.MUTED)
    return pen


def _fitted_pen(ax: "Axes | None", width: float, top: float, bottom: float) -> Pen:
    """A pen for a new figure of the content's size, or one that shrinks it into `ax`."""
    height = top + bottom
    inches = np.array([width, height]) / canvas.POINTS_PER_INCH
    scale = min(1.0, _MOST_INCHES / inches.max())
    given, ax = ax is not None, canvas.axes_or_new(ax, *(scale * inches + 0.1))
    if given:
        room = canvas.size_in_points(ax)
        scale = min(room[0] / width, room[1] / height, 1.25)
    ax.set(xlim=(0, width), ylim=(bottom, -top))
    ax.set_axis_off()
    return Pen(ax, scale)
