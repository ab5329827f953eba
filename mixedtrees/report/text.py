"""A summary as aligned ASCII art, under 100 columns wide."""

from dataclasses import replace

from mixedtrees.report.document import MOST_STEMS, Document, Table, display_width, printable, wrap

WIDTH = 98
_GAP = "  "
# The columns that a rule keeps beside its stems.
_RULE_WIDTH = 16


def as_text(document: Document) -> str:
    label_width = max(len(label) for label, _ in document.facts) + 2
    facts = [
        line
        for label, value in document.facts
        for line in _hanging(f"{label}:".ljust(label_width), value)
    ]
    sections = [
        (wrap(section.title, WIDTH), _outline(section) if section.stems else table_lines(section))
        for section in document.sections
    ]
    if document.notes:
        sections.append((["Notes"], [ln for note in document.notes for ln in _hanging("* ", note)]))
    width = max(map(display_width, facts + [ln for head, body in sections for ln in head + body]))
    lines = [document.title, "=" * width, *facts]
    for title, body in sections:
        lines += ["", *title, "-" * width, *body]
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


def _outline(table: Table) -> list[str]:
    """The branches, with dots leading to the leaves' figures."""
    rows = tuple(row[1:] for row in table.rows)
    figures = table_lines(Table("", table.header[1:], rows, table.align[1:]))
    room = WIDTH - max(map(display_width, figures)) - len(_GAP)
    depth = min(max(map(len, table.stems)), MOST_STEMS)
    if room < 2 * depth + _RULE_WIDTH or len(figures) > 1 + len(rows):
        pairs = zip(table.stems, table.rows, strict=True)
        marked = tuple((f"{'-' * len(last)} {row[0]}".lstrip(), *row[1:]) for last, row in pairs)
        return table_lines(replace(table, rows=marked))
    step = 4 if room >= 4 * depth + _RULE_WIDTH + 4 else 2
    blocks = [[table.header[0]]]
    blocks += [
        _branch(row[0], last, step, room) for last, row in zip(table.stems, table.rows, strict=True)
    ]
    column = max(display_width(line) for block in blocks for line in block)
    for block, line in zip(blocks, figures, strict=True):
        fill = " " if block is blocks[0] else "."
        if line:
            block[-1] += " ".ljust(column - display_width(block[-1]) + 1, fill) + " " + line
    return [line for block in blocks for line in block]


def _branch(text: str, last: tuple[bool, ...], step: int, width: int) -> list[str]:
    if not last:
        return wrap(text, width)
    stems = "".join((" " if own else "|").ljust(step) for own in last[-MOST_STEMS:])
    lead = stems[:-step] + ("`" if last[-1] else "|").ljust(max(step - 1, 2), "-") + " "
    first, *rest = wrap(text, width - len(lead))
    return [lead + first, *(stems.ljust(len(lead)) + line for line in rest)]
