"""A summary as a LaTeX fragment that needs only the booktabs package."""

import math
import re
from dataclasses import replace

from mixedtrees.report.document import MOST_STEMS, Document, Table, printable

_ESCAPES = {
    **{char: f"\\{char}" for char in "&%$#{}"},
    "_": r"\_\allowbreak{}",
    " ~ ": r" $\sim$ ",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # After a line break or \item, these would be read as arguments.
    "[": "{[}",
    "*": "{*}",
    " <= ": r"~$\leq$~",
    " >= ": r"~$\geq$~",
    " < ": "~$<$~",
    " > ": "~$>$~",
    "--": "-{}-",
}
_SPECIAL = re.compile("|".join(map(re.escape, sorted(_ESCAPES, key=len, reverse=True))))
# About this many characters of \small type fill a line.
_LINE_CHARACTERS = 71
# A tabular cannot break across pages, so a long table is set as several.
_LINES_AT_ONCE = 36


def as_latex(document: Document) -> str:
    facts = [
        rf"{_escape(label)} & \raggedright {_escape(value)} \tabularnewline"
        for label, value in document.facts
    ]
    parts = [r"\begingroup\small\setlength{\parindent}{0pt}\setlength{\tabcolsep}{4pt}"]
    # A hyphen would read as part of a label.
    parts += [r"\hyphenpenalty=10000\raggedright"]
    parts += [rf"{{\large\bfseries {_escape(document.title)}}}\par\smallskip"]
    parts += [r"\begin{tabular}{@{}lp{0.72\linewidth}@{}}", *facts, r"\end{tabular}"]
    for section in document.sections:
        parts.append(_heading(section.title))
        parts += _table(section)
    if document.notes:
        items = [rf"\item {_escape(note)}" for note in document.notes]
        parts += [_heading("Notes"), r"\begin{itemize}", *items, r"\end{itemize}"]
    return "\n".join([*parts, r"\par\endgroup", ""])


def _escape(text: str) -> str:
    return _SPECIAL.sub(lambda match: _ESCAPES[match[0]], printable(text))


def _heading(title: str) -> str:
    return rf"\par\medskip\textbf{{{_escape(title)}}}\par\nopagebreak\smallskip"


def _table(table: Table) -> list[str]:
    depths = [min(len(last), MOST_STEMS) for last in table.stems] or [0] * len(table.rows)
    least = min(depths, default=0)
    # Leading spaces stand for a branch's depth, so that they count towards its length.
    indented = (
        ("  " * (depth - least) + printable(row[0]).lstrip(), *row[1:])
        for depth, row in zip(depths, table.rows, strict=True)
    )
    table = replace(table, rows=tuple(indented))
    lengths = [max(map(len, column)) + 1 for column in zip(table.header, *table.rows, strict=True)]
    pairs = list(zip(lengths, table.align, strict=True))
    long = [side == "l" and length > 12 for length, side in pairs]
    fixed = sum(length for length, wraps in zip(lengths, long, strict=True) if not wraps)
    share = max(0.15, (0.96 - fixed / _LINE_CHARACTERS) / max(sum(long), 1))
    wraps = [w and sum(lengths) > _LINE_CHARACTERS for w in long]
    layout = "".join(
        rf"p{{{share:.2f}\linewidth}}" if w else side
        for w, side in zip(wraps, table.align, strict=True)
    )

    def row(cells: tuple[str, ...]) -> str:
        texts: list[str] = []
        for cell, side, w in zip(cells, table.align, wraps, strict=True):
            text = _number(cell) if side == "r" else _escape(cell)
            if table.stems and not texts and (indent := (len(cell) - len(cell.lstrip())) / 2.5):
                hanging = rf"\hangindent={indent + 0.5:.1f}em " * w
                text = rf"{hanging}\hspace*{{{indent:.1f}em}}{text.lstrip()}"
            texts.append(rf"\raggedright {text}" if w else text)
        return " & ".join(texts) + r" \tabularnewline"

    lines = []
    for rows in _pieces(table, share if any(wraps) else 1.0):
        body = map(row, rows)
        lines += [rf"\begin{{tabular}}{{@{{}}{layout}@{{}}}}", r"\toprule", row(table.header)]
        lines += [r"\midrule", *body, r"\bottomrule", r"\end{tabular}\par\smallskip"]
    return lines


def _pieces(table: Table, share: float) -> list[list[tuple[str, ...]]]:
    """The rows in runs that fit on a page, if the longest cell has `share` of the width."""
    pieces: list[list[tuple[str, ...]]] = [[]]
    used = 0
    for row in table.rows:
        height = math.ceil(max(map(len, row)) / (0.85 * share * _LINE_CHARACTERS))
        if pieces[-1] and used + height > _LINES_AT_ONCE:
            pieces.append([])
            used = 0
        pieces[-1].append(row)
        used += height
    return pieces


def _number(text: str) -> str:
    return re.sub(r"(?<![\w.])-(?=\d)", "$-$", _escape(text))
