"""Grow on one half of the independent groups, so that the other half can test the result."""

from collections.abc import Sequence

import numpy as np

from mixedtrees._arrays import Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.scaling import independent_columns
from mixedtrees.covariance.structure import Structure
from mixedtrees.errors import DataError
from mixedtrees.trees.folds import independent_units
from mixedtrees.trees.growth import Step, tree_of
from mixedtrees.trees.problem import Problem
from mixedtrees.trees.tree import Tree

_FEWEST_UNITS = 4
# This many variables are enough to tell units apart; ties go by label.
_TELLING = 10


def checked_units(structure: Structure) -> Ints:
    """The independent sets of rows, if they allow two independent halves."""
    units = independent_units(structure)
    sizes = np.bincount(units)
    if len(sizes) < _FEWEST_UNITS or sizes.max() > 0.75 * len(units):
        raise DataError(
            f"honest=True needs two independent halves of the data, so at least {_FEWEST_UNITS} "
            f"unconnected groups of comparable size; these random terms leave {len(sizes)}, the "
            f"largest with {sizes.max():,} of {len(units):,} rows. Crossed factors, and gp() or "
            "ar1() without a bar, tie all rows together. Make a small crossed factor a linear "
            "term, give the process a bar, or use honest=False."
        )
    return units


def halves(problem: Problem, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """The rows that grow the tree and the rows that estimate it."""
    units = _by_variables(checked_units(problem.structure), problem)
    n_units = int(units.max()) + 1
    grows = (rng.permutation(n_units) < n_units // 2)[units]
    return np.flatnonzero(grows), np.flatnonzero(~grows)


def _by_variables(units: Ints, problem: Problem) -> Ints:
    """Number the units by the ranks of their variables, not by their labels or their places.

    The response must have no say: with a fixed seed it would tie the halves to each other.
    """
    # Only the first linear column is ranked alike however the basis was rounded.
    telling = [*problem.linear.T[:1], problem.structure.weights]
    telling += list(problem.features.values[:_TELLING])
    ranks = (np.unique(values, return_inverse=True)[1] for values in telling)
    # Single-precision terms add up exactly, so in any order.
    marks = [np.bincount(units, np.sqrt(rank + 1.0).astype(np.float32)) for rank in ranks]
    return np.argsort(np.lexsort(marks))[units]


def estimable_tree(steps: Sequence[Step], half: Problem) -> Tree:
    """The tree without the leaves that `half` leaves empty or confounds with a linear term."""
    for count in range(len(steps), -1, -1):
        tree = tree_of(steps[:count])
        vacant = np.bincount(tree.apply(half.features), minlength=tree.n_leaves) == 0
        tree = tree.without(vacant, half.features.n_levels)
        columns = Columns(tree.apply(half.features), tree.n_leaves, half.linear)
        has_room = columns.width + half.structure.n_params < half.n_rows
        if has_room and (
            not half.linear.size or len(independent_columns(columns.matrix())) == columns.width
        ):
            return tree
    raise DataError(
        "The half of the data kept for estimation cannot estimate every linear term: it has too "
        "few rows, or lacks a rare level. Pool rare levels, or use honest=False."
    )
