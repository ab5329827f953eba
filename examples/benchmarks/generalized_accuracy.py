"""Untuned boosting beside tuned peers on real binary and count data: per cent more test deviance.

Usage: python generalized_accuracy.py [new] [same] [--cache FOLDER] [--jobs N]
"""

import argparse
from itertools import product

import numpy as np
import pandas as pd
from accuracy import per_cent
from joblib import Memory, Parallel, delayed
from peers import matrices
from real_data import Dataset, split
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import GroupKFold, KFold
from timing import print_header, print_row

import mixedtrees as mt

# The sets were chosen before any test score was seen.
BINARY = [
    Dataset("mlmRev", "Contraception", "(use == 'Y') * 1", "livch age urban", "district"),
    Dataset(
        "mlmRev",
        "guImmun",
        "(immun == 'Y') * 1",
        "kid2p mom25p ord ethn momEd husEd momWork rural pcInd81",
        "comm",
    ),
    Dataset("lme4", "VerbAgg", "(r2 == 'Y') * 1", "Anger Gender btype situ mode", "id"),
    Dataset(
        "plm",
        "Males",
        "(union == 'yes') * 1",
        "year school exper ethn married health wage industry occupation",
        "nr",
    ),
]
COUNTS = [
    Dataset("MASS", "epil", "y", "trt base age period", "subject"),
    Dataset("lme4", "grouseticks", "TICKS", "YEAR HEIGHT", "BROOD"),
    Dataset(
        "COUNT", "rwm5yr", "docvis", "year age outwork female married kids hhninc educ self", "id"
    ),
    Dataset("Ecdat", "PatentsRD", "patent", "year sector geo rdexp spil", "fi"),
]
DATASETS = BINARY + COUNTS
TITLES = {"new": "New groups", "same": "Known groups"}
N_SPLITS = 2
N_FOLDS = 4
# In both peers these are the deviance of the predicted mean, up to constants.
METRICS = {"binomial": "binary_logloss", "poisson": "poisson"}


def family_of(dataset):
    return "binomial" if dataset in BINARY else "poisson"


def deviance(dataset, test, predicted):
    if family_of(dataset) == "binomial":
        return 2 * log_loss(test["y"], predicted, labels=[0, 1])
    return mean_poisson_deviance(test["y"], predicted)


def group_codes(train, test, group):
    codes = pd.factorize(pd.concat([train[group], test[group]]))[0]
    return codes[: len(train)], codes[len(train) :]


def matching_folds(groups, target, seed):
    """Folds that hold out what the test set does: whole groups, or rows."""
    if target == "new":
        return list(GroupKFold(N_FOLDS).split(groups, groups=groups))
    return list(KFold(N_FOLDS, shuffle=True, random_state=seed).split(groups))


def tree_settings(dataset, depth, seed):
    return {
        "metric": METRICS[family_of(dataset)],
        "max_depth": depth,
        "num_leaves": 2**depth,
        "min_data_in_leaf": 10,
        "seed": seed,
        "num_threads": 1,
        "verbose": -1,
    }


def best_round(curves):
    """The least cross-validated loss, and the number of rounds that gives it."""
    (curve,) = (values for name, values in curves.items() if name.endswith("-mean"))
    return np.nanmin(curve), int(np.nanargmin(curve)) + 1


def tuned_gpboost(dataset, train, test, target, seed):
    """GPBoost with a random intercept, its depth and number of rounds cross-validated."""
    import gpboost

    x, new = matrices(train, test, dataset.variables.split())
    y = train["y"].to_numpy(dtype=float)
    groups, new_groups = group_codes(train, test, dataset.group)
    folds = matching_folds(groups, target, seed)
    likelihood = {"binomial": "bernoulli_logit", "poisson": "poisson"}[family_of(dataset)]
    # Without the line search, steps of 0.1 diverge on large counts and crawl on binary data.
    steps = {"learning_rate": 0.1, "line_search_step_length": True}

    def intercepts():
        return gpboost.GPModel(group_data=groups, likelihood=likelihood, num_parallel_threads=1)

    trials = []
    for depth in (1, 2, 3, 5):
        settings = {**tree_settings(dataset, depth, seed), **steps}
        curves = gpboost.cv(
            settings,
            gpboost.Dataset(x, y),
            num_boost_round=500,
            gp_model=intercepts(),
            folds=folds,
            early_stopping_rounds=25,
            verbose_eval=False,
        )
        trials.append((*best_round(curves), settings))
    _, rounds, settings = min(trials, key=lambda trial: trial[0])
    booster = gpboost.train(settings, gpboost.Dataset(x, y), rounds, gp_model=intercepts())
    return booster.predict(new, group_data_pred=new_groups)["response_mean"]


def tuned_lightgbm(dataset, train, test, target, seed):
    """LightGBM with its depth, rounds and, for known groups, use of the group cross-validated."""
    import lightgbm

    x, new = matrices(train, test, dataset.variables.split())
    groups, new_groups = group_codes(train, test, dataset.group)
    folds = matching_folds(groups, target, seed)
    designs = [(x, new, [])]
    if target == "same":
        designs.append((np.column_stack([groups, x]), np.column_stack([new_groups, new]), [0]))
    common = {
        "objective": {"binomial": "binary", "poisson": "poisson"}[family_of(dataset)],
        "learning_rate": 0.05,
        # With the defaults of these three, groups of a few rows are never split on.
        "cat_smooth": 1,
        "min_data_per_group": 10,
        "min_data_in_bin": 1,
    }
    trials = []
    for (known, unknown, categorical), depth in product(designs, (1, 2, 3, 4, 6)):
        settings = {**tree_settings(dataset, depth, seed), **common}
        rows = lightgbm.Dataset(
            known, train["y"], categorical_feature=categorical, free_raw_data=False
        )
        stop = [lightgbm.early_stopping(50, verbose=False)]
        curves = lightgbm.cv(settings, rows, 2000, folds, callbacks=stop)
        trials.append((*best_round(curves), settings, rows, unknown))
    _, rounds, settings, rows, unknown = min(trials, key=lambda trial: trial[0])
    return lightgbm.train(settings, rows, rounds).predict(unknown)


PEERS = {"GPBoost": tuned_gpboost, "LightGBM": tuned_lightgbm}


def our_score(dataset, target, seed):
    """The mean deviance on the test set."""
    train, test = split(dataset.load(), dataset.group, target, seed)
    result = mt.boost(dataset.formula, train, family=family_of(dataset), random_state=seed).fit()
    return deviance(dataset, test, result.predict(test, which="average"))


def peer_score(name, dataset, target, seed):
    train, test = split(dataset.load(), dataset.group, target, seed)
    return deviance(dataset, test, PEERS[name](dataset, train, test, target, seed))


def compare(dataset, target, peer):
    """The ratios of our deviance to each peer's and to the better peer's."""
    seeds = range(N_SPLITS)
    ours = np.mean([our_score(dataset, target, seed) for seed in seeds])
    theirs = [np.mean([peer(name, dataset, target, seed) for seed in seeds]) for name in PEERS]
    return ours / np.array([*theirs, min(theirs)])


def table(target, peer, n_jobs):
    print_header(TITLES[target], "Family", *PEERS, "The better peer")
    jobs = (delayed(compare)(dataset, target, peer) for dataset in DATASETS)
    ratios = np.array(Parallel(n_jobs)(jobs))
    for dataset, row in zip(DATASETS, ratios, strict=True):
        print_row(dataset.item, family_of(dataset), *per_cent(row))
    parts = {"binomial": ratios[: len(BINARY)], "poisson": ratios[len(BINARY) :], "both": ratios}
    for family, part in parts.items():
        print_row("Geometric mean", family, *per_cent(np.exp(np.log(part).mean(axis=0))))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=list(TITLES))
    parser.add_argument("--cache", help="keep the peers' deviances here")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    if not set(arguments.targets) <= set(TITLES):
        parser.error("the targets are new and same")
    peer = Memory(arguments.cache, verbose=0).cache(peer_score)
    for target in arguments.targets:
        table(target, peer, arguments.jobs)


if __name__ == "__main__":
    # joblib files a function of __main__ under the script's path; an imported one is found again
    # from any checkout, and by other scripts.
    import generalized_accuracy

    generalized_accuracy.main()
