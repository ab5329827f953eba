"""The methods of a result that predict."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mixedtrees._options import check_choice, check_count, check_seed, strict_keywords
from mixedtrees.errors import DataError, OptionError
from mixedtrees.formula import Design, Encoder, as_frame
from mixedtrees.formula.frames import Table
from mixedtrees.results import prediction
from mixedtrees.results.estimates import Estimates
from mixedtrees.results.prediction import Prediction, Request
from mixedtrees.results.terms import select_terms, shared_terms


class Predicting(Estimates):
    """Predictions, their intervals, and draws from the model."""

    @property
    def fittedvalues(self) -> pd.Series:
        """Predictions, random terms included, for the rows used; shape (nobs,)."""
        design = self._training("fittedvalues").design
        values = prediction.predict(self._record, design, self._request("all", "mean"))
        return pd.Series(values, index=design.index[design.rows])

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`, shape (nobs,)."""
        return self._training("resid").design.response - self.fittedvalues

    def _request(self, random: Any, new_groups: str) -> Request:
        forecast_new = check_choice("new_groups", new_groups, ("mean", "zero", "raise")) != "zero"
        word = random if isinstance(random, str) else None
        if word == "new":
            return Request(frozenset(), all_new=True, forecast_new=forecast_new)
        names = select_terms(self._record.encoder, "random", random, "all", "none", also="new")
        return Request(
            names, forecast_known=bool(names) or word == "all", forecast_new=forecast_new
        )

    def _used_rows(self, purpose: str) -> Design:
        design = self._training(f"{purpose} without data").design
        return replace(design, rows=np.arange(len(design.rows)), index=design.index[design.rows])

    @strict_keywords
    def predict(
        self, data: Any = None, random: str | Sequence[str] = "all", new_groups: str = "mean"
    ) -> pd.Series:
        """Predict the response. The response column is never read.

        Parameters
        ----------
        data : frame, optional
            By default, the rows used in the fit.
        random : "all", "new", "none" or list of str
            The random terms to include, such as ``["school"]`` or ``["gp"]``. ``"new"`` takes every
            row for one of a new group, and ``"none"`` gives the mixed model's fixed part; neither
            needs the grouping columns.
        new_groups : {"mean", "zero", "raise"}
            What a row of an unseen or missing group gets: the mean to expect of a new group with
            its variables, the mixed model's fixed part with the effect at zero, or an error. The
            first two differ only if the summary shows values for new groups.

        Returns
        -------
        Series, shape (n,)
            On the index of `data`; NaN where a linear, slope or coordinate value is missing.
        """
        request = self._request(random, new_groups)
        names, unseen = request.names, "raise" if new_groups == "raise" else "zero"
        if data is None:
            design = self._used_rows("predict()")
        else:
            frame = as_frame(data)
            _check_group_columns(self._record.encoder, frame, names)
            design = self._record.encoder.encode(frame, terms=names, new_groups=unseen)
        values = prediction.predict(self._record, design, request)
        return pd.Series(prediction.on_all_rows(design, values), index=design.index)

    @strict_keywords
    def get_prediction(
        self,
        data: Any = None,
        *,
        random: str | Sequence[str] = "all",
        new_groups: str = "mean",
        weights: Any = None,
    ) -> Prediction:
        """Predict with intervals that count coefficient, BLUP, kriging and new-group variance.

        Parameters
        ----------
        data, random, new_groups
            As in `predict`. A term left out of `random` widens the observation's interval only.
        weights : str or array of shape (n,), optional
            The new rows' weights; by default the fit's weights column if `data` has it, else ones.

        Returns
        -------
        Prediction
        """
        record, request = self._record, self._request(random, new_groups)
        names = request.names
        if data is not None and new_groups == "raise":
            record.encoder.encode(data, terms=names, new_groups="raise")
        design = self._rows_to_draw("get_prediction()", data, weights, names)
        return prediction.predict_with_error(record, self._statistics, design, request)

    def _rows_to_draw(self, purpose: str, data: Any, weights: Any, known: frozenset[str]) -> Design:
        if data is not None:
            return prediction.encode_with_weights(self._record, data, weights, known)
        if weights is not None:
            raise OptionError("weights belong to new rows, so they need data.")
        return self._used_rows(purpose)

    @strict_keywords
    def condition_on(self, data: Any, *, weights: Any = None) -> Self:
        """Learn BLUPs from further responses, such as a new group's first few, without refitting.

        Parameters
        ----------
        data : frame
            Rows that were not in the fit, with the response. Incomplete rows are passed over.
        weights : str or array of shape (n,), optional
            As in `get_prediction`.

        Returns
        -------
        Results
            With the same trees, coefficients and variances. Its `random_effects`, `predict` and
            `get_prediction` use the added rows too.
        """
        return type(self)(prediction.with_rows(self._record, data, weights), self._statistics)

    @strict_keywords
    def simulate(
        self,
        n_sim: int = 1,
        *,
        data: Any = None,
        target: str | Sequence[str] = "new",
        weights: Any = None,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """Draw responses from the fitted model.

        Parameters
        ----------
        n_sim : int
        data : frame, optional
            By default, the rows used in the fit.
        target : "new", "same" or list of str
            The random terms that stay at their BLUPs; the others are drawn anew.
        weights : str or array of shape (n,), optional
            As in `get_prediction`.
        random_state : int, numpy.random.Generator or None

        Returns
        -------
        DataFrame, shape (n, n_sim)
        """
        shared = shared_terms(self._record.encoder, target)
        design = self._rows_to_draw("simulate()", data, weights, shared)
        rng = np.random.default_rng(check_seed(random_state))
        size = check_count("n_sim", n_sim)
        draws = prediction.simulate_design(self._record, design, shared, size, rng)
        return pd.DataFrame(prediction.on_all_rows(design, draws), index=design.index)


def _check_group_columns(encoder: Encoder, frame: pd.DataFrame, names: frozenset[str]) -> None:
    for info in encoder.terms:
        for column in info.factor_columns if info.name in names else ():
            if column not in frame.columns and str(column) not in frame.columns:
                raise DataError(
                    f"{Table(frame).describe_absence(str(column))} To predict without the groups' "
                    'effects, pass random="new" or random="none".'
                )
