"""A bar for each variable's importance."""

from typing import TYPE_CHECKING

import pandas as pd

from mixedtrees.plots import canvas
from mixedtrees.plots.labels import add_note, label_rows, name_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 30


def draw_importances(importances: pd.Series, ax: "Axes | None") -> "Axes":
    """`importances` is sorted, and named ``"gain"`` or ``"permutation"``."""
    shown = importances.head(_MOST_BARS)
    ax = canvas.axes_for_rows(ax, len(shown))
    ax.barh(range(len(shown)), shown.to_numpy(), height=0.7, color=canvas.MAIN)
    label_rows(ax, shown.index.tolist())
    if importances.name == "gain":
        ax.set_xlim(0, None if shown.any() else 1)
        ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}")
        name_axis(ax.xaxis, "Share of the splits' gain (%)")
    else:
        ax.axvline(0, color=canvas.MUTED, linewidth=0.8)
        name_axis(ax.xaxis, "Rise in mean squared error when shuffled")
    if not shown.any():
        add_note(ax, "No variable is used.")
    elif len(shown) < len(importances):
        add_note(ax, f"The top {len(shown)} of {len(importances):,} variables.")
    return ax
