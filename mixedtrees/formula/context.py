"""Finding the user's code on the call stack."""

import inspect
import warnings
from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any

from mixedtrees.errors import DataWarning


def caller_context() -> Mapping[str, Any]:
    """The names visible to the first caller outside mixedtrees.

    Returns
    -------
    Mapping
        Its locals, then its globals, in which a formula may find functions and constants.
    """
    frame, _ = _first_outside_frame()
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


def warn(message: str) -> None:
    """Issue a `DataWarning` that points at the user's line."""
    _, depth = _first_outside_frame()
    warnings.warn(message, DataWarning, stacklevel=depth)


def _first_outside_frame() -> tuple[FrameType | None, int]:
    frame, depth = inspect.currentframe(), 0
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] == "mixedtrees":
        frame, depth = frame.f_back, depth + 1
    return frame, depth
