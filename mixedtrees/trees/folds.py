"""Part the rows so that held-out ones stand to the rest as the prediction set will."""

import numpy as np

from mixedtrees._arrays import Ints
from mixedtrees.covariance.layout import cells, connected_blocks
from mixedtrees.covariance.structure import Structure
from mixedtrees.covariance.terms import KernelTerm
from mixedtrees.errors import DataError
from mixedtrees.trees.problem import Problem


def independent_units(structure: Structure) -> Ints:
    """Number the smallest sets of rows that are independent of each other."""
    if not structure.components:
        return np.arange(structure.n_rows)
    return connected_blocks([part.term.codes for part in structure.components])


def finest_groups(structure: Structure, shared: frozenset[str]) -> Ints:
    """Each row's level of the finest factor or block that is not `shared`; of any, if all are."""
    new = structure.only(structure.names - shared).components or structure.components
    return max(new, key=lambda part: part.term.n_levels).term.codes


def holdout_units(structure: Structure, shared: frozenset[str], count: int) -> tuple[Ints, str]:
    """The units to hold out whole if the terms not `shared` are to be new, and their name.

    Crossed factors, or a process without a bar, tie all rows together. Then the units are the
    levels of the first new factor that has enough, or else `count` compact regions.
    """
    new = structure.only(structure.names - shared)
    if not new.components:
        return np.arange(structure.n_rows), "rows"
    options = [independent_units(new)] + [cells([part.term.codes]) for part in new.components]
    for enough in (count, 2):
        for units in options:
            sizes = np.bincount(units)
            if len(sizes) >= enough and sizes.max() <= 0.9 * len(units):
                return units, "groups"
    for part in new.components:
        if isinstance(part.term, KernelTerm):
            return _regions(part.term.values, count), "regions"
    return max(options, key=np.max), "groups"


def assign_folds(
    problem: Problem, shared: frozenset[str], count: int, rng: np.random.Generator
) -> Ints:
    """Each row's fold. There are fewer than `count` if there are fewer units than that."""
    structure = problem.structure
    units = problem.renumbered(holdout_units(structure, shared, count)[0])
    n_units = int(units.max()) + 1
    if n_units < 2:
        raise DataError("Holding data out needs at least two groups.")
    # Dealing units round within the shared groups leaves each of those known to every fold.
    stratum = np.zeros(n_units, dtype=np.int64)
    if known := structure.only(shared).components:
        finest = max(known, key=lambda part: part.term.n_levels).term
        stratum[units] = rng.permutation(finest.n_levels)[problem.renumbered(finest.codes)]
    fold = np.empty(n_units, dtype=np.int64)
    fold[np.lexsort((rng.permutation(n_units), stratum))] = np.arange(n_units) % count
    return fold[units]


def _regions(points: np.ndarray, count: int) -> Ints:
    """Halve the largest region across its widest coordinate until there are `count`."""
    region = np.zeros(len(points), dtype=np.int64)
    for number in range(1, count):
        rows = np.flatnonzero(region == np.bincount(region).argmax())
        along = points[rows, np.ptp(points[rows], axis=0).argmax()]
        middle = np.median(along)
        region[rows[along > middle if along.max() > middle else along >= middle]] = number
    return cells([region])
