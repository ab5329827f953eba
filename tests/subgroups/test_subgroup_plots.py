"""Forest plots, leaves that show their data, and large trees."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import subgroup_cases as cases
from matplotlib import pyplot
from matplotlib.figure import Figure

import mixedtrees as mt
from mixedtrees.report.document import abbreviated

BINARY = "event ~ trt * tree(a) + age + (1 | g)"
SEVERAL = "y ~ (arm + trt + time) * tree(a + kind) + (1 | g)"


def words(ax):
    return " ".join(text.get_text().replace("\n", " ") for text in ax.texts)


def intervals(chart):
    return np.array(chart.collections[0].get_segments())[:, :, 0]


@pytest.mark.parametrize("name", ["plot_effects", "plot_tree"])
def test_effects_are_drawn_with_their_intervals(name):
    result, given = cases.fitted(), Figure().add_subplot()
    assert getattr(result, name)(ax=given) is given
    assert not pyplot.get_fignums()
    (chart,), table = given.child_axes, result.leaf_effects
    np.testing.assert_allclose(chart.lines[0].get_xdata(), table.estimate)
    np.testing.assert_allclose(intervals(chart), table[["ci_lower", "ci_upper"]])
    assert "ignore the search" in words(given)


def test_a_forest_plot_has_rules_sizes_and_an_honest_test():
    result = cases.fitted(honest=True)
    text = words(result.plot_effects())
    assert all(rule.replace("<=", "≤") in text for rule in result.leaves.rule)
    assert " ".join(map(str, result.leaves.n)) in text
    assert "effect of trt: p < 0.0001" in text


def test_ratios_are_on_a_log_axis_unless_the_link_has_none():
    result = cases.fitted(BINARY, family="binomial")
    ax = result.plot_effects()
    (chart,) = ax.child_axes
    assert chart.get_xscale() == "log"
    assert 1 in chart.get_xticks()
    assert "Odds ratio" in words(ax)
    ends = np.exp(result.leaf_effects[["ci_lower", "ci_upper"]])
    np.testing.assert_allclose(intervals(chart), ends)
    assert "probit scale" in words(result.update(link="probit").plot_effects())


def test_an_arm_without_events_gets_half_of_one_and_a_finite_interval():
    data = cases.trial()
    data.loc[(data.a > 0) & (data.trt == 0), "event"] = 0
    result = mt.retco(BINARY, data.assign(a=data.a > 0), family="binomial").fit()
    assert "half a contrary event" in " ".join(str(result.summary()).split())
    # The log odds ratio's variance is then about 1 / 0.5, and that of the other three cells.
    assert 2 < result.leaf_effects["se"].max() ** 2 < 2.5
    ax = result.plot_effects()
    ends = np.exp(result.leaf_effects[["ci_lower", "ci_upper"]])
    np.testing.assert_allclose(intervals(ax.child_axes[0]), ends)
    assert "runs off the axis" not in words(ax)


def test_a_separated_slope_does_not_squash_the_other_leaves():
    data = cases.trial()
    data = data.assign(a=data.a > 0, event=data.event.mask(data.a > 0, 1 * (data.u > 0)))
    with pytest.warns(mt.DataWarning, match="Separation"):
        ax = mt.retco("event ~ u * tree(a) + (1 | g)", data, family="binomial").fit().plot_effects()
    assert ax.child_axes[0].get_xlim()[1] < 1e3
    assert "runs off the axis" in words(ax)


def test_terms_are_chosen_by_either_name():
    result = cases.fitted(SEVERAL)
    assert "first 3 of 4" in words(result.plot_effects())
    assert len(result.plot_effects("arm").child_axes) == 2
    assert len(result.plot_tree(terms=["time", "arm[T.low]"]).child_axes) == 2


def test_boxes_have_the_median_of_each_leaf_and_arm():
    result, data = cases.fitted(SEVERAL), cases.trial()
    (chart,) = result.plot_tree(leaves="data", by="arm").child_axes
    medians = [line.get_xdata()[0] for line in chart.lines if line.get_marker() == "None"]
    np.testing.assert_allclose(medians, data.y.groupby([result.apply(), data.arm]).median())


def test_a_binary_response_has_bars_of_the_rows_that_estimate():
    result, data = cases.fitted(BINARY, family="binomial"), cases.trial()
    bars = [bar.get_width() for bar in result.plot_tree(leaves="data").child_axes[0].patches]
    np.testing.assert_allclose(bars, data.event.groupby([result.apply(), data.trt]).mean())
    assert "did not grow" in words(result.update(honest=True).plot_tree(leaves="data"))


def test_curves_are_the_fit_of_each_leaf_over_its_groups():
    data = cases.trial()
    data["late"] = data.g % 2
    data["y"] += data.late * 0.1 * data.time**2
    result = mt.retco("y ~ poly(time, 2) * tree(late) + (1 | g)", data).fit()
    charts = result.plot_tree(leaves="data").child_axes
    assert charts[0].get_ylim() == charts[1].get_ylim()
    for late, chart in enumerate(charts):
        x, y = chart.lines[-1].get_data()
        rows = pd.DataFrame({"time": x, "late": late})
        np.testing.assert_allclose(y, result.predict(rows, random="none"))
        assert len(chart.collections[0].get_segments()) == 20


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_curves_along_dates_by_arm(zone):
    data = cases.trial()
    data["day"] = pd.Timestamp("2021-01-01", tz=zone) + pd.to_timedelta(25 * data.time, "D")
    result = mt.retco("y ~ (day.dt.month + trt) * tree(a) + (1 | g)", data).fit()
    ax = result.plot_tree(leaves="data")
    ax.figure.draw_without_rendering()
    assert "Jul" in [label.get_text() for label in ax.child_axes[-1].get_xticklabels()]
    assert "y by trt" in words(ax)


def test_a_depth_limit_folds_leaves_into_rows():
    result = cases.fitted(prune=None, max_leaves=8)
    ax, on_left = result.plot_tree(max_depth=1), cases.trial().a <= result.path.cut[1]
    last = result.apply()[on_left].max()
    assert f"0–{last} {last + 1}–7 Rows {on_left.sum()} {(~on_left).sum()}" in words(ax)
    assert len(ax.child_axes[0].lines[1].get_xdata()) == 8
    assert "0–7 Rows 480" in words(result.plot_tree(max_depth=0, leaves="data"))


@pytest.mark.parametrize(
    ("labels", "short"),
    [
        (["Manufacture of wood products", "Manufacture of food products"], ["wood", "food"]),
        (["type a", "type b"], ["type a", "type b"]),
        (["a very long label indeed", "a very long label indeed too"], ["indeed", "indeed too"]),
        (["abcdefghijklmnopqrstuvwxyz", "b"], ["abcdefgh…tuvwxyz", "b"]),
    ],
)
def test_short_labels_keep_what_differs(labels, short):
    assert abbreviated(labels) == short


def test_short_labels_stay_distinct():
    labels = [f"{'x' * 12}{digit}{'y' * 12}" for digit in range(3)]
    assert len(set(abbreviated(labels))) == 3


def test_no_text_meets_or_leaves_the_figure_at_30_leaves():
    long = "household_disposable_income_after_housing_costs_$x^$"
    formula = f"y ~ trt * tree(`{long}` + b + kind) + (1 | g)"
    data, options = cases.trial().rename(columns={"a": long}), {"min_samples_leaf": 6}
    result = mt.retco(formula, data, prune=None, max_leaves=30, **options).fit()
    assert len(result.leaves) == 30
    for ax in result.plot_effects(), result.plot_tree(leaves="data", short_labels=True):
        ax.figure.draw_without_rendering()
        boxes = [text.get_window_extent() for text in ax.texts]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
        assert all(ax.figure.bbox.count_contains(box.corners()) == 4 for box in boxes)
    assert "househol…ts_$x^$" in words(ax)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"leaves": "boxes"}, "'estimates', 'data'"),
        ({"terms": "tim"}, "Did you mean 'time'"),
        ({"terms": []}, "at least one"),
        ({"by": "arm"}, "by with leaves='data'"),
        ({"leaves": "data", "by": "a"}, "by must be one of"),
        ({"leaves": "data", "by": ["arm", "trt"]}, "one of each"),
        ({"max_depth": -1}, "at least 0"),
        ({"short_labels": 3}, "True or False"),
    ],
)
def test_mistakes_are_named_and_leave_no_figure(options, message):
    with pytest.raises(mt.OptionError, match=message):
        cases.fitted(SEVERAL).plot_tree(**options)
    assert not pyplot.get_fignums()


def test_a_loaded_model_draws_effects_but_no_data(tmp_path):
    cases.fitted().save(tmp_path / "model")
    loaded = mt.load(tmp_path / "model")
    assert words(loaded.plot_effects()) == words(cases.fitted().plot_effects())
    with pytest.raises(mt.UnavailableError, match="training data"):
        loaded.plot_tree(leaves="data")
