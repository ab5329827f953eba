"""The plots that every result has."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from mixedtrees._arrays import Floats
from mixedtrees._options import check_choice, check_fraction, strict_keywords
from mixedtrees.errors import OptionError, UnavailableError
from mixedtrees.plots.canvas import require_matplotlib
from mixedtrees.plots.caterpillar import draw_caterpillar
from mixedtrees.plots.dependence import draw_dependence
from mixedtrees.plots.diagnostics import draw_qq, draw_residuals
from mixedtrees.plots.importance import draw_importances
from mixedtrees.results.explaining import Explaining
from mixedtrees.results.importance import label_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plots(Explaining):
    """The plot methods of `Results`. They need the extra ``plot``."""

    @strict_keywords
    def plot_random_effects(
        self,
        factor: str | None = None,
        effect: str | None = None,
        *,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a caterpillar plot: each group's BLUP with its interval, largest first.

        Up to 50 groups are named; more are shown by rank.

        Parameters
        ----------
        factor : str, optional
            A key of `random_effects`; by default the first.
        effect : str, optional
            One of that factor's columns; by default the first.
        alpha : float
            One minus the coverage of the intervals, which come from `random_effects_se`.
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        z = -special.ndtri(check_fraction("alpha", alpha) / 2)
        factor, blups = self._blups(factor, effect)
        errors = self.random_effects_se[factor][blups.name]
        note = (
            f"Approximate {100 * (1 - alpha):g}% intervals, given the fixed part and variances."
            if errors.any()
            else "The variance of this effect is estimated at zero."
        )
        return draw_caterpillar(blups, z * errors, factor, note, ax)

    @strict_keywords
    def plot_residuals(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw `resid` against `fittedvalues`, with a line through binned means.

        In a weighted fit, each residual is multiplied by the square root of its weight.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        residuals, label = self._weighted_residuals("plot_residuals()")
        fitted, response = self.fittedvalues, self._record.encoder.response_name
        return draw_residuals(fitted.to_numpy(), residuals, f"Fitted {response}", label, ax)

    @strict_keywords
    def plot_qq(
        self, factor: str | None = None, effect: str | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the residuals, or a factor's BLUPs, against normal quantiles.

        Parameters
        ----------
        factor : str, optional
            A key of `random_effects`. With neither this nor `effect`, the residuals are drawn, as
            in `plot_residuals`.
        effect : str, optional
            One of that factor's columns; by default the first.
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if factor is None and effect is None:
            return draw_qq(*self._weighted_residuals("plot_qq() of the residuals"), ax)
        factor, blups = self._blups(factor, effect)
        return draw_qq(blups.to_numpy(), f"BLUP of {blups.name} by {factor}", ax)

    @strict_keywords
    def plot_importances(
        self,
        kind: str | None = None,
        data: Any = None,
        *,
        n_repeats: int = 5,
        random_state: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw `feature_importances` as bars, the largest 30 at most.

        Parameters
        ----------
        kind, data, n_repeats, random_state
            As in `feature_importances`.
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        require_matplotlib()
        importances = self.feature_importances(
            kind, data, n_repeats=n_repeats, random_state=random_state
        )
        if importances.empty:
            raise UnavailableError(
                "This model has no tree() variables to rank. For linear terms, pass held-out data: "
                "plot_importances(data=...)."
            )
        return draw_importances(importances, ax)

    @strict_keywords
    def plot_partial_dependence(
        self,
        variable: Hashable | list[Hashable],
        data: Any = None,
        *,
        grid: Any = 30,
        random: str = "none",
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw `partial_dependence`: a curve for a number, dots for labels, a heat map for a pair.

        Parameters
        ----------
        variable : str or list of str
            A column of the data, or two: the first goes along the x axis.
        data, grid, random
            As in `partial_dependence`.
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        require_matplotlib()
        if isinstance(variable, list) and (
            len(variable) not in (1, 2) or variable[:1] == variable[1:]
        ):
            raise OptionError(f"A plot shows one column or two different ones; got {variable}.")
        means = self.partial_dependence(variable, data, grid=grid, random=random)
        if means.empty:
            raise OptionError("There is no value to draw: the grid, or the column, is empty.")
        return draw_dependence(means, label_columns(self._record.encoder), ax)

    def _blups(self, factor: str | None, effect: str | None) -> tuple[str, pd.Series]:
        tables = self.random_effects
        if not tables:
            raise UnavailableError(
                "This model has no term such as (1 | group), so it has no BLUPs to plot."
            )
        factor = next(iter(tables)) if factor is None else check_choice("factor", factor, tables)
        effects = tables[factor].columns
        effect = effects[0] if effect is None else check_choice("effect", effect, effects)
        return factor, tables[factor][effect]

    def _weighted_residuals(self, purpose: str) -> tuple[Floats, str]:
        weights = self._training(purpose).design.weights
        label = "Residual × √weight" if self._record.encoder.weighted else "Residual"
        return self.resid.to_numpy() * np.sqrt(weights), label
