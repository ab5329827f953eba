"""update, cross_validate and bootstrap."""

import numpy as np
import pandas as pd
import pytest
from panels import FORMULA, panel

import mixedtrees as mt
from mixedtrees.trees.holdout import assign_folds


def test_update_changes_only_what_it_is_told():
    data = panel(0)
    result = mt.retco(FORMULA, data, criterion="cp", max_depth=2).fit(reml=False)
    updated = result.update(". ~ . + z", data.head(400), max_depth=1)
    expected = mt.retco(f"{FORMULA} + z", data.head(400), criterion="cp", max_depth=1).fit(
        reml=False
    )
    assert (updated.llf, updated.method) == (expected.llf, "ML")
    with pytest.raises(mt.OptionError, match="max_depth"):
        result.update(maxdepth=1)


def test_update_remembers_the_callers_functions():
    def fit():
        def doubled(x):
            return 2 * x

        return mt.lmer("y ~ doubled(a) + (1 | g)", panel(0)).fit()

    assert "doubled(a)" in fit().update(". ~ . + b").fe_params


@pytest.mark.parametrize("target", ["new", "same"])
@pytest.mark.parametrize(
    ("function", "formula", "options"),
    [
        (mt.lmer, "y ~ a + (1 | g)", {}),
        (mt.retco, FORMULA, {"max_depth": 2}),
        (mt.retco, "y ~ tree(a) + gp(b | g)", {"max_depth": 1}),
    ],
)
def test_cross_validate_is_refitting_without_each_fold(function, formula, options, target):
    data = panel(0, 30)
    data["fold"] = data["g"] % 3 if target == "new" else np.arange(300) % 3
    table = mt.cross_validate(function(formula, data, **options), target=target, folds="fold")
    errors = [
        np.mean(
            (test["y"] - function(formula, data.drop(test.index), **options).fit().predict(test))
            ** 2
        )
        for _, test in data.groupby("fold")
    ]
    np.testing.assert_allclose(table.filter(like="fold_").iloc[0], errors, rtol=1e-4)
    assert table["mse"].iloc[0] == pytest.approx(np.mean(errors), rel=1e-4)
    assert table["se"].iloc[0] == pytest.approx(pd.Series(errors).sem(), rel=1e-2)


def test_folds_match_the_target():
    data = panel(0).eval("top = g // 6")
    problem = mt.lmer("y ~ (1 | top/g)", data)._problem

    def folds_per(factor, *shared):
        fold = pd.Series(assign_folds(problem, frozenset(shared), 5, np.random.default_rng(0)))
        return set(fold.groupby(data[factor]).nunique())

    assert folds_per("top") == {1}
    assert (folds_per("top", "top"), folds_per("g", "top")) == ({5}, {1})
    assert folds_per("g", "top", "top:g") == {5}


def test_cross_validate_ranks_models_on_the_same_folds():
    data = panel(0)
    models = {"flat": mt.lmer("y ~ (1 | g)", data), "tree": mt.retco(FORMULA, data).fit()}
    table = mt.cross_validate(models)
    assert table["excess"]["tree"] == 0
    assert table["excess"]["flat"] > 3 * table["excess_se"]["flat"]
    assert table["mse"]["tree"] > 1.5 * mt.cross_validate(models, target="same")["mse"]["tree"]
    with pytest.raises(mt.DataError, match="same rows"):
        mt.cross_validate([models["flat"], mt.retco(FORMULA, data.iloc[1:])])


def test_bootstrap_tells_real_splits_from_chance_ones():
    result = mt.retco(FORMULA, panel(0), prune=None, max_leaves=4).fit()
    stability = result.bootstrap(40, random_state=0)
    assert stability.variables["root"]["a"] == 1
    root = stability.splits.iloc[0]
    assert (root["within"], root["found"]) == ("all rows", 1)
    assert -0.1 < root["cut_lower"] <= root["cut_median"] <= root["cut_upper"] < 0.1
    assert (stability.splits["found"] * stability.splits["agreement"]).min() < 0.7
    pd.testing.assert_frame_equal(stability.splits, result.bootstrap(40, random_state=0).splits)
