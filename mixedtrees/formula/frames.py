"""Turning the caller's data into a pandas frame, and finding columns in it."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from mixedtrees._options import suggest
from mixedtrees.errors import DataError

_COLUMNS_LISTED = 12


def as_frame(data: Any) -> pd.DataFrame:
    """The data as a pandas frame. A pandas frame is returned as it is, and never changed.

    Parameters
    ----------
    data : pandas or polars frame, polars lazy frame, pyarrow table, or dict of columns

    Returns
    -------
    pandas.DataFrame
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return _from_columns(data)
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    if hasattr(type(data), "to_pandas"):
        try:
            frame = data.to_pandas()
        except ImportError:  # polars converts through pyarrow, which may be absent
            frame = _from_columns(data.to_dict(as_series=False))
        if isinstance(frame, pd.DataFrame):
            return _sort_dictionaries(frame)
    raise DataError(
        "The data must be a pandas or polars DataFrame, a pyarrow Table or a dict of columns; "
        f"got {type(data).__name__}. pandas.DataFrame(...) makes one from an array or records, "
        "and pandas.read_csv(...) from a file."
    )


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    indexes = [column.index for column in columns.values() if isinstance(column, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError(
            "The Series in the data have different indexes, so their rows cannot be paired. "
            "Align them with pandas.DataFrame(data), or pass arrays."
        )
    is_one_row = all(map(pd.api.types.is_scalar, columns.values()))
    try:
        return pd.DataFrame(dict(columns), index=[0] if columns and is_one_row else None)
    except (ValueError, TypeError) as error:
        raise DataError(f"The dict of columns does not make a table: {error}") from None


def _sort_dictionaries(frame: pd.DataFrame) -> pd.DataFrame:
    """Arrow lists unordered levels as they first appear, which would make row order matter."""
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
            column = pd.Categorical(frame.iloc[:, position])
            frame.isetitem(position, column.reorder_categories(dtype.categories.sort_values()))
    return frame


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
