"""One RETCO tree."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mixedtrees._options import (
    strict_keywords,
)
from mixedtrees._progress import progress_bar
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.posterior import Posterior
from mixedtrees.covariance.projection import Projection
from mixedtrees.errors import OptionError
from mixedtrees.fitted.predictor import Predictor
from mixedtrees.models.base import Model
from mixedtrees.results.diagnosis import between_group_notes
from mixedtrees.results.training import Growth, Outcome
from mixedtrees.results.tree import TreeResults
from mixedtrees.trees import honest as honesty
from mixedtrees.trees import tempering
from mixedtrees.trees.criteria import Criterion, Evaluation
from mixedtrees.trees.folds import independent_units
from mixedtrees.trees.growth import Grower, Rules, fit_columns
from mixedtrees.trees.leaf import Leaf
from mixedtrees.trees.problem import Problem
from mixedtrees.trees.pruning import prune_by_charge, prune_by_cv
from mixedtrees.trees.search import EXACT_ROWS, screens
from mixedtrees.trees.tempering import TEMPERED_NOTE


@strict_keywords
def retco(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "drop",
    criterion: str = "aic",
    target: str | Sequence[str] = "new",
    max_depth: int | None = 5,
    min_samples_leaf: int = 5,
    max_leaves: int | None = None,
    prune: str | None = "search",
    refit: str = "split",
    variance: str = "likelihood",
    honest: bool = False,
    temper: bool = True,
    random_state: Any = None,
    progress: bool | None = None,
) -> Model[TreeResults]:
    """A regression tree whose splits, stopping and leaf values account for correlation.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ tree(age + wage) + time + (1 + time | player)"``.
    data : DataFrame, polars frame, pyarrow table or dict of columns
    weights : str or array of shape (n,), optional
        A row's residual variance is ``scale / weight``.
    missing : {"drop", "raise"}
        For rows that lack a value outside ``tree()``.
    criterion : {"aic", "cp", "cvc", "sse", "cv"}
        The estimate of prediction error that each split minimises. ``"sse"`` and ``"cv"`` are
        ``"cp"`` and ``"cvc"`` without their corrections.
    target : "new", "same" or list of str
        Whom the tree is chosen to predict: new groups, the same groups, or rows that share only
        the listed random terms, such as ``["school"]`` or ``["gp"]``.
    max_depth : int or None
    min_samples_leaf : int
    max_leaves : int or None
    prune : {"search", "cv", None}
        Keep the steps whose gains repay the search for them, or as many as five-fold
        cross-validation supports, or all that lower the criterion.
    refit : {"split", "candidate"}
        Estimate the variances after each split, or for every cut tried, which is slow.
    variance : {"likelihood", "moments"}
        ``"moments"`` is the paper's closed form, for one random intercept.
    honest : bool
        Grow on half of the groups and estimate on the other half, for valid intervals and tests.
    temper : bool
        If an AIC tree for new groups leaves differences between groups that the variables clearly
        explain, search again as if the groups were less alike, and keep the better tree. Never
        with ``prune=None``, which is always the paper's algorithm.
    random_state : int, numpy.random.Generator or None
        Draws the halves of `honest` and the folds of ``prune="cv"``.
    progress : bool, optional
        By default a long fit shows a bar on a terminal or in a notebook.

    Returns
    -------
    Model
        Its ``fit()`` returns `TreeResults`.
    """
    return RetcoModel._from_call(locals())


class RetcoModel(Model[TreeResults]):
    _kind = "retco"
    _results = TreeResults

    @property
    def _draws_at_random(self) -> bool:
        return self._options["honest"] or self._options["prune"] == "cv"

    @property
    def _is_aic_for_new_groups(self) -> bool:
        return self._options["criterion"] == "aic" and not self._shared

    @property
    def _may_temper(self) -> bool:
        options = self._options
        wanted = options["temper"] and options["prune"] and options["refit"] == "split"
        return bool(wanted) and self._is_aic_for_new_groups

    def _check_data(self) -> None:
        encoder, design = self._encoder, self._design
        one_intercept = (
            len(encoder.terms) == 1
            and not encoder.terms[0].is_kernel
            and encoder.terms[0].effects == ("Intercept",)
        )
        if self._options["variance"] == "moments" and not (
            one_intercept and (design.weights == 1).all()
        ):
            raise OptionError(
                "variance='moments' is a closed form for one random intercept, as in (1 | g), "
                "without weights. Use variance='likelihood' for this model."
            )
        if self._options["honest"]:
            honesty.checked_units(self._problem.structure)

    def _rules(self, reml: bool) -> Rules:
        options = self._options
        return Rules(
            Criterion(options["criterion"], self._shared),
            options["max_depth"],
            options["min_samples_leaf"],
            options["max_leaves"],
            reml=reml,
            moments=options["variance"] == "moments",
            refit_candidates=options["refit"] == "candidate",
            charged=options["prune"] == "search",
        )

    def _estimate(
        self, problem: Problem, reml: bool, rng: np.random.Generator, quiet: bool
    ) -> Outcome:
        rules = self._rules(reml)
        with progress_bar("Growing", "evaluations", None, self._progress(quiet)) as bar:
            if self._options["honest"]:
                return self._estimate_honestly(problem, rules, rng, bar.update)
            growth, fit, notes = self._grow(problem, rules, rng, bar.update)
        if self._is_aic_for_new_groups and TEMPERED_NOTE not in notes and not quiet:
            notes += tuple(between_group_notes(self._encoder, fit))
        return Outcome(Predictor.of(fit, growth.tree), fit, growth=growth, notes=notes)

    def _grow(
        self, problem: Problem, rules: Rules, rng: np.random.Generator, tick: Callable[[], object]
    ) -> tuple[Growth, Projection, tuple[str, ...]]:
        """The pruned growth, its fit, and notes on them."""
        root = Leaf.root(problem.features)
        growth, fit = self._grow_once(problem, rules, root, rng, tick)
        if self._may_temper and tempering.leaves_structure_between_groups(
            problem, fit, rules, root
        ):
            rival = self._grow_once(problem, replace(rules, tempered=True), root, rng, tick)
            bar = (1 - tempering.WORTHWHILE) * tempering.marginal_error(fit)
            if tempering.marginal_error(rival[1]) < bar:
                return *rival, (TEMPERED_NOTE, *_growth_notes(*rival, rules))
        return growth, fit, tuple(_growth_notes(growth, fit, rules))

    def _grow_once(
        self,
        problem: Problem,
        rules: Rules,
        root: Leaf,
        rng: np.random.Generator,
        tick: Callable[[], object],
    ) -> tuple[Growth, Projection]:
        grower = Grower(problem, rules, on_evaluation=tick, root=root)
        first = grower.fit.estimate
        steps = tuple(grower)
        match self._options["prune"]:
            case "search":
                n_kept = prune_by_charge(steps)
            case "cv":
                n_kept = prune_by_cv(problem, rules, len(steps), rng, tick)
            case _:
                n_kept = len(steps)
        growth = Growth(problem, rules.criterion, first.params, first.scale, steps, n_kept)
        columns = Columns(growth.tree.apply(problem.features), n_kept + 1, problem.linear)
        start = steps[n_kept - 1].params if n_kept else first.params
        return growth, fit_columns(problem, columns, rules, start, on_evaluation=tick)

    def _estimate_honestly(
        self, problem: Problem, rules: Rules, rng: np.random.Generator, tick: Callable[[], object]
    ) -> Outcome:
        growing, estimating = honesty.halves(problem, rng)
        first, second = problem.take(growing), problem.take(estimating)
        growth, _, notes = self._grow(first.with_linear(first.estimable_linear()), rules, rng, tick)
        tree = honesty.estimable_tree(growth.steps[: growth.n_kept], second)
        columns = Columns(tree.apply(problem.features), tree.n_leaves, problem.linear)
        fit = fit_columns(second, columns.take(estimating), rules, on_evaluation=tick)
        residual = problem.response - columns.dot(fit.estimate.coefficients)
        posterior = Posterior.of(problem.structure.at(fit.estimate.params), columns, residual)

        unit = "groups" if problem.structure.components else "units"
        counts = [int(independent_units(half.structure).max()) + 1 for half in (first, second)]
        notes += (
            f"Honest fit: {counts[0]:,} independent {unit} ({len(growing):,} rows) grew the tree, "
            f"and the other {counts[1]:,} ({len(estimating):,} rows) give every estimate, count "
            "and test. The BLUPs use all rows.",
        )
        if lost := growth.n_kept + 1 - tree.n_leaves:
            notes += (
                f"{lost} of the leaves could not be estimated on the second half, and joined their "
                "neighbours.",
            )
        predictor = replace(Predictor.of(fit, tree), posterior=posterior)
        return Outcome(predictor, fit, estimating, growth, notes=notes)


def _growth_notes(growth: Growth, fit: Projection, rules: Rules) -> Iterator[str]:
    if not growth.n_kept and rules.max_depth != 0 and rules.max_leaves != 1:
        reason = (
            "gained more than chance would"
            if growth.steps
            else "was allowed and lowered the criterion"
        )
        yield f"No split {reason}, so the tree is a single leaf."
    if not rules.refit_candidates and screens(Evaluation(rules.criterion, fit)):
        yield (
            f"Above {EXACT_ROWS:,} rows this search is screened: an approximation shortlists the "
            "cuts, and only those are scored exactly."
        )
    if not rules.criterion.is_exact(growth.problem.structure):
        yield "The criterion's traces are Monte Carlo estimates, since the blocks are large."
