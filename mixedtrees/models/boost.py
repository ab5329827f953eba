"""RETCO boosting."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mixedtrees._arrays import Bools
from mixedtrees._options import strict_keywords
from mixedtrees._progress import progress_bar
from mixedtrees.covariance.tempering import working_fit
from mixedtrees.ensembles import boosting
from mixedtrees.ensembles.blending import Rival
from mixedtrees.ensembles.local import LocalSearch
from mixedtrees.ensembles.remainder import fit_remainder, remainder_at
from mixedtrees.models.base import Model
from mixedtrees.models.ensemble import EnsembleModel
from mixedtrees.results.ensemble import EnsembleResults
from mixedtrees.results.training import Outcome
from mixedtrees.trees.folds import assign_folds
from mixedtrees.trees.problem import Problem

_FOLDS = 5
# Folds are held out in turn until they have this many rows and groups between them.
_ENOUGH_ROWS = 8_000
_ENOUGH_GROUPS = 200
# A leaf is shrunk as if this many more of its rows had no residual.
_RIDGE_ROWS = 1.0
_HELD_OUT = "The number of trees and the variances come from held-out residuals."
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
        Also boost under a working covariance in which differences between groups count for more,
        and give new groups the blend of the two that best predicts held-out groups. It needs ten
        groups, `early_stopping` and the histogram search, and about doubles the time.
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
            folds = self._folds(problem, rng)
            found = boosting.validate(plan, folds, start, most, self._shared, rng)
            ensemble, explained = boosting.boost(plan, found.rounds, found.schedule, False, rng)
            fit = remainder_at(problem, explained, reml, found.variances)
            error = np.average(found.errors**2, weights=problem.structure.weights[found.rows])
            outcome = self._outcome(ensemble, fit, float(error), self._shared, (_HELD_OUT,))
            stopped = found.stopped

            if terms := self._tempered_terms(problem, start, found.variances):
                assert isinstance(search, LocalSearch)
                plain = Rival(ensemble, fit, found.residual, found.errors)
                plan = replace(plan, search=replace(search, random_cuts=True), tempered=terms)
                found = boosting.validate(plan, folds, start, most, self._shared, rng)
                ensemble, explained = boosting.boost(plan, found.rounds, found.schedule, False, rng)
                left, params = problem.response - explained, found.variances.params
                fit = working_fit(problem.structure, fit.columns, left, params, terms)
                tempered = Rival(ensemble, fit, found.residual, found.errors)
                outcome = self._with_forecast(outcome, plain, tempered, found.rows, terms, reml)
                stopped &= found.stopped or not outcome.forecast
        if stopped:
            return outcome
        note = f"Boosting reached n_trees={most:,} before it stopped improving; try more."
        return replace(outcome, notes=(*outcome.notes, note))

    def _folds(self, problem: Problem, rng: np.random.Generator) -> list[Bools]:
        fold = assign_folds(problem, self._shared, _FOLDS, rng)
        shares = [_ENOUGH_ROWS / problem.n_rows]
        shares += [_ENOUGH_GROUPS / part.term.n_levels for part in problem.structure.components[:1]]
        return [fold == number for number in np.unique(fold)[: math.ceil(_FOLDS * max(shares))]]
