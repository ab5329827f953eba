"""Giving labels codes, and matching new ones."""

import datetime
import re
import unicodedata
from collections.abc import Hashable, Sequence
from decimal import Decimal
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

# Beyond this, floats skip whole numbers.
LARGEST_EXACT_INTEGER = 2**53

_PLAIN_NUMBER = re.compile(r"[-+]?(?:[0-9]{1,40}\.?[0-9]{0,40}|\.[0-9]{1,40})")
# Signs at either end tell grades, blood groups and bounds apart, so they are kept.
_PUNCTUATION = re.compile(r"""[\s.,;:!?_/\\'"`’“”()\[\]]+|(?<=[\w\s])[-–—]+(?=[\w\s])""")
_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s.,;:_/-]+(?=\d)")
_NUMBER_IN_TEXT = re.compile(r"((?:(?<!\w)-)?[0-9]+(?:\.[0-9]+)?)")
_LEADING_ZEROS = re.compile(r"(?<![\d|])0+(?=\d)")


def as_text(label: Any) -> str:
    """A label as R or a reader would write it: 3 for 3.0, and a date without its midnight."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return (
        str(label).removesuffix(" 00:00:00") if isinstance(label, datetime.datetime) else str(label)
    )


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
    kinds = {labels.dtype.kind, levels.dtype.kind}
    floats = labels if labels.dtype.kind == "f" else levels
    if "f" in kinds and kinds & {"i", "u"} and (abs(floats) > LARGEST_EXACT_INTEGER).any():
        raise DataError(
            f"{name!r} has ids such as {abs(floats).max():.0f}, which are too long for floats to "
            "tell apart, and they are floats here or were in training. Read them as text, or with "
            'dtype "Int64".'
        )
    if kinds <= {"i", "f"}:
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
    by_spelling = {likeness(level): level for level in levels}
    for label in unseen:
        if (near := by_spelling.get(likeness(label))) is not None:
            warn(
                f"{name!r} has the label {label!r}, which is taken as unseen, though it differs "
                f"from {near!r} only by case, spaces, punctuation or type."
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


def likeness(label: Any) -> Hashable:
    """What labels share if they are equal as numbers, or but for case, spaces and punctuation."""
    text = fold(str(label))
    if _PLAIN_NUMBER.fullmatch(text):
        return Decimal(text)
    return _LEADING_ZEROS.sub("", _PUNCTUATION.sub("", _BETWEEN_DIGITS.sub("|", text))) or text


def natural_order(labels: Sequence[Any]) -> list[int]:
    """The places of labels as a reader would sort them, with "Week 2" before "Week 10"."""

    def key(place: int) -> list[Any]:
        pieces = _NUMBER_IN_TEXT.split(fold(str(labels[place])))
        return [float(piece) if i % 2 else piece for i, piece in enumerate(pieces)]

    return sorted(range(len(labels)), key=key)


def is_alphabetical(labels: Sequence[Any]) -> bool:
    """Whether they are text in the order that sorting gives, which may be no one's choice."""
    return all(isinstance(label, str) for label in labels) and list(labels) == sorted(labels)


def differ_by_numbers(labels: Sequence[Any]) -> bool:
    """Whether they are the same but for one number; of two, either might count for more."""
    pieces = [_NUMBER_IN_TEXT.split(fold(str(label))) for label in labels]
    differing = [i for i, own in enumerate(zip(*pieces, strict=False)) if len(set(own)) > 1]
    return len(set(map(len, pieces))) == 1 and len(differing) == 1 and differing[0] % 2 == 1


def number_advice(values: pd.Series | pd.Index) -> str:
    """How to make numbers of text, which depends on whether it is meant as numbers."""
    texts = [str(value) for value in values.dropna()[:1000].tolist()]
    if 2 * sum(bool(re.match(r"\W*\d", text)) for text in texts) >= len(texts):
        return NUMBER_ADVICE
    return "Give each label a number first; as.numeric() numbers the levels of a categorical."


def telling_value(values: pd.Series | pd.Index) -> object:
    """The value that best shows why a column is not numeric."""
    sample = values.dropna().tolist()
    odd = [value for value in sample if not _is_number(value)]
    return unusual(odd or sample) if sample else None


def unusual(values: Sequence[Any]) -> object:
    """The first value without a digit, such as a word among dates; failing that, the first."""
    wordy = [value for value in values if not re.search(r"\d", str(value))]
    return (wordy or values)[0]


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (ValueError, TypeError, OverflowError):
        return False
    return True
