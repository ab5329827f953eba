"""Data and options at the edge give a sound result, or an error of ours that names the cause."""

import pickle
from inspect import signature

import numpy as np
import pandas as pd
import pytest
from hardening_cases import (
    MODELS,
    STRUCTURES,
    VARIANTS,
    assert_close,
    assert_refits_are_sound,
    assert_sound,
    build,
    fit,
    sample,
)
from statsmodels.formula.api import ols

import mixedtrees as mt

pytestmark = pytest.mark.filterwarnings("ignore::mixedtrees.errors.MixedTreesWarning")

DATA = sample(48, n_groups=10)
ROW = np.arange(len(DATA))
STEP = 2.0 * (DATA.x1 > 2)

# Each case is the data, then the arguments of `fit`.
CASES = {
    "two groups": (DATA.assign(g=ROW % 2), {}),
    "three groups with slopes": (DATA.assign(g=ROW % 3), {"rest": "(t | g)"}),
    "six rows": (DATA[:6].assign(g=ROW[:6] % 2), {"min_samples_leaf": 1}),
    "ten rows": (DATA[:10].assign(g=ROW[:10] % 5), {"rest": "t + z + (1 | g)"}),
    "six rows in a series": (DATA[:6], {"rest": "ar1(time)", "min_samples_leaf": 1}),
    "one-row groups": (DATA.assign(g=np.maximum(ROW, 2)), {}),
    "one large group": (DATA.assign(g=np.maximum(ROW, 44)), {}),
    "constant variable": (DATA.assign(x1=1.0, f="p"), {"variables": "x1 + f"}),
    "missing variable": (DATA.assign(x1=np.nan, f=None), {"variables": "x1 + x2 + f"}),
    "variable seen once": (DATA.assign(x1=np.where(ROW, np.nan, 1.0)), {"variables": "x1"}),
    "perfect tree": (DATA.assign(y=STEP), {}),
    "perfect line": (DATA.assign(y=2 * DATA.t), {"rest": "t + (1 | g)"}),
    "constant within groups": (DATA.assign(y=np.sin(DATA.g)), {}),
    "tree plus groups": (DATA.assign(y=STEP + np.sin(DATA.g)), {}),
    "one response differs": (DATA.assign(y=1.0 * (ROW == 0)), {}),
    "weights far apart": (DATA.assign(w=10.0 ** (4 * (ROW % 5) - 8)), {"weights": "w"}),
    "huge weights": (DATA.assign(w=1e30 * DATA.w), {"weights": "w"}),
    "huge leaves": (DATA, {"min_samples_leaf": 1000}),
    "no depth": (DATA, {"max_depth": 0}),
    "one tree": (DATA, {"n_trees": 1}),
    "whole samples": (DATA, {"sample_fraction": 1}),
    "tiny samples": (DATA, {"sample_fraction": 0.01, "rest": "t + (1 | g)"}),
    "no fixed effects": (DATA, {"rest": "0 + (1 | g)"}),
    "linear split variable": (DATA, {"rest": "C(x1) + x2 + (1 | g)"}),
    "rare level": (DATA.assign(f=np.where(ROW, "p", "q")), {"rest": "f + (1 | g)"}),
}
# The only refusals allowed: an honest fit needs two halves that can each stand alone.
NO_HALVES = {
    "two groups",
    "three groups with slopes",
    "six rows",
    "six rows in a series",
    "one large group",
}
# Whether the estimating half has every level depends on the draw.
RARE_LEVELS = {"linear split variable", "rare level"}

# The other models refit through the same code as these.
REFITTED = {"lmer", "retco", "forest"}


def options_of(name, arguments):
    known = {"rest", "variables", *signature(VARIANTS[name][0]).parameters}
    return {key: value for key, value in arguments.items() if key in known}


@pytest.mark.parametrize(
    ("name", "case"),
    [
        (name, case)
        for case, (_, arguments) in CASES.items()
        for name in VARIANTS
        if (options_of(name, arguments) or not arguments)
        # mrf takes the exact search through the other cases.
        and (name != "exact forest" or "sample" in case)
    ],
)
def test_edge_case(name, case):
    data, arguments = CASES[case]
    if name == "honest" and case in NO_HALVES:
        with pytest.raises(mt.DataError, match="honest"):
            fit(name, data, **arguments)
        return
    try:
        result = fit(name, data, **options_of(name, arguments))
    except mt.DataError as error:
        if name == "honest" and case in RARE_LEVELS and "rare level" in str(error):
            return
        raise
    assert_sound(result, data)
    if name in REFITTED:
        assert_refits_are_sound(result, data)


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize(("origin", "unit"), [(1e9, 1.0), (0.0, 1e9), (0.0, 1e-9)])
def test_extreme_response_gives_the_same_model(name, origin, unit):
    plain, moved = fit(name, DATA), fit(name, DATA.assign(y=origin + unit * DATA.y))
    assert_close((moved.fittedvalues - origin) / unit, plain.fittedvalues, 1e-4)
    assert_close(moved.bse_fe / unit, plain.bse_fe, 1e-4)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_unit_of_the_weights_does_not_matter(name, unit):
    plain, scaled = (fit(name, DATA, weights=factor * DATA.w) for factor in (1, unit))
    assert_close(scaled.fittedvalues, plain.fittedvalues, 1e-4)


@pytest.mark.parametrize("name", ["retco", "reem"])
def test_a_perfect_tree_is_found(name):
    result = fit(name, DATA.assign(y=STEP))
    assert_close(result.leaves.estimate, [0, 2], 1e-9)
    assert "perfect" in result.summary().as_text()


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("name", ["lmer", "retco", "forest"])
def test_empty_and_all_missing_rows_at_predict(name, structure):
    result = fit(name, DATA, STRUCTURES[structure], "x1 + f")
    blank = pd.DataFrame(None, index=[5, 5], columns=DATA.columns)
    for data in DATA[:0], blank, blank.astype(float):
        predicted = result.predict(data)
        assert predicted.index.equals(data.index)
        assert (predicted.isna() == (structure in ("slopes", "gp", "ar1"))).all()
        assert_close(result.get_prediction(data).summary_frame()["mean"], predicted, 1e-12)
        assert result.simulate(2, data=data).shape == (len(data), 2)
        assert_close(result.condition_on(data).predict(DATA), result.fittedvalues, 1e-9)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("column", ["leaf_0", "Intercept"])
def test_a_column_named_like_a_coefficient(name, column):
    data = DATA.rename(columns={"t": column})
    if (name, column) != ("lmer", "leaf_0"):
        with pytest.raises(mt.FormulaError, match=f"'{column}'.*rename"):
            build(name, data, column)
    result = fit(name, data, f"I({column}) + (1 | g)", f"x1 + {column}")
    assert_close(result.fe_params, fit(name, DATA, "t + (1 | g)", "x1 + t").fe_params)


@pytest.mark.parametrize("term", ["(Intercept | g)", "(0 + Intercept | g)"])
def test_a_slope_named_like_the_intercept(term):
    with pytest.raises(mt.FormulaError, match="'Intercept'.*rename"):
        build("retco", DATA.rename(columns={"t": "Intercept"}), term)


@pytest.mark.parametrize("name", VARIANTS)
def test_a_model_is_its_own(name):
    data, weights = DATA.copy(), DATA.w.to_numpy(copy=True)
    model = build(name, data, "t + (1 | g)", weights=weights)
    first = model.fit()
    dependence = first.partial_dependence("t", grid=3)
    data.loc[:, ["y", "t", "x1", "g"]] = 0
    weights[:] = 1.0
    for again in model.fit(), pickle.loads(pickle.dumps(model)).fit(), first.update():
        assert_close(again.fittedvalues, first.fittedvalues, 0)
        assert_close(again.partial_dependence("t", grid=3), dependence, 0)


def test_a_model_does_not_share_the_arrays_of_a_dict():
    arrays = {name: DATA[name].to_numpy(copy=True) for name in ("y", "x1", "x2", "x3", "g")}
    result = fit("retco", arrays)
    arrays["y"][:] = ROW
    assert_close(result.update().fittedvalues, result.fittedvalues, 0)


@pytest.mark.parametrize("unit", [1e-9, 1.0])
def test_no_random_term_is_least_squares(unit):
    data = DATA.assign(y=unit * DATA.y)
    result, expected = fit("lmer", data, "t"), ols("y ~ t", data).fit()
    assert_close(result.scale / expected.scale, 1, 1e-9)
    assert_close(result.pvalues, expected.pvalues, 1e-6)
    for name in "retco", "reem":
        tree = fit(name, data, "")
        assert_close(tree.scale / (tree.resid**2).sum() * (len(data) - len(tree.leaves)), 1, 1e-9)


def test_anova_of_a_fit_with_no_variance():
    data = DATA.assign(y=DATA.y - DATA.groupby("g").y.transform("mean"))
    small, large = (fit("lmer", data, rest) for rest in ("", "(1 | g)"))
    assert_close(large.llf, small.llf)
    assert_close(mt.anova(small, large).chisq.iloc[1], 0)


def test_a_separating_factor_with_two_terms_is_named_once():
    groups = np.arange(120) // 6
    data = {"y": groups % 2, "x": np.sin(np.arange(120)), "g": groups}
    summary = mt.glmer("y ~ x + (x || g)", data, family="binomial").fit().summary()
    assert "within a group of g, so" in " ".join(str(summary).split())
