"""A summary as a document, and its text, HTML and LaTeX forms."""
