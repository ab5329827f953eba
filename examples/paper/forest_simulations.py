"""The paper's simulation of a forest, and the comparison with the mixed random forest."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
from clusters import Clusters, oracle
from markdown_tables import comparison, difference_rows, published_row
from methods import (
    CONSTANT,
    DEFAULT,
    GLS_LEAF,
    MAIN_PAIRS,
    PAPER,
    SKLEARN,
    UNTEMPERED,
    constant,
    mixed,
    paper_forest,
    paper_forests,
    scikit_forest,
    tree_limits,
)
from study import Method, Runner, Setting
from tree_simulations import VARIANCES

import mixedtrees as mt

DEPTH = 10
UNTOUCHED, SKLEARN_DEFAULT = "mt.forest, no options", "scikit-learn, no options"
UNSTOPPED, ORACLE, MRF = "paper's, no stopping rule", "oracle", "MRF"


def _options(n_trees: int, depth: int = DEPTH) -> dict[str, Any]:
    return {"n_trees": n_trees, "max_features": 3, **tree_limits(depth)}


def _scores(
    runner: Runner, name: str, methods: Mapping[str, Method], runs: int, n_rows: int = 500
) -> pd.DataFrame:
    settings = [
        Setting(
            f"variance {variance}",
            Clusters(variance, n_rows=n_rows, n_variables=6).new_groups,
            methods,
            runner.size(runs, 1),
        )
        for variance in VARIANCES
    ]
    return runner.scores(name, settings)


def forests(runner: Runner) -> Iterator[str]:
    options = _options(runner.size(100, 5))
    methods = {
        DEFAULT: mixed(mt.forest, **options),
        UNTOUCHED: mixed(mt.forest, n_trees=runner.size(200, 5)),
        SKLEARN: scikit_forest(**options),
        SKLEARN_DEFAULT: scikit_forest(options["n_trees"]),
        ORACLE: oracle,
        CONSTANT: constant,
    }
    scores = _scores(runner, "forests", methods, 50)
    pairs = [
        (DEFAULT, SKLEARN),
        (DEFAULT, SKLEARN_DEFAULT),
        (DEFAULT, CONSTANT),
        (UNTOUCHED, SKLEARN),
        (UNTOUCHED, SKLEARN_DEFAULT),
        (ORACLE, SKLEARN),
    ]
    published = published_row((-2.2, -9.6, -34.7))
    yield comparison("Forests", scores, [published, *difference_rows(scores, pairs)])


def many_group_forests(runner: Runner) -> Iterator[str]:
    options = _options(runner.size(100, 5))
    methods = {
        DEFAULT: mixed(mt.forest, **options),
        UNTEMPERED: mixed(mt.forest, temper=False, **options),
    }
    scores = _scores(runner, "many_group_forests", methods, 30, n_rows=2000)
    yield comparison("Forty clusters", scores, difference_rows(scores, [(DEFAULT, UNTEMPERED)]))


def _exact_scores(runner: Runner) -> pd.DataFrame:
    # Exact trees are some sixty times slower, hence fewer of them and fewer runs.
    options = _options(runner.size(20, 2), runner.size(DEPTH, 2))
    methods = {
        **paper_forests("cp", **options),
        UNSTOPPED: paper_forest("cp", stopping_rule=False, **options),
        MRF: mixed(mt.mrf, **options),
    }
    return _scores(runner, "exact_forests", methods, 10)


def exact_forests(runner: Runner) -> Iterator[str]:
    scores = _exact_scores(runner)
    unstopped = (-2.1, -2.9, -11.7)
    rows = [
        *difference_rows(scores, MAIN_PAIRS[:3]),
        published_row(unstopped, "published, no stopping rule"),
        *difference_rows(scores, [(UNSTOPPED, GLS_LEAF)]),
    ]
    yield comparison("Forests of exact trees", scores, rows)


def mrf(runner: Runner) -> Iterator[str]:
    scores = _exact_scores(runner)
    yield comparison("MRF", scores, difference_rows(scores, [(PAPER, MRF)]))
