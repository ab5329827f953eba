"""A forest plot: a row for each subgroup, with its rule, its size and its effects."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mixedtrees.plots import canvas
from mixedtrees.plots.sheet import LINE, PAD, Panel, Text, draw_sheet, rule_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_RULE_CHARACTERS = 52
_STRIPE = "#f3f3f3"


def draw_forest(
    rules: Sequence[str], panels: Sequence[Panel], note: str, ax: "Axes | None"
) -> "Axes":
    """The first of the `panels` stands before the rules, and the others after them."""
    canvas.require_matplotlib()
    wrapped = [rule_lines(rule, _RULE_CHARACTERS) for rule in rules]
    edges = np.cumsum([0.0, *(len(lines) * LINE + PAD for lines in wrapped)])
    subgroups = Text("Subgroup", ["\n".join(lines) for lines in wrapped], "left")
    rows = ((edges[:-1] + edges[1:]) / 2).tolist()
    ax = draw_sheet([panels[0], subgroups, *panels[1:]], rows, edges[-1], note, ax).ax
    for top, bottom in zip(edges[::2], edges[1::2], strict=False):
        ax.axhspan(top, bottom, color=_STRIPE, linewidth=0, zorder=0)
    return ax
