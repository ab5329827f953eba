"""The model file, whose format docs/saving.md sets out. Every version written must stay readable.

`container` turns bytes into a `Contents`: JSON fields and named arrays. `record` turns those into
a fit, with one module for each part. Each part has its writer and its reader side by side.
"""

from mixedtrees.storage.files import read_model, write_model

__all__ = ["read_model", "write_model"]
