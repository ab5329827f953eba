"""Average trees grown on samples of the rows, and predict each row from the trees that lack it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mixedtrees._arrays import Bools, Floats, Ints
from mixedtrees.covariance.likelihood import Estimate
from mixedtrees.covariance.structure import Covariance
from mixedtrees.ensembles.ensemble import Ensemble
from mixedtrees.ensembles.growers import Search
from mixedtrees.ensembles.sampling import Sampling, Ticket
from mixedtrees.trees.features import Features
from mixedtrees.trees.problem import Problem
from mixedtrees.trees.tree import Tree

# What a tree knew of a row.
SEEN, GROUP_SEEN, UNSEEN = range(3)
# A mean of fewer trees than this is too noisy to estimate variances from.
_FEWEST_TREES = 4


class Member(NamedTuple):
    """One tree, with its prediction for every row and what it knew of each."""

    tree: Tree
    values: Floats
    predicted: Floats
    knew: Ints

    @classmethod
    def of(
        cls, tree: Tree, values: Floats, features: Features, seen: Ints, absent: Bools
    ) -> "Member":
        predicted = values[tree.apply(features)]
        knew = np.where(absent, np.uint8(UNSEEN), np.uint8(GROUP_SEEN))
        knew[seen] = SEEN
        # The mixed model that follows owns the level. A tree's own would carry its sample's groups.
        level = predicted.mean()
        return cls(tree, values - level, predicted - level, knew)


class Forest(NamedTuple):
    """A forest and its out-of-bag predictions.

    Attributes
    ----------
    as_new_row : ndarray, shape (n,)
        What the forest would predict had it not seen the row; in-sample where not `is_held`.
    as_new_group : ndarray, shape (n,), or None
        The same had it not seen the row's group, if enough trees left each group out.
    """

    ensemble: Ensemble
    as_new_row: Floats
    as_new_group: Floats | None
    is_held: Bools


def grow_member(
    problem: Problem, search: Search, sampling: Sampling, variances: Estimate, ticket: Ticket
) -> Member:
    rows, absent = sampling.draw(ticket)
    grower = search.on(rows, variances.params, variances.scale)
    tree, values, _ = grower.grow(problem.response[rows], ticket.rng)
    return Member.of(tree, values, problem.features, rows, absent)


def average(members: Iterable[Member], n_rows: int) -> Forest:
    totals, counts = np.zeros((2, 3, n_rows))
    trees, values, starts = [], [], np.arange(n_rows)
    for member in members:
        trees.append(member.tree)
        values.append(member.values)
        places = starts + n_rows * member.knew.astype(int)
        totals.ravel()[places] += member.predicted
        counts.ravel()[places] += 1
    means = totals / np.maximum(counts, 1)
    # The trees that saw a row are replaced by those most like them that did not.
    stand_in = np.select([counts[GROUP_SEEN] > 0, counts[UNSEEN] > 0], means[1:], means[SEEN])
    as_new_row = (totals[GROUP_SEEN] + totals[UNSEEN] + counts[SEEN] * stand_in) / len(trees)
    by_groups = counts[UNSEEN].min() >= _FEWEST_TREES or not counts[GROUP_SEEN].any()
    as_new_group = np.where(counts[UNSEEN] > 0, means[UNSEEN], as_new_row)
    ensemble = Ensemble(tuple(trees), tuple(each / len(trees) for each in values))
    return Forest(
        ensemble, as_new_row, as_new_group if by_groups else None, counts[SEEN] < len(trees)
    )


def held_out_errors(covariance: Covariance, residual: Floats, shared: frozenset[str]) -> Floats:
    """What the `shared` terms leave of out-of-bag residuals, each row left out of its own BLUP."""
    if not shared:
        return residual
    known = covariance.structure.only(shared).at(covariance.params)
    return known.solve(residual) / known.precision_diagonal
