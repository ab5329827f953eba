"""Importances and partial dependence."""

import numpy as np
import pytest
from panels import FORMULA, panel

import mixedtrees as mt

MODELS = [(mt.retco, {}), (mt.forest, {"n_trees": 20}), (mt.boost, {"learning_rate": 0.3})]


def test_gain_is_summed_by_original_column():
    result = mt.retco(
        "y ~ tree(a + I(a**2) + exp(b)) + (1 | g)", panel(0), prune=None, max_depth=3
    ).fit()
    gains = result.path.groupby(result.path["variable"].str.contains("b"))["gain"].sum()
    assert result.feature_importances().to_dict() == pytest.approx(
        dict(zip("ab", gains / gains.sum(), strict=True))
    )


@pytest.mark.parametrize(("function", "options"), MODELS)
def test_permutation_importance_recovers_the_truth(function, options):
    data = panel(0, 100, 20)
    result = function(FORMULA, data.iloc[::2], random_state=0, **options).fit()
    found = result.feature_importances("permutation", data.iloc[1::2], random_state=0)
    # Shuffling a changes the mean by 2 or 3 in half of the rows, and b by 1 in a quarter.
    assert found.to_dict() == pytest.approx({"a": 3.25, "b": 0.25, "level": 0}, abs=0.1, rel=0.2)


@pytest.mark.parametrize(("function", "options"), MODELS)
def test_partial_dependence_is_the_mean_prediction(function, options):
    data = panel(0)
    result = function(f"{FORMULA} + z", data, random_state=0, **options).fit()
    curve = result.partial_dependence("a", grid=[-1, 1])
    assert curve.tolist() == pytest.approx(
        [result.predict(data.assign(a=a), "none").mean() for a in (-1, 1)]
    )
    surface = result.partial_dependence(["a", "z"], grid=3)
    a, z = surface.index[5]
    assert surface.iloc[5] == pytest.approx(result.predict(data.assign(a=a, z=z), "none").mean())


def test_mistakes():
    result = mt.retco(FORMULA, panel(0)).fit()
    with pytest.raises(mt.OptionError, match="held-out"):
        result.feature_importances("permutation")
    with pytest.raises(mt.OptionError, match="Did you mean 'level'"):
        result.partial_dependence("levle")
    assert np.isclose(result.feature_importances().sum(), 1)


@pytest.mark.parametrize(
    ("variable", "grid", "message"),
    [
        ([], 3, "at least one"),
        (["a", "b"], [1, 2], "a list of values for each"),
        (["a", "b"], {"a": [1], "b": [2]}, "a list of values for each"),
        ("a", [[1, 2]], "list the values"),
    ],
)
def test_partial_dependence_refuses_a_malformed_grid(variable, grid, message):
    data = dict(zip("aby", np.random.default_rng(0).normal(size=(3, 20)), strict=True))
    with pytest.raises(mt.OptionError, match=message):
        mt.lmer("y ~ a + b", data).fit().partial_dependence(variable, grid=grid)
