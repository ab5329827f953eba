"""The paper's simulations of a single tree."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import pandas as pd
from clusters import Clusters
from markdown_tables import by_run, comparison, difference, difference_rows, published_row
from methods import (
    DEFAULT,
    GLS_LEAF,
    MAIN_PAIRS,
    PAPER,
    SKLEARN,
    UNTEMPERED,
    cart,
    mixed,
    paper_tree,
    paper_trees,
    tree_limits,
)
from study import Method, Runner, Setting, Task

import mixedtrees as mt

DEPTH = 3
VARIANCES = (0.5, 1, 5)
BY_VARIANCE = {f"variance {variance}": Clusters(variance) for variance in VARIANCES}
REEM = "RE-EM"
UNPRUNED = "AIC, prune=None"
PUBLISHED_FOR_NEW_GROUPS = (-2.5, -9.9, -25.2)


def _scores(
    runner: Runner,
    name: str,
    designs: Mapping[str, Clusters],
    criterion: str = "cp",
    task: Callable[[Clusters, int], Task] = Clusters.new_groups,
    more: Mapping[str, Method] | None = None,
) -> pd.DataFrame:
    methods = {
        **paper_trees(criterion, DEPTH),
        DEFAULT: mixed(mt.retco, **tree_limits(DEPTH)),
        **(more or {}),
    }
    settings = [
        Setting(label, partial(task, design), methods, runner.size(100, 1))
        for label, design in designs.items()
    ]
    return runner.scores(name, settings)


def _new_group_scores(runner: Runner) -> pd.DataFrame:
    more = {REEM: mixed(mt.reem, **tree_limits(DEPTH)), UNPRUNED: paper_tree("aic", DEPTH)}
    return _scores(runner, "new_groups", BY_VARIANCE, more=more)


def _same_group_scores(runner: Runner) -> pd.DataFrame:
    # Here the paper lets its standard tree split on the cluster.
    more = {REEM: mixed(mt.reem, **tree_limits(DEPTH)), SKLEARN: cart(DEPTH, also=["cluster"])}
    return _scores(runner, "same_groups", BY_VARIANCE, "aic", Clusters.same_groups, more)


def _beside_paper(
    title: str,
    scores: pd.DataFrame,
    published: Sequence[float],
    pairs: Sequence[tuple[str, str]] = MAIN_PAIRS,
) -> str:
    return comparison(title, scores, [published_row(published), *difference_rows(scores, pairs)])


def new_groups(runner: Runner) -> Iterator[str]:
    pairs = [*MAIN_PAIRS, (UNPRUNED, SKLEARN)]
    yield _beside_paper("New groups", _new_group_scores(runner), PUBLISHED_FOR_NEW_GROUPS, pairs)


def as_scripted(runner: Runner) -> Iterator[str]:
    designs = {f"SD {sd}": Clusters(sd, as_scripted=True) for sd in VARIANCES}
    scores = _scores(runner, "as_scripted", designs)
    yield comparison("The authors' generator", scores, difference_rows(scores, MAIN_PAIRS))


def same_groups(runner: Runner) -> Iterator[str]:
    yield _beside_paper("Same groups", _same_group_scores(runner), (-2.1, -1.1, -10.4))


def cluster_size(runner: Runner) -> Iterator[str]:
    designs = {f"clusters of {size}": Clusters(cluster_size=size) for size in (50, 100, 150)}
    scores = _scores(runner, "cluster_size", designs)
    yield _beside_paper("Cluster size", scores, (-9.9, -8.0, -4.3))


def sample_size(runner: Runner) -> Iterator[str]:
    designs = {f"{rows} rows": Clusters(n_rows=rows) for rows in (100, 300, 1000)}
    yield _beside_paper("Sample size", _scores(runner, "sample_size", designs), (-2.9, -9.9, -5.0))


def many_groups(runner: Runner) -> Iterator[str]:
    """With groups enough to temper, the default should still keep what full GLS gains here."""
    limits = tree_limits(DEPTH)
    methods = {
        DEFAULT: mixed(mt.retco, **limits),
        UNTEMPERED: mixed(mt.retco, temper=False, **limits),
        SKLEARN: cart(DEPTH),
    }
    settings = [
        Setting(f"variance {v}", Clusters(v, n_rows=2000).new_groups, methods, runner.size(100, 1))
        for v in VARIANCES
    ]
    scores = runner.scores("many_groups", settings)
    pairs = [(DEFAULT, UNTEMPERED), (DEFAULT, SKLEARN)]
    yield comparison("Forty clusters", scores, difference_rows(scores, pairs))


def generalisation(runner: Runner) -> Iterator[str]:
    scores = _scores(runner, "generalisation", BY_VARIANCE, "cvc", Clusters.new_covariates)
    yield _beside_paper("Generalisation error", scores, (-2.8, -11.0, -7.3))


def homogeneity(runner: Runner) -> Iterator[str]:
    scores = _new_group_scores(runner)
    errors, mixing = by_run(scores), by_run(scores, "homogeneity")
    pairs = [(ours, baseline) for ours in (PAPER, DEFAULT) for baseline in (GLS_LEAF, SKLEARN)]
    yield comparison("Homogeneity", scores, difference_rows(scores, pairs, "homogeneity"))

    def correlation(label: str, pair: tuple[str, str]) -> str:
        both = pd.concat([difference(each[label], *pair) for each in (errors, mixing)], axis=1)
        return f"{both.corr().iloc[0, 1]:+.2f}"

    rows = [[*pair, *(correlation(label, pair) for label in errors)] for pair in pairs]
    yield comparison("Correlation of the homogeneity and error differences", scores, rows)


def reem(runner: Runner) -> Iterator[str]:
    pairs = [(PAPER, REEM), (DEFAULT, REEM)]
    new, same = _new_group_scores(runner), _same_group_scores(runner)
    yield comparison("RE-EM, new groups", new, difference_rows(new, [*pairs, (UNPRUNED, REEM)]))
    yield comparison("RE-EM, same groups", same, difference_rows(same, pairs))
