"""RETCO boosting."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mixedtrees._arrays import Bools
from mixedtrees._options import strict_keywords
from mixedtrees._progress import progress_bar
from mixedtrees.covariance.likelihood import Estimate
from mixedtrees.ensembles import boosting
from mixedtrees.ensembles.remainder import fit_remainder, remainder_at
from mixedtrees.models.base import Model
from mixedtrees.models.ensemble import EnsembleModel
from mixedtrees.results.ensemble import EnsembleResults
from mixedtrees.results.training import Outcome
from mixedtrees.trees.folds import assign_folds
from mixedtrees.trees.problem import Problem
from mixedtrees.trees.tempering import (
    ENSEMBLE_TEMPER,
    ENSEMBLE_WORTHWHILE,
    TEMPERED_NOTE,
    can_temper,
)

_FOLDS = 5
# Folds are held out in turn until they have this many rows and groups between them.
_ENOUGH_ROWS = 8_000
_ENOUGH_GROUPS = 200
# A leaf is shrunk as if this many more of its rows had no residual.
_RIDGE_ROWS = 1.0
_HASTY_RATE = 0.3
_PROMISING = 1 - ENSEMBLE_WORTHWHILE / 2
_IN_SAMPLE = "No rows were held out, so the variances are in-sample ones, and too small."


@strict_keywords
def boost(
    formula: str,
    data: Any,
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
) -> Model[EnsembleResults]:
    """Boosted GLS trees, stopped early on held-out groups so that they need no tuning.

    Parameters
    ----------
    formula, data, weights, missing
        As in `retco`.
    n_trees : int
        The most rounds; without `early_stopping`, their number.
    learning_rate : float
    max_depth : int or None
    min_samples_leaf : int
    max_features : int, float, "sqrt", "log2" or None
        The number, or the share, of the variables that each split draws; None is all.
    criterion : {"aic", "cp", "cvc", "sse", "cv"}, optional
        Grow the paper's exact trees by this criterion, which is slow. By default a histogram
        search approximates ``"aic"``.
    target : "new", "same" or list of str
        Whom the model is to predict, as in `retco`. It decides what is held out.
    early_stopping : bool
        Choose the number of rounds, and estimate the variances, on held-out data; then boost that
        many rounds on all rows.
    temper : bool
        With `early_stopping` and the histogram search, also boost as if the groups were less
        alike, and keep that if it predicts new groups clearly better.
    random_state : int, numpy.random.Generator or None
    progress : bool, optional
        By default a long fit shows a bar on a terminal or in a notebook.

    Returns
    -------
    Model
        Its ``fit()`` returns `EnsembleResults`.
    """
    return BoostModel._from_call(locals())


class BoostModel(EnsembleModel):
    _kind = "boost"

    def _estimate(
        self, problem: Problem, reml: bool, rng: np.random.Generator, quiet: bool
    ) -> Outcome:
        options = self._options
        most, rules = options["n_trees"], self._rules(reml, stop=True)
        # A variable that one round passes over gets its turn in another, so one scan will do.
        search = self._search(problem, rules, ridge=_RIDGE_ROWS, shortlist=1)
        start = fit_remainder(problem, 0.0, reml).estimate
        total = None if options["early_stopping"] else most
        with progress_bar("Boosting", "rounds", total, self._progress(quiet)) as bar:
            plan = boosting.Plan(problem, search, options["learning_rate"], reml, bar.update)
            if not options["early_stopping"]:
                ensemble, explained = boosting.boost(plan, most, {0: start}, True, rng)
                fit = fit_remainder(problem, explained, reml, start.params)
                return self._outcome(ensemble, fit, None, self._shared, (_IN_SAMPLE,))
            plan, found = self._validate(plan, start, rng)
            ensemble, explained = boosting.boost(plan, found.rounds, found.schedule, False, rng)

        notes: tuple[str, ...] = (
            "The number of trees and the variances come from held-out residuals.",
        )
        if not found.stopped:
            notes += (f"Boosting reached n_trees={most:,} before it stopped improving; try more.",)
        fit = remainder_at(problem, explained, reml, found.variances)
        if plan.tempered:
            notes += (TEMPERED_NOTE,)
        return self._outcome(ensemble, fit, found.error, self._shared, notes)

    def _validate(
        self, plan: boosting.Plan, start: Estimate, rng: np.random.Generator
    ) -> tuple[boosting.Plan, boosting.Validation]:
        """The plan, tempered if that is clearly better, and what held-out rows say of it."""
        options, structure = self._options, plan.problem.structure
        settings = self._folds(plan.problem, rng), start, options["n_trees"], self._shared, rng
        found, new = boosting.validate(plan, *settings), structure.names - self._shared
        wanted = options["temper"] and not options["criterion"]
        if wanted and can_temper(structure, found.variances.params, new, ENSEMBLE_TEMPER):
            weaker = replace(plan, tempered=new)
            # Tempering seldom wins, and a hasty run is enough to see when it cannot.
            hasty = replace(weaker, rate=max(plan.rate, _HASTY_RATE))
            if boosting.validate(hasty, *settings).error < found.error * _PROMISING:
                rival = boosting.validate(weaker, *settings)
                if rival.error < (1 - ENSEMBLE_WORTHWHILE) * found.error:
                    return weaker, rival
        return plan, found

    def _folds(self, problem: Problem, rng: np.random.Generator) -> list[Bools]:
        fold = assign_folds(problem, self._shared, _FOLDS, rng)
        shares = [_ENOUGH_ROWS / problem.n_rows]
        shares += [_ENOUGH_GROUPS / part.term.n_levels for part in problem.structure.components[:1]]
        return [fold == number for number in np.unique(fold)[: math.ceil(_FOLDS * max(shares))]]
