"""Which growth path to follow, how many of its steps to keep, and how far to trust each."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from mixedtrees._arrays import Floats
from mixedtrees.covariance import tempering
from mixedtrees.covariance.posterior import predict_terms
from mixedtrees.trees.charge import SPLIT_PRICE
from mixedtrees.trees.folds import assign_folds
from mixedtrees.trees.growth import Grower, Path, Rules, Step
from mixedtrees.trees.leaf import Leaf
from mixedtrees.trees.problem import Problem
from mixedtrees.trees.tolerances import TIE

CV_FOLDS = 5
# What prune="predict" chooses among: the share of its charge that a step must repay, and the
# shrinkage of `Path.values`.
_CHARGE_SHARES = (1.0, 0.5, 0.35, 0.2)
_SHRINKAGES = (0.1, 0.25, 0.5, 1.0)

Tick = Callable[[], object] | None


def best_path(problem: Problem, rules: Rules, temper: bool, tick: Tick = None) -> Path:
    """The paper's path or, if its pruned tree has the lower Cp, the tempered one."""
    structure, shared, root = problem.structure, rules.criterion.shared, Leaf.root(problem.features)
    plain = Grower(problem, rules, on_evaluation=tick, root=root).path()
    if not temper or plain.root.perfect:
        return plain
    names = tempering.temperable(structure, plain.root.params, shared)
    passed = map(plain.variances, range(prune_by_charge(plain.steps) + 1))
    if not any(tempering.binds(structure, each.params, names) for each in passed):
        return plain
    tempered = Grower(
        problem, replace(rules, tempered=names), None, tick, plain.root.params, root
    ).path()

    fits = []
    for path in plain, tempered:
        kept = prune_by_charge(path.steps)
        last, capped = path.variances(kept), path.rules.tempered
        columns = path.columns(kept)
        fits.append(
            tempering.working_fit(structure, columns, problem.response, last.params, capped)
        )
    # Both are judged at the variances that the tempered tree leaves, which no bias of GLS inflates.
    truth = replace(plain.root, params=last.params, scale=last.scale)
    errors = [tempering.estimated_error(fit, truth, shared, SPLIT_PRICE) for fit in fits]
    # Having a second tree to choose is one more search, and costs as much as a split.
    luck = tempering.variance_along(
        fits[0].marginal_residual - fits[1].marginal_residual, fits[0], truth, shared
    )
    return tempered if errors[1] + SPLIT_PRICE * luck < errors[0] * (1 - TIE) else plain


def prune_by_charge(steps: Sequence[Step], share: float = 1.0) -> int:
    """The length of the prefix whose gains most exceed a `share` of their search charges."""
    return int(np.argmax(np.cumsum([0.0] + [step.gain - share * step.charge for step in steps])))


def prune_by_cv(path: Path, rng: np.random.Generator, tick: Tick = None) -> int:
    """The shortest prefix whose held-out error is within one standard error of the lowest."""
    if not path.steps:
        return 0
    sizes = range(len(path.steps) + 1)
    errors = np.array([[fold.error(size) for size in sizes] for fold in _folds(path, rng, tick)])
    # Differences within a fold, since the folds' own levels differ far more than the trees do.
    excess = errors - errors[:, [errors.sum(axis=0).argmin()]]
    standard_error = excess.std(axis=0, ddof=1) / np.sqrt(len(excess))
    return int(np.argmax(excess.mean(axis=0) <= standard_error))


def prune_to_predict(
    path: Path, shrink: bool, rng: np.random.Generator, tick: Tick = None
) -> tuple[int, float]:
    """The number of steps and the shrinkage with the lowest held-out error.

    Folds agree on how much evidence a step needs better than on a number of steps, which grows
    with the data; so that is what they choose.
    """
    if not path.steps:
        return 0, 0.0
    choices = list(product(_CHARGE_SHARES, _SHRINKAGES if shrink else [0.0]))
    errors = np.zeros(len(choices))
    for fold in _folds(path, rng, tick):
        steps = fold.path.steps
        errors += [fold.error(prune_by_charge(steps, share), by) for share, by in choices]
    share, shrinkage = choices[np.argmax(errors <= errors.min() * (1 + TIE))]
    return prune_by_charge(path.steps, share), shrinkage


@dataclass(frozen=True)
class _Fold:
    """A path grown without the rows of `test`."""

    path: Path
    test: Problem

    def error(self, n_steps: int, shrinkage: float = 0.0) -> float:
        """The held-out weighted sum of squares."""
        path, n_steps = self.path, min(n_steps, len(self.path.steps))
        tree, values = path.tree(n_steps), path.values(n_steps, shrinkage)

        def residual(rows: Problem) -> Floats:
            fixed = values[tree.apply(rows.features)] + rows.linear @ values[tree.n_leaves :]
            return rows.response - fixed

        errors, structure = residual(self.test), self.test.structure
        if shared := path.rules.criterion.shared:
            covariance = path.problem.structure.at(path.variances(n_steps).params)
            dual = covariance.solve(residual(path.problem))
            errors -= predict_terms(covariance, dual, structure, shared)
        return float(structure.weights @ errors**2)


def _folds(path: Path, rng: np.random.Generator, tick: Tick) -> Iterator[_Fold]:
    problem, rules = path.problem, replace(path.rules, max_leaves=len(path.steps) + 1)
    fold = assign_folds(problem, rules.criterion.shared, CV_FOLDS, rng)
    for number in np.unique(fold):
        training, test = (problem.take(np.flatnonzero(r)) for r in (fold != number, fold == number))
        estimable = training.estimable_linear()
        grower = Grower(training.with_linear(estimable), rules, on_evaluation=tick)
        yield _Fold(grower.path(), test.with_linear(estimable))
