"""A second start, for effects between groups that greedy growth would miss.

Once a tree has split within groups, a variable that is constant in them must enter every leaf
before the group variance can fall, so no single split on it gains. And until it has entered, its
effect inflates that variance, by which it is judged. So such variables get a search of their own.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mixedtrees._tuning import LARGE_REFIT_TOLERANCE, LOOK_AHEAD, NOISE_SHARE
from mixedtrees._typing import Bools, Ints
from mixedtrees.mixed.fitting import fit_mixed
from mixedtrees.mixed.problem import Problem
from mixedtrees.trees.growth import Grower, Path, Rules, Step, prune_by_charge, ratio_gain, tree_of
from mixedtrees.trees.leaf import Leaf


def second_start(plain: Path, root: Leaf, tick: Callable[[], object] | None) -> Rules | None:
    """Rules that split between groups first, if the pruned `plain` tree lacks what those find."""
    problem, between = plain.problem, acts_between(plain, plain.rules.criterion.shared, root)
    # The other variables keep half of any limit on the tree's size, if they have use for it.
    limits = (plain.rules.max_leaves or problem.n_rows) - 1, plain.rules.max_depth or problem.n_rows
    room = max(min(limits) // 2, not prune_by_charge(plain.steps))
    if not (between.any() and room):
        return None
    rules, steps = replace(plain.rules, between=between, n_between=room), []
    for step in Grower(problem, rules, None, tick, plain.root.params, root):
        steps.append(step)
        if len(steps) == room or len(steps) > prune_by_charge(steps) + LOOK_AHEAD:
            break
    count = _last_lacked(plain, steps[: prune_by_charge(steps)])
    return replace(rules, n_between=count) if count else None


def acts_between(path: Path, shared: frozenset[str], root: Leaf | None = None) -> Bools:
    """The variables whose middle cut is in doubt mostly for the random terms that are not `shared`.

    If enough groups cross a cut, comparisons within them decide it, and ordinary growth finds it.
    """
    problem, mode = path.problem, path.root.mode
    structure = mode.covariance.structure if mode else problem.structure
    new = structure.only(structure.names - shared)
    out = np.zeros(len(problem.features.values), dtype=bool)
    if not new.components:
        return out
    root = root or Leaf.root(problem.features)
    assert root.ranked is not None
    covariance, weights = new.at(path.root.params), structure.weights
    orderings = {variable: rest for variable, *rest in zip(*root.ranked, strict=True)}
    for variable, values in enumerate(problem.features.values):
        x = np.nan_to_num(values, nan=-1.0)
        if variable in orderings:
            order, breaks = orderings[variable]
            x[order] = np.cumsum(breaks) - breaks
        side = (x > x.mean()).astype(float)
        side -= np.average(side, weights=weights)
        contrast = covariance.solve(side)
        out[variable] = contrast**2 @ (1 / weights) < NOISE_SHARE * contrast @ side
    return out


def _last_lacked(plain: Path, steps: Sequence[Step]) -> int:
    """The last step that pays its charge as one effect in all the pruned tree's leaves; or 0."""
    if not (steps and (kept := prune_by_charge(plain.steps))):
        return len(steps)
    problem, reml, columns = plain.problem, plain.rules.reml, plain.columns(kept)
    refit = partial(fit_mixed, problem, reml=reml, tolerance=LARGE_REFIT_TOLERANCE)
    fit = refit(columns, start=plain.variances(kept).params)
    for count in range(len(steps), 0, -1):
        rows = _left_rows(problem, steps[:count])
        if fit.gain(rows).degrees < columns.per_leaf:
            continue
        wider = columns.beside(columns.added_by(rows))
        after = refit(wider, start=fit.estimate.params, near=fit.estimate)
        if ratio_gain(fit, rows, after.estimate, reml) > steps[count - 1].charge:
            return count
    return 0


def _left_rows(problem: Problem, steps: Sequence[Step]) -> Ints:
    """Those that the last step sends left."""
    tree = tree_of(steps)
    return np.flatnonzero(tree.apply(problem.features) == tree.nodes["child"][2 * len(steps) - 1])
