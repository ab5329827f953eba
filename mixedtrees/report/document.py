"""The parts of a summary before any formatting, and numbers and lines fit to print.

All strings are plain, unescaped text.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

# Deeper branches of an outline are indented no further, which leaves room for their rules.
MOST_STEMS = 12

# Places to break, best first: between a rule's conditions, between listed labels, between words.
_BETWEEN_CONDITIONS = re.compile(
    r" (?=and (?:(?! and )[^,{}]){1,200}? (?:[<>=]=? |in \{|is (?:not )?mis))"
)
_BETWEEN_LABELS = re.compile(r"(?<=,) ")
# A comparison stays with its number.
_BETWEEN_WORDS = re.compile(r"(?<! [<>=])(?<! [<>]=) ")


@dataclass(frozen=True)
class Table:
    """`align` has an "l" or an "r" for each column; left-aligned columns may wrap.

    With `stems`, the first column is the outline of a tree. They say for each row, and each of its
    ancestors, whether it is a last child. A row that names a tree has none.
    """

    title: str
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    align: str
    stems: tuple[tuple[bool, ...], ...] = ()


@dataclass(frozen=True)
class Document:
    title: str
    facts: tuple[tuple[str, str], ...]
    sections: tuple[Table, ...]
    notes: tuple[str, ...]


def printable(text: str) -> str:
    """The text on one line, with control characters spelt out."""
    return "".join(
        char if char.isprintable() else " " if char.isspace() else ascii(char)[1:-1]
        for char in text
    )


def without_middle(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


def abbreviated(labels: Sequence[str], most: int = 16) -> list[str]:
    """Labels of about `most` characters, or of as many more as it takes to tell them apart."""
    labels = [printable(label) for label in labels]
    if len(labels) > 1 and max(map(len, labels)) > most:
        # The words that all of them start or end with say the least.
        words = [re.split(r"([ _])", label) for label in labels]
        for end in 0, -1:
            while min(map(len, words)) > 1 and len({own[end] for own in words}) == 1:
                words = [own[:-1] if end else own[1:] for own in words]
        labels = ["".join(own) for own in words]
    while len({without_middle(label, most) for label in labels}) < len(set(labels)):
        most += 2
    return [without_middle(label, most) for label in labels]


def significant(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, in plain notation unless that would be long."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def to_precision(values: Iterable[float], error: float, error_digits: int = 3) -> list[str]:
    """The values, to the decimals that show `error_digits` digits of `error`."""
    values = list(values)
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    if not 1e-11 * largest < error < math.inf:
        return [significant(value, 6) for value in values]
    decimals = error_digits - 1 - math.floor(math.log10(error))
    if decimals > 8 or decimals < -6:
        digits = max(2, math.floor(math.log10(max(largest, error))) + decimals)
        return [f"{value:.{min(digits, 8)}e}" for value in values]
    return [f"{value:z.{max(decimals, 0)}f}" for value in values]


def p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def display_width(text: str) -> int:
    """The columns that a terminal gives the text."""
    return sum(
        0
        if unicodedata.category(char) in ("Mn", "Me")
        else 1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
    )


def wrap(text: str, width: int) -> list[str]:
    """Lines of at most `width` columns; a condition too long to share a line starts its own."""
    lines: list[str] = []
    for condition in _BETWEEN_CONDITIONS.split(printable(text)):
        if lines and display_width(f"{lines[-1]} {condition}") <= width:
            lines[-1] += f" {condition}"
            continue
        lines.append("")
        for phrase in _BETWEEN_LABELS.split(condition) if " in {" in condition else [condition]:
            fits = display_width(phrase) <= width
            for word in [phrase] if fits else _BETWEEN_WORDS.split(phrase):
                _append(lines, word, width)
    return lines


def _append(lines: list[str], word: str, width: int) -> None:
    if display_width(word) <= width:
        pieces = [word]
    else:
        # A name longer than a line breaks after an underscore, or failing that anywhere.
        parts = re.split(r"(?<=_)", word)
        pieces = [p for part in parts for p in ([part] if display_width(part) <= width else part)]
    space = " " if lines[-1] else ""
    for piece in pieces:
        if display_width(lines[-1] + space + piece) <= width:
            lines[-1] += space + piece
        else:
            lines.append(piece)
        space = ""
