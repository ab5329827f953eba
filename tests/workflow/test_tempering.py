"""One fit serves known groups with the mixed model, and new ones with tempered values."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from panels import FORMULA, as_new_groups, contextual, panel

import mixedtrees as mt

QUICK = {"retco": {}, "forest": {"n_trees": 40}, "boost": {"learning_rate": 0.3}}
every_model = pytest.mark.parametrize("kind", QUICK)
DATA, NEW = contextual(0), as_new_groups(contextual(1, 300))
NEW_GROUP_COLUMNS = ["new_group", "new_group_se", "new_group_lower", "new_group_upper"]


@cache
def fitted(kind, formula=FORMULA, **options):
    return getattr(mt, kind)(formula, DATA, random_state=0, **QUICK[kind], **options).fit()


def text(result):
    return " ".join(result.summary(full=True).as_text().split())


def is_tempered(result):
    return "tempered" in text(result)


def error(result, data, **options):
    return np.mean((data["y"] - result.predict(data, **options)) ** 2)


def with_a_group_level_step(data):
    return data.assign(y=data["y"] + 2.0 * (data["level"] > 0))


def test_a_group_level_variable_is_not_locked_out_by_the_first_split():
    data, new = (
        with_a_group_level_step(d) for d in (panel(0, 80, 20), as_new_groups(panel(1, 300)))
    )
    result = mt.retco(FORMULA, data).fit()
    plain = result.update(temper=False)
    assert result.feature_importances()["level"] > plain.feature_importances()["level"] == 0
    assert error(result, new) < 0.8 * error(plain, new)


@pytest.mark.parametrize("options", [{"prune": None}, {"target": "same"}, {"criterion": "cp"}])
def test_the_papers_algorithm_is_left_alone(options):
    data = with_a_group_level_step(panel(0, 30, 20))
    on, off = (
        mt.retco(FORMULA, data, max_depth=3, temper=t, **options).fit() for t in (True, False)
    )
    assert_frame_equal(on.path, off.path)
    assert_series_equal(on.predict(random="new"), on.predict(random="none"))


def test_it_seldom_acts_when_nothing_acts_between_groups():
    assert sum(is_tempered(mt.retco(FORMULA, panel(seed, 30)).fit()) for seed in range(40)) <= 3


@every_model
def test_it_needs_ten_groups(kind):
    fits = (
        getattr(mt, kind)(FORMULA, contextual(0, n, 40), random_state=0, **QUICK[kind]).fit()
        for n in (9, 20)
    )
    assert list(map(is_tempered, fits)) == [False, True]


@every_model
def test_new_groups_gain_and_only_they(kind):
    result, others = fitted(kind), [fitted(kind, temper=False), fitted(kind, target="same")]
    assert [is_tempered(fit) for fit in (result, *others)] == [True, False, False]
    assert error(result, NEW) < 0.7 * min(error(fit, NEW) for fit in others)
    assert error(result, NEW) < 0.7 * error(result, NEW, new_groups="zero")
    if kind != "retco":
        assert_series_equal(result.fittedvalues, others[0].fittedvalues, check_exact=True)
        assert result.oob_error == pytest.approx(error(result, NEW), rel=0.25)


def test_the_estimates_stay_the_mixed_models():
    result = fitted("retco", FORMULA + " + z")
    linear = mt.lmer("y ~ 0 + C(leaf) + z + (1 | g)", DATA.assign(leaf=result.apply())).fit()
    np.testing.assert_allclose(result.fe_params, linear.fe_params, atol=1e-5)
    np.testing.assert_allclose(result.pvalues, linear.pvalues, atol=1e-5)
    assert result.llf == pytest.approx(linear.llf)
    for random in "all", "none":
        assert_series_equal(*(r.predict(random=random) for r in (result, linear)), atol=1e-5)
    kept = result.path.query("kept")["criterion"]
    assert kept.iloc[-1] == pytest.approx(result.prediction_error())


@every_model
def test_each_row_gets_its_own_kind_of_prediction_whatever_its_companions(kind):
    result, known, new = fitted(kind), DATA.head(20), NEW.tail(20)
    both = pd.concat([known, new]).sample(frac=1, random_state=0)
    expected = pd.concat([result.fittedvalues[:20], result.predict(new.drop(columns="g"), "new")])
    assert_series_equal(result.predict(both), expected[both.index], check_exact=True)
    tables = [
        result.get_prediction(known).summary_frame(),
        result.get_prediction(new.drop(columns="g"), random="new").summary_frame(),
    ]
    table = result.get_prediction(both).summary_frame()
    assert_frame_equal(table, pd.concat(tables).loc[both.index])
    np.testing.assert_array_equal(table["mean"], expected[both.index])
    assert_series_equal(result.predict(new, new_groups="zero"), result.predict(new, "none"))


@every_model
def test_intervals_for_new_groups_match_their_values(kind):
    tempered, plain = (
        fitted(kind).get_prediction(NEW, new_groups=how).summary_frame() for how in ("mean", "zero")
    )
    assert 0.91 < NEW["y"].between(tempered["obs_ci_lower"], tempered["obs_ci_upper"]).mean() < 0.98
    widths = [(t["obs_ci_upper"] - t["obs_ci_lower"]).mean() for t in (tempered, plain)]
    assert widths[0] < 0.8 * widths[1]


def test_an_honest_tree_gives_new_groups_the_plain_means_of_its_second_half():
    result = fitted("retco", honest=True)
    half = DATA.iloc[result._statistics.outcome.rows]
    np.testing.assert_allclose(
        result.leaves["new_group"], half["y"].groupby(result.apply(half)).mean()
    )


@every_model
def test_a_saved_model_keeps_both_values(kind, tmp_path):
    result, rows = fitted(kind, FORMULA + " + z"), pd.concat([DATA.head(9), NEW.tail(9)])
    result.save(tmp_path / "model")
    loaded = mt.load(tmp_path / "model")
    assert is_tempered(loaded)
    assert text(loaded) == text(result)
    assert_series_equal(loaded.predict(rows), result.predict(rows), check_exact=True)
    assert_frame_equal(*(r.get_prediction(rows).summary_frame() for r in (loaded, result)))
    informed = [r.condition_on(NEW.tail(3)).predict(NEW) for r in (loaded, result)]
    assert_series_equal(*informed)
    assert_series_equal(informed[0].head(50), result.predict(NEW.head(50)))


def test_cross_validation_scores_what_predict_would_give():
    fold = DATA["g"] % 2
    expected = [error(mt.retco(FORMULA, DATA[fold != k]).fit(), DATA[fold == k]) for k in range(2)]
    table = mt.cross_validate(fitted("retco"), folds=fold)
    np.testing.assert_allclose(table[["fold_1", "fold_2"]].iloc[0], expected, rtol=1e-6)


def test_dependence_and_importance_can_speak_of_new_groups():
    result = fitted("boost")
    within, between = (
        result.partial_dependence("a", grid=[-2, 2], random=how).diff()[2]
        for how in ("none", "new")
    )
    assert within < 0 < between
    assert result.feature_importances(data=NEW, random_state=0)["a"] > 1


def test_both_values_are_shown_only_where_they_differ():
    result, plain = fitted("retco"), fitted("retco", temper=False)
    assert "New group values" in text(result)
    assert "Each leaf has two values because" in text(result)
    assert "New group" not in text(plain)
    np.testing.assert_array_equal(
        plain.leaves[NEW_GROUP_COLUMNS], plain.leaves[["estimate", "se", "ci_lower", "ci_upper"]]
    )
    for fit, expected in (result, True), (plain, False):
        words = " ".join(" ".join(label.get_text() for label in fit.plot_tree().texts).split())
        assert ("New group" in words, "two values" in words) == (expected, expected)


@every_model
@pytest.mark.parametrize(
    ("terms", "target"),
    [
        ("z + (z | g)", "new"),
        ("(1 | top/g)", ["top"]),
        ("(1 | g) + (1 | item)", "new"),
        ("(1 | g) + (1 | item)", ["item"]),
        ("ar1(time | g)", "new"),
        ("gp(place)", "new"),
    ],
    ids=str,
)
def test_every_structure_and_partial_target_is_tempered(kind, terms, target):
    def prepared(data):
        g, time = data["g"], data.index % 5
        return data.assign(top=g % 4, item=time, time=time, place=g + time / 50)

    data, new = prepared(contextual(0, 40, 5)), prepared(NEW)
    options = {"target": target, "random_state": 0, **QUICK[kind]}
    result = getattr(mt, kind)(f"y ~ tree(a + b) + {terms}", data, **options).fit()
    assert is_tempered(result)
    random = "new" if "gp" in terms else "all"
    assert error(result, new, random=random) < 0.8 * error(result, new, new_groups="zero")
    assert np.isfinite(result.get_prediction(new.head(5), random=random).summary_frame()).all(
        axis=None
    )


@pytest.mark.parametrize(
    ("n_groups", "trend", "least", "most"), [(5, 2, 19, 20), (30, 1, 20, 20), (30, 0, 0, 2)]
)
def test_a_missing_fixed_slope_is_noted_where_it_matters(n_groups, trend, least, most):
    noted = 0
    for seed in range(20):
        data = panel(seed, n_groups, 20).assign(t=lambda d: d.index % 20 / 5)
        slopes = trend + np.random.default_rng([seed, 1]).normal(size=n_groups)
        data["y"] += slopes[data["g"]] * data["t"]
        result = mt.retco("y ~ tree(a) + (t | g)", data, max_depth=1).fit()
        noted += "adding t as a linear term" in text(result)
    assert least <= noted <= most
    assert "as a linear term" not in text(result.update(". ~ . + t"))


@every_model
def test_a_row_of_a_known_group_keeps_the_mixed_model_although_its_item_is_new(kind):
    data = contextual(0, 40, 24).eval("item = index % 24")
    data["y"] += np.random.default_rng(0).normal(size=24)[data["item"]]
    known, rest = data[data["item"] < 12], data[data["item"] >= 12]
    result = getattr(mt, kind)(
        f"{FORMULA} + (1 | item)", known, random_state=0, **QUICK[kind]
    ).fit()
    assert_series_equal(result.predict(rest), result.predict(rest, new_groups="zero"))
    new = NEW.assign(item=0)
    assert error(result, new) < 0.7 * error(result, new, new_groups="zero")


def test_intervals_for_new_groups_allow_for_the_search():
    hits = []
    for seed in range(30):
        data, new = contextual(seed, 25), as_new_groups(contextual(100 + seed, 500, 1))
        # No tree follows a trend past the ends of its data.
        new = new[new["a"].between(*data["a"].quantile([0.02, 0.98]))]
        table = mt.retco(FORMULA, data).fit().get_prediction(new).summary_frame()
        hits.append(new["y"].between(table["obs_ci_lower"], table["obs_ci_upper"]).mean())
    assert 0.935 < np.mean(hits) < 0.965
