"""The methods of a result that say how its predictions depend on the columns."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from mixedtrees._options import check_choice, check_count, check_seed, strict_keywords
from mixedtrees.errors import OptionError
from mixedtrees.formula import as_frame
from mixedtrees.results import importance
from mixedtrees.results.predicting import Predicting


class Explaining(Predicting):
    """Importances and partial dependence."""

    @strict_keywords
    def feature_importances(
        self,
        kind: str | None = None,
        data: Any = None,
        *,
        n_repeats: int = 5,
        random_state: Any = None,
    ) -> pd.Series:
        """How much each column of the data matters.

        Parameters
        ----------
        kind : {"gain", "permutation"}, optional
            A column's share of the splits' gains, or the rise in mean squared error when it is
            shuffled in `data`. By default, permutation if `data` is given.
        data : frame, optional
            Held-out rows, with the response.
        n_repeats : int
            Shuffles of each column.
        random_state : int, numpy.random.Generator or None

        Returns
        -------
        Series
            Indexed by column, largest first.
        """
        if kind is None:
            kind = "gain" if data is None else "permutation"
        by_gain = check_choice("kind", kind, ("gain", "permutation")) == "gain"
        if by_gain != (data is None):
            raise OptionError("kind='permutation' needs held-out data, and kind='gain' takes none.")
        if by_gain:
            return importance.gain_importances(self._record)
        rng = np.random.default_rng(check_seed(random_state))
        repeats = check_count("n_repeats", n_repeats)
        return importance.permutation_importances(self._record, as_frame(data), repeats, rng)

    @strict_keywords
    def partial_dependence(
        self,
        variable: Hashable | list[Hashable],
        data: Any = None,
        *,
        grid: Any = 30,
        random: str = "none",
    ) -> pd.Series:
        """The mean prediction, without random terms, as a column is set to each value in turn.

        Parameters
        ----------
        variable : str or list of str
            A column of the data, or several for their joint effect.
        data : frame, optional
            The rows to average over (2,000 of them at most); by default the training rows.
        grid : int or list
            The most values to try for a number, or the values themselves (a list for each column).
        random : {"none", "new"}
            The mixed model's fixed part, or the mean to expect of a new group; see `predict`.

        Returns
        -------
        Series
            Indexed by the values tried.
        """
        if data is None:
            training = self._training("partial_dependence() without data")
            data = training.model._frame.iloc[training.design.rows]
        columns = variable if isinstance(variable, list) else [variable]
        grid = grid if pd.api.types.is_list_like(grid) else check_count("grid", grid, 2)
        is_new = check_choice("random", random, ("none", "new")) == "new"
        record = self._record.forecasting if is_new else self._record
        return importance.partial_dependence(record, as_frame(data), columns, grid)
