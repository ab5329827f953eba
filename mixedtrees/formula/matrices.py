"""Matrices of linear terms or random slopes: each column is a product of simple parts."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixedtrees._arrays import Floats
from mixedtrees._options import suggest
from mixedtrees.errors import DataError
from mixedtrees.formula.rows import Rows
from mixedtrees.formula.variables import Variable

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Part:
    """One multiplier in a column.

    Attributes
    ----------
    variable : Variable
    position : int or None
        The column of a matrix, or the level that a dummy marks.
    contrast : tuple of float or None
        A value for each level, for codings other than dummies.
    """

    variable: Variable
    position: int | None = None
    contrast: tuple[float, ...] | None = None

    def values(self, data: Any) -> Floats:
        if self.variable.levels is None:
            return data if self.position is None else data[:, self.position]
        if self.contrast is None:
            return np.where(data < 0, np.nan, data == self.position)
        return np.append(self.contrast, np.nan)[data]


@dataclass(frozen=True)
class Column:
    """A named product of parts; the intercept has none."""

    name: str
    parts: tuple[Part, ...] = ()

    @property
    def sources(self) -> tuple[Hashable, ...]:
        """The data columns behind it."""
        labels = (label for part in self.parts for label in part.variable.expression.columns)
        return tuple(dict.fromkeys(labels))


def encode_matrix(columns: tuple[Column, ...], rows: Rows) -> Floats:
    """The matrix on new rows, with NaN where a value is missing."""
    variables = dict.fromkeys(part.variable for column in columns for part in column.parts)
    data = {variable: _read(variable, rows) for variable in variables}
    return multiply_out(columns, data, len(rows))


def multiply_out(columns: tuple[Column, ...], data: Mapping[Variable, Any], n_rows: int) -> Floats:
    """The matrix, from each variable's numbers or codes."""
    matrix = np.empty((n_rows, len(columns)))
    for position, column in enumerate(columns):
        product: Any = 1.0
        try:
            with np.errstate(over="raise"):
                for part in column.parts:
                    product = product * part.values(data[part.variable])
        except FloatingPointError:
            raise DataError(f"{column.name} is too large to hold; rescale its variables.") from None
        matrix[:, position] = product
    return matrix


def spreads_without_origins(columns: tuple[Column, ...], data: Mapping[Variable, Any]) -> Floats:
    """Each interaction's size with its numeric variables centred; infinite for other columns.

    Far from its origin, ``x:f`` is nearly a multiple of ``f``, and its own spread says little.
    """
    spreads = np.full(len(columns), np.inf)
    for position, column in enumerate(columns):
        if len(column.parts) > 1 and any(part.variable.levels is None for part in column.parts):
            product: Any = 1.0
            with np.errstate(all="ignore"):
                for part in column.parts:
                    values = part.values(data[part.variable])
                    centre = values.mean() if part.variable.levels is None else 0
                    product = product * (values - centre)
                spreads[position] = np.fmin(np.sqrt(np.mean(product**2)), np.inf)
    return spreads


def _read(variable: Variable, rows: Rows) -> Any:
    if variable.levels is None:
        return variable.numbers(rows)
    codes, labels = variable.labels(rows)
    if len(labels) > len(variable.levels):
        unseen = labels.tolist()[len(variable.levels)]
        near = suggest(unseen, variable.levels.tolist()) if isinstance(unseen, str) else ""
        raise DataError(
            f"{variable.expression.name!r} has the level {unseen!r} "
            f"{rows.locate(codes == len(variable.levels))}, which was not in the training data, "
            f"so it has no coefficient.{near}"
        )
    return codes
