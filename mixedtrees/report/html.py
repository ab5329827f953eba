"""A summary as an HTML fragment that takes its colours from the page."""

import html

from mixedtrees.report.document import Document, Table, printable

_STYLE = """<style>
.mixedtrees { max-width: 62em; line-height: 1.4; }
.mixedtrees h3, .mixedtrees h4 { margin: 1em 0 0.3em; }
.mixedtrees table { border-collapse: collapse; margin: 0; table-layout: auto; }
.mixedtrees th, .mixedtrees td { padding: 0.15em 0.7em; vertical-align: top; }
.mixedtrees thead th { border-bottom: 1px solid #888; }
.mixedtrees .l { text-align: left; overflow-wrap: break-word; max-width: 48em; }
.mixedtrees .r { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
.mixedtrees .branch { border-left: 1px solid #888; margin-left: 0.6em; padding-left: 1em; }
.mixedtrees .branch:not(:has(.branch)) { padding-left: 1.8em; text-indent: -0.8em; }
.mixedtrees .outline td { padding-top: 0; padding-bottom: 0; }
.mixedtrees .outline tr:has(.r:not(:empty)) { background: #8881; }
.mixedtrees .outline .r { vertical-align: bottom; }
.mixedtrees ul { margin: 0; font-size: 0.92em; }
</style>"""


def as_html(document: Document) -> str:
    facts = "".join(
        f'<tr><th class="l" scope="row">{_escape(label)}</th>{_cell("td", value, "l")}</tr>'
        for label, value in document.facts
    )
    # The ignore classes keep a notebook's MathJax from reading dollar signs in labels.
    parts = ['<div class="mixedtrees tex2jax_ignore mathjax_ignore">', _STYLE]
    parts += [f"<h3>{_escape(document.title)}</h3>", f"<table>{facts}</table>"]
    for section in document.sections:
        parts += [f"<h4>{_escape(section.title)}</h4>", _table(section)]
    if document.notes:
        items = "".join(f"<li>{_escape(note)}</li>" for note in document.notes)
        parts += ["<h4>Notes</h4>", f"<ul>{items}</ul>"]
    return "\n".join([*parts, "</div>"])


def _escape(text: str) -> str:
    return html.escape(printable(text))


def _cell(tag: str, text: str, side: str) -> str:
    return f'<{tag} class="{side}">{_escape(text)}</{tag}>'


def _table(table: Table) -> str:
    def row(tag: str, cells: tuple[str, ...], depth: int = 0) -> str:
        first = '<div class="branch">' * depth + _escape(cells[0]) + "</div>" * depth
        pairs = zip(cells[1:], table.align[1:], strict=True)
        rest = "".join(_cell(tag, text, side) for text, side in pairs)
        return f'<tr><{tag} class="{table.align[0]}">{first}</{tag}>{rest}</tr>'

    pairs = zip(table.rows, table.stems or [()] * len(table.rows), strict=True)
    body = "\n".join(row("td", cells, len(last)) for cells, last in pairs)
    opening = '<table class="outline">' if table.stems else "<table>"
    return f"{opening}<thead>{row('th', table.header)}</thead><tbody>\n{body}\n</tbody></table>"
