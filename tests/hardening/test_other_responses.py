"""Families and regressions in the leaves, through every structure and every result method."""

import numpy as np
import pytest
from hardening_cases import STRUCTURES, assert_close, assert_finite, sample

import mixedtrees as mt

DATA = sample(144).assign(
    high=lambda d: d.y > d.y.median(), count=lambda d: np.exp((d.y - d.y.mean()) / 2).round()
)
SMALL = {"n_trees": 6, "random_state": 1}
MODELS = {
    "glmer": (mt.glmer, "count ~ x1", {"family": "negative_binomial"}),
    "binary tree": (mt.retco, "high ~ tree(x1 + x2)", {"family": "binomial", "max_leaves": 3}),
    "count forest": (mt.forest, "count ~ tree(x1 + x2)", {"family": "poisson", **SMALL}),
    "binary boosting": (mt.boost, "high ~ tree(x1 + x2)", {"family": "binomial", **SMALL}),
    "regression leaves": (mt.retco, "y ~ x3 * tree(x1 + x2)", {"max_leaves": 3}),
}


def fit(name, structure, data=DATA):
    function, formula, options = MODELS[name]
    return function(
        " + ".join(filter(None, [formula, STRUCTURES[structure]])), data, **options
    ).fit()


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("name", MODELS)
def test_every_figure_is_finite_and_survives_saving(name, structure, tmp_path):
    result = fit(name, structure)
    result.save(tmp_path / "model")
    loaded, table = mt.load(tmp_path / "model"), result.get_prediction(DATA).summary_frame()
    assert_finite(table, result.bse_fe, result.shap_values(), *result.random_effects_se.values())
    assert_close(loaded.get_prediction(DATA).summary_frame(), table, 1e-6)
    for full in False, True:
        text = str(result.summary(full=full))
        assert text == str(loaded.summary(full=full))
        assert "nan" not in text.lower().split()
        assert max(map(len, text.splitlines())) <= 100


@pytest.mark.parametrize("name", MODELS)
def test_row_order_labels_and_units_change_nothing(name):
    other = DATA.sample(frac=1, random_state=0).assign(g=lambda d: -d.g, x1=lambda d: 1e3 * d.x1)
    one, two = (fit(name, "intercept", data).fittedvalues for data in (DATA, other))
    assert_close(two.sort_index(), one, 1e-3)
