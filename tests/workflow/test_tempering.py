"""The second search, for variables that act between groups."""

import numpy as np
import pandas as pd
import pytest
from panels import FORMULA, as_new_groups, panel

import mixedtrees as mt


def is_tempered(result):
    return "less alike" in " ".join(result.summary().as_text().split())


def error(result, data):
    return np.mean((data["y"] - result.predict(data)) ** 2)


def with_a_group_level_step(data):
    return data.assign(y=data["y"] + 2.0 * (data["level"] > 0))


def confounded(data):
    """`a` lowers y within a group, but groups with a high `a` have a high y."""
    y = data["y"] - data["truth"] + 2 * data["effect"] - data["a"] / 2
    return data.assign(a=data["a"] + 2 * data["effect"], y=y)


def test_a_group_level_variable_is_not_locked_out_by_the_first_split():
    data, new = (
        with_a_group_level_step(d) for d in (panel(0, 80, 20), as_new_groups(panel(1, 300)))
    )
    result = mt.retco(FORMULA, data).fit()
    plain = result.update(temper=False)
    assert (is_tempered(result), is_tempered(plain)) == (True, False)
    assert result.feature_importances()["level"] > plain.feature_importances()["level"] == 0
    assert error(result, new) < 0.8 * error(plain, new)
    # Only the choice of splits is tempered: the estimates are the mixed model's.
    linear = mt.lmer("y ~ 0 + C(leaf) + (1 | g)", data.assign(leaf=result.apply())).fit()
    np.testing.assert_allclose(result.fe_params, linear.fe_params, atol=1e-5)
    assert result.llf == pytest.approx(linear.llf)


@pytest.mark.parametrize("options", [{"prune": None}, {"target": "same"}, {"criterion": "cp"}])
def test_the_papers_algorithm_is_left_alone(options):
    data = with_a_group_level_step(panel(0, 30, 20))
    on, off = (
        mt.retco(FORMULA, data, max_depth=3, temper=t, **options).fit() for t in (True, False)
    )
    pd.testing.assert_frame_equal(on.path, off.path)


def test_it_seldom_acts_when_nothing_acts_between_groups():
    assert sum(is_tempered(mt.retco(FORMULA, panel(seed, 30)).fit()) for seed in range(40)) <= 3


@pytest.mark.parametrize(
    ("function", "options"), [(mt.forest, {"n_trees": 40}), (mt.boost, {"learning_rate": 0.3})]
)
def test_ensembles_are_tempered_for_new_groups_only(function, options):
    data, new = confounded(panel(0, 80)), confounded(as_new_groups(panel(1, 80)))
    result = function(FORMULA, data, temper=True, random_state=0, **options).fit()
    others = result.update(temper=False), result.update(target="same")
    assert [is_tempered(fit) for fit in (result, *others)] == [True, False, False]
    assert error(result, new) < 0.9 * min(error(fit, new) for fit in others)


def test_an_untempered_fit_points_out_an_effect_between_groups():
    data = panel(0)
    shifted = data.assign(y=data["y"] + 3 * data.groupby("g")["truth"].transform("mean"))
    fits = (mt.retco(FORMULA, each, temper=False).fit() for each in (data, shifted))
    assert ["criterion='cp'" in fit.summary().as_text() for fit in fits] == [False, True]
