"""A second search, for when the first leaves differences between groups that variables explain.

When groups are distinct, GLS learns almost only from contrasts within them. The paper's search then
misses a variable that acts differently between groups than within. It can also be trapped: once it
has split within groups, a group-level variable must enter all leaves at once to do any good, so no
single split takes it. Searching as if the groups were less alike avoids both.
"""

from dataclasses import replace

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.projection import Projection
from mixedtrees.covariance.structure import Structure
from mixedtrees.trees.folds import holdout_units
from mixedtrees.trees.growth import TREE_TEMPER, Grower, Rules, gain_under
from mixedtrees.trees.leaf import Leaf
from mixedtrees.trees.problem import Problem

# Fewer groups say too little of what acts between them.
_FEWEST_GROUPS = 10
# A correlation is clear beyond this many of its standard errors.
_CLEARLY = 3.5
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
    units, kind = holdout_units(structure, structure.names - new, _FEWEST_GROUPS)
    return kind == "groups" and units.max() + 1 >= _FEWEST_GROUPS


def marginal_error(fit: Projection) -> float:
    """The weighted mean square of what the fixed part leaves."""
    return float(np.average(fit.marginal_residual**2, weights=fit.covariance.structure.weights))


def telling_correlation(codes: Ints, fit: Projection) -> float:
    """That of the groups' mean predictions and mean residuals if clear and costly; else zero.

    Random effects should be unrelated to the variables. This is Hausman's test, in one direction.
    """
    sizes, response, residual = np.bincount(codes), fit.response, fit.marginal_residual
    predicted, left = (
        np.bincount(codes, values)[sizes > 0] / sizes[sizes > 0]
        for values in (response - residual, residual)
    )
    if len(left) < 5 or min(predicted.std(), left.std()) <= 1e-9 * response.std():
        return 0.0
    r = float(np.corrcoef(predicted, left)[0, 1])
    clear = r**2 * (len(left) - 2) > _CLEARLY**2 * (1 - r**2)
    return r if clear and r**2 * left.var() > WORTHWHILE * residual.var() else 0.0


def leaves_structure_between_groups(
    problem: Problem, fit: Projection, rules: Rules, root: Leaf
) -> bool:
    """Whether the residuals follow the predictions, or one more tempered split clearly helps."""
    structure, params = problem.structure, fit.estimate.params
    if fit.estimate.perfect or not can_temper(structure, params, structure.names, TREE_TEMPER):
        return False
    for part in structure.components:
        if telling_correlation(part.term.codes, fit):
            return True
    remainder = replace(problem, response=fit.marginal_residual)
    grower = Grower(remainder, replace(rules, max_depth=1, tempered=True), start=params, root=root)
    before, step = grower.searched, next(iter(grower), None)
    if step is None or marginal_error(grower.searched) > (1 - WORTHWHILE) * marginal_error(before):
        return False
    # At the variances from before the split, which keeps the test valid with few groups.
    return gain_under(fit, before, np.flatnonzero(grower.fit.columns.leaf)) > step.charge
