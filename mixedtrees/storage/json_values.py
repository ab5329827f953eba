"""Labels and learned numbers as strict JSON.

None, booleans, text, finite floats and integers that a float holds exactly stand for themselves.
Anything else is ``{"type": ..., "value": ...}``.
"""

import base64
import datetime
import math
import uuid
import zoneinfo
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mixedtrees.errors import ModelFileError
from mixedtrees.formula.labels import LARGEST_EXACT_INTEGER


def dump_value(value: Any) -> Any:
    """`value` as JSON data."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, str):
        return value
    if type(value) is int and abs(value) <= LARGEST_EXACT_INTEGER:
        return value
    if type(value) is float and math.isfinite(value):
        return value
    if type(value) not in _WRITERS:
        raise ModelFileError(
            f"{value!r} cannot be saved, because a model file does not hold values of type "
            f"{type(value).__name__}. Convert such labels to text before fitting, or use pickle."
        )
    name, write = _WRITERS[type(value)]
    return {"type": name, "value": write(value)}


def load_value(data: Any) -> Any:
    """The value that `dump_value` wrote. Malformed data raise built-in errors."""
    if data is None or isinstance(data, bool | int | float | str):
        return data
    return _READERS[data["type"]](data["value"])


def _dump_all(values: Any) -> list[Any]:
    return [dump_value(value) for value in values]


def _dump_moment(moment: datetime.datetime) -> list[str | None]:
    """The text fixes the instant; the zone's name, where it has one, only how it is shown."""
    zone = getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)
    return [moment.isoformat(), zone]


def _load_moment(data: list[Any]) -> pd.Timestamp:
    text, zone = data
    moment = pd.Timestamp(text)
    try:
        return moment if zone is None else moment.tz_convert(zoneinfo.ZoneInfo(zone))
    except zoneinfo.ZoneInfoNotFoundError:
        return moment


_WRITERS: dict[type, tuple[str, Callable[[Any], Any]]] = {
    int: ("integer", str),
    float: ("float", repr),
    Decimal: ("decimal", str),
    uuid.UUID: ("uuid", str),
    bytes: ("bytes", lambda value: base64.b64encode(value).decode("ascii")),
    datetime.date: ("date", datetime.date.isoformat),
    datetime.time: ("time", datetime.time.isoformat),
    datetime.datetime: ("timestamp", _dump_moment),
    pd.Timestamp: ("timestamp", _dump_moment),
    datetime.timedelta: ("timedelta", lambda value: pd.Timedelta(value).isoformat()),
    pd.Timedelta: ("timedelta", pd.Timedelta.isoformat),
    pd.Period: ("period", lambda value: [dump_value(value.ordinal), value.freqstr]),
    pd.Interval: ("interval", lambda value: _dump_all((value.left, value.right, value.closed))),
    tuple: ("tuple", _dump_all),
    list: ("list", _dump_all),
    dict: ("dict", lambda value: [_dump_all(pair) for pair in value.items()]),
    np.ndarray: ("array", lambda value: dump_value(value.tolist())),
}


_READERS: dict[str, Callable[[Any], Any]] = {
    "integer": int,
    "float": float,
    "decimal": Decimal,
    "uuid": uuid.UUID,
    "bytes": lambda text: base64.b64decode(text, validate=True),
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timestamp": _load_moment,
    "timedelta": pd.Timedelta,
    "period": lambda pair: pd.Period(ordinal=load_value(pair[0]), freq=pair[1]),
    "interval": lambda items: pd.Interval(*map(load_value, items)),
    "tuple": lambda items: tuple(map(load_value, items)),
    "list": lambda items: list(map(load_value, items)),
    "dict": lambda pairs: {load_value(key): load_value(value) for key, value in pairs},
    "array": lambda items: np.array(load_value(items), dtype=np.float64),
}
