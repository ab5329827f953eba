"""What a reader does with a sum of trees."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sum_cases import TREE, additive, as_linear_model

import mixedtrees as mt
from mixedtrees.formula import update_formula
from mixedtrees.sklearn import MixedTreeRegressor

pytestmark = pytest.mark.filterwarnings("ignore::mixedtrees.MixedTreesWarning")

DATA = additive()
TRIAL = f"treated ~ {TREE} + t * {TREE} + z + (1 | g)"


@pytest.fixture(scope="module")
def summed():
    return mt.retco(f"y ~ {TREE} + (1 | g)", DATA, n_trees="auto").fit()


@pytest.fixture(scope="module")
def trial():
    return mt.retco(TRIAL, DATA, n_trees="auto").fit()


def variables_of(result):
    kept = result.path.query("kept")
    return [set(own) for _, own in kept.groupby("tree")["variable"]]


def test_each_additive_step_gets_a_tree(summed):
    assert sorted(map(tuple, variables_of(summed))) == [("a",), ("b",), ("size",)]
    assert summed.n_trees == 3
    assert len(summed.leaves) == 6 < len(summed.update(n_trees=1).leaves)


def test_a_row_gets_the_intercept_and_its_leaves_which_average_zero(summed):
    leaves, values = summed.apply(), summed.leaves["estimate"]
    added = np.array([values[tree][leaves[tree]] for tree in leaves])
    assert_allclose(added.mean(axis=1), 0, atol=1e-12)
    assert_allclose(summed.fe_params["Intercept"] + added.sum(0), summed.predict(random="none"))
    means = [summed.predict(random="none").groupby(leaves[tree]).mean() for tree in leaves]
    assert_allclose(summed.leaves["mean"], np.concatenate(means))
    assert_allclose(summed.marginal_means("leaf")["mean"], np.concatenate(means))
    assert_allclose(summed.fe_params.iloc[:-1], values)


@pytest.mark.parametrize("n", [300, 3000])
def test_one_variable_gives_one_tree_at_the_same_charges(n):
    data = additive(n=n).eval("y = y - truth + a")
    formula, options = "y ~ tree(a) + (1 | g)", {"max_leaves": 5, "temper": False}
    fits = [mt.retco(formula, data, n_trees=count, **options).fit() for count in (1, 9)]
    pd.testing.assert_frame_equal(fits[0].path, fits[1].path.drop(columns="tree"), rtol=1e-4)
    assert fits[1].n_trees == 1


def test_limits_on_trees_and_splits(summed):
    assert summed.update(n_trees=2).n_trees == 2
    assert summed.update(max_leaves=3, prune=None).path.shape[0] == 2
    stumps = summed.update(max_depth=1, prune=None, max_leaves=7)
    assert stumps.n_trees == 6
    assert summed.update(max_leaves=1).leaves["estimate"].tolist() == [0.0]


def test_new_trees_do_not_go_on_for_ever(summed):
    assert len(summed.update(max_depth=1).path) == 31
    assert summed.update(max_leaves=None).leaves.equals(summed.leaves)
    with pytest.raises(mt.OptionError, match="Give max_leaves a number"):
        summed.update(max_leaves=None, prune=None)
    with pytest.raises(mt.OptionError, match="may also be 'auto'"):
        summed.update(n_trees="Auto")


def test_an_effect_tree_whose_term_is_constant_is_a_plain_tree():
    result = mt.retco("y ~ tree(a) + t * tree(b) + (1 | g)", DATA.assign(t=1)).fit()
    assert variables_of(result) == [{"a"}, {"b"}]


def test_each_term_keeps_to_its_variables_and_its_number():
    result = mt.retco("y ~ tree(c) + tree(size) + tree(a + b) + (1 | g)", DATA).fit()
    assert variables_of(result) == [{"size"}, {"a", "b"}]
    assert result.leaves.loc[0, "rule"].tolist() == ["all rows"]
    assert result.n_trees == 2
    assert list(result.apply()) == [0, 1, 2]


def test_a_dot_in_one_tree_also_has_what_another_lists():
    data = DATA[["treated", "a", "b", "c", "t", "g"]]
    result = mt.retco("treated ~ tree(.) + t * tree(a + c) + (1 | g)", data).fit()
    assert variables_of(result) == [{"a", "b"}, {"c"}]


def test_the_effect_tree_splits_only_where_the_effect_differs(trial):
    effects = trial.leaf_effects
    assert effects.index.tolist() == [(1, 0, "t"), (1, 1, "t")]
    assert trial.leaves.loc[1, "rule"].str.startswith("c ").all()
    assert_allclose(effects["estimate"], [0, 2], atol=0.25)
    average = effects["estimate"].to_numpy() @ trial.leaves.loc[1, "n"] / len(DATA)
    assert trial.fe_params["t"] == pytest.approx(average)


def test_noise_and_a_common_effect_are_seldom_split():
    noise, common = 0, 0
    for seed in range(60):
        data = additive(seed, 300)
        formula = f"y ~ {TREE} + t * {TREE} + (1 | g)"
        noise += mt.retco(formula, data.eval("y = y - truth"), max_leaves=3).fit().n_trees > 0
        fit = mt.retco(formula, data.eval("y = y + t"), n_trees="auto", max_leaves=6).fit()
        common += len(fit.leaf_effects) > 1
    # At 5%, more than 7 of 60 would happen once in a hundred.
    assert max(noise, common) <= 7


@pytest.mark.parametrize(
    ("response", "rest", "options"),
    [
        ("treated", "z + (1 + time | g)", {}),
        ("treated", "(1 | g) + (1 | item)", {"weights": np.linspace(0.5, 2, len(DATA))}),
        ("treated", "ar1(time | g)", {}),
        ("I(treated + z > 3)", "(1 | g)", {"family": "binomial"}),
    ],
)
def test_the_fit_is_that_of_one_factor_for_each_tree(response, rest, options):
    formula = f"{response} ~ {TREE} + t * {TREE} + {rest}"
    result = mt.retco(formula, DATA, n_trees=3, max_leaves=6, **options).fit()
    linear = as_linear_model(result, DATA, rest, **options)
    assert result.n_trees > 1
    assert_allclose([result.llf, result.aic], [linear.llf, linear.aic], atol=1e-4)
    rows = DATA.join(result.apply().map("leaf{}".format).add_prefix("tree_"))
    ours, theirs = (own.get_prediction(rows).summary_frame() for own in (result, linear))
    assert_allclose(ours, theirs, atol=2e-3)
    ours, theirs = mt.anova(result), mt.anova(linear)
    theirs.index = [":".join(sorted(name.split(":"), reverse=True)) for name in theirs.index]
    assert_allclose(ours.loc[theirs.index, ["F", "df_num"]], theirs[["F", "df_num"]], rtol=5e-3)
    at = {"t": [0, 1]}
    assert_allclose(*(own.marginal_means("t", at=at) for own in (result, linear)), rtol=5e-3)


@pytest.mark.parametrize("honest", [False, True])
def test_a_split_in_both_trees_adds_its_level_once(honest):
    data = DATA.assign(a=DATA["a"] > 0).eval("y = 3 * a + 1.5 * a * t + y - truth")
    options = {"honest": honest, "random_state": 0}
    result = mt.retco("y ~ tree(a) + t * tree(a) + (1 | g)", data, **options).fit()
    assert result.n_trees == 2
    assert result.df_resid == result.leaves["n"][0].sum() - 4
    assert "aliased" in mt.anova(result).loc["tree_1", "note"]
    assert "Tree 1 shares a split" in str(result.summary())
    one = mt.retco("y ~ t * tree(a) + (1 | g)", data, **options).fit()
    assert result.llf == pytest.approx(one.llf)
    effects = (own.leaf_effects.sort_values("estimate") for own in (result, one))
    assert_allclose(*effects, rtol=1e-3, atol=1e-6)
    by, at = ["t", "leaf"], {"t": [0, 1]}
    for tree in 0, 1:
        assert_allclose(
            np.sort(result.leaves["mean"][tree]), np.sort(one.leaves["mean"]), atol=1e-5
        )
        cells = result.marginal_means(by, at=at).loc[tree], one.marginal_means(by, at=at)
        assert_allclose(*(own.sort_values("mean") for own in cells), rtol=1e-3)


def test_the_summary_of_an_effect_tree_ignores_the_origin_of_its_term(trial):
    moved = trial.update(data=DATA.eval("t = t + 2000"))
    texts = [str(own.summary()) for own in (trial, moved)]
    assert len({text[text.index("Baseline") : text.index("Intercept and")] for text in texts}) == 1


@pytest.mark.parametrize("honest", [False, True])
def test_no_split_is_redundant_or_sets_a_few_rows_apart(honest):
    data = DATA.assign(copy=2 * DATA["a"], **DATA[["b", "c"]].round()).iloc[:200]
    options = {"n_trees": "auto", "prune": None, "honest": honest, "random_state": 0}
    result = mt.retco("y ~ tree(a + b + c) + tree(copy + b) + C(c > 0) + (1 | g)", data, **options)
    result = result.fit()
    fit = result._statistics.outcome.fit
    assert np.linalg.matrix_rank(fit.columns.matrix()) == fit.columns.width > 10
    roots = result.path.query("depth == 0 and variable == 'a'")["cut"]
    assert honest or (np.diff(np.sort([np.sum(data["a"] <= cut) for cut in roots])) >= 5).all()


def test_leaves_are_compared_within_each_tree(trial):
    pairs = trial.compare_leaves("tukey")
    assert pairs.index.names == ["tree", "leaf", "minus"]
    assert len(pairs) == trial.n_trees
    test = trial.t_test("tree_0_leaf_0 - tree_0_leaf_1 = 0")
    assert_allclose(
        pairs.loc[(0, 0, 1), ["estimate", "se"]].astype(float), [*test.effect, *test.sd]
    )
    within = trial.contrasts("t", within="leaf", at={"t": [1, 0]}).loc[1]
    assert_allclose(within["estimate"], trial.leaf_effects["estimate"])
    assert trial.compare_effects().loc["t", "F"] == pytest.approx(mt.anova(trial).F["tree_1:t"])


def test_importance_and_shap_share_out_the_sum(summed):
    assert set(summed.feature_importances().index[:3]) == {"a", "b", "size"}
    shap = summed.shap_values(DATA[:50])
    assert_allclose(shap.sum(axis=1), summed.predict(DATA[:50]))
    for tree, (name,) in enumerate(variables_of(summed)):
        assert_allclose(shap[name], summed.leaves["estimate"][tree][summed.apply(DATA[:50])[tree]])


def test_the_bootstrap_finds_a_split_in_any_tree(summed):
    stability = summed.update(max_leaves=4).bootstrap(6, random_state=0)
    assert stability.splits["tree"].tolist() == [0, 1, 2]
    assert (stability.splits["found"] > 0.8).all()
    assert stability.variables["used"].to_dict() == {"a": 1, "b": 1, "size": 1, "c": 0}


def test_the_summary_and_plots_show_every_tree(trial):
    rules = trial.leaves["rule"].tolist()
    for summary in trial.summary(), trial.summary(full=True):
        text = summary.as_text()
        assert all(each in text for each in [*rules, "Baseline trees", "Effect trees", "Tree 3"])
        assert "Tree 3" in summary.as_html()
        assert "Tree 3" in summary.as_latex()
        assert "nan" not in text.lower().split()
    for ax in trial.plot_tree(), trial.plot_tree(leaves="data"):
        drawn = {text.get_text().replace("≤", "<=") for text in ax.texts}
        assert drawn >= {*rules, "Tree 0", "Tree 3"}
        assert not any("nan" in text for text in drawn)
    drawn = {text.get_text().replace("≤", "<=") for text in trial.plot_effects().texts}
    assert drawn & set(rules) == set(trial.leaves.loc[1, "rule"])
    ticks = trial.plot_marginal_means("leaf").get_xticklabels()
    assert len(ticks) == len(rules)


def test_a_saved_sum_is_whole(trial, tmp_path):
    trial.save(tmp_path / "sum")
    restored = mt.load(tmp_path / "sum")
    assert str(restored.summary(full=True)) == str(trial.summary(full=True))
    for table in (
        lambda own: own.get_prediction(DATA).summary_frame(),
        lambda own: own.condition_on(DATA[:9]).get_prediction(DATA).summary_frame(),
        lambda own: own.apply(DATA),
        lambda own: own.path,
        mt.anova,
    ):
        pd.testing.assert_frame_equal(table(restored), table(trial))


def test_scikit_learn_fits_the_same_sum(summed):
    regressor = MixedTreeRegressor(f"{TREE} + (1 | g)", n_trees="auto").fit(DATA, DATA["y"])
    assert_allclose(regressor.predict(DATA), summed.predict(DATA))


def test_new_groups_get_their_own_values_where_groups_differ():
    def draw(seed):
        data = additive(seed, 600, 60)
        return data.assign(c=data["size"] + 0.2 * data["c"]).eval("y = y - 2 * (size > 0) + 3 * c")

    formula, new = "y ~ tree(a + b + c) + (1 | g)", draw(1).eval("g = g + 100")
    result = mt.retco(formula, draw(0), n_trees="auto", max_leaves=8).fit()
    leaves, values = result.apply(new), result.leaves["new_group"]
    added = sum(values[tree][leaves[tree]].to_numpy() for tree in leaves)
    assert np.ptp(result.predict(new) - added) < 1e-9
    errors = [
        np.mean((new["y"] - result.predict(new, new_groups=g)) ** 2) for g in ("mean", "zero")
    ]
    assert errors[0] < errors[1]
    assert "New group values" in str(result.summary(full=True))


def test_a_pure_leaf_of_a_sum_has_a_finite_value():
    data = DATA.assign(y=(DATA["a"] > -0.5) & (2 * (DATA["b"] > 0) + DATA["z"] > 0.5))
    result = mt.retco("y ~ tree(a) + tree(b) + (1 | g)", data, family="binomial").fit()
    assert "leaf 0 of tree 0" in " ".join(str(result.summary()).split())
    assert result.leaves["se"].max() < 2


@pytest.mark.parametrize("honest", [False, True])
@pytest.mark.parametrize("trees", [TREE, f"{TREE} + t * {TREE}", f"t * {TREE}"])
@pytest.mark.parametrize(
    "options",
    [
        {"prune": "cv"},
        {"prune": "predict"},
        {"prune": "predict", "target": "same"},
        {"criterion": "cvc"},
        {"criterion": "cp", "variance": "moments"},
        {"family": "poisson"},
        {"family": "negative_binomial", "prune": "cv"},
    ],
    ids=str,
)
def test_every_option_gives_a_sum_that_predicts(options, trees, honest):
    data, rng = additive(n=300), np.random.default_rng(0)
    mean = np.exp(data["truth"] / 2) if "family" in options else data["truth"]
    data["y"] = rng.poisson(mean) if "family" in options else data["y"]
    options = {**options, "n_trees": "auto", "max_leaves": 5, "honest": honest, "random_state": 0}
    result = mt.retco(f"y ~ {trees} + (1 | g)", data, **options).fit()
    assert result.n_trees > 1
    assert np.mean((result.predict(data) - mean) ** 2) < 0.35 * mean.var()
    assert "nan" not in str(result.summary(full=True)).lower().split()


def test_refitting_for_each_candidate_finds_the_same_steps():
    data = additive(n=150).round(0).eval("y = y + 2 * (c > 0) * t")
    formula, options = "y ~ tree(a) + t * tree(c) + (1 | g)", {"max_leaves": 3}
    fits = [mt.retco(formula, data, refit=how, **options).fit() for how in ("split", "candidate")]
    assert fits[0].n_trees == 2
    assert fits[0].leaves["rule"].equals(fits[1].leaves["rule"])


def test_a_sum_is_suggested_only_where_it_is_better(summed):
    one = mt.retco("y ~ tree(a + b + c + size) + (1 | g)", DATA, max_leaves=4).fit()
    row = one.suggest().iloc[0]
    assert 'n_trees="auto"' in row["term"]
    better = one.update(row["formula"])
    assert sorted(map(tuple, variables_of(better))) == [("a",), ("b",), ("size",)]
    assert better.llf > one.llf + 50
    assert summed.suggest().empty
    interacting = DATA.eval("y = y - truth + 3 * ((a > 0) & (b > 0))")
    assert one.update(data=interacting).suggest().empty


@pytest.mark.parametrize(
    ("old", "change", "expected"),
    [
        ("tree(a)", ". + t * tree(b)", "tree(a) + t * tree(b)"),
        ("t * tree(a)", ". + tree(b)", "t * tree(a) + tree(b)"),
        ("tree(a) + t * tree(a)", ". + z", "tree(a) + t * tree(a) + z"),
        ("tree(a) + t * tree(a)", ". - tree(a)", "t * tree(a)"),
        ("tree(a) + t * tree(a)", ". - t * tree(a)", "tree(a)"),
        ("tree(a) + t * tree(b)", ". - tree(b) + tree(c)", "tree(a) + t * tree(c)"),
    ],
)
def test_update_keeps_each_tree_with_its_terms(old, change, expected):
    assert update_formula(f"y ~ {old}", change) == f"y ~ {expected}"


@pytest.mark.parametrize("make", [mt.forest, mt.boost, mt.auto, mt.reem])
def test_other_models_take_one_tree_term(make):
    with pytest.raises(mt.FormulaError, match=r"Only retco\(\) fits a tree for each"):
        make("y ~ tree(a) + tree(b) + (1 | g)", DATA)
