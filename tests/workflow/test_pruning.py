"""Pruning keeps real splits, and few that chance made."""

import numpy as np
import pandas as pd
import pytest
from panels import FORMULA, panel
from scipy import stats

import mixedtrees as mt
from mixedtrees.trees.charge import search_charges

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
    result = mt.retco(FORMULA, data, prune=prune, target=target, random_state=0).fit()
    assert result.path.query("kept")["variable"].tolist() == ["a", "b"]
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
