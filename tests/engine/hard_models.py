"""Small random models on which an optimiser is likely to stop short."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from dense_twin import CORRELATIONS, Bar, DenseModel, Process, Variances

BAR_KINDS = (
    "slopes",
    "zero variance",
    "perfect correlation",
    "huge icc",
    "tiny groups",
    "badly scaled",
    "wild weights",
    "nested",
    "crossed",
)
KERNEL_KINDS = ("kernel", "no nugget", "no signal", "anisotropic", "serial", "kernel and bar")
KINDS = BAR_KINDS + KERNEL_KINDS


class HardModel(NamedTuple):
    """`twin` has the same likelihood as `formula` on `data`, from well-scaled columns."""

    formula: str
    data: pd.DataFrame
    reml: bool
    twin: DenseModel


def hard_model(kind, seed):
    rng = np.random.default_rng([KINDS.index(kind), seed])
    n = int(rng.integers(45, 80))
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x", "s1", "s2", "s3"]).assign(
        g=rng.integers(n * 2 // 3 if kind == "tiny groups" else rng.integers(4, 11), size=n),
        h=rng.integers(3, size=n),
        east=rng.uniform(size=n),
        north=rng.uniform(size=n),
        time=rng.integers(12, size=n),
        w=10 ** rng.uniform(-3, 3, size=n) if kind == "wild weights" else 1.0,
        y=0.0,
    )
    text, terms, values = (_bar_terms if kind in BAR_KINDS else _kernel_terms)(kind, rng)
    truth = Variances(0.0 if kind == "no nugget" else 1.0, values)
    sizes, axes = np.linalg.eigh(DenseModel(data, terms, weights="w").variance(truth))
    data["y"] = data["x"] + axes @ (np.sqrt(sizes.clip(0)) * (axes.T @ rng.normal(size=n)))
    if kind == "badly scaled":
        data["y"] = 1e-5 * data["y"] + 1.0
    twin = DenseModel(data, terms, ("Intercept", "x"), "w")
    if kind == "badly scaled":
        data = data.assign(s1=1e6 * data["s1"] + 2e9, s2=1e-6 * data["s2"], s3=data["s3"] + 2000)
    return HardModel(f"y ~ x + {text}", data, seed % 3 > 0, twin)


def _bar_terms(kind, rng):
    k = int(rng.integers(1, 3) if kind in ("huge icc", "nested", "crossed") else rng.integers(2, 5))
    effects = ("Intercept", "s1", "s2", "s3")[: 1 if kind == "tiny groups" else k]
    root = rng.normal(size=(len(effects), 1 if kind == "perfect correlation" else k))
    root *= 10 ** rng.uniform(2, 4) if kind == "huge icc" else 10 ** rng.uniform(-0.7, 0.5)
    if kind == "zero variance":
        root[rng.uniform(size=k) < 0.7] = 0.0
    text = f"({' + '.join(['1', *effects[1:]])} | g)"
    terms, values = [Bar("g", effects)], [root @ root.T]
    if other := {"nested": "g:h", "crossed": "h"}.get(kind):
        text += f" + (1 | {other})"
        terms.append(Bar(other))
        values.append(np.array([[rng.choice([0.0, 0.3, 5.0])]]))
    return text, terms, values


def _kernel_terms(kind, rng):
    variance = 0.0 if kind == "no signal" else 10 ** rng.uniform(-0.5, 1)
    if kind == "serial":
        process = Process(("time",), ("g",), name="ar1")
        return "ar1(time | g)", [process], [(variance, 10 ** rng.uniform(-0.3, 1.3, size=1))]
    kernel, anisotropic = str(rng.choice(list(CORRELATIONS))), kind == "anisotropic"
    text = f"gp(east + north, kernel='{kernel}', anisotropic={anisotropic})"
    terms = [Process(("east", "north"), (), kernel, anisotropic=anisotropic)]
    values = [(variance, 10 ** rng.uniform(-1.3, -0.3, size=1 + anisotropic))]
    if kind == "kernel and bar":
        return f"{text} + (1 | g)", [*terms, Bar("g")], [*values, np.eye(1)]
    return text, terms, values
