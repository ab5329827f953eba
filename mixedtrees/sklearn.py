"""scikit-learn regressors and classifiers around `retco`, `forest` and `boost`.

``X`` is a frame that holds the grouping columns too, and ``y`` comes apart from it. The formula's
left side is a plain name for ``y``, or is left out.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted

from mixedtrees._options import strict_keywords
from mixedtrees._typing import Floats
from mixedtrees.errors import DataError, FormulaError
from mixedtrees.formula import as_frame, parse_formula
from mixedtrees.formula.expressions import lending, names_for_later
from mixedtrees.models.base import Model
from mixedtrees.models.boost import boost
from mixedtrees.models.forest import forest
from mixedtrees.models.retco import retco

__all__ = [
    "MixedBoostClassifier",
    "MixedBoostRegressor",
    "MixedForestClassifier",
    "MixedForestRegressor",
    "MixedTreeClassifier",
    "MixedTreeRegressor",
]


C = TypeVar("C", bound=type)


@dataclass_transform()
def _with_parameters(cls: C) -> C:
    """Write the ``__init__`` that scikit-learn expects: one that only stores its arguments."""
    made: Any = dataclass(repr=False, eq=False)(cls)
    made.__init__ = strict_keywords(made.__init__)
    return made


@_with_parameters
class _MixedEstimator(BaseEstimator):
    _model: ClassVar[Callable[..., Model]]

    formula: str
    _: KW_ONLY
    weights: Any = None
    missing: str = "drop"
    target: str | Sequence[str] = "new"
    temper: bool = True
    random_state: Any = None
    progress: bool | None = None
    link: str | None = None

    def __post_init__(self) -> None:
        # In a worker of a cross-validation, the user's code is nowhere among the callers.
        self._names = names_for_later(self.formula)

    def __sklearn_clone__(self) -> Self:
        clone = super().__sklearn_clone__()
        clone._names = clone._names.over(self._names)
        return clone

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model; the full result is then in ``result_``.

        Parameters
        ----------
        X : frame or array of shape (n, m)
            The predictors and the grouping columns. An array's columns are named ``x0``, ``x1``,
            and so on.
        y : array of shape (n,), optional
            The response, matched to `X` by position. By default it is the column of `X` that the
            formula names.
        sample_weight : array of shape (n,), optional
            Precision weights, which are used in place of the ``weights`` option.

        Returns
        -------
        self

        Examples
        --------
        >>> regressor = mt.sklearn.MixedTreeRegressor("tree(Days) + (1 | Subject)")
        >>> leaves = regressor.fit(sleep[["Days", "Subject"]], sleep["Reaction"]).result_.leaves
        """
        frame, model, formula = _frame(X, self), type(self)._model, self.formula
        if y is None and isinstance(self, ClassifierMixin):
            raise DataError("A classifier requires y to be passed, but the target y is None.")
        names = list(inspect.signature(model).parameters)[2:]
        options = {name: getattr(self, name) for name in names}
        self.n_features_in_, self._columns = frame.shape[1], frame.columns
        if hasattr(self, "feature_names_in_"):
            delattr(self, "feature_names_in_")
        if not _is_array(X) and all(isinstance(name, str) for name in frame.columns):
            self.feature_names_in_ = frame.columns.to_numpy(dtype=object)
        formula, frame = _with_response(formula, frame, y, self._coded)
        if sample_weight is not None:
            options["weights"] = np.asarray(sample_weight)
        with lending(self._names):
            made = model(formula, frame, **options)
        self.result_ = made.fit(reml=None if made._family else self.reml)
        return self

    def _coded(self, y: np.ndarray) -> np.ndarray:
        return y

    def predict(self, X: Any) -> Floats:
        """Predict, with the BLUPs of the groups seen in `fit`.

        Parameters
        ----------
        X : frame or array of shape (n, m)
            The rows to predict, with their grouping columns. A frame's columns are matched to those
            seen in `fit` by name, and an array's by position.

        Returns
        -------
        ndarray, shape (n,)

        Examples
        --------
        >>> regressor = mt.sklearn.MixedTreeRegressor("tree(Days) + (1 | Subject)")
        >>> X, y = sleep[["Days", "Subject"]], sleep["Reaction"]
        >>> regressor.fit(X, y).predict(X).shape
        (180,)
        """
        return self._means(X)

    def _means(self, X: Any) -> Floats:
        check_is_fitted(self, "result_")
        frame = _frame(X, self)
        # A frame's columns are found by name; an array's only by their places.
        if _is_array(X):
            if frame.shape[1] != self.n_features_in_:
                raise DataError(
                    f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                    f"{self.n_features_in_} features as input."
                )
            frame = frame.set_axis(self._columns, axis=1)
        return self.result_.predict(frame).to_numpy(copy=True)

    @property
    def feature_importances_(self) -> Floats:
        """Each column of ``X``'s share of the splits' gains, shape (m,)."""
        check_is_fitted(self, "result_")
        shares = self.result_.feature_importances()
        return shares.reindex(self._columns, fill_value=0.0).to_numpy(copy=True)


@_with_parameters
class _Regressor(RegressorMixin, _MixedEstimator):
    _: KW_ONLY
    family: Any = "gaussian"
    reml: bool = True


class _Classifier(ClassifierMixin, _MixedEstimator):
    family = "binomial"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _coded(self, y: np.ndarray) -> np.ndarray:
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) > 2:
            raise DataError(
                f"Only binary classification is supported, but y has {len(self.classes_):,} "
                f"classes, such as {self.classes_[:3].tolist()}."
            )
        return codes

    def predict_proba(self, X: Any) -> Floats:
        """The chance of each class, with known groups at their modes and others averaged over.

        Parameters
        ----------
        X : frame, or array of shape (n, m)
            The rows to predict, with the columns that the formula names.

        Returns
        -------
        ndarray, shape (n, 2)
            The columns follow ``classes_``.

        Examples
        --------
        >>> classifier = MixedTreeClassifier("tree(Days) + (1 | Subject)")
        >>> classifier.fit(sleep, sleep["Reaction"] > 300).predict_proba(sleep).shape
        (180, 2)
        """
        chance = self._means(X)
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Any) -> np.ndarray:
        """The likelier class.

        Parameters
        ----------
        X : frame, or array of shape (n, m)
            The rows to predict, with the columns that the formula names.

        Returns
        -------
        ndarray, shape (n,)

        Examples
        --------
        >>> classifier = MixedTreeClassifier("tree(Days) + (1 | Subject)")
        >>> slow = classifier.fit(sleep, sleep["Reaction"] > 300).predict(sleep)
        """
        is_second = self._means(X) > 0.5
        return self.classes_[is_second.astype(int)]


def _is_array(X: Any) -> bool:
    is_table = hasattr(X, "columns") or hasattr(X, "collect_schema") or isinstance(X, Mapping)
    return not is_table or sparse.issparse(X)


def _frame(X: Any, estimator: BaseEstimator) -> pd.DataFrame:
    if not _is_array(X):
        return as_frame(X)
    # A list of rows may mix numbers with text, which NumPy would make all text.
    values = np.array(X, dtype=object) if isinstance(X, list | tuple) else X
    values = check_array(values, dtype=None, ensure_all_finite=False, estimator=estimator)
    return pd.DataFrame(values).add_prefix("x").infer_objects()


def _with_response(
    formula: Any, frame: pd.DataFrame, y: Any, coded: Callable[[np.ndarray], np.ndarray]
) -> tuple[str, pd.DataFrame]:
    if y is None:
        if isinstance(formula, str) and not formula.rpartition("~")[0].strip():
            raise DataError(
                "A formula without a left side requires y to be passed, but the target y is None."
            )
        return formula, frame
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
    if values.ndim == 2:
        message = "A column-vector y was passed when a 1d array was expected; it is flattened."
        warnings.warn(message, DataConversionWarning, stacklevel=3)
    frame = frame.copy(deep=False)
    frame[response.text] = coded(values.ravel())
    return formula, frame


@_with_parameters
class _TreeOptions(_MixedEstimator):
    _model = retco

    _: KW_ONLY
    criterion: str = "aic"
    max_depth: int | str | None = "auto"
    min_samples_leaf: int = 5
    min_groups_leaf: int | None = None
    max_leaves: int | str | None = "auto"
    prune: str | None = "search"
    alpha: float = 0.05
    refit: str = "split"
    variance: str = "likelihood"
    honest: bool = False


@_with_parameters
class _ForestOptions(_MixedEstimator):
    _model = forest

    _: KW_ONLY
    n_trees: int = 200
    max_depth: int | None = None
    min_samples_leaf: int = 1
    max_features: int | float | str | None = 0.7
    criterion: str | None = None
    sample_by: str = "both"
    sample_fraction: float = 0.5
    stopping_rule: bool = True
    n_jobs: int | None = None


@_with_parameters
class _BoostOptions(_MixedEstimator):
    _model = boost

    _: KW_ONLY
    n_trees: int = 2000
    learning_rate: float = 0.05
    max_depth: int | None = 4
    min_samples_leaf: int = 3
    max_features: int | float | str | None = 0.5
    criterion: str | None = None
    early_stopping: bool = True


@_with_parameters
class MixedTreeRegressor(_Regressor, _TreeOptions):
    """One RETCO tree, as `mixedtrees.retco` fits it, with scikit-learn's interface.

    Parameters
    ----------
    formula : str
        The model, as in ``"tree(age + wage) + (1 | player)"``. Its left side is a plain name for
        ``y``, or is left out.
    family : {"gaussian", "binomial", "poisson", "negative_binomial"}, or a statsmodels family
        The distribution of the response; see `glmer` for how a binomial one is written.
    link : {"logit", "probit", "cloglog", "log"}, optional
        By default, logit for a binomial response and log for counts.
    weights : str or array of shape (n,), optional
        Precision weights, as the name of a column of ``X`` or as values: a row's residual variance
        is ``scale / weight``.
    missing : {"drop", "raise"}
        Whether a row that lacks a value outside ``tree()`` is dropped or raises an error.
    target : "new", "same" or list of str
        The rows that the model is meant to predict: those of new groups, those of the same groups,
        or those that share only the listed random terms with the training data, such as
        ``["school"]`` or ``["gp"]``.
    temper : bool
        Whether to try also a tree grown under a working covariance in which differences between
        groups count for more, to predict new groups better; see `mixedtrees.retco`.
    random_state : int, numpy.random.Generator or None
        The seed for the halves of an honest fit and for the folds of ``prune="cv"`` and
        ``prune="predict"``.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one on a terminal or in a
        notebook.
    reml : bool
        Whether to estimate the variances by restricted maximum likelihood (REML) rather than by
        maximum likelihood (ML).
    criterion : {"aic", "cp", "cvc", "sse", "cv"}
        The estimate of prediction error that each split minimises: AIC, Cp or CVc (cross-validation
        corrected for correlation). ``"sse"`` and ``"cv"`` are ``"cp"`` and ``"cvc"`` without their
        corrections.
    max_depth : int, None or "auto"
        The greatest number of splits between the root and a leaf. None and ``"auto"`` set no limit
        on depth, but see `max_leaves`.
    min_samples_leaf : int
        The smallest number of rows that a leaf may hold.
    min_groups_leaf : int, optional
        The smallest number of groups that a leaf may hold; for the default, see `mixedtrees.retco`.
    max_leaves : int, None or "auto"
        The greatest number of leaves; None sets no limit. If this and `max_depth` are both
        ``"auto"``, growth stops at 32 leaves (64 under ``prune="predict"``); otherwise ``"auto"``
        sets no limit.
    prune : {"search", "cv", "predict", None}
        Whether to keep the splits that are significant after allowing for the search, those that
        cross-validation clearly supports, those that predict best, or all that lower the criterion;
        see `mixedtrees.retco`.
    alpha : float
        The significance level of ``prune="search"``; see `mixedtrees.retco`.
    refit : {"split", "candidate"}
        Whether the variances are estimated again after each split, or for every cut tried, which is
        slow.
    variance : {"likelihood", "moments"}
        How the variances are estimated: by REML or ML, or by the closed-form moment estimator of
        the RETCO paper, which needs a single random intercept and no weights.
    honest : bool
        Whether to grow the tree on half of the groups and estimate on the other half, for valid
        intervals and tests.

    Examples
    --------
    >>> from mixedtrees.sklearn import MixedTreeRegressor
    >>> regressor = MixedTreeRegressor("tree(Days) + (1 | Subject)")
    >>> predicted = regressor.fit(sleep[["Days", "Subject"]], sleep["Reaction"]).predict(sleep)
    """


@_with_parameters
class MixedTreeClassifier(_Classifier, _TreeOptions):
    """One RETCO tree for two classes: `mixedtrees.retco` with a binomial response.

    Parameters
    ----------
    formula : str
        The model, as in ``"tree(age + wage) + (1 | player)"``. Its left side is a plain name for
        ``y``, or is left out.
    link : {"logit", "probit", "cloglog"}, optional
        The link of the binomial model; by default, logit.
    weights : str or array of shape (n,), optional
        Precision weights, as the name of a column of ``X`` or as values: a row's residual variance
        is ``scale / weight``.
    missing : {"drop", "raise"}
        Whether a row that lacks a value outside ``tree()`` is dropped or raises an error.
    target : "new", "same" or list of str
        The rows that the model is meant to predict: those of new groups, those of the same groups,
        or those that share only the listed random terms with the training data, such as
        ``["school"]`` or ``["gp"]``.
    temper : bool
        Whether to try also a tree grown under a working covariance in which differences between
        groups count for more, to predict new groups better; see `mixedtrees.retco`.
    random_state : int, numpy.random.Generator or None
        The seed for the halves of an honest fit and for the folds of ``prune="cv"`` and
        ``prune="predict"``.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one on a terminal or in a
        notebook.
    criterion : {"aic", "cp", "cvc", "sse", "cv"}
        The estimate of prediction error that each split minimises: AIC, Cp or CVc (cross-validation
        corrected for correlation). ``"sse"`` and ``"cv"`` are ``"cp"`` and ``"cvc"`` without their
        corrections.
    max_depth : int, None or "auto"
        The greatest number of splits between the root and a leaf. None and ``"auto"`` set no limit
        on depth, but see `max_leaves`.
    min_samples_leaf : int
        The smallest number of rows that a leaf may hold.
    min_groups_leaf : int, optional
        The smallest number of groups that a leaf may hold; for the default, see `mixedtrees.retco`.
    max_leaves : int, None or "auto"
        The greatest number of leaves; None sets no limit. If this and `max_depth` are both
        ``"auto"``, growth stops at 32 leaves (64 under ``prune="predict"``); otherwise ``"auto"``
        sets no limit.
    prune : {"search", "cv", "predict", None}
        Whether to keep the splits that are significant after allowing for the search, those that
        cross-validation clearly supports, those that predict best, or all that lower the criterion;
        see `mixedtrees.retco`.
    alpha : float
        The significance level of ``prune="search"``; see `mixedtrees.retco`.
    refit : {"split", "candidate"}
        Whether the variances are estimated again after each split, or for every cut tried, which is
        slow.
    variance : {"likelihood", "moments"}
        How the variances are estimated: by REML or ML, or by the closed-form moment estimator of
        the RETCO paper, which needs a single random intercept and no weights.
    honest : bool
        Whether to grow the tree on half of the groups and estimate on the other half, for valid
        intervals and tests.

    Examples
    --------
    >>> classifier = MixedTreeClassifier("tree(Days) + (1 | Subject)")
    >>> chances = classifier.fit(sleep, sleep["Reaction"] > 300).predict_proba(sleep)
    """


@_with_parameters
class MixedForestRegressor(_Regressor, _ForestOptions):
    """A RETCO forest, as `mixedtrees.forest` fits it, with scikit-learn's interface.

    Parameters
    ----------
    formula : str
        The model, as in ``"tree(age + wage) + (1 | player)"``. Its left side is a plain name for
        ``y``, or is left out.
    family : {"gaussian", "binomial", "poisson", "negative_binomial"}, or a statsmodels family
        The distribution of the response; see `glmer` for how a binomial one is written.
    link : {"logit", "probit", "cloglog", "log"}, optional
        By default, logit for a binomial response and log for counts.
    weights : str or array of shape (n,), optional
        Precision weights, as the name of a column of ``X`` or as values: a row's residual variance
        is ``scale / weight``.
    missing : {"drop", "raise"}
        Whether a row that lacks a value outside ``tree()`` is dropped or raises an error.
    target : "new", "same" or list of str
        The rows that the model is meant to predict: those of new groups, those of the same groups,
        or those that share only the listed random terms with the training data, such as
        ``["school"]`` or ``["gp"]``.
    temper : bool
        Whether to try also a forest grown under a working covariance in which differences between
        groups count for more, to predict new groups better; see `mixedtrees.forest`.
    random_state : int, numpy.random.Generator or None
        The seed for the rows and variables that each tree draws. The same seed gives the same
        forest at any `n_jobs`.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one on a terminal or in a
        notebook.
    reml : bool
        Whether to estimate the variances by restricted maximum likelihood (REML) rather than by
        maximum likelihood (ML).
    n_trees : int
        The number of trees in the forest.
    max_depth : int or None
        The greatest number of splits between a tree's root and a leaf; None sets no limit.
    min_samples_leaf : int
        The smallest number of rows that a leaf may hold.
    max_features : int, float, "sqrt", "log2" or None
        The number (an int) or share (a float) of the ``tree()`` variables drawn as candidates for
        each split, or the square root or base-2 logarithm of their count; None uses all.
    criterion : {"aic", "cp", "cvc", "sse", "cv"}, optional
        If given, exact trees are grown by this estimate of prediction error, as in `retco`;
        ``"cvc"`` is CVc (cross-validation corrected for correlation). This suits some hundreds of
        rows. By default a fast search approximates ``"aic"``.
    sample_by : {"both", "rows", "groups"}
        Whether each tree draws groups and then rows, only rows, or only groups, without
        replacement; see `mixedtrees.forest`.
    sample_fraction : float
        The share of all rows that each tree sees.
    stopping_rule : bool
        Whether a node is split only if the split lowers the criterion.
    n_jobs : int, optional
        The number of parallel workers, as in joblib; -1 uses all cores.

    Examples
    --------
    >>> from mixedtrees.sklearn import MixedForestRegressor
    >>> regressor = MixedForestRegressor("tree(Days) + (1 | Subject)", n_trees=10)
    >>> predicted = regressor.fit(sleep[["Days", "Subject"]], sleep["Reaction"]).predict(sleep)
    """


@_with_parameters
class MixedForestClassifier(_Classifier, _ForestOptions):
    """A RETCO forest for two classes: `mixedtrees.forest` with a binomial response.

    Parameters
    ----------
    formula : str
        The model, as in ``"tree(age + wage) + (1 | player)"``. Its left side is a plain name for
        ``y``, or is left out.
    link : {"logit", "probit", "cloglog"}, optional
        The link of the binomial model; by default, logit.
    weights : str or array of shape (n,), optional
        Precision weights, as the name of a column of ``X`` or as values: a row's residual variance
        is ``scale / weight``.
    missing : {"drop", "raise"}
        Whether a row that lacks a value outside ``tree()`` is dropped or raises an error.
    target : "new", "same" or list of str
        The rows that the model is meant to predict: those of new groups, those of the same groups,
        or those that share only the listed random terms with the training data, such as
        ``["school"]`` or ``["gp"]``.
    temper : bool
        Whether to try also a forest grown under a working covariance in which differences between
        groups count for more, to predict new groups better; see `mixedtrees.forest`.
    random_state : int, numpy.random.Generator or None
        The seed for the rows and variables that each tree draws. The same seed gives the same
        forest at any `n_jobs`.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one on a terminal or in a
        notebook.
    n_trees : int
        The number of trees in the forest.
    max_depth : int or None
        The greatest number of splits between a tree's root and a leaf; None sets no limit.
    min_samples_leaf : int
        The smallest number of rows that a leaf may hold.
    max_features : int, float, "sqrt", "log2" or None
        The number (an int) or share (a float) of the ``tree()`` variables drawn as candidates for
        each split, or the square root or base-2 logarithm of their count; None uses all.
    criterion : {"aic", "cp", "cvc", "sse", "cv"}, optional
        If given, exact trees are grown by this estimate of prediction error, as in `retco`;
        ``"cvc"`` is CVc (cross-validation corrected for correlation). This suits some hundreds of
        rows. By default a fast search approximates ``"aic"``.
    sample_by : {"both", "rows", "groups"}
        Whether each tree draws groups and then rows, only rows, or only groups, without
        replacement; see `mixedtrees.forest`.
    sample_fraction : float
        The share of all rows that each tree sees.
    stopping_rule : bool
        Whether a node is split only if the split lowers the criterion.
    n_jobs : int, optional
        The number of parallel workers, as in joblib; -1 uses all cores.

    Examples
    --------
    >>> classifier = MixedForestClassifier("tree(Days) + (1 | Subject)", n_trees=10)
    >>> chances = classifier.fit(sleep, sleep["Reaction"] > 300).predict_proba(sleep)
    """


@_with_parameters
class MixedBoostRegressor(_Regressor, _BoostOptions):
    """RETCO boosting, as `mixedtrees.boost` fits it, with scikit-learn's interface.

    Parameters
    ----------
    formula : str
        The model, as in ``"tree(age + wage) + (1 | player)"``. Its left side is a plain name for
        ``y``, or is left out.
    family : {"gaussian", "binomial", "poisson", "negative_binomial"}, or a statsmodels family
        The distribution of the response; see `glmer` for how a binomial one is written.
    link : {"logit", "probit", "cloglog", "log"}, optional
        By default, logit for a binomial response and log for counts.
    weights : str or array of shape (n,), optional
        Precision weights, as the name of a column of ``X`` or as values: a row's residual variance
        is ``scale / weight``.
    missing : {"drop", "raise"}
        Whether a row that lacks a value outside ``tree()`` is dropped or raises an error.
    target : "new", "same" or list of str
        The rows that the model is meant to predict: those of new groups, those of the same groups,
        or those that share only the listed random terms with the training data, such as
        ``["school"]`` or ``["gp"]``. It decides what early stopping holds out.
    temper : bool
        Whether to try also boosting under a working covariance in which differences between groups
        count for more, to predict new groups better; see `mixedtrees.boost`.
    random_state : int, numpy.random.Generator or None
        The seed for the held-out folds and for the random draws in growing each tree.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one on a terminal or in a
        notebook.
    reml : bool
        Whether to estimate the variances by restricted maximum likelihood (REML) rather than by
        maximum likelihood (ML).
    n_trees : int
        The greatest number of boosting rounds, each of which adds a tree; without `early_stopping`,
        their exact number.
    learning_rate : float
        The factor, in (0, 1], by which each tree's contribution is shrunk. Smaller values need more
        rounds.
    max_depth : int or None
        The greatest number of splits between a tree's root and a leaf; None sets no limit.
    min_samples_leaf : int
        The smallest number of rows that a leaf may hold.
    max_features : int, float, "sqrt", "log2" or None
        The number (an int) or share (a float) of the ``tree()`` variables drawn as candidates for
        each split, or the square root or base-2 logarithm of their count; None uses all.
    criterion : {"aic", "cp", "cvc", "sse", "cv"}, optional
        If given, exact trees are grown by this estimate of prediction error, as in `retco`;
        ``"cvc"`` is CVc (cross-validation corrected for correlation). This is slow. By default a
        histogram search approximates ``"aic"``.
    early_stopping : bool
        Whether to choose the number of rounds, and estimate the variances, on held-out data.

    Examples
    --------
    >>> from mixedtrees.sklearn import MixedBoostRegressor
    >>> regressor = MixedBoostRegressor("tree(Days) + (1 | Subject)", learning_rate=0.5)
    >>> predicted = regressor.fit(sleep[["Days", "Subject"]], sleep["Reaction"]).predict(sleep)
    """


@_with_parameters
class MixedBoostClassifier(_Classifier, _BoostOptions):
    """RETCO boosting for two classes: `mixedtrees.boost` with a binomial response.

    Parameters
    ----------
    formula : str
        The model, as in ``"tree(age + wage) + (1 | player)"``. Its left side is a plain name for
        ``y``, or is left out.
    link : {"logit", "probit", "cloglog"}, optional
        The link of the binomial model; by default, logit.
    weights : str or array of shape (n,), optional
        Precision weights, as the name of a column of ``X`` or as values: a row's residual variance
        is ``scale / weight``.
    missing : {"drop", "raise"}
        Whether a row that lacks a value outside ``tree()`` is dropped or raises an error.
    target : "new", "same" or list of str
        The rows that the model is meant to predict: those of new groups, those of the same groups,
        or those that share only the listed random terms with the training data, such as
        ``["school"]`` or ``["gp"]``. It decides what early stopping holds out.
    temper : bool
        Whether to try also boosting under a working covariance in which differences between groups
        count for more, to predict new groups better; see `mixedtrees.boost`.
    random_state : int, numpy.random.Generator or None
        The seed for the held-out folds and for the random draws in growing each tree.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one on a terminal or in a
        notebook.
    n_trees : int
        The greatest number of boosting rounds, each of which adds a tree; without `early_stopping`,
        their exact number.
    learning_rate : float
        The factor, in (0, 1], by which each tree's contribution is shrunk. Smaller values need more
        rounds.
    max_depth : int or None
        The greatest number of splits between a tree's root and a leaf; None sets no limit.
    min_samples_leaf : int
        The smallest number of rows that a leaf may hold.
    max_features : int, float, "sqrt", "log2" or None
        The number (an int) or share (a float) of the ``tree()`` variables drawn as candidates for
        each split, or the square root or base-2 logarithm of their count; None uses all.
    criterion : {"aic", "cp", "cvc", "sse", "cv"}, optional
        If given, exact trees are grown by this estimate of prediction error, as in `retco`;
        ``"cvc"`` is CVc (cross-validation corrected for correlation). This is slow. By default a
        histogram search approximates ``"aic"``.
    early_stopping : bool
        Whether to choose the number of rounds, and estimate the variances, on held-out data.

    Examples
    --------
    >>> classifier = MixedBoostClassifier("tree(Days) + (1 | Subject)", n_trees=10)
    >>> chances = classifier.fit(sleep, sleep["Reaction"] > 300).predict_proba(sleep)
    """
