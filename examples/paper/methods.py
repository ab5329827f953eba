"""The competing methods. Each takes a task and returns an answer."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.tree import DecisionTreeRegressor
from study import Answer, Method, Task

import mixedtrees as mt

PAPER, DEFAULT = "paper's settings", "our default"
GLS_LEAF, SKLEARN, CONSTANT = "GLS-leaf baseline", "scikit-learn", "constant"
UNTEMPERED = "temper=False"
MAIN_PAIRS = [
    (ours, baseline) for ours in (PAPER, DEFAULT) for baseline in (GLS_LEAF, SKLEARN, CONSTANT)
]
UNCORRECTED = {"cp": "sse", "cvc": "cv", "aic": "sse"}
LEAF_ROWS = 3


def mixed(model: Callable[..., mt.Model], **options: Any) -> Method:
    """Any tree model of mixedtrees."""

    def method(task: Task) -> Answer:
        target = {"target": task.target} if model in (mt.retco, mt.forest) else {}
        result = model(
            task.formula, task.train, random_state=task.seed, progress=False, **target, **options
        ).fit()
        leaf = result.apply().to_numpy() if isinstance(result, mt.TreeResults) else None
        return Answer(result.predict(task.test).to_numpy(), leaf)

    return method


def scikit(estimator: BaseEstimator, also: Sequence[str] = ()) -> Method:
    """A scikit-learn regressor on the tree's variables, and on the columns in `also`."""

    def method(task: Task) -> Answer:
        columns = [*task.variables, *also]
        train, test = (pd.get_dummies(frame[columns]) for frame in (task.train, task.test))
        fitted = clone(estimator).set_params(random_state=task.seed)
        fitted.fit(train, task.train[task.response])
        leaf = fitted.apply(train) if isinstance(fitted, DecisionTreeRegressor) else None
        return Answer(fitted.predict(test), leaf)

    return method


def constant(task: Task) -> Answer:
    return Answer(task.train[task.response].mean())


def with_linear_term(method: Method, term: str) -> Method:
    return lambda task: method(replace(task, random=f"{term} + {task.random}"))


def tree_limits(depth: int) -> dict[str, int]:
    return {"max_depth": depth, "min_samples_leaf": LEAF_ROWS}


def cart(depth: int, also: Sequence[str] = ()) -> Method:
    return scikit(DecisionTreeRegressor(**tree_limits(depth)), also)


def paper_tree(criterion: str, depth: int) -> Method:
    return mixed(mt.retco, criterion=criterion, prune=None, **tree_limits(depth))


def paper_trees(criterion: str, depth: int) -> dict[str, Method]:
    """The paper's tree and the three baselines."""
    return {
        PAPER: paper_tree(criterion, depth),
        GLS_LEAF: paper_tree(UNCORRECTED[criterion], depth),
        SKLEARN: cart(depth),
        CONSTANT: constant,
    }


def paper_forest(criterion: str, **options: Any) -> Method:
    return mixed(mt.forest, criterion=criterion, sample_by="rows", **options)


def scikit_forest(n_trees: int, also: Sequence[str] = (), **options: Any) -> Method:
    return scikit(RandomForestRegressor(n_trees, **options), also)


def paper_forests(criterion: str, **options: Any) -> dict[str, Method]:
    """The paper's forest of exact trees and the three baselines, all with the same `options`."""
    return {
        PAPER: paper_forest(criterion, **options),
        GLS_LEAF: paper_forest(UNCORRECTED[criterion], **options),
        SKLEARN: scikit_forest(**options),
        CONSTANT: constant,
    }
