"""The parts of a summary, before any formatting. All strings are plain, unescaped text."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    """`align` has an "l" or an "r" for each column; left-aligned columns may wrap."""

    title: str
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    align: str


@dataclass(frozen=True)
class Branch:
    """One line of an outline.

    `last` says, for it and each ancestor, if it is a last child. `leaf` is a name and a value.
    """

    last: tuple[bool, ...]
    text: str
    leaf: tuple[str, str] | None = None


@dataclass(frozen=True)
class Outline:
    title: str
    branches: tuple[Branch, ...]


@dataclass(frozen=True)
class Document:
    title: str
    facts: tuple[tuple[str, str], ...]
    sections: tuple[Table | Outline, ...]
    notes: tuple[str, ...]


def printable(text: str) -> str:
    """The text on one line, with control characters spelt out."""
    return "".join(
        char if char.isprintable() else " " if char.isspace() else ascii(char)[1:-1]
        for char in text
    )
