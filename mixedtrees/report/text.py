"""A summary as aligned ASCII art, under 100 columns wide."""

from mixedtrees.report.document import (
    Branch,
    Document,
    Outline,
    Table,
    display_width,
    printable,
    wrap,
)

WIDTH = 98
_GAP = "  "
# Deeper branches are indented no further, which leaves room for their rules.
_MOST_STEMS = 12


def as_text(document: Document) -> str:
    label_width = max(len(label) for label, _ in document.facts) + 2
    facts = [
        line
        for label, value in document.facts
        for line in _hanging(f"{label}:".ljust(label_width), value)
    ]
    sections = [
        (section.title, table_lines(section) if isinstance(section, Table) else _outline(section))
        for section in document.sections
    ]
    if document.notes:
        sections.append(("Notes", [ln for note in document.notes for ln in _hanging("* ", note)]))
    width = max(display_width(line) for line in facts + [ln for _, body in sections for ln in body])
    lines = [document.title, "=" * width, *facts]
    for title, body in sections:
        lines += ["", title, "-" * width, *body]
    return "\n".join(line.rstrip() for line in lines)


def _hanging(lead: str, text: str) -> list[str]:
    first, *rest = wrap(text, WIDTH - len(lead))
    return [lead + first, *(" " * len(lead) + line for line in rest)]


def table_lines(table: Table) -> list[str]:
    rows = [table.header, *table.rows]
    widths = [
        max(display_width(printable(cell)) for cell in column) for column in zip(*rows, strict=True)
    ]
    wrapping = [j for j, side in enumerate(table.align) if side == "l"] or range(len(widths))
    while sum(widths) + len(_GAP) * (len(widths) - 1) > WIDTH:
        widest = max(wrapping, key=widths.__getitem__)
        widths[widest if widths[widest] > 8 else widths.index(max(widths))] -= 1
    lines = []
    for row in rows:
        cells = [wrap(cell, width) for cell, width in zip(row, widths, strict=True)]
        for depth in range(max(map(len, cells))):
            parts = []
            for cell, width, side in zip(cells, widths, table.align, strict=True):
                text = cell[depth] if depth < len(cell) else ""
                padding = " " * (width - display_width(text))
                parts.append(text + padding if side == "l" else padding + text)
            lines.append(_GAP.join(parts).rstrip())
    return lines


def _outline(outline: Outline) -> list[str]:
    """The branches, with dots leading to the leaves' values in a column of their own."""
    leaves = [branch.leaf for branch in outline.branches if branch.leaf]
    name_width, value_width = (max(map(len, column)) for column in zip(*leaves, strict=True))
    room = WIDTH - name_width - value_width - len(_GAP) - len(" .. ")
    blocks = [_branch(branch, room) for branch in outline.branches]
    pairs = [(b.leaf, block) for b, block in zip(outline.branches, blocks, strict=True) if b.leaf]
    column = max(display_width(line) for block in blocks for line in block) + 2
    for (name, value), block in pairs:
        dots = "." * (column - display_width(block[-1]))
        block[-1] += f" {dots} {name:<{name_width}}{_GAP}{value:>{value_width}}"
    return [line for block in blocks for line in block]


def _branch(branch: Branch, width: int) -> list[str]:
    stems = "".join("    " if last else "|   " for last in branch.last[-_MOST_STEMS:])
    lead = stems[:-4] + ("`-- " if branch.last[-1] else "|-- ") if branch.last else ""
    first, *rest = wrap(branch.text, width - len(lead))
    return [lead + first, *(stems + line for line in rest)]
