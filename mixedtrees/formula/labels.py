"""Giving labels codes, and matching new labels with those seen in training."""

import datetime
from collections.abc import Hashable, Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from mixedtrees._arrays import Ints
from mixedtrees._warn import warn
from mixedtrees.errors import DataError
from mixedtrees.formula.text_checks import fold


def label_index(labels: Sequence[Any]) -> pd.Index:
    """An index of exactly these labels, typed if they are all of one type."""
    labels = [
        label.item() if isinstance(label, np.number | np.bool_) else label for label in labels
    ]
    is_uniform = len(set(map(type, labels))) == 1
    return pd.Index(labels, dtype=None if is_uniform else object, tupleize_cols=False)


def factorize(column: pd.Series, name: str) -> tuple[Ints, pd.Index]:
    """Codes (-1 where missing) and the labels in use: sorted, or in a categorical's own order."""
    try:
        if column.dtype == np.float16:  # pandas has no index of this type
            column = column.astype(np.float64)
        codes, uniques = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{name!r} holds values that cannot be labels, such as {column.dropna().iloc[0]!r}."
        ) from None
    if isinstance(uniques.dtype, np.dtype) and uniques.dtype.kind in "if":
        levels = uniques.astype(np.int64 if uniques.dtype.kind == "i" else np.float64)
    else:
        levels = label_index(uniques.tolist())
    order = _sorting_order(uniques if isinstance(uniques, pd.CategoricalIndex) else levels)
    return recode(codes, np.argsort(order)), levels[order]


def recode(codes: Ints, new_codes: Ints) -> Ints:
    """Look each code up in `new_codes`; -1 stays -1."""
    return np.append(new_codes, -1).astype(np.int64)[codes]


def _sorting_order(levels: pd.Index) -> Ints:
    try:
        return levels.argsort()
    except TypeError:
        keys = [(_family(label), repr(label)) for label in levels]
        return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.int64)


def match(labels: pd.Index, levels: pd.Index, name: str) -> Ints:
    """Where each of the distinct `labels` stands among the training `levels`; -1 if unseen."""
    if labels.dtype.kind in "if" and levels.dtype.kind in "if":
        return levels.get_indexer(labels)
    # Not get_indexer, which would parse text as dates and find numbers inside intervals.
    known = {_key(level): code for code, level in enumerate(levels.tolist())}
    codes = np.array([known.get(_key(label), -1) for label in labels.tolist()], dtype=np.int64)
    if len(levels) and (codes < 0).any():
        _check_unseen(labels[codes < 0].tolist(), levels.tolist(), name)
    return codes


def _check_unseen(unseen: list[Any], levels: list[Any], name: str) -> None:
    families = set(map(_family, levels))
    for label in unseen:
        if _family(label) not in families:
            raise DataError(
                f"{name!r} held {_family(levels[0])} in training, such as {levels[0]!r}, but now "
                f"holds {_family(label)}, such as {label!r}. Convert it to the same type."
            )
    by_spelling = {fold(str(level)): level for level in levels}
    for label in unseen:
        if (near := by_spelling.get(fold(str(label)))) is not None:
            warn(
                f"{name!r} has the label {label!r}, which is taken as unseen, though it differs "
                f"from {near!r} only by case, spaces or type."
            )
            return


def _key(label: Any) -> Hashable:
    """Dates of every type and resolution compare and hash as one."""
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label)
    return label


def _family(label: object) -> str:
    if isinstance(label, str):
        return "text"
    if isinstance(label, Number):
        return "numbers"
    if isinstance(label, datetime.date | np.datetime64):
        return "dates with a time zone" if getattr(label, "tzinfo", None) else "dates"
    if isinstance(label, datetime.timedelta):
        return "durations"
    if isinstance(label, pd.Period):
        return f"periods of frequency {label.freqstr}"
    return f"{type(label).__name__} values"
