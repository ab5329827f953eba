"""The criterion along a tree's growth."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mixedtrees._typing import Floats
from mixedtrees.plots import canvas
from mixedtrees.plots.canvas import LITERAL, add_note, name_axis, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NAME_SIZE = 8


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
