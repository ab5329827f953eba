"""Untuned trees and forests beside their like on real clustered data: per cent more test MSE.

Usage: python accuracy.py [new] [known] [development] [--cache FOLDER] [--jobs N]
"""

import argparse
from typing import NamedTuple

import numpy as np
import peers
from joblib import Memory, Parallel, delayed
from real_data import DEVELOPMENT, HELD_OUT, split
from timing import print_header, print_row

import mixedtrees as mt


class Contest(NamedTuple):
    function: str
    options: dict
    peer: str
    n_splits: int


CONTESTS = {
    "retco": Contest("retco", {}, "tuned_cart", 5),
    'prune="predict"': Contest("retco", {"prune": "predict"}, "tuned_cart", 5),
    "temper=False": Contest("retco", {"temper": False}, "tuned_cart", 5),
    "forest": Contest("forest", {}, "sklearn_forest", 3),
}
# The merf package is the one peer here that is given the groups.
KNOWN = {"forest, against merf": Contest("forest", {}, "merf_package", 1)}


def our_score(contest, dataset, target, seed):
    """The test error and, for a single tree, its number of leaves."""
    train, test = split(dataset.load(), dataset, target, seed)
    function = getattr(mt, contest.function)
    result = function(dataset.formula, train, random_state=seed, **contest.options).fit()
    leaves = len(result.leaves) if contest.function == "retco" else np.nan
    return np.mean((result.predict(test) - test["y"]) ** 2), leaves


def peer_score(name, dataset, target, seed):
    train, test = split(dataset.load(), dataset, target, seed)
    variables = dataset.variables.split()
    predicted, leaves = getattr(peers, name)(train, test, variables, dataset.group, seed)
    return np.mean((predicted - test["y"]) ** 2), leaves


def compare(contests, dataset, target, peer):
    """For each contest, the ratio of the errors, our leaves and the peer's."""
    rows = []
    for contest in contests.values():
        seeds = range(contest.n_splits)
        ours = np.mean([our_score(contest, dataset, target, seed) for seed in seeds], axis=0)
        theirs = np.mean([peer(contest.peer, dataset, target, seed) for seed in seeds], axis=0)
        rows.append((ours[0] / theirs[0], ours[1], theirs[1]))
    return rows


def table(title, contests, datasets, target, peer, n_jobs):
    print_header(title, *contests)
    jobs = (delayed(compare)(contests, dataset, target, peer) for dataset in datasets)
    ratios, leaves, peer_leaves = np.moveaxis(Parallel(n_jobs)(jobs), 2, 0)
    for dataset, row in zip(datasets, ratios, strict=True):
        print_row(dataset.item, *per_cent(row))
    print_row("Geometric mean", *per_cent(np.exp(np.log(ratios).mean(axis=0))))
    print_row("Median", *per_cent(np.median(ratios, axis=0)))
    print_row("Worst", *per_cent(ratios.max(axis=0)))
    sizes = zip(np.median(leaves, axis=0), np.median(peer_leaves, axis=0), strict=True)
    print_row("Median leaves, and CART's", *(f"{a:.0f}, {b:.0f}" * int(a > 0) for a, b in sizes))


def per_cent(ratios):
    return (f"{100 * (ratio - 1):+.1f}" for ratio in ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["new", "known"])
    parser.add_argument("--cache", help="keep the peers' errors here")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    settings = Memory(arguments.cache, verbose=0).cache(peer_score), arguments.jobs
    if "new" in arguments.parts:
        table("New groups, held-out sets", CONTESTS, HELD_OUT, "new", *settings)
    if "development" in arguments.parts:
        table("New groups, development sets", CONTESTS, DEVELOPMENT, "new", *settings)
    if "known" in arguments.parts:
        table("Known groups, held-out sets", KNOWN, HELD_OUT, "same", *settings)


if __name__ == "__main__":
    main()
