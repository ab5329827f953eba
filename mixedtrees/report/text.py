"""A summary as aligned ASCII art, under 100 columns wide."""

import re
import unicodedata

from mixedtrees.report.document import Document, Outline, Table, printable

WIDTH = 98
_GAP = "  "


def as_text(document: Document) -> str:
    label_width = max(len(label) for label, _ in document.facts) + 2
    facts = [
        line
        for label, value in document.facts
        for line in _hanging(f"{label}:".ljust(label_width), value)
    ]
    sections = [
        (section.title, _table(section) if isinstance(section, Table) else _outline(section))
        for section in document.sections
    ]
    if document.notes:
        sections.append(("Notes", [ln for note in document.notes for ln in _hanging("* ", note)]))
    width = max(_width(line) for line in facts + [ln for _, body in sections for ln in body])
    lines = [document.title, "=" * width, *facts]
    for title, body in sections:
        lines += ["", title, "-" * width, *body]
    return "\n".join(line.rstrip() for line in lines)


def _width(text: str) -> int:
    """The columns that a terminal gives the text."""
    return sum(
        0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
    )


def _wrap(text: str, width: int) -> list[str]:
    """Break between conditions where possible, then between words, then anywhere."""
    lines = [""]
    for phrase in re.split(r" (?=and \S+ (?:[<>=]|in |is ))", printable(text)):
        for word in [phrase] if _width(phrase) <= width else phrase.split(" "):
            joined = f"{lines[-1]} {word}" if lines[-1] else word
            if _width(joined) <= width:
                lines[-1] = joined
                continue
            lines += [""] if lines[-1] else []
            for char in word:
                lines += [""] if _width(lines[-1] + char) > width else []
                lines[-1] += char
    return lines


def _hanging(lead: str, text: str, below: str | None = None) -> list[str]:
    first, *rest = _wrap(text, WIDTH - len(lead))
    return [lead + first, *((below or " " * len(lead)) + line for line in rest)]


def _table(table: Table) -> list[str]:
    rows = [table.header, *table.rows]
    widths = [max(_width(printable(cell)) for cell in column) for column in zip(*rows, strict=True)]
    wrapping = [j for j, side in enumerate(table.align) if side == "l"] or range(len(widths))
    while sum(widths) + len(_GAP) * (len(widths) - 1) > WIDTH:
        widest = max(wrapping, key=widths.__getitem__)
        widths[widest if widths[widest] > 8 else widths.index(max(widths))] -= 1
    lines = []
    for row in rows:
        cells = [_wrap(cell, width) for cell, width in zip(row, widths, strict=True)]
        for depth in range(max(map(len, cells))):
            parts = []
            for cell, width, side in zip(cells, widths, table.align, strict=True):
                text = cell[depth] if depth < len(cell) else ""
                padding = " " * (width - _width(text))
                parts.append(text + padding if side == "l" else padding + text)
            lines.append(_GAP.join(parts).rstrip())
    return lines


def _outline(outline: Outline) -> list[str]:
    lines = []
    for branch in outline.branches:
        stems = "".join("    " if last else "|   " for last in branch.last)[-(WIDTH // 8 * 4) :]
        lead = stems[:-4] + ("`-- " if branch.last[-1] else "|-- ") if branch.last else ""
        text = f"{branch.text}  ->  {branch.leaf}" if branch.leaf else branch.text
        lines += _hanging(lead, text, stems)
    return lines
