"""A summary as text, HTML and LaTeX."""

from mixedtrees.report.document import Document
from mixedtrees.report.html import as_html
from mixedtrees.report.latex import as_latex
from mixedtrees.report.text import as_text


class Summary:
    """The report of a fit. It prints as text, and shows as HTML in a notebook.

    Examples
    --------
    >>> summary = result.summary()
    >>> text = str(summary)
    """

    def __init__(self, document: Document) -> None:
        self._document = document

    def as_text(self) -> str:
        """Aligned text, under 100 columns wide.

        Examples
        --------
        >>> summary = result.summary()
        >>> text = summary.as_text()
        """
        return as_text(self._document)

    def as_html(self) -> str:
        """An HTML fragment.

        Examples
        --------
        >>> summary = result.summary()
        >>> html = summary.as_html()
        """
        return as_html(self._document)

    def as_latex(self) -> str:
        """A LaTeX fragment; the document must load the ``booktabs`` package.

        Examples
        --------
        >>> summary = result.summary()
        >>> latex = summary.as_latex()
        """
        return as_latex(self._document)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
