"""Untuned models beside their peers on real clustered data: per cent more or less test MSE.

Usage: python accuracy.py [trees] [forests] [--cache FOLDER]
"""

import argparse

import numpy as np
import peers
from joblib import Memory
from real_data import CONFIRMATION, DEVELOPMENT, split
from timing import print_header, print_row

import mixedtrees as mt


def ours(function, **options):
    def error(dataset, target, seed):
        train, test = split(dataset.load(), dataset.group, target, seed)
        result = function(dataset.formula, train, random_state=seed, **options).fit()
        return np.mean((result.predict(test) - test["y"]) ** 2)

    return error


def peer_error(name, dataset, target, seed):
    train, test = split(dataset.load(), dataset.group, target, seed)
    predicted = getattr(peers, name)(train, test, dataset.variables.split(), dataset.group, seed)
    return np.mean((predicted - test["y"]) ** 2)


def table(title, baseline, models, target, n_splits):
    """A row for each data set, then the geometric mean and the median of the ratios."""
    print_header(title, *models)
    ratios = []
    for dataset in DEVELOPMENT + CONFIRMATION:
        base, *errors = (
            np.mean([model(dataset, target, seed) for seed in range(n_splits)])
            for model in (baseline, *models.values())
        )
        ratios.append(np.array(errors) / base)
        print_row(dataset.item + " *" * (dataset in DEVELOPMENT), *per_cent(ratios[-1]))
    print_row("Geometric mean", *per_cent(np.exp(np.log(ratios).mean(axis=0))))
    print_row(
        "The same, unstarred", *per_cent(np.exp(np.log(ratios[len(DEVELOPMENT) :]).mean(axis=0)))
    )
    print_row("Median", *per_cent(np.median(ratios, axis=0)))


def per_cent(ratios):
    return (f"{100 * (ratio - 1):+.1f}" for ratio in ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["trees", "forests"])
    parser.add_argument("--cache", help="keep the peers' errors here; they take most of the time")
    arguments = parser.parse_args()
    cached = Memory(arguments.cache, verbose=0).cache(peer_error)

    def peer(name):
        return lambda *where: cached(name, *where)

    if "trees" in arguments.parts:
        models = {
            "retco": ours(mt.retco),
            "temper=False": ours(mt.retco, temper=False),
            "Cp": ours(mt.retco, criterion="cp"),
        }
        table("New groups, against tuned CART", peer("tuned_cart"), models, "new", 5)
    if "forests" in arguments.parts:
        models = {
            "forest": ours(mt.forest),
            "boost": ours(mt.boost),
            "boost, temper=False": ours(mt.boost, temper=False),
            "merf package": peer("merf_package"),
        }
        for target, whom in ("new", "New"), ("same", "Known"):
            table(
                f"{whom} groups, against scikit-learn's forest",
                peer("sklearn_forest"),
                models,
                target,
                2,
            )


if __name__ == "__main__":
    main()
