"""Boosting with GLS trees. Held-out rows choose the number of rounds and give the variances."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mixedtrees._tuning import (
    CAP,
    FINAL_TOLERANCE,
    FIRST_REFIT,
    LARGE_REFIT_TOLERANCE,
    LEAST_IMPROVEMENT,
    LONGEST_LEAF_STEP,
    PATIENCE,
    PATIENCE_SHARE,
    RELINEARISE,
    STEERING_TOLERANCE,
)
from mixedtrees._typing import Bools, Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.structure import Covariance
from mixedtrees.ensembles.ensemble import Ensemble
from mixedtrees.ensembles.grower import LocalGrower, LocalSearch, Search
from mixedtrees.mixed.fitting import conditioned, fit_mixed
from mixedtrees.mixed.gls import LeafSolver
from mixedtrees.mixed.likelihood import Estimate
from mixedtrees.mixed.modes import find_mode
from mixedtrees.mixed.problem import Problem
from mixedtrees.mixed.tempering import capped
from mixedtrees.trees.holdout import held_out_means
from mixedtrees.trees.tree import Tree


@dataclass(frozen=True)
class Plan:
    problem: Problem
    search: Search
    rate: float
    reml: bool
    on_rounds: Callable[[int], object]
    tempered: frozenset[str] = frozenset()
    cap: float = CAP

    def steering(self, variances: Estimate) -> Floats:
        """The parameters that trees are grown and judged at."""
        return capped(self.problem.structure, variances.params, self.tempered, self.cap)

    def refits_after(self, rounds: int) -> bool:
        """The residuals change ever more slowly, so the gaps between refits double."""
        periods, rest = divmod(rounds, self.leg * math.ceil(FIRST_REFIT / self.rate / self.leg))
        return rounds > 0 and not rest and periods.bit_count() == 1

    @property
    def leg(self) -> int:
        """The rounds between measurements, at which a generalized model is also relinearised."""
        return math.ceil(RELINEARISE / self.rate) if self.problem.family else 1

    def variances(
        self, rows: Problem, fixed: Floats, start: Estimate, tolerance: float = STEERING_TOLERANCE
    ) -> Estimate:
        """Those around a fixed part that is known but for its level."""
        if rows.family:
            tolerance = min(tolerance, LARGE_REFIT_TOLERANCE)
        columns = Columns.with_intercept(rows.linear[:, :0])
        return fit_mixed(
            rows,
            columns,
            reml=self.reml,
            explained=fixed,
            start=start.params,
            tolerance=tolerance,
            near=None if rows.family else start,
        ).estimate

    def booster(self, held: Bools, rng: np.random.Generator) -> "_Booster":
        return (_GeneralizedBooster if self.problem.family else _Booster)(self, held, rng)


class Validation(NamedTuple):
    """What the held-out rows said: `schedule` has the variances in force from each round on.

    `fixed` is the fixed part of the held-out `rows`, and `means` their predictions for the target.
    """

    rounds: int
    stopped: bool
    schedule: dict[int, Estimate]
    variances: Estimate
    rows: Ints
    fixed: Floats
    means: Floats


class _Booster:
    """One sequence of trees on the rows that are not `held`; it tracks all rows' fixed parts."""

    _longest_step = math.inf

    def __init__(self, plan: Plan, held: Bools, rng: np.random.Generator) -> None:
        self._plan, self._rng = plan, rng
        self.held, self.rows = np.flatnonzero(held), np.flatnonzero(~held)
        self.training, self.test = (plan.problem.take(rows) for rows in (self.rows, self.held))
        self._response = self.training.response
        self.explained = np.zeros(len(held))
        self.converged = True

    def use(self, variances: Estimate) -> None:
        self._covariance = self.training.structure.at(self._plan.steering(variances))
        self._grower = self._plan.search.on(self.rows, self._covariance, variances.scale)
        self._linear = LeafSolver(self._covariance, self.training.linear)

    def advance(self, rounds: int) -> list[tuple[Tree, Floats]]:
        """Add some trees, and return them with their values."""
        return [self._add_tree() for _ in range(rounds)]

    def _add_tree(self) -> tuple[Tree, Floats]:
        tree, values, leaf, converged = self._grower.grow(
            self._response - self.explained[self.rows], self._rng
        )
        self.converged &= converged
        values = (values - values[leaf].mean()).clip(-self._longest_step, self._longest_step)
        values *= self._plan.rate
        self.explained[self.rows] += values[leaf]
        self.explained[self.held] += values[tree.apply(self.test.features)]
        return tree, values

    def fixed(self) -> Floats:
        """The trees, the intercept and the linear terms, on all rows."""
        coefficients = self._linear.coefficients(self._response - self.explained[self.rows])
        return self.explained + coefficients[0] + self._plan.problem.linear @ coefficients[1:]

    def loss(self, whole: Covariance, fixed: Floats) -> float:
        """Minus twice the log density of the held-out rows given the others, up to constants."""
        residual = self._plan.problem.response - fixed
        own = residual[self.rows]
        return float(residual @ whole.solve(residual) - own @ self._covariance.solve(own))


class _GeneralizedBooster(_Booster):
    """Boosts the working linear model, and takes a new one after each leg."""

    _longest_step = LONGEST_LEAF_STEP

    def __init__(self, plan: Plan, held: Bools, rng: np.random.Generator) -> None:
        super().__init__(plan, held, rng)
        assert isinstance(plan.search, LocalSearch)
        self._search, self._bins = plan.search, plan.search.bins.take(self.rows)
        self._estimable = self.training.with_linear(self.training.estimable_linear())
        self._fit: Estimate | None = None
        self._random = np.zeros(len(held))

    def use(self, variances: Estimate) -> None:
        self._variances = replace(variances, params=self._plan.steering(variances))
        self._linearise()

    def advance(self, rounds: int) -> list[tuple[Tree, Floats]]:
        grown = super().advance(rounds)
        self._linearise()
        return grown

    def _linearise(self) -> None:
        explained, near = self.explained[self.rows], self._fit
        fit = fit_mixed(
            self._estimable,
            reml=False,
            explained=explained,
            at=self._variances,
            near=near,
            tolerance=LARGE_REFIT_TOLERANCE,
        )
        self._fit, self._response, linear = (
            fit.estimate,
            fit.response + explained,
            self.training.linear,
        )
        search = self._search.for_weights(fit.covariance.structure.weights)
        self._grower = LocalGrower(search, self._bins, fit.covariance, linear, 1.0)
        self._linear = LeafSolver(fit.covariance, linear)

    def loss(self, whole: Covariance, fixed: Floats) -> float:
        assert self._fit is not None
        assert self._fit.mode is not None
        family, deviances = self._fit.mode.family, []
        for problem, rows in (self._plan.problem, slice(None)), (self.training, self.rows):
            eta, start = problem.with_offset(fixed[rows]), self._random[rows]
            mode = find_mode(
                problem.structure, whole.params, family, problem.response, eta, start, 1e-4
            )
            self._random[rows] = mode.random
            deviances.append(mode.deviance)
        return deviances[0] - deviances[1]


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
    boosters = [plan.booster(*pair) for pair in zip(folds, rng.spawn(len(folds)), strict=True)]
    rows = np.concatenate([booster.held for booster in boosters])
    held = plan.problem.take(rows)

    def held_out(parts: list[Floats]) -> Floats:
        return np.concatenate([own[b.held] for b, own in zip(boosters, parts, strict=True)])

    def measure() -> tuple[list[Floats], float]:
        parts = [booster.fixed() for booster in boosters]
        losses = (booster.loss(whole, own) for booster, own in zip(boosters, parts, strict=True))
        return parts, sum(losses) / variances.scale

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
                booster.use(variances)
            parts, loss = measure()
            best = best or parts
        leg = min(plan.leg, most_rounds - rounds)
        for booster in boosters:
            booster.advance(leg)
        # Only changes at the same variances can be compared, so those are what is summed.
        before, (parts, loss) = loss, measure()
        rounds, level = rounds + leg, level + loss - before
        if level < best_level - LEAST_IMPROVEMENT * len(rows):
            best_rounds, best_level, best = rounds, level, parts
        stopped = rounds - best_rounds >= max(PATIENCE / plan.rate, PATIENCE_SHARE * best_rounds)
        if plan.refits_after(rounds):
            schedule[rounds] = plan.variances(held, held_out(parts), variances)
        plan.on_rounds(leg)

    variances = plan.variances(held, held_out(best), variances, FINAL_TOLERANCE)
    means = [
        held_out_means(
            *conditioned(b.training, own[b.rows], variances), b.test, own[b.held], shared
        )
        for b, own in zip(boosters, best, strict=True)
    ]
    return Validation(
        best_rounds, stopped, schedule, variances, rows, held_out(best), np.concatenate(means)
    )


def boost(
    plan: Plan, rounds: int, schedule: dict[int, Estimate], refit: bool, rng: np.random.Generator
) -> tuple[Ensemble, Floats]:
    """Boost on all rows; with `refit`, their own residuals extend the schedule of variances."""
    booster = plan.booster(np.zeros(plan.problem.n_rows, dtype=bool), rng)
    variances, grown = schedule[0], []
    for done in range(0, rounds, plan.leg):
        if done in schedule:
            variances = schedule[done]
            booster.use(variances)
        elif refit and plan.refits_after(done):
            variances = plan.variances(plan.problem, booster.fixed(), variances)
            booster.use(variances)
        grown += booster.advance(min(plan.leg, rounds - done))
        plan.on_rounds(len(grown) - done)
    trees, values = tuple(tree for tree, _ in grown), tuple(own for _, own in grown)
    return Ensemble(trees, values, booster.converged), booster.explained
