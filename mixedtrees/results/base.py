"""The result of fitting any model."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mixedtrees._options import check_choice, check_count, check_seed, strict_keywords
from mixedtrees._warn import warn
from mixedtrees.errors import ApproximationWarning, OptionError, UnavailableError
from mixedtrees.formula import Design, as_frame
from mixedtrees.report.summary import Summary
from mixedtrees.results import importance, prediction
from mixedtrees.results.plotting import Plots
from mixedtrees.results.prediction import Prediction
from mixedtrees.results.summarise import TITLES, summarise
from mixedtrees.results.terms import select_terms, shared_terms
from mixedtrees.trees.criteria import CRITERIA, Criterion, Evaluation
from mixedtrees.trees.kfold import kfold_error


class Results(Plots):
    """A fitted model. It is made by ``fit()`` or `mixedtrees.load`, and never changes."""

    def __repr__(self) -> str:
        return f"<{TITLES[self._record.kind]}: {self.formula}, {self.nobs:,} rows; see summary()>"

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._training("model").model

    @strict_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """The report of the fit.

        Parameters
        ----------
        alpha : float
            One minus the coverage of its intervals.

        Returns
        -------
        Summary
        """
        figures = {
            "aic": self.aic,
            "bic": self.bic,
            "icc": self.icc,
            "marginal": self.rsquared_marginal,
            "conditional": self.rsquared_conditional,
        }
        return Summary(summarise(self._record, self._coefficients.table(alpha), alpha, figures))

    @property
    def fittedvalues(self) -> pd.Series:
        """Predictions, random terms included, for the rows used; shape (nobs,)."""
        design = self._training("fittedvalues").design
        names = select_terms(self._record.encoder, "random", "all", "all", "none")
        values = prediction.predict_design(self._record, design, names)
        return pd.Series(values, index=design.index[design.rows])

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`, shape (nobs,)."""
        return self._training("resid").design.response - self.fittedvalues

    def _used_rows(self, purpose: str) -> Design:
        design = self._training(f"{purpose} without data").design
        return replace(design, rows=np.arange(len(design.rows)), index=design.index[design.rows])

    @strict_keywords
    def predict(
        self, data: Any = None, random: str | Sequence[str] = "all", new_groups: str = "zero"
    ) -> pd.Series:
        """Predict the response. The response column is never read.

        Parameters
        ----------
        data : frame, optional
            By default, the rows used in the fit.
        random : "all", "none" or list of str
            The random terms to include, such as ``["school"]`` or ``["gp"]``.
        new_groups : {"zero", "raise"}
            Whether an unseen or missing group has no effect, or is an error.

        Returns
        -------
        Series, shape (n,)
            On the index of `data`; NaN where a linear, slope or coordinate value is missing.
        """
        names = select_terms(self._record.encoder, "random", random, "all", "none")
        check_choice("new_groups", new_groups, ("zero", "raise"))
        if data is None:
            design = self._used_rows("predict()")
        else:
            design = self._record.encoder.encode(data, terms=names, new_groups=new_groups)
        values = prediction.predict_design(self._record, design, names)
        return pd.Series(prediction.on_all_rows(design, values), index=design.index)

    @strict_keywords
    def get_prediction(
        self,
        data: Any = None,
        *,
        random: str | Sequence[str] = "all",
        new_groups: str = "zero",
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
        record = self._record
        names = select_terms(record.encoder, "random", random, "all", "none")
        check_choice("new_groups", new_groups, ("zero", "raise"))
        if data is not None and new_groups == "raise":
            record.encoder.encode(data, terms=names, new_groups="raise")
        design = self._rows_to_draw("get_prediction()", data, weights, names)
        return prediction.predict_with_error(record, self._statistics, design, names)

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

    @strict_keywords
    def prediction_error(
        self,
        criterion: str | None = None,
        target: str | Sequence[str] | None = None,
        *,
        folds: int | Sequence[Any] | None = None,
        random_state: Any = 0,
    ) -> float:
        """The paper's estimate of prediction error, with the splits and the variances held fixed.

        It does not count the search for the splits; `mixedtrees.cross_validate` does.

        Parameters
        ----------
        criterion : {"aic", "cp", "cvc", "sse", "cv"}, optional
            By default the model's own, or ``"aic"``.
        target : "new", "same" or list of str, optional
            By default the model's own, or ``"new"``.
        folds : int or array of shape (nobs,), optional
            For ``"cvc"`` and ``"cv"``: a number of random folds of rows, or each row's fold. By
            default one row is left out at a time.
        random_state : int, numpy.random.Generator or None
            Draws the folds.

        Returns
        -------
        float
            A mean over the rows.
        """
        if self._record.predictor.ensemble:
            raise UnavailableError(
                "An ensemble has no hat matrix, so no Cp, AIC or CVc. Use cross_validate()."
            )
        training, options = self._training("prediction_error()"), self._record.options
        fit = training.outcome.fit
        if criterion is None:
            criterion = options.get("criterion", "aic") if folds is None else "cvc"
        chosen = Criterion(
            check_choice("criterion", criterion, CRITERIA),
            shared_terms(
                self._record.encoder, options.get("target", "new") if target is None else target
            ),
        )
        if folds is not None:
            if not chosen.leaves_one_out:
                raise OptionError(f"folds goes with criterion 'cvc' or 'cv'; got {criterion!r}.")
            order = training.fitted_problem.canonical_order
            fold = _row_folds(folds, order, check_seed(random_state))
            return kfold_error(Evaluation(chosen, fit), fold)
        if not chosen.is_exact(fit.covariance.structure):
            warn(
                "On data this large the correction is a Monte Carlo estimate.", ApproximationWarning
            )
        return Evaluation(chosen, fit).value()

    def update(self, formula: str | None = None, data: Any = None, **options: Any) -> "Results":
        """Fit again with something changed.

        Parameters
        ----------
        formula : str, optional
            A new formula; as in R, a dot stands for the old side: ``". ~ . + age"``.
        data : frame, optional
        **options
            Any option of the model, or ``reml``.

        Returns
        -------
        Results
        """
        reml = options.pop("reml", self._record.reml)
        if self._record.options.get("random_state") is None and "seed" in self._record.details:
            options.setdefault("random_state", self._record.details["seed"])
        return self._training("update()").model._updated(formula, data, options).fit(reml=reml)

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
        self, variable: Hashable | list[Hashable], data: Any = None, *, grid: Any = 30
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
        return importance.partial_dependence(self._record, as_frame(data), columns, grid)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which `mixedtrees.load` opens.

        Parameters
        ----------
        path : str or path
            Replaced whole or not at all.
        """
        from mixedtrees.storage import write_model

        write_model(path, self._record, self._statistics)


def _row_folds(folds: Any, order: np.ndarray, seed: int | None) -> np.ndarray:
    n = len(order)
    if np.ndim(folds) == 0:
        if check_count("folds", folds, 2) > n:
            raise OptionError(f"folds must be at most the number of rows, {n}; got {folds}.")
        return np.random.default_rng(seed).permutation(n)[np.argsort(order)] % folds
    fold = pd.factorize(np.asarray(folds).ravel())[0]
    if len(fold) != n or fold.min() < 0 or fold.max() < 1:
        raise OptionError(f"folds must give each of the {n} rows one of at least two folds.")
    return fold
