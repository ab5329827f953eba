"""The RETCO forest."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mixedtrees._options import strict_keywords
from mixedtrees.ensembles.forest import (
    Sampling,
    fit_remainder,
)
from mixedtrees.ensembles.local import LocalSearch
from mixedtrees.errors import DataError
from mixedtrees.models.base import Model
from mixedtrees.models.ensemble import EnsembleModel
from mixedtrees.results.ensemble import EnsembleResults
from mixedtrees.results.training import Outcome
from mixedtrees.trees.folds import holdout_units
from mixedtrees.trees.problem import Problem

_PILOT_TREES = 16
# With fewer groups than this, half of them make too poor a sample, and rows are drawn.
_FEWEST_GROUPS = 20


@strict_keywords
def forest(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "drop",
    n_trees: int = 200,
    max_depth: int | None = None,
    min_samples_leaf: int = 3,
    max_features: int | float | str | None = 0.5,
    criterion: str | None = None,
    target: str | Sequence[str] = "new",
    sample_by: str = "auto",
    sample_fraction: float = 0.5,
    stopping_rule: bool = True,
    random_state: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Model[EnsembleResults]:
    """A random forest of GLS trees, with variances and BLUPs from out-of-bag residuals.

    Parameters
    ----------
    formula, data, weights, missing
        As in `retco`.
    n_trees : int
    max_depth : int or None
    min_samples_leaf : int
    max_features : int, float, "sqrt", "log2" or None
        The number, or the share, of the variables that each split draws; None is all.
    criterion : {"aic", "cp", "cvc", "sse", "cv"}, optional
        Grow the paper's exact trees by this criterion, which suits some hundreds of rows. By
        default a fast search approximates ``"aic"``.
    target : "new", "same" or list of str
        Whom the forest is to predict, as in `retco`.
    sample_by : {"auto", "rows", "groups"}
        What each tree draws, without replacement. ``"auto"`` draws the groups that `target` makes
        new, if there are at least 20, and otherwise rows.
    sample_fraction : float
    stopping_rule : bool
        Split only where the criterion falls.
    random_state : int, numpy.random.Generator or None
        The same value gives the same forest at any `n_jobs`.
    n_jobs : int, optional
        Workers, as in joblib.
    progress : bool, optional
        By default a long fit shows a bar on a terminal or in a notebook.

    Returns
    -------
    Model
        Its ``fit()`` returns `EnsembleResults`.
    """
    return ForestModel._from_call(locals())


class ForestModel(EnsembleModel):
    _kind = "forest"

    def _estimate(
        self, problem: Problem, reml: bool, rng: np.random.Generator, quiet: bool
    ) -> Outcome:
        options = self._options
        sampling, shared = self._sampling(problem)
        rules = self._rules(reml, options["stopping_rule"])
        search = self._search(problem, rules, options["criterion"] is not None)
        fit = fit_remainder(problem, 0.0, reml)
        if isinstance(search, LocalSearch):
            # Without trees the variances also hold the signal, so a small forest goes first.
            count = min(_PILOT_TREES, options["n_trees"])
            pilot = self._grow(problem, search, sampling, fit.estimate, rng.spawn(count), quiet)
            fit = fit_remainder(problem, pilot.held_out, reml, fit.estimate.params)
        grown = self._grow(
            problem, search, sampling, fit.estimate, rng.spawn(options["n_trees"]), quiet
        )
        fit = fit_remainder(problem, grown.held_out, reml, fit.estimate.params)
        return self._forest_outcome(grown, fit, shared)

    def _sampling(self, problem: Problem) -> tuple[Sampling, frozenset[str]]:
        """How trees draw their rows, and the terms that an out-of-bag row shares with them."""
        structure, wanted = problem.structure, self._options["sample_by"]
        shared = self._shared
        if wanted == "groups" and shared == structure.names:
            shared = frozenset()
        units, kind = holdout_units(structure, shared, 2)
        if wanted == "groups" and (kind != "groups" or not units.any()):
            raise DataError("sample_by='groups' needs a grouping factor; use sample_by='rows'.")
        too_few = kind != "groups" or units.max() + 1 < _FEWEST_GROUPS
        if wanted == "rows" or (wanted == "auto" and too_few):
            units, shared = np.arange(problem.n_rows), structure.names
        return Sampling(problem.renumbered(units), self._options["sample_fraction"]), shared
