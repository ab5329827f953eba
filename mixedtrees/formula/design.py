"""The clean arrays that a formula makes of a frame."""

from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.terms import RandomTerm
from mixedtrees.trees.features import Features


@dataclass(frozen=True)
class Design:
    """One row for each usable row of a frame. No array shares memory with that frame.

    Attributes
    ----------
    response : ndarray of float64, shape (n,)
        With the offset still in it; all NaN where the response was not asked for.
    offset, weights : ndarray of float64, shape (n,)
    linear : ndarray of float64, shape (n, p)
        Of full rank. Beside ``tree()`` it has no intercept, and is of full rank with one added.
    features : Features
        No variables for a formula without ``tree()``.
    terms : tuple of RandomTerm
    rows : ndarray of int64, shape (n,)
        Where each row stands in the caller's frame.
    index : pandas.Index
        The whole index of the caller's frame, unusable rows included.
    """

    response: Floats
    offset: Floats
    weights: Floats
    linear: Floats
    features: Features
    terms: tuple[RandomTerm, ...]
    rows: Ints
    index: pd.Index

    def take(self, rows: Ints) -> Self:
        """The design on some of its rows."""
        return replace(
            self,
            response=self.response[rows],
            offset=self.offset[rows],
            weights=self.weights[rows],
            linear=self.linear[rows],
            features=self.features.take(rows),
            terms=tuple(term.take(rows) for term in self.terms),
            rows=self.rows[rows],
        )
