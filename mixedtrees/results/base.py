"""The result of fitting any model."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixedtrees._options import check_choice, check_count, check_seed, strict_keywords
from mixedtrees._warn import warn
from mixedtrees.errors import ApproximationWarning, OptionError, UnavailableError
from mixedtrees.report.summary import Summary
from mixedtrees.results.plotting import Plots
from mixedtrees.results.summarise import TITLES, summarise
from mixedtrees.results.terms import shared_terms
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
        return Summary(summarise(self._coefficients, alpha, figures))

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
