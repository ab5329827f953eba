"""A summary as a LaTeX fragment that needs only the booktabs package."""

import re

from mixedtrees.report.document import Document, Outline, Table, printable

_ESCAPES = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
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
    " <= ": r" $\leq$ ",
    " >= ": r" $\geq$ ",
    "--": "-{}-",
}
_SPECIAL = re.compile("|".join(map(re.escape, sorted(_ESCAPES, key=len, reverse=True))))
# About this many characters of \small type fill a line.
_LINE_CHARACTERS = 74
# A tabular cannot break across pages, so a long table is set as several.
_ROWS_AT_ONCE = 12


def as_latex(document: Document) -> str:
    facts = [rf"{_escape(label)} & {_escape(value)} \\" for label, value in document.facts]
    parts = [r"\begingroup\small\setlength{\parindent}{0pt}\setlength{\tabcolsep}{4pt}"]
    parts += [rf"{{\large\bfseries {_escape(document.title)}}}\par\smallskip"]
    parts += [r"\begin{tabular}{@{}lp{0.72\linewidth}@{}}", *facts, r"\end{tabular}"]
    for section in document.sections:
        parts.append(_heading(section.title))
        parts += _table(section) if isinstance(section, Table) else _outline(section)
    if document.notes:
        items = [rf"\item {_escape(note)}" for note in document.notes]
        parts += [_heading("Notes"), r"\begin{itemize}", *items, r"\end{itemize}"]
    return "\n".join([*parts, r"\par\endgroup", ""])


def _escape(text: str) -> str:
    return _SPECIAL.sub(lambda match: _ESCAPES[match[0]], printable(text))


def _heading(title: str) -> str:
    return rf"\par\medskip\textbf{{{_escape(title)}}}\par\nopagebreak\smallskip"


def _table(table: Table) -> list[str]:
    lengths = [max(map(len, column)) + 1 for column in zip(table.header, *table.rows, strict=True)]
    pairs = list(zip(lengths, table.align, strict=True))
    long = [side == "l" and length > 12 for length, side in pairs]
    fixed = sum(length for length, wraps in zip(lengths, long, strict=True) if not wraps)
    share = max(0.15, (0.97 - fixed / _LINE_CHARACTERS) / max(sum(long), 1))
    wraps = [w and sum(lengths) > _LINE_CHARACTERS for w in long]
    layout = "".join(
        rf"p{{{share:.2f}\linewidth}}" if w else side
        for w, side in zip(wraps, table.align, strict=True)
    )

    def row(cells: tuple[str, ...]) -> str:
        texts = []
        for cell, side, w in zip(cells, table.align, wraps, strict=True):
            text = (
                re.sub(r"(?<![\w.])-(?=\d)", "$-$", _escape(cell)) if side == "r" else _escape(cell)
            )
            texts.append(rf"\raggedright {text}" if w else text)
        return " & ".join(texts) + r" \tabularnewline"

    lines = []
    for start in range(0, len(table.rows), _ROWS_AT_ONCE):
        body = map(row, table.rows[start : start + _ROWS_AT_ONCE])
        lines += [rf"\begin{{tabular}}{{@{{}}{layout}@{{}}}}", r"\toprule", row(table.header)]
        lines += [r"\midrule", *body, r"\bottomrule", r"\end{tabular}\par\smallskip"]
    return lines


def _outline(outline: Outline) -> list[str]:
    return [
        rf"{{\leftskip={1.2 * min(len(branch.last), 15):.1f}em {_escape(branch.text)}"
        + (rf" $\rightarrow$ \textbf{{{_escape(branch.leaf)}}}" if branch.leaf else "")
        + r"\par}"
        for branch in outline.branches
    ]
