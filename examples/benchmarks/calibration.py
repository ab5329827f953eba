"""How often intervals cover and noise is split or noted, and how well variances are found."""

import warnings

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


def with_context(rng, n_groups, size, strength, first_group=0):
    """As `simulate`, but `a` differs between groups, and those with a high `a` do better."""
    data = simulate(rng, n_groups, size, strength, first_group)
    centre = np.repeat(rng.normal(size=n_groups), size)
    a = centre + data["a"] / 2
    truth = strength * (a > 0) * (2 + (data["b"] > 0)) + 1.5 * centre
    return data.assign(a=a, truth=truth, y=data["y"] - data["truth"] + truth)


def covered(result, population, known, new):
    """Each leaf's interval against its mean in the population; each row's against its response."""
    leaves, truth = result.leaves, population["truth"].groupby(result.apply(population)).mean()
    truth = truth.reindex(leaves.index)
    hits = [
        truth.between(leaves[f"{name}_lower"], leaves[f"{name}_upper"])
        for name in ("ci", "new_group")
    ]
    for rows in known, new:
        table = result.get_prediction(rows).summary_frame()
        hits.append(rows["y"].between(table["obs_ci_lower"], table["obs_ci_upper"]))
    return [(hit.sum(), len(hit)) for hit in hits]


def coverage(runs=1500):
    rng = np.random.default_rng(0)
    print_header("Data", "Groups", "Fit", "Estimates", "New group values", "Known rows", "New rows")
    fits = {
        "Honest": {"honest": True},
        "Naive": {},
    }
    for name, draw in ("The model holds", simulate), ("Contextual effect", with_context):
        population = draw(rng, 50_000, 1, 0.3)
        for n_groups in (20, 100):
            samples = [
                (draw(rng, n_groups, 12, 0.3), draw(rng, 40, 1, 0.3, n_groups)) for _ in range(runs)
            ]
            for label, options in fits.items():
                counts = []
                for data, new in samples:
                    held = data.index % 6 == 0
                    result = mt.retco(FORMULA, data[~held], random_state=0, **options).fit()
                    counts.append(covered(result, population, data[held], new))
                shares = (f"{hits / total:.1%}" for hits, total in np.sum(counts, axis=0))
                print_row(name, n_groups, label, *shares)


def false_splits(n_groups, runs=500, n=400):
    rng, g = np.random.default_rng(1), np.arange(n) % n_groups
    kinds = {
        "Continuous": lambda: rng.normal(size=n),
        "Binary": lambda: rng.integers(2, size=n),
        "Five values": lambda: rng.integers(5, size=n),
        "Thirty levels": lambda: pd.Categorical(rng.integers(30, size=n)),
        "Constant within groups": lambda: rng.normal(size=n_groups)[g],
        "Mostly between groups": lambda: rng.normal(size=n_groups)[g] + rng.normal(size=n) / 3,
    }
    print_header(f"Five noise variables, {n_groups} groups", "Trees that split")
    for kind, draw in kinds.items():
        split = 0
        for _ in range(runs):
            data = pd.DataFrame({f"x{j}": draw() for j in range(5)})
            data = data.assign(g=g, y=rng.normal(size=n_groups)[g] + rng.normal(size=n))
            split += len(mt.retco("y ~ tree(.) + (1 | g)", data).fit().leaves) > 1
        print_row(kind, f"{split / runs:.1%}")


def needless_notes(runs=100):
    """How often a summary asks for a term, on data that the formula describes."""
    rng, linear = np.random.default_rng(3), "y ~ I(a > 0) * I(b > 0) + a + b + c + level + (1 | g)"
    models = {
        "lmer": lambda data: mt.lmer(linear, data),
        "retco": lambda data: mt.retco(FORMULA, data),
        "glmer, binary": lambda data: mt.glmer(linear, data.eval("y = y > 1"), family="binomial"),
    }
    print_header("Summaries that suggest a term", "10 groups of 40", "100 groups of 4")
    for name, model in models.items():
        shares = []
        for shape in (10, 40), (100, 4):
            fits = (model(simulate(rng, *shape, 1.0)).fit() for _ in range(runs))
            shares.append(np.mean(["suggest()" in str(fit.summary()) for fit in fits]))
        print_row(name, *(f"{share:.0%}" for share in shares))


def variances(runs=10):
    rng = np.random.default_rng(2)
    samples = [simulate(rng, 200, 10, 1.0) for _ in range(runs)]
    print_header("Model", "Group variance", "Residual variance")
    for name, function, options in [
        ("forest", mt.forest, {}),
        ("forest, sample_by='rows'", mt.forest, {"sample_by": "rows"}),
        ("forest, in-sample (sample_fraction=1)", mt.forest, {"sample_fraction": 1, "n_trees": 50}),
        ("boost", mt.boost, {}),
        ("boost, target='same'", mt.boost, {"target": "same"}),
        ("boost, in-sample (1,000 rounds)", mt.boost, {"early_stopping": False, "n_trees": 1000}),
    ]:
        fits = (function(FORMULA, data, random_state=0, **options).fit() for data in samples)
        means = np.mean([fit.variance_components["variance"] for fit in fits], axis=0)
        print_row(name, *(f"{mean:.2f}" for mean in means))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "These data lie beyond")
    coverage()
    false_splits(10)
    false_splits(40)
    needless_notes()
    variances()
