"""The RETCO forest."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mixedtrees._arrays import Ints
from mixedtrees._options import strict_keywords
from mixedtrees.covariance import tempering
from mixedtrees.covariance.likelihood import Estimate
from mixedtrees.ensembles.blending import Rival
from mixedtrees.ensembles.forest import held_out_errors
from mixedtrees.ensembles.local import LocalSearch
from mixedtrees.ensembles.remainder import fit_remainder, remainder_at
from mixedtrees.ensembles.sampling import Sampling
from mixedtrees.errors import DataError
from mixedtrees.models.base import Model
from mixedtrees.models.ensemble import EnsembleModel
from mixedtrees.results.ensemble import EnsembleResults
from mixedtrees.results.training import Outcome
from mixedtrees.trees.folds import holdout_units
from mixedtrees.trees.problem import Problem

_PILOT_TREES = 12
# Under sample_by="both": the share of the groups that a tree keeps, if there are enough.
_GROUP_SHARE = 0.8
_FEWEST_GROUPS = 10


@strict_keywords
def forest(
    formula: str,
    data: Any,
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
    sample_by : {"both", "rows", "groups"}
        What each tree draws, without replacement. ``"both"`` leaves out a fifth of the groups, if
        there are at least ten, and draws rows from the rest: the trees are nearly as good as with
        ``"rows"``, and the variances as sound as with ``"groups"``.
    sample_fraction : float
        The share of all rows that a tree sees.
    stopping_rule : bool
        Split only where the criterion falls.
    temper : bool
        Also grow a forest under a working covariance in which differences between groups count for
        more, and give new groups the blend of the two that best predicts them out of bag. It needs
        ten groups and the fast search, and about doubles the time.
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
        options, names = self._options, problem.structure.names
        (sampling, shared), progress = self._sampling(problem), self._progress(quiet)
        rules = self._rules(reml, options["stopping_rule"])
        search = self._search(problem, rules)
        start = variances = fit_remainder(problem, 0.0, reml).estimate
        if isinstance(search, LocalSearch):
            variances = self._pilot(problem, search, sampling, start, rng, progress)
        grown = self._grow(problem, search, sampling, variances, options["n_trees"], rng, progress)

        if grown.as_new_group is None or sampling.n_groups == 1:
            fit = unseen = fit_remainder(problem, grown.as_new_row, reml, variances.params)
            shared = names
        else:
            # Trees that have seen a group learn part of its effect, which would hide its variance.
            unseen = fit_remainder(problem, grown.as_new_group, reml, variances.params)
            fit = remainder_at(problem, grown.as_new_row, reml, unseen.estimate)
        if self._shared == names and sampling.row_share < 1:
            return self._forest_outcome(grown, fit, fit, names)
        outcome = self._forest_outcome(grown, fit, unseen, shared)
        terms = self._tempered_terms(problem, start, variances)
        if not terms or not grown.is_held.all():
            return outcome

        assert isinstance(search, LocalSearch)
        if sampling.n_groups == 1:
            # Only trees that have not seen a group or a region can tell how a new one will fare.
            units = holdout_units(problem.structure, self._shared, _FEWEST_GROUPS)[0]
            sampling = self._by_groups(problem, units, _GROUP_SHARE)
        working = replace(
            variances, params=tempering.capped(problem.structure, variances.params, terms)
        )
        search = replace(search, random_cuts=True)
        second = self._grow(problem, search, sampling, working, options["n_trees"], rng, progress)
        if second.as_new_group is None:
            return outcome
        rivals = []
        for each, left in (
            (grown, unseen),
            (second, remainder_at(problem, second.as_new_group, reml, working)),
        ):
            errors = held_out_errors(fit.covariance, left.marginal_residual, self._shared)
            rivals.append(Rival(each.ensemble, left, left.marginal_residual, errors))
        plain, tempered = rivals
        return self._with_forecast(outcome, plain, tempered, np.arange(problem.n_rows), terms, reml)

    def _pilot(
        self,
        problem: Problem,
        search: LocalSearch,
        sampling: Sampling,
        start: Estimate,
        rng: np.random.Generator,
        progress: bool | None,
    ) -> Estimate:
        """The variances to grow trees at. Without trees they hold the signal too."""
        by_groups, draws = sampling.n_groups > 1, np.random.default_rng(rng.integers(2**63))
        halves = replace(
            sampling, group_share=0.5 if by_groups else 1.0, row_share=1.0 if by_groups else 0.5
        )
        grown = self._grow(problem, search, halves, start, _PILOT_TREES, draws, progress)
        return fit_remainder(problem, grown.as_new_row, search.rules.reml, start.params).estimate

    def _sampling(self, problem: Problem) -> tuple[Sampling, frozenset[str]]:
        """How trees draw their rows, and the terms that a group left out shares with the rest."""
        structure, order = problem.structure, problem.canonical_order
        wanted, fraction = self._options["sample_by"], self._options["sample_fraction"]
        shared = frozenset() if self._shared == structure.names else self._shared
        units, kind = holdout_units(structure, shared, 2)
        n_groups = units.max() + 1 if kind == "groups" else 1
        if wanted == "groups" and n_groups < 2:
            raise DataError("sample_by='groups' needs a grouping factor; use sample_by='rows'.")
        if wanted == "rows" or (wanted == "both" and n_groups < _FEWEST_GROUPS):
            return Sampling(np.zeros_like(order), order, 1.0, fraction), structure.names
        return self._by_groups(problem, units, _GROUP_SHARE if wanted == "both" else 0.0), shared

    def _by_groups(self, problem: Problem, units: Ints, least_share: float) -> Sampling:
        fraction = self._options["sample_fraction"]
        share = max(fraction, least_share)
        return Sampling(problem.renumbered(units), problem.canonical_order, share, fraction / share)
