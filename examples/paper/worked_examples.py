"""Examples 1 and 2 of the paper: what the correction does to the choice of a split."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from markdown_tables import mean_and_error, table
from study import Runner

import mixedtrees as mt


def _split_at(rule: str, data: pd.DataFrame) -> mt.Results:
    """A tree with given leaves is a linear mixed model."""
    return mt.lmer(f"y ~ C({rule}) + (1 | cluster)", data).fit()


def _correction(result: mt.Results) -> float:
    return result.prediction_error("cvc") - result.prediction_error("cv")


def example_1(runner: Runner) -> Iterator[str]:
    # The paper gives both variances as 1, whereas a fit estimates them. These responses have
    # mean squares of 1 within clusters and 3 between them, so that the estimates are exactly 1.
    within, between = np.array([1, -1, -1, 1]), np.array([1, 1, -1, -1])
    model_a = pd.DataFrame({"cluster": list("aabb"), "leaf": list("AABB"), "y": within / 2**0.5})
    model_b = pd.DataFrame(
        {"cluster": list("ccdd"), "leaf": list("CDCD"), "y": (within + 3**0.5 * between) / 2}
    )
    # Model A's leaves absorb the cluster effects, so alone it cannot estimate their variance.
    # Fitted beside model B it can, and the joint correction is the mean of the two.
    for_b = _correction(_split_at("leaf", model_b))
    for_a = 2 * _correction(_split_at("leaf", pd.concat([model_a, model_b]))) - for_b
    rows = [
        ["A: a leaf for each cluster", "2", f"{for_a:.3f}"],
        ["B: leaves that mix the clusters", "0.5", f"{for_b:.3f}"],
    ]
    yield table("Example 1: the correction of CVc", ["Model", "Published", "Ours"], rows)


def _two_clusters(seed: int) -> pd.DataFrame:
    """x1 carries a weak signal; x2 only tells the clusters apart."""
    rng, row = np.random.default_rng(seed), np.arange(100)
    cluster = row // 50
    x1, x2 = (0.5 - side + rng.normal(0, 0.1, 100) for side in (row % 2, cluster))
    y = 0.1 * x1 + rng.normal(size=2)[cluster] + rng.normal(size=100)
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "cluster": cluster})


def _first_split(data: pd.DataFrame, criterion: str) -> str:
    # With 50 rows a leaf the only candidates are the paper's models A and B.
    formula = "y ~ tree(x1 + x2) + (1 | cluster)"
    result = mt.retco(formula, data, criterion=criterion, min_samples_leaf=50, prune=None).fit()
    return next(iter(result.path["variable"]), "none")


def example_2(runner: Runner) -> Iterator[str]:
    draws = [_two_clusters(seed) for seed in range(runner.size(100, 5))]
    fits_a, fits_b = ([_split_at(f"{x} > 0", data) for data in draws] for x in ("x1", "x2"))
    figures = [
        ("CV(A)", "1.47", [fit.prediction_error("cv") for fit in fits_a]),
        ("CV(B)", "1.04", [fit.prediction_error("cv") for fit in fits_b]),
        ("CVc(A)", "2.47", [fit.prediction_error("cvc") for fit in fits_a]),
    ]
    rows = [
        [name, published, mean_and_error(pd.Series(values), signed=False, digits=2)]
        for name, published, values in figures
    ]
    header = ["Criterion", "Published, one draw", f"Ours, {len(draws)} draws"]
    yield table("Example 2: the criteria", header, rows)

    rows = []
    for criterion in ("cv", "cvc"):
        chosen = [_first_split(data, criterion) for data in draws]
        rows.append([criterion, *(str(chosen.count(each)) for each in ("x1", "x2", "none"))])
    header = ["Criterion", "A: the signal", "B: the clusters", "No split"]
    yield table("Example 2: how often a tree chooses each split", header, rows)
