"""Noticing text that was meant as something else: numbers, dates, gaps, or another label."""

import re
import unicodedata
from collections.abc import Iterable

import pandas as pd

from mixedtrees._warn import warn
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
