"""How often intervals cover, how often noise is split, and how well ensembles find variances."""

import numpy as np
import pandas as pd
from timing import print_header, print_row

import mixedtrees as mt

FORMULA = "y ~ tree(a + b + c + level) + (1 | g)"


def simulate(rng, n_groups, size, strength, first_group=0):
    """Both variances are 1, and `level` is constant within groups."""
    g = np.repeat(np.arange(n_groups), size)
    data = pd.DataFrame(rng.normal(size=(len(g), 3)), columns=list("abc"))
    data = data.assign(g=first_group + g, level=rng.normal(size=n_groups)[g])
    data["truth"] = strength * (data["a"] > 0) * (2 + (data["b"] > 0))
    data["effect"] = rng.normal(size=n_groups)[g]
    return data.assign(y=data["truth"] + data["effect"] + rng.normal(size=len(g)))


def covered(result, population, known, new):
    """Each leaf's interval against its mean in the population; each row's against its response."""
    leaves, truth = result.leaves, population["truth"].groupby(result.apply(population)).mean()
    hits = [truth.reindex(leaves.index).between(leaves["ci_lower"], leaves["ci_upper"])]
    for rows in known, new:
        table = result.get_prediction(rows).summary_frame()
        hits.append(rows["y"].between(table["obs_ci_lower"], table["obs_ci_upper"]))
    return [(hit.sum(), len(hit)) for hit in hits]


def coverage(runs=400):
    rng = np.random.default_rng(0)
    population = simulate(rng, 20_000, 1, 0.3)
    print_header("Groups", "prune", "honest", "Leaves", "Known groups", "New groups")
    for n_groups in (20, 100):
        samples = [
            (simulate(rng, n_groups, 12, 0.3), simulate(rng, 40, 1, 0.3, n_groups))
            for _ in range(runs)
        ]
        for prune in ("search", None):
            for honest in (True, False):
                counts = []
                for data, new in samples:
                    held = data.index % 6 == 0
                    options = {"prune": prune, "honest": honest, "max_depth": 3, "random_state": 0}
                    result = mt.retco(FORMULA, data[~held], **options).fit()
                    counts.append(covered(result, population, data[held], new))
                shares = (f"{hits / total:.1%}" for hits, total in np.sum(counts, axis=0))
                print_row(n_groups, prune, honest, *shares)


def false_splits(runs=500, n=400):
    rng, g = np.random.default_rng(1), np.arange(n) // 10
    kinds = {
        "Continuous": lambda: rng.normal(size=n),
        "Binary": lambda: rng.integers(2, size=n),
        "Five values": lambda: rng.integers(5, size=n),
        "Thirty levels": lambda: pd.Categorical(rng.integers(30, size=n)),
        "Constant within groups": lambda: rng.normal(size=n // 10)[g],
    }
    print_header("Five noise variables", "Trees that split")
    for kind, draw in kinds.items():
        split = 0
        for _ in range(runs):
            data = pd.DataFrame({f"x{j}": draw() for j in range(5)})
            data = data.assign(g=g, y=rng.normal(size=n // 10)[g] + rng.normal(size=n))
            split += len(mt.retco("y ~ tree(.) + (1 | g)", data).fit().leaves) > 1
        print_row(kind, f"{split / runs:.1%}")


def variances(runs=10):
    rng = np.random.default_rng(2)
    samples = [simulate(rng, 200, 10, 1.0) for _ in range(runs)]
    print_header("Model", "Group variance", "Residual variance")
    for name, function, options in [
        ("forest", mt.forest, {}),
        ("forest, sample_by='rows'", mt.forest, {"sample_by": "rows"}),
        ("forest, in-sample (sample_fraction=1)", mt.forest, {"sample_fraction": 1, "n_trees": 50}),
        ("boost", mt.boost, {}),
        ("boost, in-sample (1,000 rounds)", mt.boost, {"early_stopping": False, "n_trees": 1000}),
    ]:
        fits = (function(FORMULA, data, random_state=0, **options).fit() for data in samples)
        means = np.mean([fit.variance_components["variance"] for fit in fits], axis=0)
        print_row(name, *(f"{mean:.2f}" for mean in means))


if __name__ == "__main__":
    coverage()
    false_splits()
    variances()
