"""Reading a column of any dtype family as numbers, dates or labels."""

from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from mixedtrees._arrays import Floats
from mixedtrees.errors import DataError
from mixedtrees.formula.text_checks import NUMBER_ADVICE, telling_value

# "instant" is a date with a time zone; it cannot be compared with a date without one.
Kind: TypeAlias = Literal["number", "boolean", "date", "instant", "duration", "label"]

_TICKS_PER_DAY = {unit: 86_400 * 1000**power for power, unit in enumerate(("s", "ms", "us", "ns"))}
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
    converted = column.array.__arrow_array__().to_pandas()
    if isinstance(converted.dtype, pd.CategoricalDtype) and not converted.cat.ordered:
        return converted.cat.reorder_categories(converted.cat.categories.sort_values())
    return converted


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
        advice = NUMBER_ADVICE if (found, kind) == ("label", "number") else "Convert it first."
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
    per_day = _TICKS_PER_DAY[np.datetime_data(times.dtype)[0]]
    # Whole days apart from the rest, so that a time gives the same number at any resolution.
    days, rest = np.divmod(times.view(np.int64), per_day)
    return np.where(np.isnat(times), np.nan, days + rest / per_day)
