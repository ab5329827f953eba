"""Cross-validation whose folds stand to each other as training and prediction sets will."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedtrees._options import check_choice, check_count, check_seed, strict_keywords
from mixedtrees._runtime import check_jobs, check_progress, run_jobs
from mixedtrees._typing import Floats, Ints
from mixedtrees.errors import DataError, OptionError
from mixedtrees.mixed.families import Family
from mixedtrees.models.base import Model
from mixedtrees.results.prediction import shared_terms
from mixedtrees.results.results import Results
from mixedtrees.trees.holdout import assign_folds, held_out_means, parted


class _Method(NamedTuple):
    reml: bool
    n_quad: int


@strict_keywords
def cross_validate(
    models: Any,
    *,
    target: str | Sequence[str] | None = None,
    folds: int | str | Sequence[Any] = 5,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Estimate prediction error by refitting, tree search included, without each fold in turn.

    Parameters
    ----------
    models : Model or Results, or a list or dict of them
        The models to score. They must use the same rows, and are scored on the same folds; a dict's
        keys label the output. A result is refitted with its own `reml` and `n_quad`.
    target : "new", "same" or list of str, optional
        The rows whose prediction error is wanted. For new groups, whole groups are held out and
        their effects are unknown; for the same groups, rows are held out within each; a list names
        the random terms that held-out rows share with the rest. By default it is the first model's
        target.
    folds : int, str or array of shape (n,)
        A number of folds, or a column or array that gives each row's fold.
    random_state : int, numpy.random.Generator or None
        The seed for the folds, and for models that have no `random_state` of their own.
    n_jobs : int, optional
        The number of parallel workers, as in joblib; -1 uses all cores.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one on a terminal or in a
        notebook.

    Returns
    -------
    DataFrame
        A row for each model: the weighted mean squared error ``mse``, its standard error ``se``
        over the folds, the ``excess`` over the best model with its paired ``excess_se``, and each
        fold's error in ``fold_1``, ``fold_2``, and so on.
        For a binomial or count response, ``deviance`` replaces ``mse``: that of the predicted
        means, for each trial or row, and Poisson's for either count family. A binomial response
        also gets the area under the ROC curve, ``auc``, and the Brier score, ``brier``.

    Examples
    --------
    >>> tree = mt.retco("Reaction ~ tree(Days) + (1 | Subject)", sleep)
    >>> line = mt.lmer("Reaction ~ Days + (1 | Subject)", sleep)
    >>> scores = mt.cross_validate({"tree": tree, "line": line}, folds=3)
    """
    named = _named(models)
    first = next(iter(named.values()))[0]
    for model, _ in named.values():
        _check_same_rows(first, model)
    target = first._options.get("target", "new") if target is None else target
    shared = shared_terms(first._encoder, target)
    rng = np.random.default_rng(check_seed(random_state))
    fold = _folds(first, shared, folds, rng)
    seeds = rng.integers(2**31, size=fold.max() + 1).tolist()
    jobs = [
        (model, method, _own_shared(model, target, shared), fold == number, seed)
        for model, method in named.values()
        for number, seed in enumerate(seeds)
    ]
    settings = check_jobs(n_jobs), check_progress(progress)
    predictions = list(run_jobs(_fold_means, (), jobs, *settings, "Validating", "fits"))
    means = np.empty((len(named), len(fold)))
    means[:, np.argsort(fold, kind="stable")] = np.concatenate(predictions).reshape(means.shape)
    weights = first._design.weights
    losses = [
        model._problem.errors(own) ** 2
        for (model, _), own in zip(named.values(), means, strict=True)
    ]
    errors = np.array([np.bincount(fold, weights * each) for each in losses]) / np.bincount(
        fold, weights
    )

    share = np.bincount(fold, first._design.weights) / first._design.weights.sum()
    excess = errors - errors[np.argmin(errors @ share)]
    columns = {
        "deviance" if first._family else "mse": errors @ share,
        "se": _standard_error(errors, share),
        "excess": excess @ share,
        "excess_se": _standard_error(excess, share),
        **(
            _class_scores(first._design.response, weights, means)
            if first._family and first._family.is_binomial
            else {}
        ),
        **{f"fold_{number}": each for number, each in enumerate(errors.T, start=1)},
    }
    return pd.DataFrame(columns, index=pd.Index(list(named), name="model"))


def _class_scores(y: Floats, weights: Floats, means: Floats) -> dict[str, Any]:
    """Each trial counts as a success or a failure of its own."""
    from sklearn.metrics import roc_auc_score

    outcomes, counts = np.repeat([1, 0], len(y)), np.r_[weights * y, weights * (1 - y)]
    both = np.hstack([means, means])
    return {
        "auc": [roc_auc_score(outcomes, own, sample_weight=counts) for own in both],
        "brier": np.average((outcomes - both) ** 2, axis=1, weights=counts),
    }


def _named(models: Any) -> dict[Any, tuple[Model, _Method]]:
    """Each model with how to fit it, under a name that tells it from the others."""
    listed = list(models.values()) if isinstance(models, Mapping) else models
    listed = listed if isinstance(listed, list | tuple) else [listed]
    if not listed or not all(isinstance(each, Model | Results) for each in listed):
        raise OptionError(
            "cross_validate() takes a model such as retco(...), or a list or dict of them."
        )
    pairs = [
        (e.model, _Method(e.method == "REML", e._record.n_quad))
        if isinstance(e, Results)
        else (e, _Method(not e._family, 1))
        for e in listed
    ]
    names = list(models) if isinstance(models, Mapping) else [model._kind for model, _ in pairs]
    if len(set(names)) < len(names):
        names = [f"{name} {number}" for number, name in enumerate(names, start=1)]
    return dict(zip(names, pairs, strict=True))


def _check_same_rows(one: Model, other: Model) -> None:
    first, second = one._design, other._design
    if len({model._family and model._family.is_binomial for model in (one, other)}) > 1:
        raise OptionError(
            "The models must all be normal, all binomial or all for counts, since each kind is "
            "scored by its own loss."
        )
    if not (
        np.array_equal(first.response, second.response)
        and np.array_equal(first.weights, second.weights)
    ):
        raise DataError(
            f"The models must have the same rows, response and weights, but {one.formula!r} "
            f"({len(first.rows):,} rows) and {other.formula!r} ({len(second.rows):,} rows) differ. "
            + (
                "Errors on different scales cannot be compared."
                if len(first.rows) == len(second.rows)
                else "Drop rows with missing values first."
            )
        )


def _own_shared(model: Model, target: Any, shared: frozenset[str]) -> frozenset[str]:
    names = model._problem.structure.names
    return names if isinstance(target, str) and target == "same" else shared & names


def _folds(model: Model, shared: frozenset[str], folds: Any, rng: np.random.Generator) -> Ints:
    if isinstance(folds, str):
        folds = model._frame[check_choice("folds", folds, model._frame.columns)]
    if np.ndim(folds) == 0:
        return assign_folds(model._problem, shared, check_count("folds", folds, 2), rng)
    if np.shape(folds) == (len(model._frame),):
        fold = pd.factorize(np.asarray(folds)[model._design.rows], sort=True)[0]
        if fold.min() == 0 < fold.max():
            return fold
    raise OptionError(
        f"folds must give each of the {len(model._frame):,} rows one of at least two folds."
    )


def _fold_means(job: tuple[Model, _Method, frozenset[str], np.ndarray, int]) -> Floats:
    model, (reml, n_quad), shared, held, seed = job
    training, test = parted(replace(model._problem, n_quad=n_quad), held, model._encoder.has_tree)
    if training.family and not model._encoder.has_tree:
        _check_outcomes(training.response, training.family)
    own = model._options.get("random_state")
    rng = np.random.default_rng(seed if own is None else own)
    outcome = model._estimate(training, reml, rng, True)
    predictor, forecast = outcome.predictor, outcome.forecast
    if forecast and forecast.terms.isdisjoint(shared):
        predictor = forecast.predictor
    known, fixed = predictor.posterior, predictor.fixed(test.features, test.linear)
    return held_out_means(known.covariance, known.residual, test, fixed, shared)


def _check_outcomes(response: Floats, family: Family) -> None:
    """A tree has a rule for a leaf with one outcome only, but a linear model has no estimate."""
    if not response.any() or (family.is_binomial and (response == 1).all()):
        raise DataError(
            f"One fold holds all the {'failures' if response.any() else 'events'}, so there is "
            "nothing to model without it. Choose folds that spread them, or use target='same'."
        )


def _standard_error(errors: np.ndarray, share: np.ndarray) -> np.ndarray:
    deviations = (errors - (errors @ share)[:, None]) * share
    return np.sqrt(np.sum(deviations**2, axis=1) * len(share) / (len(share) - 1))
