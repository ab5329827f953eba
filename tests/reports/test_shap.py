"""SHAP values against a sum over all subsets of the variables."""

import math
import re
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from report_cases import TRIAL, VERSION_1, fitted, reloaded

import mixedtrees as mt
from mixedtrees.trees.tree import Tree

DATA = TRIAL.assign(score=TRIAL["score"].mask(TRIAL.index % 7 == 0))
NEW = DATA.head(9).assign(region=["E", "N", None, "S", "W", "unseen", "E", "N", "S"])
# For each linear column, its factor in each variable.
FACTORS = {
    "age": {"age": lambda d: d["age"]},
    "log(years)": {"years": lambda d: np.log(d["years"])},
    "sex[T.m]": {"sex": lambda d: d["sex"] == "m"},
    "sex[T.m]:age": {"sex": lambda d: d["sex"] == "m", "age": lambda d: d["age"]},
}


def leaf_weights(tree, training, features, names, present):
    """Shape (leaves, rows): a row decides the present variables, the training rows the rest."""

    def goes_left(node, rows):
        stump = Tree.from_splits([(0, tree.split_at(node, rows.n_levels), 0.0)])
        return stump.apply(rows) == 0

    out = np.zeros((tree.n_leaves, features.values.shape[1]))
    for node, way in tree.walk():
        weight, reached = 1.0, np.ones(training.values.shape[1], dtype=bool)
        for above, left in way if tree.is_leaf(node) else ():
            agrees = goes_left(above, training) == left
            known = names[tree.nodes["variable"][above]] in present
            weight *= goes_left(above, features) == left if known else agrees[reached].mean()
            reached &= agrees
        if tree.is_leaf(node):
            out[tree.nodes["child"][node]] = weight
    return out


def brute_force(result, players):
    encoder, predictor = result._record.encoder, result._record.predictor
    names = [info.column for info in encoder.features]
    rows = encoder.encode_features(DATA), encoder.encode_features(NEW), names

    @cache
    def worth(present):
        def column(name):
            factors = FACTORS[name].items() if name else ()
            return math.prod(
                f(NEW).to_numpy() if v in present else f(DATA).mean() for v, f in factors
            )

        total = np.zeros(len(NEW)) + (column("log(years)") if encoder.offsets else 0)
        if ensemble := predictor.ensemble:
            for tree, values in zip(ensemble.trees, ensemble.values, strict=True):
                total += values @ leaf_weights(tree, *rows, present)
            for curve in ensemble.curves:
                own = curve.at(rows[names[curve.variable] in present])
                total += own if names[curve.variable] in present else own.mean()
        leaves = [leaf_weights(tree, *rows, present) for tree in predictor.grove.trees]
        for name, value in result.fe_params.items():
            if own := re.fullmatch(r"(?:tree_(\d+)_)?leaf_(\d+):?(.*)", name):
                total += value * leaves[int(own[1] or 0)][int(own[2])] * column(own[3])
            else:
                total += value * column(name.replace("Intercept", ""))
        return total

    values = {"base": worth(frozenset())}
    for player in players:
        others = [each for each in players if each != player]
        values[player] = sum(
            (worth(frozenset([*some, player])) - worth(frozenset(some)))
            / (len(players) * math.comb(len(others), size))
            for size in range(len(players))
            for some in combinations(others, size)
        )
    return pd.DataFrame(values)


GROWN = {"prune": None, "max_leaves": 12, "min_samples_leaf": 5}
FEW = {"n_trees": 3, "max_depth": 4, "random_state": 0}


@pytest.mark.parametrize(
    ("make", "terms", "options"),
    [
        (mt.retco, "z ~ tree(score + region + age + arm)", GROWN),
        (mt.retco, "z ~ (sex * age) * tree(score + age + region) + log(years)", GROWN),
        (
            mt.retco,
            "z ~ tree(score + region) + tree(arm + age) + sex * tree(score + region)",
            {"prune": None, "max_leaves": 11},
        ),
        (mt.forest, "z ~ tree(score + region + age + I(age % 10)) + sex * age", FEW),
        (
            mt.boost,
            "visits ~ tree(score + region + arm) + age + offset(log(years))",
            {**FEW, "family": "poisson", "early_stopping": False},
        ),
    ],
)
def test_values_equal_the_sum_over_subsets(make, terms, options, tmp_path):
    result = make(f"{terms} + (1 | site)", DATA, **options).fit()
    assert max(tree.n_leaves for tree in result._record.predictor.trees) > 3
    values = result.shap_values(NEW)
    expected = brute_force(result, list(values)[:-2])
    np.testing.assert_allclose(values[list(expected)], expected, atol=1e-10)
    np.testing.assert_allclose(
        values["site"], result.random_effects["site"].loc[NEW["site"]].T.iloc[0]
    )
    np.testing.assert_allclose(values.sum(axis=1), result.predict(NEW, which="linear"))
    pd.testing.assert_frame_equal(reloaded(result, tmp_path).shap_values(NEW), values)


@pytest.mark.parametrize(("make", "options"), [(mt.retco, {}), (mt.forest, {"n_trees": 30})])
def test_rows_of_new_groups_sum_to_their_forecast(make, options, tmp_path):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(40), 10)
    level = rng.normal(size=40)[g]
    x = level + 0.3 * rng.normal(size=400)
    data = pd.DataFrame({"g": g, "x": x, "y": 4 * level - 2 * (x > 0) + 0.2 * rng.normal(size=400)})
    result = make("y ~ tree(x) + (1 | g)", data, random_state=0, **options).fit()
    assert result._record.new_group
    rows = data.iloc[::20].assign(g=lambda d: d["g"].where(d.index % 40 == 0, -1))
    for own in result, reloaded(result, tmp_path):
        for how in {}, {"random": "new"}, {"random": "none"}, {"new_groups": "zero"}:
            total = own.shap_values(rows, **how).sum(axis=1)
            np.testing.assert_allclose(total, result.predict(rows, **how))


def test_names_stay_apart_and_incomplete_rows_are_nan():
    data = TRIAL.assign(base=TRIAL["age"].mask(TRIAL.index == 1))
    result = mt.retco("y ~ tree(site) + base + I(dose * w) + (1 | site)", data).fit()
    values = result.shap_values(data)
    assert list(values) == ["site", "base (variable)", "I(dose * w)", "site (random)", "base"]
    assert values.loc[1].isna().all()
    pd.testing.assert_frame_equal(result.shap_values(), values.drop(index=1))
    assert result.shap_values(data.head(0)).shape == (0, 5)


def test_a_linear_model_has_centred_terms():
    result = fitted("transforms")
    np.testing.assert_allclose(result.shap_values().sum(axis=1), result.fittedvalues)
    np.testing.assert_allclose(fitted("binomial").shap_values().iloc[:, :3].mean(), 0, atol=1e-12)


def test_a_version_1_ensemble_says_what_it_lacks():
    rows = pd.read_csv(VERSION_1 / "rows.csv", parse_dates=["day"])
    with pytest.raises(mt.UnavailableError, match="format 1"):
        mt.load(VERSION_1 / "boost.mixedtrees").shap_values(rows)
