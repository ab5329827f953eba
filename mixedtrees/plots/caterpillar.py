"""Each group's BLUP with its interval, in order."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mixedtrees.plots import canvas
from mixedtrees.plots.labels import add_note, label_rows, name_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 50


def draw_caterpillar(
    blups: pd.Series, half_widths: pd.Series, factor: str, note: str, ax: "Axes | None"
) -> "Axes":
    """`blups` is named for its effect, and indexed by group."""
    order = np.argsort(-blups.to_numpy(), kind="stable")
    values, half = blups.to_numpy()[order], half_widths.to_numpy()[order]
    count = len(values)
    if count <= _MOST_NAMED:
        ax, rows = canvas.axes_for_rows(ax, count), np.arange(count)
        ax.hlines(rows, values - half, values + half, color=canvas.MAIN, linewidth=1.2)
        ax.plot(values, rows, "o", color=canvas.MAIN, markersize=4)
        label_rows(ax, blups.index[order].tolist())
        name_axis(ax.yaxis, factor)
    else:
        ax, rows = canvas.axes_or_new(ax, height=4.5), np.arange(1, count + 1)
        dense = count > canvas.MOST_VECTOR_MARKS
        # The intervals thin until they merge into a pale band, which the BLUPs stand out from.
        width = float(np.clip(0.8 * canvas.size_in_points(ax)[1] / count, 0.15, 1.5))
        ends = values - half, values + half
        ax.hlines(rows, *ends, color=canvas.PALE, linewidth=width, rasterized=dense)
        ax.plot(values, rows, "o", color=canvas.MAIN, markersize=1 + width, rasterized=dense)
        ax.set_ylim(1.02 * count, 1 - 0.02 * count)
        name_axis(ax.yaxis, f"Rank among {count:,} levels of {factor}")
    ax.axvline(0, color=canvas.MUTED, linewidth=0.8, linestyle="--", zorder=1)
    name_axis(ax.xaxis, f"BLUP of {blups.name}")
    add_note(ax, note)
    return ax
