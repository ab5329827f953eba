"""Simulated panels whose mean and variances are known."""

import numpy as np
import pandas as pd

FORMULA = "y ~ tree(a + b + level) + (1 | g)"


def panel(seed, n_groups=60, size=10, group_sd=1.0):
    """`level` is constant within groups, so a deep tree can tell them apart by it."""
    rng = np.random.default_rng(seed)
    g, n = np.repeat(np.arange(n_groups), size), n_groups * size
    data = pd.DataFrame({"g": g, "a": rng.normal(size=n), "b": rng.normal(size=n)})
    data = data.assign(level=rng.normal(size=n_groups)[g], z=data["a"] + rng.normal(size=n))
    data["truth"] = 2.0 * (data["a"] > 0) + 1.0 * (data["a"] > 0) * (data["b"] > 0)
    data["effect"] = group_sd * rng.normal(size=n_groups)[g]
    return data.assign(y=data["truth"] + data["effect"] + rng.normal(size=n))


def as_new_groups(data):
    return data.assign(g=data["g"] + 1_000_000)


def contextual(seed, n_groups=80, size=8):
    """`a` lowers y within a group, but groups with a high `a` have a high y."""
    data = panel(seed, n_groups, size)
    y = data["y"] - data["truth"] + 2 * data["effect"] - data["a"] / 2
    return data.assign(a=data["a"] + 2 * data["effect"], y=y)
