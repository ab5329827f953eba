"""The user's names and labels on a plot, as the text that they are."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mixedtrees.plots.canvas import MUTED, size_in_points
from mixedtrees.report.document import printable
from mixedtrees.report.wrapping import wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Otherwise matplotlib reads dollar signs as mathematics, or hands the label to TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_TICK_CHARACTERS = 36
_TITLE_CHARACTERS = 44
_NOTE_SIZE = 8
# The mean width of a character, in units of the font size.
_CHARACTER_WIDTH = 0.55


def shortened(label: object, most: int = _TICK_CHARACTERS) -> str:
    """The label on one line, less its middle if long: labels often differ only at one end."""
    text = printable(" / ".join(map(str, label)) if isinstance(label, tuple) else str(label))
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


def name_axis(axis: "Axis", text: str) -> None:
    axis.set_label_text("\n".join(wrap(text, _TITLE_CHARACTERS)), **LITERAL)


def label_ticks(axis: "Axis", labels: Sequence[object], most: int, **style: Any) -> None:
    """Label positions 0, 1, ..., passing over some evenly if there are more than `most`."""
    places = range(0, len(labels), math.ceil(len(labels) / most))
    axis.set_ticks(places, [shortened(labels[place]) for place in places], **LITERAL, **style)


def label_rows(ax: "Axes", labels: Sequence[object], most: int = 60) -> None:
    """Label rows 0, 1, ... from the top, in type small enough for the axes."""
    room = size_in_points(ax)[1] / min(len(labels), most)
    label_ticks(ax.yaxis, labels, most, fontsize=min(9.0, 0.85 * room))
    ax.set_ylim(len(labels) - 0.4, -0.6)


def add_note(ax: "Axes", text: str) -> None:
    """Small print under the label of the x axis."""
    characters = int(size_in_points(ax)[0] / (_CHARACTER_WIDTH * _NOTE_SIZE))
    ax.annotate(
        "\n".join(wrap(text, max(characters, 30))),
        (0.5, 0),
        xycoords=ax.xaxis.label,
        xytext=(0, -5),
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize=_NOTE_SIZE,
        color=MUTED,
        **LITERAL,
    )
