"""A summary as an HTML fragment that takes its colours from the page."""

import html

from mixedtrees.report.document import Document, Outline, Table, printable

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
        body = _table(section) if isinstance(section, Table) else _outline(section)
        parts += [f"<h4>{_escape(section.title)}</h4>", body]
    if document.notes:
        items = "".join(f"<li>{_escape(note)}</li>" for note in document.notes)
        parts += ["<h4>Notes</h4>", f"<ul>{items}</ul>"]
    return "\n".join([*parts, "</div>"])


def _escape(text: str) -> str:
    return html.escape(printable(text))


def _cell(tag: str, text: str, side: str) -> str:
    return f'<{tag} class="{side}">{_escape(text)}</{tag}>'


def _table(table: Table) -> str:
    def row(tag: str, cells: tuple[str, ...]) -> str:
        pairs = zip(cells, table.align, strict=True)
        return f"<tr>{''.join(_cell(tag, text, side) for text, side in pairs)}</tr>"

    body = "\n".join(row("td", cells) for cells in table.rows)
    return f"<table><thead>{row('th', table.header)}</thead><tbody>\n{body}\n</tbody></table>"


def _outline(outline: Outline) -> str:
    lines = []
    for branch in outline.branches:
        name, value = branch.leaf or ("", "")
        depth = len(branch.last)
        opening, closing = '<div class="branch">' * depth, "</div>" * depth
        rule = f'<td class="l">{opening}{_escape(branch.text)}{closing}</td>'
        lines.append(f"<tr>{rule}{_cell('td', name, 'r')}{_cell('td', value, 'r')}</tr>")
    return "\n".join(['<table class="outline">', *lines, "</table>"])
