"""Simulated additive effects, and the linear model that a fitted sum stands for."""

import numpy as np
import pandas as pd

import mixedtrees as mt

TREE = "tree(a + b + c + size)"


def additive(seed=0, n=600, n_groups=30):
    """Three steps, one of them between groups; `effect` is that of the arm `t`."""
    rng, group = np.random.default_rng(seed), np.arange(n) % n_groups
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["a", "b", "c", "z"])
    data = data.assign(g=group, size=rng.normal(size=n_groups)[group], t=rng.integers(2, size=n))
    data["item"], data["time"] = rng.integers(12, size=n), np.arange(n) // n_groups
    data["truth"] = 2.0 * (data["a"] > 0) + 1.5 * (data["b"] > 0.5) + 2.0 * (data["size"] > 0)
    data["effect"] = np.where(data["c"] > 0, 2.0, 0.0)
    data["y"] = data["truth"] + 0.5 * rng.normal(size=n_groups)[group] + 0.7 * rng.normal(size=n)
    return data.assign(treated=data["y"] + data["effect"] * data["t"])


def as_linear_model(result, data, rest, **options):
    """The same response on one factor for each split tree; `rest` has the other terms."""
    leaves = result.apply(data).map("leaf{}".format).add_prefix("tree_")
    has_effects = " * tree" in result.formula
    sloped = result.leaf_effects.index.unique("tree") if has_effects else []
    factors = [
        f"t * {name}" if number in sloped else name
        for number, name in enumerate(leaves)
        if leaves[name].nunique() > 1
    ]
    formula = " + ".join([*factors, *["t"] * has_effects, rest])
    model = mt.glmer if "family" in options else mt.lmer
    return model(f"{result.formula.split('~')[0]} ~ {formula}", data.join(leaves), **options).fit()
