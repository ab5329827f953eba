"""The leaves' estimates with their intervals, as columns of figures and as a chart."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixedtrees._typing import Floats
from mixedtrees.plots import canvas
from mixedtrees.plots.sheet import LINE, PAD, Pen, Text, text_width
from mixedtrees.report.document import significant, to_precision

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_CHART_WIDTH = 130.0
_STYLES = (canvas.MAIN, "o", "●"), (canvas.ACCENT, "D", "◆")
# An interval this many times as wide as the narrowest, as after separation, runs off a log axis.
_TOO_WIDE = 20
_MOST_TICKS = 5
_LARGEST_LOG = 700


@dataclass(frozen=True)
class Intervals:
    """One quantity, for each leaf; it is a `Panel`.

    Attributes
    ----------
    series : sequence of tuples of str and DataFrame
        One or two named tables of ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``. A leaf
        whose figures are NaN is left blank.
    members : sequence of range
        The leaves in each row. A row of several shows their estimates alone.
    is_effect : bool
        Whether to mark the value that means no effect.
    as_ratios : bool
        Whether the tables hold logarithms, to be shown as ratios.
    """

    heading: str
    series: Sequence[tuple[str, pd.DataFrame]]
    members: Sequence[range]
    coverage: float
    is_effect: bool = False
    as_ratios: bool = False
    row_height: float = LINE + 2

    @property
    def width(self) -> float:
        return max(_CHART_WIDTH, text_width([self.heading], "bold")) + 5 * PAD

    @property
    def runs_off(self) -> bool:
        """Whether any interval is cut short by the axis."""
        if not self.as_ratios:
            return False
        low, high = self._log_limits()
        return bool(self._ends.min() < low or self._ends.max() > high)

    @property
    def _ends(self) -> Floats:
        return np.vstack([table[["ci_lower", "ci_upper"]].dropna() for _, table in self.series])

    def figures(self) -> list[Text]:
        """For each series, a column of estimates and one of intervals."""
        columns = []
        for (name, table), (*_, symbol) in zip(self.series, _STYLES, strict=False):
            estimate, lower, upper = (
                self._texts(table[column]) for column in ("estimate", "ci_lower", "ci_upper")
            )
            order = table["estimate"].to_numpy().__getitem__
            values, intervals = [], []
            for leaves in self.members:
                low, high = min(leaves, key=order), max(leaves, key=order)
                alone, is_known = len(leaves) == 1, not np.isnan(order(low))
                value = estimate[low] if alone else f"{estimate[low]} to {estimate[high]}"
                values.append(value if is_known else "")
                intervals.append(f"[{lower[low]}, {upper[low]}]" if alone and is_known else "")
            # With two series, the headings double as the legend.
            columns.append(Text(f"{symbol} {name}" if self.series[1:] else name, values))
            columns += [Text(f"{100 * self.coverage:g}% interval", intervals)] * any(intervals)
        return columns

    def _shown(self, values: pd.Series) -> Floats:
        plain = values.to_numpy()
        return np.exp(plain.clip(-_LARGEST_LOG, _LARGEST_LOG)) if self.as_ratios else plain

    def _texts(self, values: pd.Series) -> list[str]:
        if self.as_ratios:
            texts = [significant(x, 3) if x < 1e4 else f"{x:.1e}" for x in self._shown(values)]
        else:
            texts = to_precision(values, self.series[0][1]["se"].median(), 2)
        return [text.replace("-", "−") for text in texts]

    def draw(self, pen: Pen, left: float, rows: Sequence[float], bottom: float) -> None:
        chart, scale = pen.chart(left + 3 * PAD, 0, self.width - 5 * PAD, bottom), pen.scale
        sizes = [len(leaves) for leaves in self.members]
        alone = np.repeat(sizes, sizes) == 1
        if self.as_ratios:
            _use_ratio_axis(chart, *self._log_limits())
        shifts = (-2.5, 2.5) if self.series[1:] else (0.0,)
        for (_, table), (color, marker, _), shift in zip(
            self.series, _STYLES, shifts, strict=False
        ):
            y = np.repeat(rows, sizes) + shift
            x, *ends = (self._shown(table[name]) for name in ("estimate", "ci_lower", "ci_upper"))
            chart.hlines(y[alone], *(end[alone] for end in ends), color=color, lw=1.3 * scale)
            chart.plot(x[alone], y[alone], marker, color=color, ms=4 * scale, mew=0)
            if not alone.all():
                chart.plot(x[~alone], y[~alone], "|", color=color, ms=5 * scale, mew=scale)
            if self.as_ratios:
                low, high = chart.get_xlim()
                for edge, beyond, arrow in (low, ends[0] < low, "<"), (high, ends[1] > high, ">"):
                    if (heights := y[alone & beyond]).size:
                        style: dict[str, Any] = {"color": color, "ms": 4 * scale, "clip_on": False}
                        chart.plot(np.full(len(heights), edge), heights, arrow, **style)
        if self.is_effect:
            chart.axvline(int(self.as_ratios), color=canvas.MUTED, lw=0.8 * scale, ls="--")
        chart.set(ylim=(bottom, 0), yticks=[])
        pen.head(left + (self.width + PAD) / 2, self.heading, "center")

    def _log_limits(self) -> tuple[float, float]:
        ends = self._ends
        widths = ends[:, 1] - ends[:, 0]
        # A tree with no split adds exactly nothing, and says nothing of the others' widths.
        narrowest = widths.min(where=widths > 0, initial=np.inf)
        ends = ends[widths <= _TOO_WIDE * narrowest].clip(-_LARGEST_LOG / 4, _LARGEST_LOG / 4)
        low, high = (min(ends.min(), 0.0), max(ends.max(), 0.0)) if ends.any() else (-1.0, 1.0)
        return low - 0.05 * (high - low), high + 0.05 * (high - low)


def _use_ratio_axis(chart: "Axes", low: float, high: float) -> None:
    """A log axis between these logarithms, labelled with a few round ratios that include 1."""
    from matplotlib.ticker import MaxNLocator

    chart.set(xscale="log", xlim=np.exp([low, high]))
    decades = (high - low) / np.log(10)
    if decades < 0.7:
        ticks = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(*chart.get_xlim()))
    else:
        steps = [1, 2, 5] if decades < 1.6 else [1, 3] if decades < 2.4 else [1]
        powers = np.ceil(decades / (_MOST_TICKS - 1)) * np.arange(-_MOST_TICKS, _MOST_TICKS + 1)
        ticks = np.outer(10.0**powers, steps).ravel()
    ticks = ticks[(np.exp(low) <= ticks) & (ticks <= np.exp(high))]
    chart.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    chart.minorticks_off()
