"""What training learned about each random term."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.terms import GroupedTerm, KernelTerm, RandomTerm
from mixedtrees.errors import DataError
from mixedtrees.formula.grouping import Grouping
from mixedtrees.formula.matrices import Column


@dataclass(frozen=True)
class TermInfo:
    """The names and labels that go with one random term of a design.

    Attributes
    ----------
    name : str
        The same as the term's.
    text : str
        As written in the formula.
    is_kernel : bool
    factor : str or None
        The grouping or block factor; None for a kernel term without a bar.
    factor_columns : tuple
        The data columns behind the factor.
    levels : pandas.Index
        The user's labels in code order; a MultiIndex for ``a:b``, and ``[0]`` without a factor.
    effects : tuple of str
        The names of the random effects, or of the coordinates.
    """

    name: str
    text: str
    grouping: Grouping | None
    values: tuple[Column, ...]
    kernel: str | None = None
    great_circle: bool = False
    anisotropic: bool = False

    @property
    def is_kernel(self) -> bool:
        return self.kernel is not None

    @property
    def factor(self) -> str | None:
        return self.grouping.name if self.grouping else None

    @property
    def factor_columns(self) -> tuple[Hashable, ...]:
        return self.grouping.columns if self.grouping else ()

    @property
    def levels(self) -> pd.Index:
        return self.grouping.levels if self.grouping else pd.Index([0])

    @property
    def effects(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.values)

    def assemble(self, codes: Ints | None, values: Floats) -> RandomTerm:
        """The term's arrays; `codes` is None without a factor."""
        codes = np.zeros(len(values), dtype=np.int64) if codes is None else codes
        n_levels = self.grouping.n_levels if self.grouping else 1
        if self.kernel is None:
            return GroupedTerm(self.name, codes, n_levels, values)
        if self.great_circle:
            self._check_degrees(values)
        return KernelTerm(
            self.name, codes, n_levels, values, self.kernel, self.great_circle, self.anisotropic
        )

    def _check_degrees(self, values: Floats) -> None:
        ranges = (("longitude", -180, 360), ("latitude", -90, 90))
        for name, degrees, (role, low, high) in zip(self.effects, values.T, ranges, strict=True):
            outside = degrees[(degrees < low) | (degrees > high)]
            if len(outside):
                raise DataError(
                    f"In {self.text}, {name!r} is the {role}, which must lie between {low} and "
                    f"{high} degrees, but it has the value {outside[0]:g}. Longitude comes first; "
                    "projected coordinates need the default distance."
                )
