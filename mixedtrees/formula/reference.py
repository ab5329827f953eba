"""What is typical of the training rows: the values that reports hold a variable at."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixedtrees._typing import Floats
from mixedtrees.errors import DataError
from mixedtrees.formula.data import Kind, Rows, Table, as_numbers, read_as
from mixedtrees.formula.expressions import BARE_COLUMN
from mixedtrees.formula.labels import factorize
from mixedtrees.formula.limits import MAX_LINEAR_COLUMNS
from mixedtrees.formula.matrices import Column, Part
from mixedtrees.formula.variables import Variable


@dataclass(frozen=True)
class Setting:
    """The values of one data column in emmeans' reference grid.

    Attributes
    ----------
    values : tuple
        A factor's levels, a number's only two values, or its mean. Empty if none is typical.
    ordered : bool
        Whether the column is an ordered categorical, whose order an expression may use.
    """

    values: tuple[Any, ...]
    ordered: bool = False


@dataclass(frozen=True)
class Reference:
    """Attributes
    ----------
    settings : dict
        For each data column behind a linear term or an offset.
    terms : tuple of tuple of Variable
        The linear terms as written. Coding can spread one over columns that look like several.
    means : tuple of tuple of float
        For each linear column and then each offset, the training mean of each of its `factors`.
    """

    settings: dict[Hashable, Setting]
    terms: tuple[tuple[Variable, ...], ...]
    means: tuple[tuple[float, ...], ...]


def owner(variable: Variable) -> Hashable:
    """The data column that a variable transforms; an expression of several stands for itself."""
    first, *others = variable.expression.columns
    return variable.expression.text if others else first


def factors(column: Column) -> dict[Hashable, Column]:
    """A column as a product with one factor for each `owner`."""
    parts: dict[Hashable, list[Part]] = {}
    for part in column.parts:
        parts.setdefault(owner(part.variable), []).append(part)
    return {label: Column(column.name, tuple(own)) for label, own in parts.items()}


def offset_columns(offsets: Sequence[Variable]) -> tuple[Column, ...]:
    return tuple(Column(each.expression.text, (Part(each),)) for each in offsets)


def learn_reference(
    terms: Sequence[tuple[Variable, ...]],
    linear: Sequence[Column],
    offsets: Sequence[Variable],
    data: Mapping[Variable, Any],
    rows: Rows,
) -> Reference:
    """`data` holds each variable's numbers or codes on the training `rows`."""
    readers: dict[Hashable, list[Variable]] = {}
    for variable in dict.fromkeys([*(each for term in terms for each in term), *offsets]):
        for label in variable.expression.columns:
            readers.setdefault(label, []).append(variable)
    means = (
        tuple(
            _mean(math.prod(part.values(data[part.variable]) for part in factor.parts))
            for factor in factors(column).values()
        )
        for column in (*linear, *offset_columns(offsets))
    )
    settings = {label: _setting(label, own, data, rows) for label, own in readers.items()}
    return Reference(settings, tuple(terms), tuple(means))


def _mean(values: Any) -> float:
    # Dividing first keeps the sum of huge values finite.
    return float(np.sum(values / len(values)))


def _setting(
    label: Hashable, readers: list[Variable], data: Mapping[Variable, Any], rows: Rows
) -> Setting:
    column = rows.column(label)
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)
    coded = [data[v] for v in readers if v.levels is not None and len(v.expression.columns) == 1]
    kinds = {_kind_read(variable, label) for variable in readers} - {"label", "boolean"}
    if kinds and len(coded) < len(readers):
        kind = min(kinds)
        numbers = as_numbers(column, kind, label)
        most = max([2, *(codes.max() + 1 for codes in coded)])
        if not _has_few_values(numbers, most):
            mean = _mean(numbers) if kind == "number" else read_as(column, kind, label).mean()
            if all(_is_defined(variable, label, mean) for variable in readers):
                return Setting((mean,))
    try:
        codes, values = factorize(column, str(label))
    except DataError:
        return Setting(())
    if len(coded) == len(readers):
        # One value for each level, in the levels' order, also where several values share a level.
        example = np.empty(len(values), dtype=np.int64)
        example[codes] = np.arange(len(codes))
        levels = np.array([own[example] for own in coded])
        first = np.unique(levels, axis=1, return_index=True)[1]
        values = values if ordered and len(first) < len(values) else values[first]
    return Setting(tuple(values.tolist()) if len(values) <= MAX_LINEAR_COLUMNS + 1 else (), ordered)


def _is_defined(variable: Variable, label: Hashable, value: Any) -> bool:
    """A score for levels, such as ``as.numeric(factor(dose))``, has no value between them."""
    if variable.expression.columns != (label,) or not any(s.get("levels") for s in variable.states):
        return True
    rows = Rows(Table({label: [value]}))
    return variable.levels is not None or not np.isnan(variable.numbers(rows)).any()


def _kind_read(variable: Variable, label: Hashable) -> Kind:
    if variable.expression.code == BARE_COLUMN:
        return variable.kind
    return variable.reads[variable.expression.columns.index(label)]


def _has_few_values(numbers: Floats, most: int) -> bool:
    # The first rows nearly always settle it.
    return all(len(pd.unique(some)) <= most for some in (numbers[: 10 * most], numbers))
