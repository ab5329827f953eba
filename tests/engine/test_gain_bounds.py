"""Skipping orderings by their bounds must never change a tree."""

import numpy as np
import pandas as pd
import pytest

import mixedtrees as mt
from mixedtrees.trees import growth, leaf
from mixedtrees.trees.leaf import GAIN
from mixedtrees.trees.running_scan import GainBounds


def frame(seed, n=2400):
    rng = np.random.default_rng(seed)
    g = np.sort(rng.integers(150, size=n))
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "t"])
    data = data.assign(g=g, top=g // 10, level=rng.normal(size=150)[g], w=rng.lognormal(size=n))
    data["kind"] = rng.choice(list("pqrs"), n)
    signal = np.sin(2 * data["a"]) + (data["level"] > 0) * data["b"] + (data["kind"] == "p")
    data["y"] = signal + seed * rng.normal(size=150)[g] + rng.normal(size=n)
    return data.assign(b=data["b"].mask(rng.random(n) < 0.1))


@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("rest", ["", "+ (1 | g)", "+ t + (t | g)", "+ (1 | top/g)"])
def test_bounds_hold_and_the_path_is_the_same(monkeypatch, seed, weights, rest):
    model = mt.retco(
        f"y ~ tree(a + b + level + kind) {rest}", frame(seed), weights=weights, max_depth=4
    )
    checked, scores = [], GainBounds.scores

    def audited(self, fit, batches, scan):
        for node, sequences in batches:
            if memory := self._known.get((node.node, id(sequences))):
                assert (np.sqrt(scan(node, sequences)[:, GAIN]) <= memory.reach + 1e-9).all()
                checked.extend(np.isfinite(memory.reach))
        return scores(self, fit, batches, scan)

    monkeypatch.setattr(GainBounds, "scores", audited)
    bounded = model.fit().path
    monkeypatch.setattr(growth, "memory_for", lambda *_: None)
    pd.testing.assert_frame_equal(bounded, model.fit().path)
    assert any(checked)


@pytest.mark.parametrize("centre", [0.0, -1e9, 1e300])
def test_tagged_sort_is_a_sort(centre):
    rng = np.random.default_rng(0)
    values = centre + rng.normal(size=5000) * (abs(centre) * 1e-14 or 1)
    values[::7], values[::11], values[::13] = np.nan, 0.0, -0.0
    order, breaks = leaf._rank(values)
    np.testing.assert_array_equal(np.sort(order), np.arange(5000))
    np.testing.assert_array_equal(values[order], np.sort(values))
    assert breaks.sum() == len(np.unique(values)) - 1
