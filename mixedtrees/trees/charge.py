"""The price of having searched: the gain that pure noise seldom exceeds."""

import math

import numpy as np
from scipy import special

from mixedtrees._arrays import Bools, Floats

LEVEL = 0.05
# What Cp pays for a split: 2 for each of the three or so degrees of freedom that a fitted
# threshold uses up.
SPLIT_PRICE = 6.0
# A tempered search is a second chance to split pure noise, so its first step gets only this share
# of the level. That also covers the small-sample error of its gain with ten groups.
SECOND_CHANCE = 0.2


def search_charges(tried: Floats, by_subset: Bools, level: float = LEVEL) -> tuple[Floats, float]:
    """The charge for each scanned ordering, and the charge common to the threshold ones.

    Parameters
    ----------
    tried : ndarray, shape (s,)
        The number of cuts in each ordering, at least one.
    by_subset : ndarray of bool, shape (s,)
        Which orderings were made by sorting levels, and so stand for all their subsets.
    level : float
        The chance that any ordering's gain exceeds its charge, if all is noise.
    """
    share = level / len(tried)
    thresholds = tried[~by_subset]
    common = _threshold_charge(thresholds if len(thresholds) else np.ones(1), share)
    charges = np.full(len(tried), common)
    charges[by_subset] = _subset_charge(tried[by_subset], share)
    return charges, common


def _threshold_charge(tried: Floats, share: float) -> float:
    """Hunter's bound: neighbouring cuts are so alike that k of them cost about √k, not k."""
    budget = share * len(tried)
    # The summed angles between the indicators of neighbouring, evenly spaced cuts, over π.
    length = float(np.sum(np.sqrt(tried + 1) * (1 - 4 / math.pi * np.arcsin((tried + 1) ** -0.5))))
    charge = float(special.chdtri(1, share))
    for _ in range(20):
        tail = len(tried) * special.chdtrc(1, charge) + max(length, 0.0) * math.exp(-charge / 2)
        correction = 2 * math.log(tail / budget)
        charge += correction
        if abs(correction) < 1e-6:
            break
    return min(charge, float(special.chdtri(1, budget / tried.sum())))


def _subset_charge(tried: Floats, share: float) -> Floats:
    """Bonferroni over the subsets, or the gain of freeing every level if that is less."""
    log_subsets = tried * math.log(2) + np.log1p(-(0.5**tried))
    each = special.ndtri_exp(math.log(share / 2) - log_subsets) ** 2
    return np.minimum(each, special.chdtri(tried, share))
