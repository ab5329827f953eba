"""Break text into lines by the columns that a terminal gives it."""

import re
import unicodedata

from mixedtrees.report.document import printable

# Places to break, best first: between a rule's conditions, between listed labels, between words.
_BETWEEN_CONDITIONS = re.compile(
    r" (?=and (?:(?! and )[^,{}]){1,200}? (?:[<>=]=? |in \{|is (?:not )?mis))"
)
_BETWEEN_LABELS = re.compile(r"(?<=,) ")
# A comparison stays with its number.
_BETWEEN_WORDS = re.compile(r"(?<! [<>=])(?<! [<>]=) ")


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
