"""The reference grid on every kind of column and model, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from report_cases import GAPS, TRIAL, VERSION_1, fitted, reloaded
from scipy.stats import studentized_range

import mixedtrees as mt
from mixedtrees.results.multiplicity import critical_values

pytestmark = pytest.mark.filterwarnings("ignore::mixedtrees.ApproximationWarning")


@pytest.mark.parametrize("name", ["transforms", "empty cell", "poisson", "subgroups"])
def test_a_reloaded_model_gives_the_same_tables(name, tmp_path):
    result, loaded = fitted(name), reloaded(fitted(name), tmp_path)
    assert_frame_equal(loaded.marginal_means("arm"), result.marginal_means("arm"))
    assert_frame_equal(loaded.contrasts("arm", "holm"), result.contrasts("arm", "holm"))
    assert_frame_equal(mt.anova(loaded), mt.anova(result))
    assert_frame_equal(loaded.group_coefficients["site"], result.group_coefficients["site"])


def test_dates_orders_and_cuts_have_typical_values(tmp_path):
    data = TRIAL.assign(
        day=pd.Timestamp("2020-01-01", tz="Europe/Oslo") + pd.to_timedelta(TRIAL["age"], "D"),
        grade=pd.Categorical(TRIAL["region"], list("WSEN"), ordered=True),
        flag=TRIAL["smoker"] == 1,
    )
    formula = "y ~ arm + day + I(grade > 'S') + flag + cut(years, 3) + (1 | site)"
    result = mt.lmer(formula, data).fit()
    axes = {"arm": list("ABC"), "grade": list("WSEN"), "flag": [False, True], "years": [1, 2, 3.5]}
    grid = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    grid = grid.astype({"grade": data["grade"].dtype}).assign(day=data["day"].mean())
    predicted = result.predict(grid, random="none")
    for own in result, reloaded(result, tmp_path):
        for by in "arm", "grade", "flag":
            expected = predicted.groupby(grid[by], observed=True).mean()
            np.testing.assert_allclose(own.marginal_means(by)["mean"], expected)
            assert own.marginal_means(by).index.tolist() == expected.index.tolist()


def test_many_factors_need_no_full_grid():
    rng = np.random.default_rng(0)
    factors = {f"f{i}": rng.choice(list("abcde"), len(TRIAL)) for i in range(20)}
    result = mt.lmer(f"y ~ {' + '.join(factors)} + (1 | site)", TRIAL.assign(**factors)).fit()
    difference = result.contrasts("f3", "none").loc["a - b", "estimate"]
    assert difference == pytest.approx(-result.fe_params["f3[T.b]"])


def test_a_difference_can_be_estimable_where_its_means_are_not():
    with pytest.warns(mt.DataWarning, match="aliased"):
        result = mt.lmer("y ~ sex + arm * region + (1 | site)", GAPS).fit()
    assert result.marginal_means("sex").isna().all(axis=None)
    assert result.contrasts("sex")["estimate"].item() == pytest.approx(-result.params["sex[T.m]"])


def test_leaves_are_adjusted_means_and_tukey_is_shared():
    result = mt.retco("z ~ tree(score + arm) + age + (1 | site)", TRIAL, max_leaves=4).fit()
    with pytest.warns(mt.ApproximationWarning, match="honest=True"):
        means = result.marginal_means("leaf")
    np.testing.assert_allclose(means[["mean", "se"]], result.leaves[["mean", "mean_se"]])
    pairs = result.compare_leaves("tukey")
    assert len(pairs) == 6
    np.testing.assert_allclose(pairs["pvalue_adjusted"], result.contrasts("leaf")["pvalue"])


def test_an_ensemble_is_averaged_over_its_training_rows(tmp_path):
    result = mt.forest("y ~ tree(age) + sex + (1 | site)", TRIAL, n_trees=5, random_state=0).fit()
    with pytest.warns(mt.ApproximationWarning, match="trees as known"):
        means = reloaded(result, tmp_path).marginal_means("sex")
    np.testing.assert_allclose(means["mean"], result.partial_dependence("sex"))
    assert mt.anova(result)["note"].to_dict() == {
        "sex": "approximate: the trees are taken as known"
    }
    with pytest.raises(mt.OptionError, match="Only a single tree"):
        result.marginal_means("leaf")


def test_interpolated_quantiles_are_scipys():
    degrees = np.r_[np.geomspace(2, 500, 9), np.inf]
    found = critical_values(degrees, len(degrees), "tukey", 0.05) * np.sqrt(2)
    np.testing.assert_allclose(studentized_range.sf(found, 5, degrees), 0.05, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "Arm"}, "Did you mean 'arm'"),
        ({"by": "score"}, "partial_dependence"),
        ({"by": []}, "by must be"),
        ({"by": "age"}, "nothing to compare"),
        ({"by": "arm", "within": "arm"}, "twice"),
        ({"by": "arm", "method": "tuckey"}, "Did you mean 'tukey'"),
        ({"by": "arm", "at": [30]}, "at must be a dict"),
        ({"by": "arm", "at": {"age": np.nan}}, "none missing"),
        ({"by": "arm", "at": {"age": "old"}}, "must hold numbers"),
        ({"by": "arm", "at": {"arm": ["A", "D"]}}, "level 'D'"),
        ({"by": "arm", "at": {"leaf": 2}}, "leaves are 0 to 1"),
        ({"by": "age", "at": {"age": range(500)}}, "limit"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(mt.MixedTreesError, match=message):
        fitted("subgroups").contrasts(**options)


@pytest.mark.parametrize("name", ["linear", "forest"])
def test_a_version_1_file_says_what_it_lacks(name, tmp_path):
    old = mt.load(VERSION_1 / f"{name}.mixedtrees")
    for result in old, reloaded(old, tmp_path):
        with pytest.raises(mt.UnavailableError, match="format 1"):
            result.marginal_means("x")
