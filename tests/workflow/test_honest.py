"""Honest trees, and the coverage of intervals."""

import numpy as np
import pandas as pd
import pytest
from panels import FORMULA, as_new_groups, panel

import mixedtrees as mt


def estimation_rows(result, data):
    return data.iloc[result._statistics.outcome.rows]


def test_estimates_are_those_of_lmer_on_the_other_half():
    data = panel(0)
    result = mt.retco(f"{FORMULA} + z", data, honest=True, random_state=1).fit()
    half = estimation_rows(result, data)
    assert half["g"].nunique() == 30
    assert len(half) == result.leaves["n"].sum() == 300
    linear = mt.lmer("y ~ 0 + C(leaf) + z + (1 | g)", half.assign(leaf=result.apply(half))).fit()
    for name in ("fe_params", "bse_fe", "df_fe", "llf", "scale"):
        np.testing.assert_allclose(getattr(result, name), getattr(linear, name), rtol=1e-4)
    grown = mt.retco(f"{FORMULA} + z", data.drop(half.index)).fit()
    assert result.leaves["rule"].tolist() == grown.leaves["rule"].tolist()
    assert (result.random_effects["g"] != 0).all(axis=None)
    assert "ignore the search" not in result.summary().as_text()


def test_the_other_half_never_moves_the_splits():
    data = panel(0)
    result = mt.retco(FORMULA, data, honest=True, random_state=1, prune=None, max_depth=3).fit()
    half = estimation_rows(result, data).index
    data.loc[half, "y"] += np.linspace(0, 5, len(half)) * data.loc[half, "b"]
    again = result.update(data=data)
    assert estimation_rows(again, data).index.equals(half)
    assert again.path["rule"].tolist() == result.path["rule"].tolist()


def test_leaves_that_the_other_half_leaves_empty_are_merged():
    data = panel(0, 8, 30, group_sd=3)
    result = mt.retco(
        "y ~ tree(level + a) + (1 | g)", data, honest=True, random_state=0, prune=None
    ).fit()
    assert 1 < len(result.leaves) < len(result.path) + 1
    assert result.leaves["n"].min() > 0
    assert np.isfinite(result.leaves["se"]).all()
    assert "joined their" in " ".join(result.summary().as_text().split())


def test_halves_are_whole_top_level_groups():
    data = panel(0).eval("top = g // 5").assign(t=np.arange(600) % 10)
    for terms in ("(1 | top/g)", "(1 | top) + ar1(t | g)"):
        result = mt.retco(f"y ~ tree(a) + {terms}", data, honest=True, random_state=0).fit()
        assert set(estimation_rows(result, data)["top"].value_counts()) == {50}


@pytest.mark.parametrize(
    ("formula", "family", "reason"),
    [
        ("y ~ tree(a) + (1 | g) + (1 | t)", "gaussian", "10 levels of a factor .* t has 5"),
        ("y ~ tree(a) + ar1(t)", "gaussian", "50 times or sites"),
        ("I(y > 0) ~ tree(a) + gp(b + z)", "binomial", "Only a normal response"),
    ],
)
def test_refused_where_neither_halves_nor_fission_would_hold(formula, family, reason):
    with pytest.raises(mt.DataError, match=f"independent halves.*{reason}"):
        mt.retco(formula, panel(0).assign(t=np.arange(600) % 5), family=family, honest=True)


def test_intervals_cover_with_twenty_groups():
    population = panel(10_000, 5_000, 1)
    hits = {"leaf": [], "known": [], "new": []}
    for seed in range(200):
        data, new = panel(seed, 20, 20), as_new_groups(panel(seed + 1000, 40, 1))
        train, known = data.iloc[::2], data.iloc[1::10]
        result = mt.retco(FORMULA, train, honest=True, random_state=0, max_depth=3).fit()
        leaves, truth = result.leaves, population["truth"].groupby(result.apply(population)).mean()
        hits["leaf"] += truth.between(leaves["ci_lower"], leaves["ci_upper"]).tolist()
        rows = pd.concat([known, new], ignore_index=True)
        table = result.get_prediction(rows).summary_frame()
        inside = rows["y"].between(table["obs_ci_lower"], table["obs_ci_upper"]).tolist()
        hits["known"] += inside[:40]
        hits["new"] += inside[40:]
    for name, covered in hits.items():
        assert 0.92 <= np.mean(covered) <= 0.98, name
