"""Sums of trees, and honest fits by data fission.

    python examples/benchmarks/sums.py [accuracy] [noise] [effects] [coverage] [speed]

With no names, all five tables are printed.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from real_data import DEVELOPMENT, HELD_OUT, split
from subgroups import DESIGNS, share
from threadpoolctl import threadpool_limits
from timing import VARIABLES, print_header, print_row, seconds

import mixedtrees as mt

TREE = f"tree({' + '.join(VARIABLES)})"
SPLITS = 3


def in_parallel(job, *arguments, runs):
    def quietly(seed):
        warnings.simplefilter("ignore")
        return job(*arguments, seed)

    return np.array(Parallel(n_jobs=-1)(delayed(quietly)(seed) for seed in range(runs)))


def scores(datasets, task, place):
    """The mean test error and number of splits, of one tree and then of the sums."""
    dataset, out = datasets[place], []
    data = dataset.load()
    for seed in range(SPLITS):
        train, test = split(data, dataset, task, seed)
        options = [
            {},
            {"n_trees": "auto"},
            *[{"n_trees": "auto", "temper": False}] * (task == "same"),
        ]
        fits = [mt.retco(dataset.formula, train, **own).fit() for own in options]
        out.append([(np.mean((test.y - f.predict(test)) ** 2), f.path["kept"].sum()) for f in fits])
    return np.mean(out, axis=0)


def accuracy():
    print_header("Groups", "Sum", "Development", "Check", "All", "Worst", "Splits", "In one tree")
    datasets, edge = [*DEVELOPMENT, *HELD_OUT], len(DEVELOPMENT)
    for task, groups in {"new": "New", "same": "Known"}.items():
        errors, sizes = in_parallel(scores, datasets, task, runs=len(datasets)).T
        for name, own, size in zip(
            ["Default", "temper=False"], errors[1:], sizes[1:], strict=False
        ):
            logs = np.log(own / errors[0])
            changes = 100 * np.expm1(
                [logs[:edge].mean(), logs[edge:].mean(), logs.mean(), logs.max()]
            )
            print_row(
                groups, name, *(f"{c:+.1f}" for c in changes), *np.median([size, sizes[0]], 1)
            )


def splits_noise(formula, family, seed):
    rng, group = np.random.default_rng(seed), np.arange(400) // 10
    x = np.c_[rng.normal(size=(400, 5)), rng.normal(size=(40, 5))[group]]
    eta = rng.normal(size=40)[group]
    y = eta + rng.normal(size=400) if family == "gaussian" else eta + rng.logistic(size=400) > 0
    data = pd.DataFrame(x, columns=VARIABLES).assign(g=group, t=rng.integers(2, size=400), y=y)
    model = mt.retco(f"y ~ {formula} + (1 | g)", data, family=family, n_trees="auto", max_leaves=5)
    return model.fit().n_trees > 0


def noise(runs=600):
    by_level = f"tree({' + '.join(VARIABLES[:5])}) + tree({' + '.join(VARIABLES[5:])})"
    print_header("Terms", "Response", "Noise is split")
    for name, formula, family in [
        ("One", TREE, "gaussian"),
        ("Rows and groups", by_level, "gaussian"),
        ("Baseline and effect", f"{TREE} + t * {TREE}", "gaussian"),
        ("One", TREE, "binomial"),
    ]:
        print_row(name, family, share(in_parallel(splits_noise, formula, family, runs=runs)))


def effect_errors(design, seed):
    """Those of one regression tree, and of a baseline tree beside an effect tree."""
    data = design.draw(seed, design.signal)
    one, two = design.fit(data), beside_baseline(design, data)
    effects = one.leaf_effects["estimate"].to_numpy(), two.leaf_effects["estimate"].to_numpy()
    pairs = zip(effects, (one.apply(), two.apply()[1]), strict=True)
    return [np.mean((own[leaf] - data["effect"]) ** 2) for own, leaf in pairs]


def beside_baseline(design, data):
    return mt.retco(f"y ~ {TREE} + t * {TREE} + {design.random_term}", data).fit()


def splits_one_effect(design, seed):
    """Whether each model's effect differs between leaves, when only the baseline does."""
    data = design.draw(seed, 0.0)
    data["y"] += 2 * (data.x0 > 0) + data.x1 + 1.5 * (data.x2 > 0) * (data.x3 > 0) + data.t / 2
    fits = design.fit(data, max_leaves=3), beside_baseline(design, data)
    return [len(fit.leaf_effects) > 1 for fit in fits]


def effects(runs=300):
    print_header("Design", "MSE: one tree", "MSE: with a baseline", "False: one", "False: with")
    for name, design in DESIGNS.items():
        errors = in_parallel(effect_errors, design, runs=runs).mean(axis=0)
        print_row(name, *errors, *map(share, in_parallel(splits_one_effect, design, runs=runs).T))


def grouped(rng, *sizes):
    codes = {name: rng.integers(size, size=400) for name, size in zip("ab", sizes, strict=False)}
    covariance = sum(own[:, None] == own for own in codes.values())
    return codes, covariance, " + ".join(f"(1 | {name})" for name in codes)


def serial(rng, n, rho):
    times = np.arange(n)
    return {"t": times}, rho ** abs(times[:, None] - times), "ar1(t)"


def spatial(rng, distance):
    sites = rng.random((100, 2))
    covariance = np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / distance)
    return dict(zip("uv", sites.T, strict=True)), covariance, "gp(u + v)"


LAYOUTS = {
    "80 groups, by halves": (grouped, 80),
    "Crossed, 40 by 20": (grouped, 40, 20),
    "Crossed, 40 by 10": (grouped, 40, 10),
    "One series of 400, rho 0.95": (serial, 400, 0.95),
    "One series of 50, rho 0.7": (serial, 50, 0.7),
    "Map of 100 sites, range 0.05": (spatial, 0.05),
    "Map of 100 sites, range 0.3": (spatial, 0.3),
}


def covered(layout, signal, seed):
    """How many differences between leaves an honest sum has, and how many intervals hold theirs.

    x0 is independent noise, and the others are correlated like the response. With no `signal`,
    three splits are forced, which is where selection would show most.
    """
    rng = np.random.default_rng(seed)
    columns, covariance, terms = layout[0](rng, *layout[1:])
    n, (sizes, axes) = len(covariance), np.linalg.eigh(covariance)
    random, *x = (axes * np.sqrt(sizes * (sizes > 1e-9)) @ rng.normal(size=(n, 4))).T
    data = pd.DataFrame(np.c_[rng.normal(size=n), np.transpose(x)], columns=VARIABLES[:4])
    mean = signal * (data[["x0", "x1"]] > 0).sum(axis=1).to_numpy()
    data = data.assign(**columns, y=mean + random + rng.normal(size=n))
    options = {"n_trees": "auto", "max_leaves": 4, "prune": "search" if signal else None}
    formula = f"y ~ tree(x0 + x1 + x2 + x3) + {terms}"
    fit = mt.retco(formula, data, honest=True, random_state=seed, **options).fit()

    leaves, pairs = fit.apply(), fit.compare_leaves()
    design = np.column_stack([leaves[tree] == leaf for tree, leaf in fit.leaves.index])
    root = np.linalg.cholesky(covariance + np.eye(n))
    values = np.linalg.lstsq(np.linalg.solve(root, design), np.linalg.solve(root, mean))[0]
    values = dict(zip(fit.leaves.index, values, strict=True))
    truth = np.array([values[tree, one] - values[tree, other] for tree, one, other in pairs.index])
    return np.sum((pairs["ci_lower"] <= truth) & (truth <= pairs["ci_upper"])), len(pairs)


def coverage(runs=300):
    print_header("Random terms", "Forced splits of noise", "Two real steps")
    for name, layout in LAYOUTS.items():
        counts = (in_parallel(covered, layout, signal, runs=runs).T for signal in (0.0, 1.5))
        print_row(name, *(share(*own) for own in counts))


def friedman(n):
    rng, group = np.random.default_rng(0), np.arange(n) // 20
    x = rng.random((n, 10)) + 0.15 * rng.normal(size=(n // 20, 10))[group]
    y = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:5] @ [10, 5]
    y += 2 * rng.normal(size=n // 20)[group] + rng.normal(size=n)
    return pd.DataFrame(x, columns=VARIABLES).assign(g=group, y=y)


def speed():
    """A sum's time over one tree's, for 31 splits."""
    sizes = 700, 2_000, 20_000, 100_000
    print_header("Options", *(f"{n:,} rows" for n in sizes))
    for options in {}, {"temper": False}, {"target": "same"}:
        ratios = []
        for data in map(friedman, sizes):
            models = [
                mt.retco(f"y ~ {TREE} + (1 | g)", data, n_trees=n, **options) for n in (1, "auto")
            ]
            with threadpool_limits(1):
                one, summed = (seconds(model.fit, 5, time.process_time)[0] for model in models)
            ratios.append(f"{summed / one:.1f}")
        print_row(options or "Default", *ratios)


if __name__ == "__main__":
    for table in accuracy, noise, effects, coverage, speed:
        if table.__name__ in sys.argv or not sys.argv[1:]:
            table()
