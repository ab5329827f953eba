"""Covariances between two sets of rows."""

from typing import Any, Protocol

import numpy as np
from scipy import sparse

from mixedtrees._arrays import Floats
from mixedtrees.covariance.terms import RandomTerm


class Pairwise(Protocol):
    def separation(self, left: Floats, right: Floats) -> Any: ...

    def between(self, params: Floats, separation: Any) -> Floats: ...


def cross_covariance(
    effect: Pairwise, params: Floats, left: RandomTerm, right: RandomTerm
) -> sparse.csr_array:
    """One term's relative covariance between the rows of `left` and the rows of `right`."""
    sizes = np.bincount(right.codes, minlength=int(left.codes.max(initial=0)) + 1)
    first = np.cumsum(sizes) - sizes
    counts = sizes[left.codes]
    ends = np.r_[0, np.cumsum(counts)]
    places = np.arange(ends[-1]) + np.repeat(first[left.codes] - ends[:-1], counts)
    partners = np.argsort(right.codes, kind="stable")[places]
    separation = effect.separation(
        np.repeat(left.values, counts, axis=0), right.values.take(partners, axis=0)
    )
    shape = len(left.codes), len(right.codes)
    return sparse.csr_array((effect.between(params, separation), partners, ends), shape)
