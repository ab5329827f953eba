"""Smooth maps from free parameters to bounded ones.

Every bound, zero included, is reached at a finite point where the map's slope or the deviance's is
zero, so an unconstrained Newton iteration converges to a boundary as it does to any other optimum.
"""

import math


def fold(free: float, limit: float) -> float:
    """Nearly the identity around zero, and never beyond `limit` on either side."""
    return limit * math.sin(free / limit)


def unfold(value: float, limit: float) -> float:
    """The inverse of `fold`, clipped to its range."""
    return limit * math.asin(max(-1.0, min(1.0, value / limit)))


def stretch(free: float, largest: float) -> float:
    """Linear near zero, exponential beyond one, and at most `largest` in size."""
    return math.sinh(fold(free, math.asinh(largest)))


def unstretch(value: float, largest: float) -> float:
    """The inverse of `stretch`, clipped to its range."""
    return unfold(math.asinh(value), math.asinh(largest))
