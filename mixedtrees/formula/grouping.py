"""Grouping factors: one code for each combination of labels."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixedtrees._arrays import Ints
from mixedtrees.errors import DataError
from mixedtrees.formula.rows import Rows
from mixedtrees.formula.variables import Learned, Variable


@dataclass(frozen=True, eq=False)
class Grouping:
    """A factor such as ``g`` or ``a:b``.

    Attributes
    ----------
    variables : tuple of Variable
    combinations : ndarray of int64, shape (len(variables), n_levels)
        Each level, as a code of each variable.
    """

    variables: tuple[Variable, ...]
    combinations: Ints

    @property
    def name(self) -> str:
        return ":".join(variable.expression.name for variable in self.variables)

    @property
    def columns(self) -> tuple[Hashable, ...]:
        labels = (label for variable in self.variables for label in variable.expression.columns)
        return tuple(dict.fromkeys(labels))

    @property
    def n_levels(self) -> int:
        return int(self.combinations.shape[1])

    @cached_property
    def levels(self) -> pd.Index:
        labels = [each.levels for each in self.variables if each.levels is not None]
        return self._index(labels, self.combinations)

    def codes(self, rows: Rows, *, refuse_new: bool = False) -> Ints:
        """Codes on new rows. An unseen label has one new code, and each missing one its own."""
        codes, parts, labels = self._match(rows)
        if refuse_new and (new := codes >= self.n_levels).any():
            first = parts[:, [self.n_levels + np.argmax(new)]]
            label = "missing" if (first < 0).any() else repr(self._index(labels, first).tolist()[0])
            raise DataError(
                f"{self.name!r} has a group that was not in the training data "
                f'{rows.locate(new)}: its label is {label}. new_groups="mean" gives such '
                "rows the mean to expect of a new group."
            )
        return codes

    def _match(self, rows: Rows) -> tuple[Ints, Ints, list[pd.Index]]:
        """Codes; each variable's codes for the training levels, then the rows; and their labels."""
        part_codes, labels = zip(*(each.labels(rows) for each in self.variables), strict=True)
        parts = np.hstack([self.combinations, np.array(part_codes)])
        present = (parts >= 0).all(axis=0)
        codes = np.empty(parts.shape[1], dtype=np.int64)
        # The training levels come first, so numbering by first appearance keeps their codes.
        codes[present] = (
            _combine(parts[:, present], sort=False) if len(parts) > 1 else parts[0, present]
        )
        codes[~present] = codes[present].max() + 1 + np.arange((~present).sum())
        return codes[self.n_levels :], parts, list(labels)

    def _index(self, labels: Sequence[pd.Index], codes: Ints) -> pd.Index:
        names = [variable.expression.name for variable in self.variables]
        if len(labels) > 1:
            levels: Any = labels
            return pd.MultiIndex(levels=levels, codes=list(codes), names=names)
        return labels[0][codes[0]].rename(names[0])


def learn_grouping(learned: Sequence[Learned]) -> tuple[Grouping, Ints]:
    """The factor, and its codes on the training rows."""
    variables = tuple(each.variable for each in learned)
    if len(learned) == 1:
        codes = learned[0].data
        return Grouping(variables, np.arange(codes.max() + 1)[None, :]), codes
    parts = np.array([each.data for each in learned])
    codes = _combine(parts, sort=True)
    combinations = np.empty((len(parts), codes.max() + 1), dtype=np.int64)
    combinations[:, codes] = parts
    return Grouping(variables, combinations), codes


def _combine(parts: Ints, *, sort: bool) -> Ints:
    """Number the distinct columns of `parts`, a pair of rows at a time so nothing overflows."""
    codes = parts[0]
    for part in parts[1:]:
        codes, _ = pd.factorize(codes * (part.max() + 1) + part, sort=sort)
    return codes.astype(np.int64, copy=False)
