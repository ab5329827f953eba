"""Plots of residuals and of random effects."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from mixedtrees._typing import Floats, Ints
from mixedtrees.plots import canvas
from mixedtrees.plots.canvas import add_note, label_rows, name_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_BINS = 20
_ROWS_PER_BIN = 30

_MOST_NAMED = 120


def draw_residuals(
    fitted: Floats, residuals: Floats, x_label: str, y_label: str, ax: "Axes | None"
) -> "Axes":
    ax = canvas.axes_or_new(ax)
    _scatter(ax, fitted, residuals, opacity=float(np.clip(25 / np.sqrt(len(fitted)), 0.2, 0.8)))
    ax.axhline(0, color=canvas.MUTED, linewidth=0.8, linestyle="--")
    name_axis(ax.xaxis, x_label)
    name_axis(ax.yaxis, y_label)
    centres, means = _binned_means(fitted, residuals)
    if len(centres) > 2:
        ax.plot(centres, means, color=canvas.ACCENT, linewidth=1.5)
        add_note(ax, f"The line joins the means of {len(centres)} bins of fitted values.")
    return ax


def draw_qq(values: Floats, label: str, ax: "Axes | None") -> "Axes":
    ax = canvas.axes_or_new(ax, 4.8, 4.4)
    normal = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    _scatter(ax, normal, np.sort(values), opacity=0.8)
    # Through the quartiles, so that heavy tails do not tilt the line that shows them.
    lower, upper = np.percentile(values, [25, 75])
    slope, ends = (upper - lower) / (2 * special.ndtri(0.75)), normal[[0, -1]]
    ax.plot(ends, (lower + upper) / 2 + slope * ends, color=canvas.ACCENT, linewidth=1.2)
    name_axis(ax.xaxis, "Standard normal quantile")
    name_axis(ax.yaxis, label)
    return ax


def draw_calibration(
    predicted: Floats,
    observed: Floats,
    weights: Floats,
    n_bins: int,
    name: str,
    note: str,
    ax: "Axes | None",
) -> "Axes":
    ax, bins = canvas.axes_or_new(ax, 5.2, 5.0), _bins(predicted, n_bins)
    totals = np.bincount(bins, weights)
    x, y = (np.bincount(bins, weights * values) / totals for values in (predicted, observed))
    errors = weights * (observed - predicted - (y - x)[bins])
    half = special.ndtri(0.975) * np.sqrt(np.bincount(bins, errors**2)) / totals
    ax.axline((x[0], x[0]), slope=1, color=canvas.MUTED, linewidth=0.8, linestyle="--")
    ax.errorbar(x, y, half, fmt="o", color=canvas.MAIN, markersize=4, linewidth=1.2)
    name_axis(ax.xaxis, f"Predicted {name}")
    name_axis(ax.yaxis, f"Observed {name}")
    add_note(ax, note)
    return ax


def _scatter(ax: "Axes", x: Floats, y: Floats, opacity: float) -> None:
    dense = len(x) > canvas.MOST_VECTOR_MARKS
    size = 3 if dense else 4.5
    ax.plot(x, y, "o", color=canvas.MAIN, alpha=opacity, ms=size, mew=0, rasterized=dense)


def _bins(x: Floats, n_bins: int) -> Ints:
    """Bins of about equal counts. Ties, such as the rows of a leaf, share a bin."""
    edges = np.quantile(x, np.linspace(0, 1, n_bins + 1)[1:-1])
    return np.unique(np.searchsorted(edges, x), return_inverse=True)[1]


def _binned_means(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    bins = _bins(x, min(_MOST_BINS, len(x) // _ROWS_PER_BIN))
    counts = np.bincount(bins)
    return np.bincount(bins, x) / counts, np.bincount(bins, y) / counts


def draw_caterpillar(
    blups: pd.Series, half_widths: pd.Series, factor: str, note: str, ax: "Axes | None"
) -> "Axes":
    """`blups` is named for its effect, and indexed by group."""
    order = np.argsort(-blups.to_numpy(), kind="stable")
    values, half = blups.to_numpy()[order], half_widths.to_numpy()[order]
    count = len(values)
    if count <= _MOST_NAMED:
        ax, rows = canvas.axes_for_rows(ax, blups.index.tolist()), np.arange(count)
        ax.hlines(rows, values - half, values + half, color=canvas.MAIN, linewidth=1.2)
        ax.plot(values, rows, "o", color=canvas.MAIN, markersize=4)
        label_rows(ax, blups.index[order].tolist(), _MOST_NAMED)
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
