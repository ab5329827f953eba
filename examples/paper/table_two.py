"""Table 2 of the paper, and the remedies for the cases that our defaults lose."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd
from data_sets import DATA_SETS, DataSet
from markdown_tables import comparison, difference_rows, levels, published_row, table
from methods import (
    CONSTANT,
    DEFAULT,
    GLS_LEAF,
    MAIN_PAIRS,
    PAPER,
    SKLEARN,
    UNTEMPERED,
    cart,
    constant,
    mixed,
    paper_forests,
    paper_trees,
    scikit_forest,
    tree_limits,
    with_linear_term,
)
from study import Method, Runner, Setting

import mixedtrees as mt

SPLITS = 20
WITH_AXES = "scikit-learn with place or time"
FIXED_SLOPE, CP, PREDICT = "with a fixed slope", 'criterion="cp"', 'prune="predict"'
SMALL_LEAVES, LARGER_SAMPLES = "min_samples_leaf=3", "with larger samples"
SKLEARN_DEFAULT = "scikit-learn, no options"

Methods = dict[str, Method]


def _scores(
    runner: Runner, name: str, methods: Callable[[Runner, DataSet, int], Methods]
) -> pd.DataFrame:
    settings = []
    for data_set in DATA_SETS:
        frame = data_set.read(runner.data_folder)
        settings.append(
            Setting(
                data_set.name,
                data_set.splitter(frame, runner.quick),
                methods(runner, data_set, len(data_set.variables(frame))),
                runner.size(SPLITS, 1) if data_set.train_groups else 1,
            )
        )
    return runner.scores(name, settings)


def _has_slope(data_set: DataSet) -> bool:
    return len(data_set.axes) == 1


def _tree_methods(runner: Runner, data_set: DataSet, n_variables: int) -> Methods:
    depth = runner.size(data_set.depth, 1)
    default_but = partial(mixed, mt.retco, max_depth=1 if runner.quick else "auto")
    default = default_but()
    methods = {
        **paper_trees(data_set.criterion, depth),
        DEFAULT: default,
        CP: default_but(criterion="cp"),
        UNTEMPERED: default_but(temper=False),
        SMALL_LEAVES: default_but(min_samples_leaf=3),
        PREDICT: default_but(prune="predict"),
    }
    if data_set.axes:
        methods[WITH_AXES] = cart(depth, also=data_set.axes)
    if _has_slope(data_set):
        methods[FIXED_SLOPE] = with_linear_term(default, *data_set.axes)
    return methods


def _forest_options(n_trees: int, depth: int, n_variables: int) -> dict[str, Any]:
    return {"n_trees": n_trees, "max_features": round(math.log2(n_variables)), **tree_limits(depth)}


def _forest_methods(runner: Runner, data_set: DataSet, n_variables: int) -> Methods:
    ours, theirs = runner.size(200, 4), runner.size(100, 4)
    default_but = partial(mixed, mt.forest, n_trees=ours, max_depth=2 if runner.quick else None)
    default = default_but()
    options = _forest_options(runner.size(data_set.n_trees, 4), data_set.depth, n_variables)
    methods = {
        DEFAULT: default,
        SKLEARN: scikit_forest(**options),
        SKLEARN_DEFAULT: scikit_forest(theirs),
        CONSTANT: constant,
    }
    if data_set.axes:
        methods[WITH_AXES] = scikit_forest(theirs, also=data_set.axes)
    if _has_slope(data_set):
        methods[FIXED_SLOPE] = with_linear_term(default, *data_set.axes)
    if data_set.name == "fifa":
        methods[LARGER_SAMPLES] = default_but(
            sample_by="rows", sample_fraction=0.8, max_features=None
        )
    return methods


def _exact_forest_methods(runner: Runner, data_set: DataSet, n_variables: int) -> Methods:
    # Fewer trees than the paper's: exact ones are slow, most of all with one kernel over all rows.
    n_trees = 6 if data_set.name == "housing" else 20
    options = _forest_options(runner.size(n_trees, 1), runner.size(data_set.depth, 1), n_variables)
    return paper_forests(data_set.criterion, **options)


def real_trees(runner: Runner) -> Iterator[str]:
    scores = _scores(runner, "real_trees", _tree_methods)
    published = published_row([data_set.published_tree for data_set in DATA_SETS])
    rows = difference_rows(scores, [*MAIN_PAIRS, (DEFAULT, WITH_AXES)])
    yield comparison("Table 2, trees", scores, [published, *rows])
    methods = [PAPER, DEFAULT, FIXED_SLOPE, GLS_LEAF, SKLEARN, CONSTANT]
    yield levels("Trees: mean squared error", scores, methods)
    yield levels("Trees: leaves", scores, [PAPER, DEFAULT, SKLEARN], "leaves")
    pairs = [(remedy, DEFAULT) for remedy in (UNTEMPERED, PREDICT, CP, SMALL_LEAVES, FIXED_SLOPE)]
    rows = difference_rows(scores, [*pairs, (FIXED_SLOPE, WITH_AXES), (FIXED_SLOPE, CONSTANT)])
    yield comparison("Trees: remedies", scores, rows)


def korea_splits(runner: Runner) -> Iterator[str]:
    (korea,) = (data_set for data_set in DATA_SETS if data_set.name == "korea")
    task = korea.splitter(korea.read(runner.data_folder), runner.quick)(0)
    rows = []
    for criterion in ("aic", "cp"):
        path = mt.retco(task.formula, task.train, criterion=criterion, progress=False).fit().path
        rows.append([criterion, ", ".join(path.loc[path["kept"], "variable"])])
    yield table("korea: what the trees split on", ["Criterion", "Splits, in order"], rows)


def real_forests(runner: Runner) -> Iterator[str]:
    scores = _scores(runner, "real_forests", _forest_methods)
    baselines = (SKLEARN, SKLEARN_DEFAULT, WITH_AXES, CONSTANT)
    rows = difference_rows(scores, [(DEFAULT, baseline) for baseline in baselines])
    yield comparison("Table 2, default forests", scores, rows)
    pairs = [
        (LARGER_SAMPLES, SKLEARN_DEFAULT),
        (FIXED_SLOPE, DEFAULT),
        (FIXED_SLOPE, WITH_AXES),
        (FIXED_SLOPE, CONSTANT),
    ]
    yield comparison("Forests: remedies", scores, difference_rows(scores, pairs))


def real_exact_forests(runner: Runner) -> Iterator[str]:
    scores = _scores(runner, "real_exact_forests", _exact_forest_methods)
    published = published_row([data_set.published_forest for data_set in DATA_SETS])
    rows = difference_rows(scores, MAIN_PAIRS[:3])
    yield comparison("Table 2, the paper's forests", scores, [published, *rows])
