"""For binary and count responses: how often noise is split, and how often honest leaves cover."""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from timing import print_header, print_row

import mixedtrees as mt


class Response(NamedTuple):
    """`base` is the linear predictor of a typical group; groups differ with an SD of 0.7."""

    family: str
    base: float

    def draw(self, rng, signal, g):
        eta = self.base + signal + 0.7 * rng.normal(size=g.max() + 1)[g]
        if self.family == "binomial":
            return rng.binomial(1, special.expit(eta))
        spread = rng.gamma(2, 1 / 2, len(g)) if self.family == "negative_binomial" else 1
        return rng.poisson(np.exp(eta) * spread)


RESPONSES = {
    "Binary": Response("binomial", 0.0),
    "Rare binary": Response("binomial", -3.5),
    "Poisson": Response("poisson", 1.0),
    "Rare Poisson": Response("poisson", -2.5),
    "Negative binomial": Response("negative_binomial", 1.0),
}


def false_splits(runs=250, n=400):
    rng = np.random.default_rng(0)
    kinds = {
        "Continuous": (40, lambda g: rng.normal(size=n)),
        "Ten levels": (40, lambda g: pd.Categorical(rng.integers(10, size=n))),
        "Constant within 40 groups": (40, lambda g: rng.normal(size=40)[g]),
        "Constant within 10 groups": (10, lambda g: rng.normal(size=10)[g]),
    }

    def splits(response, n_groups, draw):
        g = np.arange(n) % n_groups
        data = pd.DataFrame({f"x{j}": draw(g) for j in range(5)})
        data = data.assign(g=g, y=response.draw(rng, 0.0, g))
        if not data["y"].any():
            return False
        result = mt.retco("y ~ tree(.) + (1 | g)", data, family=response.family, max_depth=2).fit()
        return len(result.fe_params) > 1

    print_header("Trees that split five noise variables", *kinds)
    for name, response in RESPONSES.items():
        shares = (
            np.mean([splits(response, *kind) for _ in range(runs)]) for kind in kinds.values()
        )
        print_row(name, *(f"{share:.1%}" for share in shares))


def coverage(runs=600, size=12):
    """Only `a` and `x` matter; `level` is constant within groups."""
    rng = np.random.default_rng(1)

    def covered(response, n_groups):
        g = np.repeat(np.arange(n_groups), size)
        a, level = rng.integers(2, size=len(g)), rng.integers(2, size=n_groups)[g]
        data = pd.DataFrame({"a": a, "level": level, "noise": rng.normal(size=len(g)), "g": g})
        data["x"] = rng.normal(size=len(g))
        data["y"] = response.draw(rng, 1.5 * a + 0.3 * data["x"], g)
        formula, family = "y ~ tree(a + level + noise) + x + (1 | g)", response.family
        result = mt.retco(formula, data, family=family, honest=True, random_state=0).fit()
        lower, upper = result.conf_int().to_numpy().T
        values = data["a"].groupby(result.apply(data)).agg(["min", "max"])
        # Only a leaf within one value of `a` has a true value on the scale of the link.
        whole = (values["min"] == values["max"]).to_numpy()
        truth = np.r_[response.base + 1.5 * values["min"], 0.3]
        hits = (lower <= truth) & (truth <= upper)
        return hits[:-1][whole].sum(), whole.sum(), hits[-1]

    print_header("Honest 95% intervals", "Groups", "Leaves counted", "Leaves", "Linear term")
    for name, response in RESPONSES.items():
        for n_groups in (40, 100):
            hits, leaves, slopes = np.sum(
                [covered(response, n_groups) for _ in range(runs)], axis=0
            )
            print_row(
                name, n_groups, leaves, f"{hits / max(leaves, 1):.1%}", f"{slopes / runs:.1%}"
            )


if __name__ == "__main__":
    for job in false_splits, coverage:
        if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
            job()
