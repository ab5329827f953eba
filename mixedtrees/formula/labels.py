"""Giving labels codes, matching new ones, and noticing text that was meant as something else."""

import datetime
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from mixedtrees._runtime import warn
from mixedtrees._typing import Ints
from mixedtrees.errors import DataError

NUMBER_ADVICE = (
    "Convert it with pandas.to_numeric, or read the file with the right decimal=, thousands= "
    "and na_values=."
)

_NUMBER = re.compile(
    r"[-+−(<>'=\"]{0,2}\s?[$€£¥]?\s?[-+−]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?[%$€£¥]?[-)\"]?"
)
_DATE = re.compile(
    r"(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4}"
    r"|[A-Za-z]{3,9} \d{1,2}, \d{4})(?:[ T]\d.*)?"
)
_BLANKS = {"", "n/a", "#n/a", "nan", "null", "<na>"}
_GAP_MARKS = _BLANKS | {"na", "none", "missing", ".", "-", "--", "–", "—", "?"}
_FEW_LEVELS = 20
_MANY_LEVELS = 100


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


def fold(label: str) -> str:
    """The label without the differences that a reader overlooks."""
    visible = label.replace("\u200b", "").replace("\ufeff", "")
    return " ".join(unicodedata.normalize("NFKC", visible).casefold().split())


def telling_value(values: pd.Series | pd.Index) -> object:
    """The value that best shows why a column is not numeric."""
    sample = values.dropna().tolist()
    for value in sample:
        try:
            float(value)
        except (ValueError, TypeError, OverflowError):
            return value
    return sample[0] if sample else None


def check_spellings(name: str, levels: pd.Index) -> None:
    """Warn of labels that are probably one label, or no label at all."""
    if levels.dtype.kind != "O":
        return
    seen: dict[str, object] = {}
    clash = None
    for label in levels.tolist():
        folded = fold(str(label))
        if folded in seen and clash is None:
            clash = seen[folded], label
        seen.setdefault(folded, label)
    if clash:
        warn(
            f"{name!r} has labels that differ only by case, spaces or type, such as {clash[0]!r} "
            f"and {clash[1]!r}. They are taken as different levels; if they are one, tidy them "
            "with .astype(str).str.strip().str.lower()."
        )
    if blanks := sorted(_BLANKS & seen.keys()):
        warn(
            f"{name!r} has the label {seen[blanks[0]]!r}, which is taken as a level. "
            "If it marks a missing value, replace it with None."
        )


def check_meant_as_labels(name: str, levels: pd.Index, *, declared: bool) -> None:
    """Object to a variable about to become categories when it looks like measurements.

    A `declared` variable has a categorical dtype, so it is only ever warned about.
    """
    if levels.dtype.kind != "O" or (declared and len(levels) <= _FEW_LEVELS):
        return
    labels = [label for label in levels.tolist() if fold(str(label)) not in _GAP_MARKS]
    keep = f"If they are categories, write C({name if name.isidentifier() else f'`{name}`'})."
    if _mostly(_DATE, labels):
        problem = f"dates as text, such as {labels[0]!r}"
        advice = "Convert it with pandas.to_datetime."
    elif _mostly(_NUMBER, labels):
        problem, advice = f"numbers as text, such as {telling_value(levels)!r}", NUMBER_ADVICE
    elif len(levels) > _MANY_LEVELS and not declared:
        warn(
            f"{name!r} is text with {len(levels):,} distinct values, such as {levels[0]!r}. {keep}"
        )
        return
    else:
        return
    message = f"{name!r} holds {problem}, which make {len(levels):,} categories. {advice} {keep}"
    if len(levels) > _FEW_LEVELS and not declared:
        raise DataError(message)
    warn(message)


def _mostly(pattern: re.Pattern[str], labels: Iterable[object]) -> bool:
    matches = [pattern.fullmatch(str(label).strip()[:100]) is not None for label in labels]
    return 2 * sum(matches) > len(matches)
