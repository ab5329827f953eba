"""RE-EM, MERF and MRF against literal versions of their algorithms."""

import numpy as np
import pandas as pd
import pytest
from panels import FORMULA, panel
from sklearn.ensemble import RandomForestRegressor
from sklearn.tree import DecisionTreeRegressor

import mixedtrees as mt
from mixedtrees.ensembles.grower import Ranks
from mixedtrees.ensembles.rivals import MrfSearch, OrdinaryInput
from mixedtrees.mixed.problem import Features

VARIABLES = ["a", "b", "level"]


def same_partition(one, other):
    return len(set(zip(one, other, strict=True))) == len(set(one)) == len(set(other))


@pytest.mark.parametrize("seed", range(3))
def test_reem_is_the_literal_iteration(seed):
    data = panel(seed, 30)
    effects = np.zeros(len(data))
    for _ in range(15):
        cart = DecisionTreeRegressor(max_depth=2, min_samples_leaf=5)
        leaf = cart.fit(data[VARIABLES], data["y"] - effects).apply(data[VARIABLES])
        mixed = mt.lmer("y ~ 0 + C(leaf) + (1 | g)", data.assign(leaf=leaf)).fit()
        effects = mixed.predict() - mixed.predict(random="none")
    result = mt.reem(FORMULA, data, max_depth=2).fit()
    assert same_partition(result.apply(), leaf)
    assert result.llf == pytest.approx(mixed.llf)


def test_reem_prunes_by_cross_validation():
    data = panel(0)
    assert len(mt.reem(FORMULA, data, prune="cv").fit().leaves) == 3
    assert len(mt.reem(FORMULA, data).fit().leaves) > 10


def test_merf_agrees_with_the_literal_iteration():
    data = panel(0, 50)
    variables, effects = ["a", "b"], np.zeros(len(data))
    for _ in range(4):
        forest = RandomForestRegressor(60, min_samples_leaf=3, oob_score=True, random_state=0)
        forest.fit(data[variables], data["y"] - effects)
        mixed = mt.lmer("y ~ offset(f) + (1 | g)", data.assign(f=forest.oob_prediction_)).fit()
        effects = mixed.predict() - mixed.predict(random="none")
    options = {"n_trees": 60, "max_features": None, "random_state": 0}
    result = mt.merf("y ~ tree(a + b) + (1 | g)", data, **options).fit()
    variances = (fit.variance_components["variance"] for fit in (result, mixed))
    np.testing.assert_allclose(*variances, rtol=0.08)
    np.testing.assert_allclose(result.random_effects["g"], mixed.random_effects["g"], atol=0.2)


def test_converted_trees_predict_as_scikit_learn_does():
    rng = np.random.default_rng(0)
    values = np.array([1e9 + rng.normal(size=300), rng.integers(6, size=300), rng.normal(size=300)])
    response = np.sin(3 * (values[0] - 1e9)) + values[1] % 2 + values[2]
    values[1:][rng.random((2, 300)) < 0.15] = np.nan
    features = Features(values, np.array([0, 6, 0]))
    data = OrdinaryInput.of(Ranks.of(features), response)
    estimator = DecisionTreeRegressor(min_samples_leaf=3, random_state=0).fit(data.matrix, response)
    tree, leaf_values = data.convert(estimator)
    assert set(tree.nodes["variable"]) == {-1, 0, 1, 2}
    np.testing.assert_array_equal(leaf_values[tree.apply(features)], estimator.predict(data.matrix))


def test_an_mrf_tree_gives_every_leaf_its_likeliest_cut():
    data = panel(0, 10, 6)
    model = mt.mrf(FORMULA, data, max_depth=2, max_features=None)
    problem, null = model._problem, mt.lmer("y ~ 1 + (1 | g)", data).fit()
    search = MrfSearch(problem, Ranks.of(problem.features), model._rules(True, stop=False))
    grown = search.on(np.arange(60), problem.structure.at(np.ones(1)), 1.0).grow(
        problem.response, np.random.default_rng(0)
    )

    together = data["g"].to_numpy()[:, None] == data["g"].to_numpy()
    whiten = np.linalg.inv(np.linalg.cholesky(np.eye(60) + together * null.icc / (1 - null.icc)))

    def squares(columns):
        return np.linalg.lstsq(whiten @ np.column_stack(columns), whiten @ data["y"], rcond=None)[
            1
        ][0]

    leaves = [np.ones(60, dtype=bool)]
    for _ in range(2):
        parted = []
        for leaf in leaves:
            lefts = [leaf & (x <= cut) for x in data[VARIABLES].to_numpy().T for cut in x[leaf]]
            lefts = [left for left in lefts if 3 <= left.sum() <= leaf.sum() - 3]
            left = min(lefts, key=lambda left, current=leaves: squares([*current, left]))
            parted += [left, leaf & ~left]
        leaves = parted
    assert same_partition(grown.leaf, pd.DataFrame(leaves).idxmax())
