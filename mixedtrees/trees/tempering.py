"""A second search, for when the first leaves differences between groups that variables explain.

When groups are distinct, GLS learns almost only from contrasts within them. The paper's search then
misses a variable that acts differently between groups than within. It can also be trapped: once it
has split within groups, a group-level variable must enter all leaves at once to do any good, so no
single split takes it. Searching as if the groups were less alike avoids both.
"""

from dataclasses import replace

import numpy as np

from mixedtrees._arrays import Floats
from mixedtrees.covariance.projection import Projection
from mixedtrees.covariance.structure import Structure
from mixedtrees.trees.folds import holdout_units
from mixedtrees.trees.growth import TREE_TEMPER, Grower, Rules, gain_under
from mixedtrees.trees.leaf import Leaf
from mixedtrees.trees.problem import Problem

# Fewer groups say too little of what acts between them.
FEWEST_GROUPS = 20
# The share of the error on new groups that is worth a second search, and then a change of tree.
WORTHWHILE = 0.03
# Ensembles temper their leaf values too, which costs known groups more; so they temper less, and
# must gain more by it.
ENSEMBLE_TEMPER = 3.0
ENSEMBLE_WORTHWHILE = 0.1

TEMPERED_NOTE = (
    "The splits were chosen as if the groups were less alike, since that explains clearly more of "
    "how groups differ. For known groups, use target='same' or temper=False."
)


def can_temper(structure: Structure, params: Floats, new: frozenset[str], ratio: float) -> bool:
    """Whether the `new` terms are strong enough to temper, and have groups enough to judge it."""
    if np.array_equal(structure.tempered(params, new, ratio), params):
        return False
    units, kind = holdout_units(structure, structure.names - new, FEWEST_GROUPS)
    return kind == "groups" and units.max() + 1 >= FEWEST_GROUPS


def marginal_error(fit: Projection) -> float:
    """The weighted mean square of what the fixed part leaves."""
    return float(np.average(fit.marginal_residual**2, weights=fit.covariance.structure.weights))


def leaves_structure_between_groups(
    problem: Problem, fit: Projection, rules: Rules, root: Leaf
) -> bool:
    """Whether one tempered split of the fit's residuals is beyond chance, and worth having."""
    structure, params = problem.structure, fit.estimate.params
    if fit.estimate.perfect or not can_temper(structure, params, structure.names, TREE_TEMPER):
        return False
    remainder = replace(problem, response=fit.marginal_residual)
    grower = Grower(remainder, replace(rules, max_depth=1, tempered=True), start=params, root=root)
    before, step = grower.searched, next(iter(grower), None)
    if step is None or marginal_error(grower.searched) > (1 - WORTHWHILE) * marginal_error(before):
        return False
    # At the variances from before the split, which keeps the test valid with few groups.
    return gain_under(fit, before, np.flatnonzero(grower.fit.columns.leaf)) > step.charge
