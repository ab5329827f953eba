"""Any kind of table as a pandas frame, with no integer passing through a float on the way."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixedtrees.errors import DataError

ARROW_ERRORS = (ValueError, OverflowError, NotImplementedError)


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
    library = _library(data)
    if library == "polars" and hasattr(data, "get_columns"):
        return _from_columns({column.name: column for column in data.get_columns()})
    if hasattr(type(data), "to_pandas"):
        frame = _from_arrow(data) if library == "pyarrow" else data.to_pandas()
        if isinstance(frame, pd.DataFrame):
            for position, dtype in enumerate(frame.dtypes):
                if isinstance(dtype, pd.CategoricalDtype):
                    frame.isetitem(position, sorted_levels(frame.iloc[:, position]).array)
            return frame
    raise DataError(
        "The data must be a pandas or polars DataFrame, a pyarrow Table or a dict of columns; "
        f"got {type(data).__name__}. pandas.DataFrame(...) makes one from an array or records, "
        "and pandas.read_csv(...) from a file."
    )


def sorted_levels(column: pd.Series) -> pd.Series:
    """Arrow lists unordered levels as they first appear, which would make row order matter."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or column.cat.ordered:
        return column
    return column.cat.reorder_categories(column.cat.categories.sort_values())


def _from_arrow(table: Any) -> Any:
    try:
        return table.to_pandas(integer_object_nulls=True)
    except ARROW_ERRORS:
        # Columns are then converted as they are read, so only one that is used can fail.
        return table.to_pandas(types_mapper=pd.ArrowDtype)


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    indexes = [column.index for column in columns.values() if isinstance(column, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError(
            "The Series in the data have different indexes, so their rows cannot be paired. "
            "Align them with pandas.DataFrame(data), or pass arrays."
        )
    is_one_row = all(map(pd.api.types.is_scalar, columns.values()))
    try:
        exact = {name: _exact(column) for name, column in columns.items()}
        return pd.DataFrame(exact, index=[0] if columns and is_one_row else None)
    except (ValueError, TypeError) as error:
        raise DataError(f"The dict of columns does not make a table: {error}") from None


def _exact(column: Any) -> Any:
    if _library(column) == "polars":
        return _from_polars(column)
    if _library(column) == "pyarrow":
        return sorted_levels(_from_arrow(column)).array
    if isinstance(column, np.ma.MaskedArray) and column.dtype.kind in "iu":
        column = column.tolist()
    if isinstance(column, list | tuple) and pd.api.types.infer_dtype(column) in (
        "integer",
        "integer-na",
    ):
        objects = np.array(column, dtype=object)
        return objects if pd.isna(objects).any() else column
    return column


def _from_polars(column: Any) -> Any:
    """polars' own conversion needs pyarrow, which may be absent."""
    dtype, kind = column.dtype, type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.to_list())
    if kind == "Datetime" and dtype.time_zone:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    is_whole = kind == "Boolean" or (dtype.is_integer() and not kind.endswith("128"))
    if (
        dtype.is_float()
        or kind in ("Date", "Datetime", "Duration")
        or (is_whole and not column.null_count())
    ):
        return column.to_numpy()
    return np.fromiter(column.to_list(), dtype=object, count=len(column))
