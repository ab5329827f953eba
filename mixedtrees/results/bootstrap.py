"""How much a tree changes when its groups are resampled."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mixedtrees._runtime import run_jobs
from mixedtrees._tuning import SAME_ROWS
from mixedtrees._typing import Bools, Ints
from mixedtrees.covariance.layout import cells, parents
from mixedtrees.covariance.structure import Structure
from mixedtrees.covariance.terms import KernelTerm
from mixedtrees.errors import DataError
from mixedtrees.fitted import Record
from mixedtrees.mixed.problem import Problem
from mixedtrees.report.document import Table
from mixedtrees.report.text import table_lines
from mixedtrees.results.rules import branch_text, node_rules, splits_of
from mixedtrees.results.summary import LEVELS_SHOWN
from mixedtrees.results.training import Refittable
from mixedtrees.trees.holdout import holdout_units
from mixedtrees.trees.tree import Tree


@dataclass(frozen=True, repr=False)
class Stability:
    """What ``bootstrap`` found.

    Attributes
    ----------
    variables : DataFrame
        A row for each variable: the shares of trees in which it is ``used``, and is the ``root``.
    splits : DataFrame
        A row for each split of the fitted tree: the rows it parts (``within``), its ``rule``, and
        the share of trees in which it is ``found``. A tree has the split if it has the splits above
        it, and a split on the same variable each of whose sides is mostly the same rows. Over the
        trees that split those rows on that variable at all, ``agreement`` is the mean share of the
        rows parted alike, and ``cut_lower``, ``cut_median`` and ``cut_upper`` are the 2.5, 50 and
        97.5 percentiles of the threshold.
    n_leaves : Series
        The size of each resampled tree.

    Examples
    --------
    >>> stability = result.bootstrap(n_boot=3, random_state=0)
    >>> stability.variables.columns.tolist()
    ['used', 'root']
    """

    variables: pd.DataFrame
    splits: pd.DataFrame
    n_leaves: pd.Series

    def __repr__(self) -> str:
        head = f"Bootstrap of {len(self.n_leaves)} trees, median {self.n_leaves.median():g} leaves"
        # Rules can be long, so they go in a table of their own.
        splits = self.splits.rename(index=str).reset_index(names="split")
        parts = splits[["split", "rule", "within"]], splits.drop(columns=["rule", "within"])
        tables = (_as_text(table) for table in (self.variables.reset_index(), *parts))
        return "\n\n".join([head, *(table for table in tables if table)])


def _as_text(frame: pd.DataFrame) -> str:
    def cell(column: str, value: str | float) -> str:
        if isinstance(value, str):
            return value
        if column.startswith("cut"):
            return "" if np.isnan(value) else f"{value:.5g}"
        return "" if np.isnan(value) else f"{value:.2f}"

    header = tuple(frame.columns)
    rows = tuple(tuple(map(cell, header, row)) for row in frame.itertuples(index=False))
    align = "".join("r" if dtype.kind == "f" else "l" for dtype in frame.dtypes)
    return "\n".join(table_lines(Table("", header, rows, align))) if rows else ""


def bootstrap(
    record: Record,
    model: Refittable,
    problem: Problem,
    n_boot: int,
    seed: int | None,
    n_jobs: int | None,
    progress: bool | None,
) -> Stability:
    units, kind = holdout_units(problem.structure, frozenset(), 5)
    # Two copies of a row at one place of one process would say that there is no noise.
    terms = (part.term for part in problem.structure.components)
    if kind == "regions" or any(
        isinstance(term, KernelTerm) and parents(term.codes, term.n_levels, units) is None
        for term in terms
    ):
        raise DataError(
            "A bootstrap needs independent groups to draw, and a gp() or ar1() term without a bar, "
            "or crossed with those groups, ties them together. Refit on responses from simulate() "
            "instead."
        )
    units = problem.renumbered(units)
    members = np.split(np.argsort(units, kind="stable"), np.cumsum(np.bincount(units))[:-1])
    arguments = model, problem, units, members, record.reml
    trees = list(
        run_jobs(
            _replicate,
            arguments,
            np.random.default_rng(seed).spawn(n_boot),
            n_jobs,
            progress,
            "Bootstrap",
        )
    )
    used = [
        [j in tree.nodes["variable"] for tree in trees] for j in range(len(record.encoder.features))
    ]
    roots = np.array([tree.nodes["variable"][0] for tree in trees])
    variables = pd.DataFrame(
        {"used": np.mean(used, axis=1), "root": [np.mean(roots == j) for j in range(len(used))]},
        index=pd.Index([info.name for info in record.encoder.features], name="variable"),
    ).sort_values(["used", "root"], ascending=False, kind="stable")
    sizes = pd.Series([tree.n_leaves for tree in trees], name="n_leaves")
    return Stability(variables, _split_table(record, problem, trees), sizes)


def _replicate(
    model: Refittable,
    problem: Problem,
    units: Ints,
    members: list[Ints],
    reml: bool,
    rng: np.random.Generator,
) -> Tree:
    n_units = len(members)
    drawn = [members[unit] for unit in rng.integers(n_units, size=n_units)]
    rows, copy = np.concatenate(drawn), np.repeat(np.arange(n_units), list(map(len, drawn)))
    sample = problem.take(rows)
    parts = []
    for part, whole in zip(sample.structure.components, problem.structure.components, strict=True):
        # A group drawn twice becomes two groups; a factor crossed with the units keeps its levels.
        if parents(whole.term.codes, whole.term.n_levels, units) is not None:
            codes = cells([copy, part.term.codes])
            part = replace(
                part, term=replace(part.term, codes=codes, n_levels=int(codes.max()) + 1)
            )
        parts.append(part)
    sample = replace(sample, structure=Structure(tuple(parts), sample.structure.weights))
    sample = sample.with_linear(sample.estimable_linear())
    tree = model._estimate(sample, reml, rng, True).predictor.tree
    assert tree is not None
    return tree


def _leaves_under(tree: Tree) -> Bools:
    """Which leaves lie under each node, shape (nodes, leaves)."""
    under = np.zeros((len(tree.nodes), tree.n_leaves), dtype=bool)
    for node in reversed(range(len(under))):
        child = tree.nodes["child"][node]
        if tree.is_leaf(node):
            under[node, child] = True
        else:
            under[node] = under[child] | under[child + 1]
    return under


def _split_table(record: Record, problem: Problem, trees: list[Tree]) -> pd.DataFrame:
    fitted, features = record.predictor.tree, record.encoder.features
    assert fitted is not None
    splits, under, leaf = (
        splits_of(fitted, features),
        _leaves_under(fitted),
        fitted.apply(problem.features),
    )
    matches: dict[int, list[tuple[float, float]]] = {node: [] for node in splits}
    times_found = dict.fromkeys(splits, 0)
    for tree in trees:
        counts = np.zeros((fitted.n_leaves, tree.n_leaves))
        np.add.at(counts, (leaf, tree.apply(problem.features)), 1)
        common = under @ counts @ _leaves_under(tree).T
        overlap = common / np.maximum(common[:, :1] + common[:1] - common, 1)
        reached = {0}
        for node, split in splits.items():
            likeness = overlap[node] * (tree.nodes["variable"] == split.variable)
            if likeness.max() < SAME_ROWS:
                continue
            match = likeness.argmax()
            ours, theirs = (
                t.nodes["child"][at] + np.arange(2) for t, at in ((fitted, node), (tree, match))
            )
            sides = common[np.ix_(ours, theirs)]
            if split.sides is not None and np.trace(sides) < np.trace(sides[::-1]):
                sides = sides[:, ::-1]
            matches[node].append((np.trace(sides) / sides.sum(), tree.nodes["threshold"][match]))
            astray = sides.sum() - np.trace(sides)
            if (
                node in reached
                and (sides.diagonal() > SAME_ROWS * (sides.diagonal() + astray)).all()
            ):
                times_found[node] += 1
                reached.update(ours.tolist())

    rules, rows = dict(node_rules(fitted, features, LEVELS_SHOWN)), []
    for node, split in splits.items():
        alike, cuts = np.reshape(matches[node], (-1, 2)).T
        cuts = cuts[np.isfinite(cuts) & (features[split.variable].kind == "numeric")]
        spread = np.percentile(cuts, [2.5, 50, 97.5]) if len(cuts) else np.full(3, np.nan)
        found = times_found[node] / len(trees), alike.mean() if len(alike) else np.nan
        rows.append(
            (rules[node], branch_text(split, True, features, LEVELS_SHOWN), *found, *spread)
        )
    columns = ["within", "rule", "found", "agreement", "cut_lower", "cut_median", "cut_upper"]
    return pd.DataFrame(rows, columns=columns)
