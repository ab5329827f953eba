"""Average trees grown on samples of the rows, and predict each row from the trees that lack it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixedtrees._arrays import Bools, Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.likelihood import Estimate, Likelihood
from mixedtrees.covariance.projection import Projection
from mixedtrees.ensembles.ensemble import Ensemble
from mixedtrees.ensembles.growers import Search
from mixedtrees.trees.features import Features
from mixedtrees.trees.problem import Problem
from mixedtrees.trees.tree import Tree


@dataclass(frozen=True)
class Sampling:
    """Draws a `fraction` of the `units`, with all their rows."""

    units: Ints
    fraction: float
    replace: bool = False

    def draw(self, rng: np.random.Generator) -> Ints:
        count = int(self.units.max()) + 1
        size = min(max(round(self.fraction * count), 1), count - (self.fraction < 1) or 1)
        times = np.bincount(rng.choice(count, size, self.replace, shuffle=False), minlength=count)
        return np.repeat(np.arange(len(self.units)), times[self.units])


class Member(NamedTuple):
    """One tree, every row's leaf, and which rows the tree did not see (packed into bits)."""

    tree: Tree
    values: Floats
    leaf: Ints
    unseen: Ints

    @classmethod
    def of(cls, tree: Tree, values: Floats, features: Features, unseen: Bools) -> "Member":
        leaf = tree.apply(features)
        # The mixed model that follows owns the level. A tree's own would carry its sample's groups.
        values = values - values[leaf].mean()
        return cls(tree, values, leaf.astype(np.min_scalar_type(len(values))), np.packbits(unseen))


class Forest(NamedTuple):
    """`held_out` is each row's out-of-bag prediction, or its in-sample one where not `is_held`."""

    ensemble: Ensemble
    held_out: Floats
    is_held: Bools


def grow_member(
    problem: Problem,
    search: Search,
    sampling: Sampling,
    variances: Estimate,
    rng: np.random.Generator,
) -> Member:
    rows = sampling.draw(rng)
    tree, values, _ = search.on(rows, variances.params, variances.scale).grow(
        problem.response[rows], rng
    )
    unseen = np.ones(problem.n_rows, dtype=bool)
    unseen[rows] = False
    return Member.of(tree, values, problem.features, unseen)


def average(members: Sequence[Member]) -> Forest:
    n = len(members[0].leaf)
    everyone, total, count = np.zeros(n), np.zeros(n), np.zeros(n)
    for member in members:
        predicted, unseen = member.values.take(member.leaf), np.unpackbits(member.unseen, count=n)
        everyone += predicted
        total += predicted * unseen
        count += unseen
    held_out = np.where(count > 0, total / np.maximum(count, 1), everyone / len(members))
    values = tuple(member.values / len(members) for member in members)
    return Forest(Ensemble(tuple(member.tree for member in members), values), held_out, count > 0)


def fit_remainder(
    problem: Problem, explained: Floats | float, reml: bool, start: Floats | None = None
) -> Projection:
    """The mixed model, with an intercept and the linear terms, of what trees leave unexplained."""
    columns = Columns.with_intercept(problem.linear)
    likelihood = Likelihood(problem.structure, columns, problem.response - explained, reml)
    return Projection.of(likelihood, likelihood.maximise(start))


def held_out_error(fit: Projection, is_held: Bools, shared: frozenset[str]) -> float | None:
    """The mean squared error of the held-out rows, with each left out of its own BLUP."""
    if not is_held.any():
        return None
    covariance, errors = fit.covariance, fit.marginal_residual
    if shared:
        known = covariance.structure.only(shared).at(covariance.params)
        errors = known.solve(errors) / known.precision_diagonal
    return float(np.average(errors[is_held] ** 2, weights=covariance.structure.weights[is_held]))
