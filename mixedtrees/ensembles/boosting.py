"""Boosting with GLS trees. Held-out rows choose the number of rounds and give the variances."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixedtrees._tuning import (
    FINAL_TOLERANCE,
    FIRST_REFIT,
    LEAST_IMPROVEMENT,
    PATIENCE,
    PATIENCE_SHARE,
    STEERING_TOLERANCE,
)
from mixedtrees._typing import Bools, Floats, Ints
from mixedtrees.covariance.structure import Covariance, Structure
from mixedtrees.ensembles.ensemble import Ensemble
from mixedtrees.ensembles.grower import Search
from mixedtrees.mixed.fitting import variances_of
from mixedtrees.mixed.gls import LeafSolver
from mixedtrees.mixed.likelihood import Estimate
from mixedtrees.mixed.problem import Problem
from mixedtrees.mixed.tempering import capped
from mixedtrees.trees.holdout import held_out_errors
from mixedtrees.trees.tree import Tree


@dataclass(frozen=True)
class Plan:
    problem: Problem
    search: Search
    rate: float
    reml: bool
    on_round: Callable[[], object]
    tempered: frozenset[str] = frozenset()

    def steering(self, variances: Estimate) -> Floats:
        """The parameters that trees are grown and judged at."""
        return capped(self.problem.structure, variances.params, self.tempered)

    def refits_after(self, rounds: int) -> bool:
        """The residuals change ever more slowly, so the gaps between refits double."""
        periods, rest = divmod(rounds, math.ceil(FIRST_REFIT / self.rate))
        return rounds > 0 and not rest and periods.bit_count() == 1

    def variances(
        self,
        structure: Structure,
        residual: Floats,
        start: Estimate,
        tolerance: float = STEERING_TOLERANCE,
    ) -> Estimate:
        return variances_of(
            structure, residual, reml=self.reml, start=start.params, tolerance=tolerance
        )


class Validation(NamedTuple):
    """What the held-out rows said: `schedule` has the variances in force from each round on.

    `residual` and `errors` are those of the `rows`, as in `mixedtrees.ensembles.ensemble.Rival`.
    """

    rounds: int
    stopped: bool
    schedule: dict[int, Estimate]
    variances: Estimate
    rows: Ints
    residual: Floats
    errors: Floats


class _Booster:
    """One sequence of trees on the rows that are not `held`; it tracks all rows' residuals."""

    def __init__(self, plan: Plan, held: Bools, rng: np.random.Generator) -> None:
        self._plan, self._rng = plan, rng
        self.held, self.rows = np.flatnonzero(held), np.flatnonzero(~held)
        self._held_features = plan.problem.features.take(self.held)
        self._structure = plan.problem.structure.take(self.rows)
        self.explained = np.zeros(len(held))
        self.converged = True

    def use(self, params: Floats, scale: float) -> None:
        self.covariance = self._structure.at(params)
        self._grower = self._plan.search.on(self.rows, params, scale)
        self._linear = LeafSolver(self.covariance, self._plan.problem.linear[self.rows])

    def add_tree(self) -> tuple[Tree, Floats]:
        plan = self._plan
        tree, values, leaf, converged = self._grower.grow(
            (plan.problem.response - self.explained)[self.rows], self._rng
        )
        self.converged &= converged
        values = plan.rate * (values - values[leaf].mean())
        self.explained[self.rows] += values[leaf]
        self.explained[self.held] += values[tree.apply(self._held_features)]
        return tree, values

    def residual(self) -> Floats:
        problem = self._plan.problem
        residual = problem.response - self.explained
        coefficients = self._linear.coefficients(residual[self.rows])
        return residual - coefficients[0] - problem.linear @ coefficients[1:]

    def loss(self, whole: Covariance, residual: Floats) -> float:
        """Minus twice the log density of the held-out rows given the others, up to constants."""
        own = residual[self.rows]
        return float(residual @ whole.solve(residual) - own @ self.covariance.solve(own))


def validate(
    plan: Plan,
    folds: Sequence[Bools],
    start: Estimate,
    most_rounds: int,
    shared: frozenset[str],
    rng: np.random.Generator,
) -> Validation:
    """Boost without each fold, all in step, until their held-out likelihood stops rising."""
    structure = plan.problem.structure
    boosters = [
        _Booster(plan, held, child)
        for held, child in zip(folds, rng.spawn(len(folds)), strict=True)
    ]
    rows = np.concatenate([booster.held for booster in boosters])
    held_structure = structure.take(rows)

    def held_out(residuals: list[Floats]) -> Floats:
        return np.concatenate(
            [r[booster.held] for booster, r in zip(boosters, residuals, strict=True)]
        )

    def measure() -> tuple[list[Floats], float]:
        residuals = [booster.residual() for booster in boosters]
        losses = (booster.loss(whole, r) for booster, r in zip(boosters, residuals, strict=True))
        return residuals, sum(losses) / variances.scale

    schedule, variances = {0: start}, start
    rounds = best_rounds = 0
    level = best_level = 0.0
    best: list[Floats] = []
    stopped = False
    while rounds < most_rounds and not stopped:
        if rounds in schedule:
            variances = schedule[rounds]
            whole = structure.at(plan.steering(variances))
            for booster in boosters:
                booster.use(whole.params, variances.scale)
            residuals, loss = measure()
            best = best or residuals
        for booster in boosters:
            booster.add_tree()
        # Only changes at the same variances can be compared, so those are what is summed.
        before, (residuals, loss) = loss, measure()
        rounds, level = rounds + 1, level + loss - before
        if level < best_level - LEAST_IMPROVEMENT * held_structure.n_rows:
            best_rounds, best_level, best = rounds, level, residuals
        stopped = rounds - best_rounds >= max(PATIENCE / plan.rate, PATIENCE_SHARE * best_rounds)
        if plan.refits_after(rounds):
            schedule[rounds] = plan.variances(held_structure, held_out(residuals), variances)
        plan.on_round()

    variances = plan.variances(held_structure, held_out(best), variances, FINAL_TOLERANCE)
    errors = [
        held_out_errors(
            b.covariance.structure.at(variances.params),
            r[b.rows],
            structure.take(b.held),
            r[b.held],
            shared,
        )
        for b, r in zip(boosters, best, strict=True)
    ]
    return Validation(
        best_rounds, stopped, schedule, variances, rows, held_out(best), np.concatenate(errors)
    )


def boost(
    plan: Plan, rounds: int, schedule: dict[int, Estimate], refit: bool, rng: np.random.Generator
) -> tuple[Ensemble, Floats]:
    """Boost on all rows; with `refit`, their own residuals extend the schedule of variances."""
    booster = _Booster(plan, np.zeros(plan.problem.n_rows, dtype=bool), rng)
    variances, trees, values = schedule[0], [], []
    for done in range(rounds):
        if done in schedule:
            variances = schedule[done]
            booster.use(plan.steering(variances), variances.scale)
        elif refit and plan.refits_after(done):
            variances = plan.variances(plan.problem.structure, booster.residual(), variances)
            booster.use(plan.steering(variances), variances.scale)
        tree, leaf_values = booster.add_tree()
        trees.append(tree)
        values.append(leaf_values)
        plan.on_round()
    return Ensemble(tuple(trees), tuple(values), booster.converged), booster.explained
