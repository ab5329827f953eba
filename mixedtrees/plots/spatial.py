"""Plots of a fitted process: its surface, and its variogram."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from mixedtrees.plots import canvas
from mixedtrees.plots.canvas import LITERAL, add_note, name_axis
from mixedtrees.plots.effects import place_on
from mixedtrees.report.document import wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONDITIONAL = "given the fixed part and variances"
# More dots than this would hide the map.
_MOST_SITES = 2_000


class Surface(NamedTuple):
    """Attributes
    ----------
    table : DataFrame
        ``mean`` and ``sd`` on a grid of one or two coordinates, the last changing fastest.
    sites : sequence of Index
        Each coordinate at the training sites.
    on_globe, one_scale : bool
        Whether the coordinates are degrees, and whether they share a unit of distance.
    """

    table: pd.DataFrame
    sites: Sequence[pd.Index]
    title: str
    on_globe: bool
    one_scale: bool


class Variogram(NamedTuple):
    """`empirical` has ``distance``, ``semivariance`` and ``pairs``; `fitted` is by distance."""

    empirical: pd.DataFrame
    fitted: pd.Series
    nugget: float
    sill: float
    label: str
    note: str


def draw_surface(surface: Surface, which: str, ax: "Axes | None") -> "Axes":
    """`which` is ``"mean"`` or ``"sd"``, or in a new figure ``"both"``. A curve shows both."""
    if len(surface.sites) == 1:
        return _curve(surface.table, surface.sites[0], surface.title, ax)
    if which != "both":
        title = surface.title if which == "mean" else f"{surface.title}: its SD"
        return _map(surface, which, title, canvas.axes_or_new(ax, 6.0, 4.8))
    from matplotlib import pyplot

    left, right = pyplot.figure(figsize=(10.5, 4.8), layout="constrained").subplots(1, 2)
    _map(surface, "sd", f"Its SD, {_CONDITIONAL}", right)
    return _map(surface, "mean", surface.title, left)


def _curve(table: pd.DataFrame, sites: pd.Index, title: str, ax: "Axes | None") -> "Axes":
    ax, grid = canvas.axes_or_new(ax), table.index.get_level_values(0)
    x, mean, reach = place_on(ax.xaxis, grid), table["mean"], 1.96 * table["sd"]
    ax.axhline(0, color=canvas.FAINT, linewidth=0.8)
    ax.fill_between(x, mean - reach, mean + reach, color=canvas.PALE, alpha=0.6, linewidth=0)
    at_sites = grid.equals(sites)
    ax.plot(x, mean.to_numpy(), "o-" if at_sites else "-", color=canvas.MAIN, markersize=3)
    if not at_sites and len(sites) <= _MOST_SITES:
        rug = place_on(ax.xaxis, sites), np.full(len(sites), 0.015)
        ax.plot(*rug, "|", color=canvas.MUTED, mew=0.5, transform=ax.get_xaxis_transform())
    name_axis(ax.yaxis, title)
    add_note(ax, f"The band is an approximate 95% interval, {_CONDITIONAL}.")
    return ax


def _map(surface: Surface, name: str, title: str, ax: "Axes") -> "Axes":
    table, sites = surface.table, surface.sites
    x, y = place_on(ax.xaxis, table.index.unique(0)), place_on(ax.yaxis, table.index.unique(1))
    values = table[name].to_numpy().reshape(len(x), len(y)).T
    top = float(abs(values).max()) or 1.0
    colours, bottom = ("RdBu_r", -top) if name == "mean" else ("viridis", None)
    mesh = ax.pcolormesh(x, y, values, cmap=colours, vmin=bottom, vmax=top, rasterized=True)
    if len(sites[0]) <= _MOST_SITES:
        dots = place_on(ax.xaxis, sites[0]), place_on(ax.yaxis, sites[1])
        ax.scatter(*dots, s=3, c="black" if name == "mean" else "white", linewidths=0)
    squeeze = math.cos(math.radians(y.mean())) if surface.on_globe else 1.0
    # A true shape, unless that would be a sliver.
    if surface.one_scale and np.ptp(y) / 4 < squeeze * np.ptp(x) < 4 * np.ptp(y):
        ax.set_aspect(1 / squeeze)
    ax.spines[:].set_visible(True)
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0.0, 0.04, 1.0)))
    ax.set_title("\n".join(wrap(title, 46)), fontsize=10, **LITERAL)
    return ax


def draw_variogram(variogram: Variogram, ax: "Axes | None") -> "Axes":
    empirical, fitted, nugget, sill, label, note = variogram
    ax = canvas.axes_or_new(ax, 6.0, 4.4)
    sizes = 8 + 42 * empirical["pairs"] / empirical["pairs"].max()
    dots = empirical["distance"], empirical["semivariance"]
    ax.plot(fitted.index, fitted.to_numpy(), color=canvas.ACCENT, label="Fitted")
    ax.scatter(*dots, s=sizes, color=canvas.MAIN, label="Empirical", zorder=3)
    highest = max(fitted.max(), dots[1].max())
    for name, level, dashes in ("Nugget", nugget, ":"), ("Sill", sill, "--"):
        # A sill far above all that is seen would flatten it.
        if level < 1.5 * highest:
            ax.axhline(level, color=canvas.MUTED, linewidth=0.8, linestyle=dashes, label=name)
            highest = max(highest, level)
    ax.set_xlim(left=0)
    ax.set_ylim(min(0.0, 1.1 * dots[1].min()), 1.08 * highest or 1.0)
    ax.legend(frameon=False, fontsize=9, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    name_axis(ax.xaxis, label)
    name_axis(ax.yaxis, "Semivariance")
    add_note(ax, note)
    return ax
