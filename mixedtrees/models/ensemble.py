"""What the ensemble models share."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees._parallel import run_jobs
from mixedtrees.covariance import tempering
from mixedtrees.covariance.likelihood import Estimate, Likelihood
from mixedtrees.covariance.projection import Projection
from mixedtrees.ensembles.bins import bin_features
from mixedtrees.ensembles.blending import Rival, tempered_share
from mixedtrees.ensembles.ensemble import Ensemble
from mixedtrees.ensembles.forest import Forest, average, grow_member, held_out_errors
from mixedtrees.ensembles.growers import ExactSearch, Search
from mixedtrees.ensembles.local import LocalSearch
from mixedtrees.ensembles.ranks import Ranks
from mixedtrees.ensembles.sampling import Sampling
from mixedtrees.errors import OptionError
from mixedtrees.fitted.predictor import Forecast, Predictor
from mixedtrees.models.base import Model
from mixedtrees.results.ensemble import EnsembleResults
from mixedtrees.results.training import Outcome
from mixedtrees.trees.criteria import Criterion
from mixedtrees.trees.folds import holdout_units
from mixedtrees.trees.growth import Rules
from mixedtrees.trees.problem import Problem
from mixedtrees.trees.tree import Tree


class EnsembleModel(Model[EnsembleResults]):
    _results = EnsembleResults
    _also_valid: ClassVar = {"criterion": None}

    def _check_data(self) -> None:
        wanted, m = self._options["max_features"], len(self._encoder.features)
        if isinstance(wanted, int) and wanted > m:
            raise OptionError(f"max_features is {wanted}, but tree() has only {m} variables.")

    def _max_features(self) -> int:
        wanted, m = self._options["max_features"], len(self._encoder.features)
        if isinstance(wanted, int):
            return wanted
        named = {"sqrt": math.sqrt(m), "log2": math.log2(m), None: m}
        return max(1, round(wanted * m if isinstance(wanted, float) else named[wanted]))

    def _rules(self, reml: bool, stop: bool) -> Rules:
        options = self._options
        return Rules(
            Criterion(options.get("criterion") or "aic", self._shared),
            options["max_depth"],
            options["min_samples_leaf"],
            reml=reml,
            stop=stop,
            max_features=self._max_features(),
        )

    def _search(self, problem: Problem, rules: Rules, **local: Any) -> Search:
        if self._options["criterion"]:
            return ExactSearch(problem, Ranks.of(problem.features), rules)
        return LocalSearch(problem, bin_features(problem.features), rules, **local)

    def _tempered_terms(self, problem: Problem, *variances: Estimate) -> frozenset[str]:
        """The terms to cap in a second ensemble; none if at all these variances it is the first."""
        if not self._options["temper"] or self._options["criterion"]:
            return frozenset()
        structure = problem.structure
        names = tempering.temperable(structure, variances[0].params, self._shared)
        binds = any(tempering.binds(structure, each.params, names) for each in variances)
        return names if binds else frozenset()

    def _with_forecast(
        self,
        outcome: Outcome,
        plain: Rival,
        tempered: Rival,
        held: Ints,
        terms: frozenset[str],
        reml: bool,
    ) -> Outcome:
        """Let new groups have the blend of two ensembles that best predicts the `held` rows."""
        whole = plain.fit.covariance.structure
        structure, groups = (
            whole.take(held),
            holdout_units(whole, self._shared, tempering.FEWEST_GROUPS)[0],
        )
        share = tempered_share(plain.errors, tempered.errors, structure.weights, groups[held])
        if not share:
            return outcome

        def blend(one: Floats, other: Floats) -> Floats:
            return (1 - share) * one + share * other

        left = Likelihood.of_residual(structure, blend(plain.residual, tempered.residual), reml)
        truth = replace(
            left.maximise(plain.fit.estimate.params),
            coefficients=blend(plain.fit.estimate.coefficients, tempered.fit.estimate.coefficients),
        )
        fit = replace(tempered.fit, response=blend(plain.fit.response, tempered.fit.response))
        working = tempering.WorkingEstimate(fit, truth, reml)
        ensemble = plain.ensemble.blended(tempered.ensemble, share)
        details = {**outcome.details, "tempered_share": share}
        if details["held_out_target"] == self._whom(self._shared):
            errors = blend(plain.errors, tempered.errors)
            details["held_out_error"] = float(np.average(errors**2, weights=structure.weights))
        forecast = Forecast.of(working, terms, Tree.from_splits([]), ensemble)
        return replace(outcome, forecast=forecast, working=working, details=details)

    def _whom(self, shared: frozenset[str]) -> str:
        names = self._problem.structure.names
        if not names or not shared:
            return "new groups" if names else "new rows"
        return "known groups" if shared == names else f"known {', '.join(sorted(shared))}"

    def _outcome(
        self,
        ensemble: Ensemble,
        fit: Projection,
        error: float | None,
        shared: frozenset[str],
        notes: tuple[str, ...],
    ) -> Outcome:
        details = (
            {}
            if error is None
            else {"held_out_error": error, "held_out_target": self._whom(shared)}
        )
        predictor = Predictor.of(fit, Tree.from_splits([]), ensemble)
        return Outcome(predictor, fit, details=details, notes=notes)

    def _grow(
        self,
        problem: Problem,
        search: Search,
        sampling: Sampling,
        variances: Estimate,
        count: int,
        rng: np.random.Generator,
        progress: bool | None,
    ) -> Forest:
        # The local search spends its time in compiled loops, which threads can share.
        prefer = "threads" if isinstance(search, LocalSearch) else "processes"
        settings = self._options["n_jobs"], progress, "Growing", "trees", prefer
        arguments, tickets = (
            (problem, search, sampling, variances),
            list(sampling.tickets(count, rng)),
        )
        return average(run_jobs(grow_member, arguments, tickets, *settings), problem.n_rows)

    def _forest_outcome(
        self,
        grown: Forest,
        fit: Projection,
        scored: Projection,
        shared: frozenset[str],
        notes: tuple[str, ...] = (),
    ) -> Outcome:
        """The out-of-bag error is that of the residuals of `scored`, with `shared` terms known."""
        if always_in := int(np.count_nonzero(~grown.is_held)):
            notes += (
                f"{always_in:,} rows were never out of bag, so their residuals are in-sample and "
                "make the variances too small. Use more trees, or smaller samples.",
            )
        else:
            notes += ("The variances and the BLUPs come from out-of-bag residuals.",)
        error, held = None, grown.is_held
        if held.any():
            errors = held_out_errors(fit.covariance, scored.marginal_residual, shared)[held]
            error = float(np.average(errors**2, weights=fit.covariance.structure.weights[held]))
        return self._outcome(grown.ensemble, fit, error, shared, notes)
