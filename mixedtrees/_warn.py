"""Finding the user's code on the call stack, so that warnings point at it."""

import inspect
import warnings
from types import FrameType

from mixedtrees.errors import DataWarning, MixedTreesWarning


def warn(message: str, category: type[MixedTreesWarning] = DataWarning) -> None:
    """Issue a warning that points at the user's line."""
    _, depth = first_outside_frame()
    warnings.warn(message, category, stacklevel=depth)


def first_outside_frame() -> tuple[FrameType | None, int]:
    """The nearest frame outside this package, and how far up it is."""
    frame, depth = inspect.currentframe(), 0
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] == "mixedtrees":
        frame, depth = frame.f_back, depth + 1
    return frame, depth
