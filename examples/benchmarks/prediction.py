"""`boost` and `auto` beside the best peer on real data: per cent more test error, on three tasks.

Usage: python prediction.py [held-out] [generalized] [development] [--cache FOLDER] [--jobs N]
"""

import argparse
import time
import warnings

import numpy as np
from accuracy import per_cent
from boosting_peers import peers_for
from joblib import Memory, Parallel, delayed
from real_data import BINARY_AND_COUNTS, DEVELOPMENT, HELD_OUT, split, tasks_of
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from timing import print_header, print_row

import mixedtrees as mt

SETS = {"held-out": HELD_OUT, "generalized": BINARY_AND_COUNTS, "development": DEVELOPMENT}
TASKS = {"new": "New", "same": "Known", "future": "Future"}
MODELS = "boost", "auto"
LOSSES = {"gaussian": mean_squared_error, "binomial": log_loss, "poisson": mean_poisson_deviance}
SEED = 0


def our_score(name, dataset, task):
    """The test error, and the seconds that the fit took."""
    train, test = split(dataset.load(), dataset, task, SEED)
    options = {"time": dataset.time} if (name, task) == ("auto", "future") else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mt.MixedTreesWarning)
        model = getattr(mt, name)(
            dataset.formula, train, family=dataset.family, random_state=SEED, **options
        )
        start = time.perf_counter()
        result = model.fit()
        seconds = time.perf_counter() - start
        return LOSSES[dataset.family](test["y"], result.predict(test, which="average")), seconds


def peer_score(name, dataset, task):
    train, test = split(dataset.load(), dataset, task, SEED)
    predicted = peers_for(dataset, task)[name](dataset, train, test, task, SEED)
    return LOSSES[dataset.family](test["y"], predicted)


def compare(dataset, peer):
    """Errors over the best peer's, and seconds; shape (2, tasks, models)."""
    out = np.full((2, len(TASKS), len(MODELS)), np.nan)
    for place, task in enumerate(tasks_of(dataset)):
        best = min(peer(name, dataset, task) for name in peers_for(dataset, task))
        out[:, place] = np.transpose([our_score(name, dataset, task) for name in MODELS])
        out[0, place] /= best
    return out


def table(datasets, peer, n_jobs):
    print_header("Data", *(f"{task}: {model}" for task in TASKS.values() for model in MODELS))
    found = Parallel(n_jobs)(delayed(compare)(dataset, peer) for dataset in datasets)
    ratios, seconds = np.moveaxis(found, 1, 0)
    rows = {dataset.item: row for dataset, row in zip(datasets, ratios, strict=True)} | {
        "Geometric mean": np.exp(np.nanmean(np.log(ratios), axis=0)),
        "Median": np.nanmedian(ratios, axis=0),
        "Worst": np.nanmax(ratios, axis=0),
    }
    for label, row in rows.items():
        print_row(label, *(cell.replace("+nan", "") for cell in per_cent(row.ravel())))
    slower = seconds[..., 1] / seconds[..., 0]
    print(
        f"\nauto takes {np.nanmedian(seconds[..., 1]):.1f} s at the median and at most "
        f"{np.nanmax(seconds[..., 1]):.1f} s: {np.nanmedian(slower):.1f} times as long as boost, "
        f"and at most {np.nanmax(slower):.1f} times."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["held-out", "generalized"])
    parser.add_argument("--cache", help="keep the peers' errors here")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    if not set(arguments.parts) <= set(SETS):
        parser.error(f"the parts are {', '.join(SETS)}")
    peer = Memory(arguments.cache, verbose=0).cache(peer_score)
    for part in arguments.parts:
        table(SETS[part], peer, arguments.jobs)


if __name__ == "__main__":
    # joblib files a function of __main__ under the script's path; an imported one is found again
    # from any checkout.
    import prediction

    prediction.main()
