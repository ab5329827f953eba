"""How many steps of a growth path to keep."""

from collections.abc import Callable, Sequence

import numpy as np

from mixedtrees._arrays import Floats
from mixedtrees.covariance.posterior import predict_terms
from mixedtrees.trees.folds import assign_folds
from mixedtrees.trees.growth import Grower, Rules, Step, tree_of
from mixedtrees.trees.problem import Problem

CV_FOLDS = 5


def prune_by_charge(steps: Sequence[Step]) -> int:
    """The length of the prefix whose gains most exceed their search charges."""
    return int(np.argmax(np.cumsum([0.0] + [step.gain - step.charge for step in steps])))


def prune_by_cv(
    problem: Problem,
    rules: Rules,
    n_steps: int,
    rng: np.random.Generator,
    on_evaluation: Callable[[], object] | None = None,
) -> int:
    """The shortest prefix whose held-out error is within one standard error of the lowest."""
    if not n_steps:
        return 0
    fold = assign_folds(problem, rules.criterion.shared, CV_FOLDS, rng)
    errors = np.array(
        [
            _held_out_errors(problem, rules, n_steps, fold == number, on_evaluation)
            for number in np.unique(fold)
        ]
    )
    # Differences within a fold, since the folds' own levels differ far more than the trees do.
    excess = errors - errors[:, [errors.sum(axis=0).argmin()]]
    standard_error = excess.std(axis=0, ddof=1) / np.sqrt(len(excess))
    return int(np.argmax(excess.mean(axis=0) <= standard_error))


def _held_out_errors(
    problem: Problem,
    rules: Rules,
    n_steps: int,
    held: np.ndarray,
    on_evaluation: Callable[[], object] | None,
) -> Floats:
    """The held-out weighted sum of squares after 0, 1, ... `n_steps` splits."""
    training, test = problem.take(np.flatnonzero(~held)), problem.take(np.flatnonzero(held))
    estimable = training.estimable_linear()
    training, test = training.with_linear(estimable), test.with_linear(estimable)
    grower = Grower(training, rules, on_evaluation=on_evaluation)
    steps: list[Step] = []

    def error() -> float:
        fit, tree = grower.fit, tree_of(steps)
        coefficients = fit.estimate.coefficients
        values = tree.in_leaf_order(training.features, fit.columns.leaf, coefficients)
        predicted = values[tree.apply(test.features)] + test.linear @ coefficients[len(values) :]
        predicted += predict_terms(fit.covariance, fit.dual, test.structure, rules.criterion.shared)
        return float(test.structure.weights @ (test.response - predicted) ** 2)

    errors = [error()]
    for step in grower:
        steps.append(step)
        errors.append(error())
        if len(steps) == n_steps:
            break
    return np.pad(errors, (0, n_steps + 1 - len(errors)), mode="edge")
