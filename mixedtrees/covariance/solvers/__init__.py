"""Choose the solver that suits a set of random terms, and refuse those too large for any."""

from collections.abc import Sequence

import numpy as np

from mixedtrees._typing import Floats, Ints
from mixedtrees.covariance.components import Component, FactorTerms
from mixedtrees.covariance.layout import (
    MAX_BLOCK_ENTRIES,
    check_block_sizes,
    check_crossed,
    connected_blocks,
    parents,
)
from mixedtrees.covariance.solvers.base import ScannableSolver, Solver
from mixedtrees.covariance.solvers.blocks import BlockSolver
from mixedtrees.covariance.solvers.crossed import CrossedSolver
from mixedtrees.covariance.solvers.nested import NestedSolver
from mixedtrees.covariance.terms import KernelTerm

# A bar term may join small kernel blocks into blocks of up to this size.
_CHEAP_BLOCK_ROWS = 128


def arrange(components: Sequence[Component], weights: Floats) -> Solver:
    """The solver for these components. Takes no more than linear memory before it refuses."""
    kernels = [part for part in components if isinstance(part.term, KernelTerm)]
    by_factor: dict[str, list[Component]] = {}
    for part in components:
        if not isinstance(part.term, KernelTerm):
            by_factor.setdefault(part.term.name, []).append(part)
    levels = sorted(
        map(FactorTerms, by_factor.values()), key=lambda level: -level.n_groups * level.k
    )

    inner: ScannableSolver
    if kernels:
        blocks, inside = _dense_blocks(kernels, levels)
        crossed = _checked_crossed(levels, inside)
        bars = [part for level in inside for part in level.components]
        inner = BlockSolver(kernels + bars, blocks, weights)
    else:
        inside = _nested_chain(levels)
        crossed = _checked_crossed(levels, inside)
        inner = NestedSolver(inside, weights)
    return CrossedSolver(inner, crossed) if crossed else inner


def _is_nested(fine: FactorTerms, coarse: FactorTerms) -> bool:
    return parents(fine.codes, fine.n_groups, coarse.codes) is not None


def _nested_chain(levels: Sequence[FactorTerms]) -> list[FactorTerms]:
    """The largest factor with all that nest with it and each other, finest first."""
    chain: list[FactorTerms] = []
    for level in levels:
        place = 0
        while place < len(chain) and _is_nested(chain[place], level):
            place += 1
        if all(_is_nested(level, coarse) for coarse in chain[place:]):
            chain.insert(place, level)
    return chain


def _dense_blocks(
    kernels: list[Component], levels: list[FactorTerms]
) -> tuple[Ints, list[FactorTerms]]:
    blocks = connected_blocks([part.term.codes for part in kernels])
    sizes = np.bincount(blocks)
    check_block_sizes(sizes, " and ".join(f"{part.term.name}(...)" for part in kernels))
    inside = []
    for level in levels:
        joined = connected_blocks([blocks, level.codes])
        larger = np.bincount(joined)
        cheap = larger.max() <= _CHEAP_BLOCK_ROWS and larger @ larger <= MAX_BLOCK_ENTRIES
        if cheap or len(larger) == len(sizes):
            blocks, sizes = joined, larger
            inside.append(level)
    return blocks, inside


def _checked_crossed(
    levels: Sequence[FactorTerms], inside: Sequence[FactorTerms]
) -> list[FactorTerms]:
    crossed = [level for level in levels if level not in inside]
    count = sum(level.n_groups * level.k for level in crossed)
    check_crossed(count, [level.name for level in crossed])
    return crossed
