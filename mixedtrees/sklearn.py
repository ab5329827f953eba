"""scikit-learn regressors around `retco`, `forest` and `boost`.

``X`` is a frame that holds the grouping columns too, and ``y`` comes apart from it. The formula's
left side is a plain name for ``y``, or is left out.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from mixedtrees._options import strict_keywords
from mixedtrees._typing import Floats
from mixedtrees.errors import DataError, FormulaError
from mixedtrees.formula import as_frame, parse_formula
from mixedtrees.models.base import Model
from mixedtrees.models.ensembles import boost, forest
from mixedtrees.models.retco import retco

__all__ = ["MixedBoostRegressor", "MixedForestRegressor", "MixedTreeRegressor"]


class _MixedRegressor(RegressorMixin, BaseEstimator):
    _model: Callable[..., Model]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model; the full result is then in ``result_``.

        Parameters
        ----------
        X : frame, or array of shape (n, m)
            An array's columns are named ``x0``, ``x1``, and so on.
        y : array of shape (n,), optional
            Matched to `X` by position. By default, the column of `X` that the formula names.
        sample_weight : array of shape (n,), optional
            Used in place of the ``weights`` option.

        Returns
        -------
        self
        """
        frame, options = _frame(X), self.get_params(deep=False)
        formula, reml = options.pop("formula"), options.pop("reml")
        self.n_features_in_ = frame.shape[1]
        self.feature_names_in_ = frame.columns.to_numpy(dtype=object)
        if y is not None:
            formula, frame = _with_response(formula, frame, y)
        if sample_weight is not None:
            options["weights"] = np.asarray(sample_weight)
        self.result_ = type(self)._model(formula, frame, **options).fit(reml=reml)
        return self

    def predict(self, X: Any) -> Floats:
        """Predict, with the BLUPs of the groups seen in `fit`.

        Parameters
        ----------
        X : frame, or array of shape (n, m)

        Returns
        -------
        ndarray, shape (n,)
        """
        check_is_fitted(self, "result_")
        return self.result_.predict(_frame(X)).to_numpy(copy=True)

    @property
    def feature_importances_(self) -> Floats:
        """Each column of ``X``'s share of the splits' gains, shape (m,)."""
        check_is_fitted(self, "result_")
        shares = self.result_.feature_importances()
        return shares.reindex(self.feature_names_in_, fill_value=0.0).to_numpy(copy=True)


def _frame(X: Any) -> pd.DataFrame:
    if isinstance(X, np.ndarray) and X.ndim == 2:
        return pd.DataFrame(X).add_prefix("x").infer_objects()
    return as_frame(X)


def _with_response(formula: Any, frame: pd.DataFrame, y: Any) -> tuple[str, pd.DataFrame]:
    if isinstance(formula, str) and "~" not in formula:
        formula = f"~ {formula}"
    if isinstance(formula, str) and formula.lstrip().startswith("~"):
        name = "y"
        while name in frame.columns:
            name += "_"
        formula = f"{name} {formula.lstrip()}"
    response = parse_formula(formula).response
    if not response.is_column:
        raise FormulaError(
            f"With y passed apart, the formula's left side must be a plain name, not "
            f"{response.text}: scores compare predictions with y itself. Transform y first, or use "
            "scikit-learn's TransformedTargetRegressor."
        )
    values = np.asarray(y)
    if values.shape not in ((len(frame),), (len(frame), 1)):
        raise DataError(
            f"y must have one value for each of the {len(frame):,} rows of X; "
            f"its shape is {values.shape}."
        )
    frame = frame.copy(deep=False)
    frame[response.text] = values.ravel()
    return formula, frame


class MixedTreeRegressor(_MixedRegressor):
    """One RETCO tree. The parameters are those of `mixedtrees.retco`, and ``reml``."""

    _model = retco

    @strict_keywords
    def __init__(
        self,
        formula: str,
        *,
        weights: Any = None,
        missing: str = "drop",
        criterion: str = "aic",
        target: str | Sequence[str] = "new",
        max_depth: int | str | None = "auto",
        min_samples_leaf: int = 5,
        min_groups_leaf: int | None = None,
        max_leaves: int | str | None = "auto",
        prune: str | None = "search",
        alpha: float = 0.05,
        refit: str = "split",
        variance: str = "likelihood",
        honest: bool = False,
        temper: bool = True,
        random_state: Any = None,
        progress: bool | None = None,
        reml: bool = True,
    ) -> None:
        self.formula = formula
        self.weights = weights
        self.missing = missing
        self.criterion = criterion
        self.target = target
        self.max_depth = max_depth
        self.min_samples_leaf = min_samples_leaf
        self.min_groups_leaf = min_groups_leaf
        self.max_leaves = max_leaves
        self.prune = prune
        self.alpha = alpha
        self.refit = refit
        self.variance = variance
        self.honest = honest
        self.temper = temper
        self.random_state = random_state
        self.progress = progress
        self.reml = reml


class MixedForestRegressor(_MixedRegressor):
    """A RETCO forest. The parameters are those of `mixedtrees.forest`, and ``reml``."""

    _model = forest

    @strict_keywords
    def __init__(
        self,
        formula: str,
        *,
        weights: Any = None,
        missing: str = "drop",
        n_trees: int = 200,
        max_depth: int | None = None,
        min_samples_leaf: int = 1,
        max_features: int | float | str | None = 0.7,
        criterion: str | None = None,
        target: str | Sequence[str] = "new",
        sample_by: str = "both",
        sample_fraction: float = 0.5,
        stopping_rule: bool = True,
        temper: bool = True,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        reml: bool = True,
    ) -> None:
        self.formula = formula
        self.weights = weights
        self.missing = missing
        self.n_trees = n_trees
        self.max_depth = max_depth
        self.min_samples_leaf = min_samples_leaf
        self.max_features = max_features
        self.criterion = criterion
        self.target = target
        self.sample_by = sample_by
        self.sample_fraction = sample_fraction
        self.stopping_rule = stopping_rule
        self.temper = temper
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress
        self.reml = reml


class MixedBoostRegressor(_MixedRegressor):
    """RETCO boosting. The parameters are those of `mixedtrees.boost`, and ``reml``."""

    _model = boost

    @strict_keywords
    def __init__(
        self,
        formula: str,
        *,
        weights: Any = None,
        missing: str = "drop",
        n_trees: int = 2000,
        learning_rate: float = 0.05,
        max_depth: int | None = 4,
        min_samples_leaf: int = 3,
        max_features: int | float | str | None = 0.5,
        criterion: str | None = None,
        target: str | Sequence[str] = "new",
        early_stopping: bool = True,
        temper: bool = True,
        random_state: Any = None,
        progress: bool | None = None,
        reml: bool = True,
    ) -> None:
        self.formula = formula
        self.weights = weights
        self.missing = missing
        self.n_trees = n_trees
        self.learning_rate = learning_rate
        self.max_depth = max_depth
        self.min_samples_leaf = min_samples_leaf
        self.max_features = max_features
        self.criterion = criterion
        self.target = target
        self.early_stopping = early_stopping
        self.temper = temper
        self.random_state = random_state
        self.progress = progress
        self.reml = reml
