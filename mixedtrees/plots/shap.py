"""SHAP values as swarms of dots."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mixedtrees._typing import Floats
from mixedtrees.covariance.layout import positions_within
from mixedtrees.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SWARMS = 15
_BINS = 80
# A swarm's half-height, and the most that one dot adds to it, in rows.
_REACH, _SPACING = 0.38, 0.08


def draw_shap(
    values: pd.DataFrame, ranks: Mapping[Hashable, Floats], unit: str, ax: "Axes | None"
) -> "Axes":
    """`ranks` colours the columns that it names."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LinearSegmentedColormap, Normalize

    names = values.abs().mean().sort_values(ascending=False, kind="stable").index[:_MOST_SWARMS]
    ax = canvas.axes_or_new(ax, 7.0, 1.8 + 0.42 * len(names))
    colours = LinearSegmentedColormap.from_list("", [canvas.MAIN, canvas.FAINT, canvas.ACCENT])
    scale = ScalarMappable(Normalize(0, 1), colours.with_extremes(bad=canvas.MUTED))
    usable = values.notna().all(axis=1).to_numpy()
    edges = np.histogram_bin_edges(values.loc[usable, names].to_numpy(), _BINS)
    for row, name in enumerate(names):
        x, rank = values[name].to_numpy()[usable], ranks.get(name, np.full(len(usable), np.nan))
        turn = positions_within(np.digitize(x, edges))
        heights = (turn + 1) // 2 * (-1.0) ** turn
        heights *= min(_SPACING, _REACH / max(abs(heights).max(), 1))
        dense = len(x) * len(names) > canvas.MOST_VECTOR_MARKS
        ax.scatter(x, row + heights, 9, scale.to_rgba(rank[usable]), lw=0, rasterized=dense)
    ax.axvline(0, color=canvas.MUTED, linewidth=0.8, zorder=0)
    canvas.label_rows(ax, names.tolist())
    canvas.name_axis(ax.xaxis, f"SHAP value, in units of {unit}")
    if any(name in ranks for name in names):
        bar = ax.figure.colorbar(scale, ax=ax, aspect=30, label="Value of the variable")
        bar.set_ticks([0, 1], labels=["low", "high"])
    left_out = f" The top {len(names)} of {values.shape[1]:,}." * (len(names) < values.shape[1])
    canvas.add_note(ax, f"A dot for each row; dark grey has no order, or is missing.{left_out}")
    return ax
