"""The caller's namespace, in which a formula finds functions and constants."""

from collections import ChainMap
from collections.abc import Mapping
from typing import Any

from mixedtrees._warn import first_outside_frame


def caller_context() -> Mapping[str, Any]:
    """The locals, then the globals, of the first caller outside mixedtrees."""
    frame, _ = first_outside_frame()
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)
