"""How often the default tree finds an effect between groups, and how often it splits pure noise.

Usage: python between_groups.py [RUNS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from timing import print_header, print_row

import mixedtrees as mt

FORMULA = "y ~ tree(arm + size + species + x) + (1 | site)"
RESPONSES = {
    "gaussian": lambda eta, rng: rng.normal(eta),
    "binomial": lambda eta, rng: rng.logistic(eta) > 0,
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda eta, rng: rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
}


def survey(family, n_sites, effect, seed):
    """Half of the sites are treated, and with any `effect` four species differ within them."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(n_sites), 32)
    data = pd.DataFrame({"site": site, "arm": site % 2, "size": rng.normal(size=n_sites)[site]})
    data["species"], data["x"] = np.tile(list("abcd"), 8 * n_sites), rng.normal(size=len(site))
    within = np.tile([-1.5, -0.5, 0.5, 1.5], 8 * n_sites) * bool(effect)
    eta = effect * (data["arm"] - 0.5) + within + rng.normal(0, 0.4, n_sites)[site]
    return data.assign(y=RESPONSES[family](eta, rng))


def is_split(family, n_sites, effect, seed, temper=True):
    """On `arm` if it has an effect, and otherwise on anything."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = survey(family, n_sites, effect, seed)
        leaves = mt.retco(FORMULA, data, family=family, temper=temper).fit().leaves
    return leaves["rule"].str.contains("arm").any() if effect else len(leaves) > 1


def main(runs=400):
    print_header("Response", "Sites", "Noise split", "Effect found", "With temper=False")
    for family in RESPONSES:
        for n_sites, effect in (6, 5.0), (24, 2.0):
            cases = (0.0, runs, True), (effect, runs // 10, True), (effect, runs // 10, False)
            jobs = (
                [delayed(is_split)(family, n_sites, size, seed, temper) for seed in range(count)]
                for size, count, temper in cases
            )
            print_row(family, n_sites, *(f"{np.mean(Parallel(-1)(own)):.1%}" for own in jobs))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
