"""The caller's data as a table, whose columns are read as numbers, dates or labels."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd

from mixedtrees._options import suggest
from mixedtrees._typing import Bools, Floats, Ints
from mixedtrees.errors import DataError
from mixedtrees.formula.frames import ARROW_ERRORS, as_frame, sorted_levels
from mixedtrees.formula.labels import number_advice, telling_value

_COLUMNS_LISTED = 12

# "instant" is a date with a time zone; it cannot be compared with a date without one.
Kind: TypeAlias = Literal["number", "boolean", "date", "instant", "duration", "label"]

TICKS_PER_DAY = {unit: 86_400 * 1000**power for power, unit in enumerate(("s", "ms", "us", "ns"))}
_KIND_OF_DTYPE: dict[str, Kind] = {
    "f": "number",
    "i": "number",
    "u": "number",
    "b": "boolean",
    "m": "duration",
}
_KIND_OF_OBJECTS: dict[str, Kind] = {
    "integer": "number",
    "floating": "number",
    "mixed-integer-float": "number",
    "decimal": "number",
    "empty": "number",
    "boolean": "boolean",
    "date": "date",
    "datetime": "date",
    "datetime64": "date",
    "period": "date",
    "timedelta": "duration",
    "timedelta64": "duration",
}
_DESCRIPTIONS: dict[Kind, str] = {
    "number": "numbers",
    "boolean": "booleans",
    "date": "dates without a time zone",
    "instant": "dates with a time zone",
    "duration": "durations",
    "label": "text or categories",
}


class Table:
    """A frame whose columns are found by the names a formula uses."""

    def __init__(self, data: Any) -> None:
        self.frame = as_frame(data)
        self.n_rows = len(self.frame)

    @cached_property
    def names(self) -> dict[str, Hashable]:
        """Each column's label under its text, so that ```0``` finds the column labelled 0."""
        labels = self.frame.columns.tolist()
        return {str(label): label for label in labels} | {
            label: label for label in labels if isinstance(label, str)
        }

    def column(self, label: Hashable) -> pd.Series:
        if str(label) not in self.names:
            raise DataError(self.describe_absence(str(label)))
        column = self.frame[self.names[str(label)]]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"The data have more than one column named {label!r}; rename them.")
        return column

    def describe_absence(self, name: str) -> str:
        """Say that there is no such column, and what may have been meant."""
        message = f"The data have no column {name!r}."
        if name in self.frame.index.names:
            return f"{message} It is in the index; data.reset_index() makes it a column."
        if len(self.names) == 1 and any(mark in next(iter(self.names)) for mark in ";\t,|"):
            return (
                f"{message} Their only column is {next(iter(self.names))[:60]!r}: "
                "was the file read with the wrong separator?"
            )
        listed = ", ".join(map(repr, list(self.names)[:_COLUMNS_LISTED])) or "none"
        more = ", ..." * (len(self.names) > _COLUMNS_LISTED)
        return message + (suggest(name, self.names) or f" Their columns are: {listed}{more}.")


def plain(column: pd.Series) -> pd.Series:
    """The column free of Arrow and sparse storage, in which NaN need not count as missing."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        return column
    if isinstance(dtype, pd.SparseDtype):
        return pd.Series(np.asarray(column))
    if dtype.kind == "f":
        return pd.Series(column.to_numpy(dtype=np.float64, na_value=np.nan))
    if not isinstance(dtype, pd.ArrowDtype) or dtype.kind in "iubU":
        return column
    try:
        return sorted_levels(column.array.__arrow_array__().to_pandas(integer_object_nulls=True))
    except ARROW_ERRORS as error:
        raise DataError(f"The column {column.name!r} cannot be read: {error}") from None


def kind_of(column: pd.Series) -> Kind:
    """What a plain column holds, whatever its dtype."""
    dtype = column.dtype
    if dtype.kind in _KIND_OF_DTYPE:
        return _KIND_OF_DTYPE[dtype.kind]
    if dtype.kind == "M":
        return "instant" if isinstance(dtype, pd.DatetimeTZDtype) else "date"
    if isinstance(dtype, pd.PeriodDtype):
        return "date"
    if not pd.api.types.is_object_dtype(dtype):
        return "label"
    present = column.dropna()
    kind = _KIND_OF_OBJECTS.get(pd.api.types.infer_dtype(present), "label")
    return "instant" if kind == "date" and getattr(present.iloc[0], "tzinfo", None) else kind


def read_as(column: pd.Series, kind: Kind, name: object) -> pd.Series:
    """A plain column in the standard dtype of `kind`; labels stay as they are."""
    if kind == "label" or (kind == "number" and column.dtype == np.float64):
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    found = kind_of(column)
    if found != kind and column.isna().all():
        column = pd.Series(np.full(len(column), None))
    elif found != kind and {found, kind} != {"number", "boolean"}:
        advice = (
            number_advice(column) if (found, kind) == ("label", "number") else "Convert it first."
        )
        raise DataError(
            f"{name!r} must hold {_DESCRIPTIONS[kind]}, but it holds {_DESCRIPTIONS[found]}, "
            f"such as {telling_value(column)!r}. {advice}"
        )
    try:
        return _convert(column, kind)
    except (ValueError, TypeError, OverflowError) as error:
        raise DataError(f"{name!r} cannot be read as {_DESCRIPTIONS[kind]}: {error}") from None


def _convert(column: pd.Series, kind: Kind) -> pd.Series:
    if kind in ("number", "boolean"):
        numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
        if kind == "number":
            return pd.Series(numbers, copy=False)
        if not np.isin(numbers, (0, 1)).all():
            raise ValueError("it has values other than 0 and 1")
        return pd.Series(numbers == 1, copy=False)
    if kind == "duration":
        return pd.to_timedelta(column)
    column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    return column if column.dtype.kind == "M" else pd.to_datetime(column, utc=kind == "instant")


def as_numbers(column: pd.Series, kind: Kind, name: object) -> Floats:
    """Numbers as they are, durations in days, and dates in days since 1970. May be a view."""
    if kind in ("number", "boolean", "label"):
        return read_as(column, "number", name).to_numpy()
    column = read_as(column, kind, name)
    times: Any = (column.dt.tz_convert(None) if kind == "instant" else column).to_numpy()
    per_day = TICKS_PER_DAY[np.datetime_data(times.dtype)[0]]
    # Whole days apart from the rest, so that a time gives the same number at any resolution.
    days, rest = np.divmod(times.view(np.int64), per_day)
    return np.where(np.isnat(times), np.nan, days + rest / per_day)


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


def column_of_weights(weights: Any, values: Floats, table: Table) -> str | None:
    """The column that holds the weights, whether it was named or its values were given."""
    if weights is None or isinstance(weights, str):
        return weights
    names = [getattr(weights, "name", None)]
    # Weights that are all alike would match a constant column by chance.
    names += list(table.names) if (values != values[:1]).any() else []
    for name in names:
        column = table.frame.get(table.names.get(name)) if name in table.names else None
        if isinstance(column, pd.Series) and column.dtype.kind in "iuf":
            own = column.to_numpy(dtype=np.float64, na_value=np.nan)
            if np.array_equal(own, values, equal_nan=True):
                return name
    return None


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
