"""A regression in each leaf, on a simulated trial and a simulated growth study.

    python examples/benchmarks/subgroups.py [runs]

In both designs the effect of `t` differs between four regions of x0, x1 and x2, and seven further
variables are noise. With ``signal=0`` there are no subgroups.
"""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from timing import VARIABLES, print_header, print_row

import mixedtrees as mt

# glmertree's figures were recorded on these data sets; the error rates use others, and more.
COMPARED_SEEDS = range(40)
FIRST_FRESH_SEED = 1_000
POPULATION = 20_000


def true_effect(x, signal):
    return signal * np.where(x[:, 0] > 0, x[:, 2] > 0, -1.0 * (x[:, 1] <= 0.5))


def observed(x, group, t, random_part, noise, signal):
    effect = true_effect(x, signal)
    y = signal * 0.5 * (x[:, 0] > 0) + effect * (t - t.mean()) + random_part + noise
    return pd.DataFrame(x, columns=VARIABLES).assign(g=group, t=t, effect=effect, y=y)


def trial(seed, signal):
    """500 patients in 20 clinics, whose variables partly follow the clinic; `t` is the arm."""
    rng, clinic = np.random.default_rng(seed), np.tile(np.arange(20), 25)
    x = rng.normal(size=(500, 10))
    x += 0.5 * rng.normal(size=(20, 10))[clinic]
    arm = rng.integers(2, size=500).astype(float)
    levels = rng.normal(size=20)
    return observed(x, clinic, arm, levels[clinic], rng.normal(0, 0.7, 500), signal)


def growth(seed, signal):
    """200 people seen five times, whose variables do not change; `t` is the visit."""
    rng, (person, visit) = np.random.default_rng(seed), np.divmod(np.arange(1000), 5)
    x = rng.normal(size=(200, 10))
    levels, slopes = rng.normal(size=200), rng.normal(0, 0.25, 200)
    own = levels[person] + slopes[person] * visit
    return observed(x[person], person, visit.astype(float), own, rng.normal(0, 0.7, 1000), signal)


class Design(NamedTuple):
    """`spread` is the SD of each variable in the population."""

    draw: Callable
    random_term: str
    signal: float
    spread: float

    def fit(self, data, **options):
        formula = f"y ~ t * tree({' + '.join(VARIABLES)}) + {self.random_term}"
        return mt.retco(formula, data, **options).fit()


DESIGNS = {
    "Trial": Design(trial, "(1 | g)", 1.0, np.sqrt(1.25)),
    "Growth": Design(growth, "(1 + t | g)", 0.5, 1.0),
}


def share(hits, totals=1):
    """A percentage and its standard error, from counts of independent runs."""
    hits, totals = np.broadcast_arrays(hits, totals)
    rate = hits.sum() / totals.sum()
    error = np.linalg.norm(hits - rate * totals) / totals.sum()
    return f"{100 * rate:.1f}% ± {100 * error:.1f}"


def splits_noise(design, seeds):
    return [len(design.fit(design.draw(seed, 0.0)).leaves) > 1 for seed in seeds]


def accuracy(seeds=COMPARED_SEEDS):
    print_header("Design", "MSE of the effects", "False splits", "CPU seconds a fit")
    for name, design in DESIGNS.items():
        errors, times = [], []
        for seed in seeds:
            data, start = design.draw(seed, design.signal), time.process_time()
            result = design.fit(data)
            times.append(time.process_time() - start)
            effects = result.leaf_effects["estimate"].to_numpy()[result.apply()]
            errors.append(np.mean((effects - data["effect"]) ** 2))
        false = f"{np.mean(splits_noise(design, seeds)):.1%}"
        print_row(name, np.mean(errors), false, f"{np.median(times):.2f}")


def covered(design, seeds):
    """For each honest fit, the number of intervals, and how many hold the true mean effect.

    That mean is taken over the leaf's region in the population, and over the study's rows in it.
    """
    x = np.random.default_rng(0).normal(0, design.spread, (POPULATION, len(VARIABLES)))
    population, effect = pd.DataFrame(x, columns=VARIABLES), true_effect(x, design.signal)
    for seed in seeds:
        data = design.draw(seed, design.signal)
        result = design.fit(data, honest=True, random_state=seed)
        lower, upper = result.leaf_effects[["ci_lower", "ci_upper"]].to_numpy().T
        pairs = (result.apply(population), effect), (result.apply(), data["effect"])
        truths = np.array([np.bincount(leaf, own) / np.bincount(leaf) for leaf, own in pairs])
        yield len(lower), *np.sum((lower <= truths) & (truths <= upper), axis=1)


def error_rates(runs):
    seeds = range(FIRST_FRESH_SEED, FIRST_FRESH_SEED + runs)
    print_header("Design", "False splits", "Coverage: population", "Coverage: the study's rows")
    with_slope = DESIGNS["Trial"]._replace(random_term="(1 + t | g)")
    for name, design in {**DESIGNS, "Trial, with a random slope": with_slope}.items():
        totals, *hits = np.transpose(list(covered(design, seeds)))
        print_row(name, share(splits_noise(design, seeds)), *(share(own, totals) for own in hits))


if __name__ == "__main__":
    accuracy()
    error_rates(int(sys.argv[1]) if sys.argv[1:] else 600)
