"""Pruning keeps real splits, and few that chance made."""

import numpy as np
import pandas as pd
import pytest
from panels import FORMULA, panel
from scipy import stats

import mixedtrees as mt
from mixedtrees.trees.search import search_charges

N, GROUPS = 240, 24
G = np.arange(N) % GROUPS
NOISE = {
    "continuous": lambda rng: rng.normal(size=N),
    "binary": lambda rng: rng.integers(2, size=N),
    "five values": lambda rng: rng.integers(5, size=N),
    "thirty levels": lambda rng: pd.Categorical(rng.integers(30, size=N)),
    "constant in groups": lambda rng: rng.normal(size=GROUPS)[G],
}


@pytest.mark.parametrize("kind", NOISE)
def test_noise_is_seldom_split(kind):
    rng, runs, split = np.random.default_rng(0), 100, 0
    for _ in range(runs):
        data = pd.DataFrame({f"x{j}": NOISE[kind](rng) for j in range(4)})
        data = data.assign(g=G, y=rng.normal(size=GROUPS)[G] + rng.normal(size=N))
        split += mt.retco("y ~ tree(.) + (1 | g)", data, max_depth=2).fit()._record.n_kept > 0
    assert split <= stats.binom.ppf(0.99, runs, 0.05)


@pytest.mark.parametrize("n_cuts", [1, 4, 99])
def test_the_charge_is_the_upper_five_per_cent_point_or_a_little_more(n_cuts):
    noise = np.random.default_rng(0).normal(size=(4000, 3, n_cuts + 1))
    sums = np.cumsum(noise - noise.mean(axis=2, keepdims=True), axis=2)[..., :-1]
    k = np.arange(1, n_cuts + 1)
    gains = (sums**2 / (k * (1 - k / (n_cuts + 1)))).max(axis=(1, 2))
    _, charge = search_charges(np.full(3, float(n_cuts)), np.zeros(3, dtype=bool))
    assert 0.025 < np.mean(gains > charge) < 0.06


@pytest.mark.parametrize("target", ["new", "same"])
@pytest.mark.parametrize("prune", ["search", "cv"])
def test_the_true_tree_is_a_prefix_of_the_path(prune, target):
    data = panel(0, 100)
    result = mt.retco(FORMULA, data, prune=prune, target=target, temper=False, random_state=0).fit()
    assert result.path.query("kept")["variable"].tolist() == ["a", "b"]
    pd.testing.assert_frame_equal(result.leaves, result.update(temper=True).leaves)
    unpruned = result.update(prune=None)
    pd.testing.assert_frame_equal(*(r.path.drop(columns="kept") for r in (result, unpruned)))
    assert len(unpruned.leaves) == len(unpruned.path) + 1 > 10


def test_a_many_level_label_does_not_hide_a_real_split():
    data = panel(0, 100)
    data = data.assign(
        y=data["y"] - 0.7 * data["truth"], code=np.random.default_rng(1).integers(400, size=1000)
    )
    formula = "y ~ tree(a + C(code)) + (1 | g)"
    assert mt.retco(formula, data, prune=None, max_depth=1).fit().path["variable"][1] == "code"
    assert mt.retco(formula, data).fit().path.query("kept")["variable"].tolist() == ["a"]


def test_size_limits():
    data = panel(0)
    result = mt.retco(
        FORMULA, data, prune=None, max_depth=None, max_leaves=7, min_samples_leaf=40
    ).fit()
    assert len(result.leaves) == 7
    assert result.leaves["n"].min() >= 40
    assert result.update(max_leaves=None, max_depth=2).path["depth"].max() == 1


def staircase(n=1500):
    """Each split takes the top step off, so the tree is as deep as it has leaves."""
    rng = np.random.default_rng(0)
    step = rng.integers(9, size=n)
    return pd.DataFrame(
        {"x": step, "g": np.arange(n) % 30, "y": 3.0**step + rng.normal(size=n) / 9}
    )


def notes(result):
    return " ".join(result.summary(full=True).as_text().split()).partition("Notes")[2]


def test_only_a_given_depth_limits_depth():
    result = mt.retco("y ~ tree(x) + (1 | g)", staircase()).fit()
    assert (len(result.leaves), result.path["depth"].max()) == (9, 7)
    assert "Growth stopped" not in notes(result)
    assert len(result.update(max_leaves=8).leaves) == 8
    assert "limit of max_depth=5" in notes(result.update(max_depth=5))


def test_with_no_size_given_the_leaves_are_bounded_and_the_summary_says_so():
    data = pd.DataFrame({"x": np.arange(600) // 6})
    data["y"] = data["x"] + np.random.default_rng(0).normal(size=600) / 100
    result = mt.retco("y ~ tree(x)", data).fit()
    assert len(result.leaves) == 32
    assert "limit of 32 leaves" in notes(result)
    for unbounded in {"max_depth": None}, {"max_leaves": None}, {"max_depth": 9}:
        assert len(result.update(**unbounded).leaves) == 100


def test_alpha_is_the_level_of_the_charge():
    data = panel(0).assign(flag=lambda d: d["b"] > 0)
    for alpha in 0.001, 0.3:
        path = mt.retco("y ~ tree(flag) + (1 | g)", data, alpha=alpha, prune=None).fit().path
        assert path["charge"][1] == pytest.approx(stats.chi2.isf(alpha, 1))
    sizes = [len(mt.retco(FORMULA, data, alpha=a).fit().leaves) for a in (1e-40, 0.05)]
    assert sizes == [2, 3]
    with pytest.raises(mt.OptionError, match="alpha must be a number above 0 and below 1"):
        mt.retco(FORMULA, data, alpha=5)


def test_one_odd_group_is_not_a_subgroup():
    data = panel(0)
    data["y"] += 15 * (data["level"] == data["level"].max())
    result = mt.retco(FORMULA, data).fit()
    assert result.leaves["groups"].min() >= 3
    assert result.update(min_groups_leaf=1).leaves["groups"].min() == 1
    assert result.update(prune=None).leaves["groups"].min() < 3


@pytest.mark.parametrize("criterion", ["aic", "cp"])
@pytest.mark.parametrize(("target", "factor"), [("new", "g"), (["g"], "top"), ("same", "g")])
def test_min_groups_leaf_counts_the_finest_new_factor(criterion, target, factor):
    data = panel(0, 40, 5).assign(
        top=lambda d: d["g"] // 2, kind=lambda d: "k" + (d["g"] % 9).astype(str)
    )
    data["level"] = data["level"].mask(data["g"] < 3)
    options = {"criterion": criterion, "target": target, "prune": None, "min_groups_leaf": 7}
    result = mt.retco("y ~ tree(a + level + kind) + (1 | top) + (1 | g)", data, **options).fit()
    assert data.groupby(result.apply())[factor].nunique().min() == 7


def test_min_groups_leaf_needs_groups():
    with pytest.raises(mt.OptionError, match="needs a grouping factor"):
        mt.retco("y ~ tree(a)", panel(0), min_groups_leaf=2)


@pytest.mark.parametrize("target", ["new", "same"])
def test_a_tree_pruned_to_predict_is_larger_shrunk_and_better_on_a_smooth_mean(target):
    def smooth(data):
        return data.assign(y=data["y"] - data["truth"] + data["a"] + data["b"])

    data = smooth(panel(0, 60, 40))
    train, test = data[data.index % 4 == 0], data[data.index % 4 > 0]
    test = test if target == "same" else test.assign(g=-1)
    default = mt.retco(FORMULA, train, target=target, random_state=0).fit()
    result = default.update(prune="predict")
    errors = [np.mean((test["y"] - fit.predict(test)) ** 2) for fit in (default, result)]
    assert errors[1] < errors[0]
    leaves = result.leaves
    assert len(leaves) > len(default.leaves)
    assert leaves["new_group"].std() < leaves["estimate"].std()
    assert "shrunk" in notes(result)
    np.testing.assert_allclose(result.predict(random="none"), leaves["estimate"][result.apply()])
    np.testing.assert_allclose(result.predict(random="new"), leaves["new_group"][result.apply()])
