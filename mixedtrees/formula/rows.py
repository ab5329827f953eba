"""A choice of rows from a table, through which every column is read."""

from collections.abc import Hashable, Iterable
from typing import Any, Self

import numpy as np
import pandas as pd

from mixedtrees._arrays import Bools, Floats, Ints
from mixedtrees.errors import DataError
from mixedtrees.formula.columns import as_numbers, plain
from mixedtrees.formula.frames import Table


class Rows:
    """Some rows of a table, in their order; all of them if `positions` is None."""

    def __init__(self, table: Table, positions: Ints | None = None) -> None:
        self.table = table
        self._positions = positions

    def __len__(self) -> int:
        return self.table.n_rows if self._positions is None else len(self._positions)

    @property
    def positions(self) -> Ints:
        return np.arange(len(self), dtype=np.int64) if self._positions is None else self._positions

    def where(self, keep: Bools) -> Self:
        return self if keep.all() else type(self)(self.table, self.positions[keep])

    def column(self, label: Hashable) -> pd.Series:
        column = plain(self.table.column(label))
        return column if self._positions is None else column.iloc[self._positions]

    def complete(self, labels: Iterable[Hashable]) -> Bools:
        """Which rows have a value in every one of the columns."""
        complete = np.ones(len(self), dtype=bool)
        for label in labels:
            complete &= ~np.asarray(self.column(label).array.isna())
        return complete

    def locate(self, faulty: Bools) -> str:
        """Words that say where the `faulty` rows are, from a mask of rows or of cells."""
        faulty = np.asarray(faulty.reshape(len(self), -1).any(axis=1))
        position = self.positions[np.argmax(faulty)]
        label = self.table.frame.index[position : position + 1].tolist()[0]
        count = int(faulty.sum())
        return f"in {count:,} rows, first " * (count > 1) + f"at index {label!r}"


def read_weights(weights: Any, table: Table) -> tuple[Floats, Hashable | None]:
    """Each row's weight, NaN where missing, and the column they came from, if any."""
    if weights is None:
        return np.ones(table.n_rows), None
    label = None
    if isinstance(weights, str):
        column, label = table.column(weights), table.names[weights]
    else:
        column = _weights_as_column(weights, table)
    values = np.array(as_numbers(plain(column), "number", "weights" if label is None else label))
    for faulty, fault in ((values < 0, "negative"), (np.isinf(values), "infinite")):
        if faulty.any():
            raise DataError(
                f"The weights are {fault} {Rows(table).locate(faulty)}. "
                "A weight is a precision: positive, or zero to leave the row out."
            )
    return values, label


def _weights_as_column(weights: Any, table: Table) -> pd.Series:
    try:
        column = weights if isinstance(weights, pd.Series) else np.asarray(weights)
    except (ValueError, TypeError) as error:
        raise DataError(f"The weights are not an array of numbers: {error}") from None
    if column.shape != (table.n_rows,):
        raise DataError(
            f"weights must be a column name or one number for each of the {table.n_rows:,} rows; "
            f"got {type(weights).__name__} of shape {column.shape}."
        )
    if isinstance(weights, np.ma.MaskedArray):
        return pd.Series(weights)
    if isinstance(column, pd.Series) and not column.index.equals(table.frame.index):
        raise DataError(
            "The weights are a Series whose index differs from the data's. Pass "
            "weights.reindex(data.index) to match by label, or weights.to_numpy() by position."
        )
    return pd.Series(column)
