"""Numbers as text, to the digits that their precision deserves."""

import math
from collections.abc import Iterable


def significant(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, in plain notation unless that would be long."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def to_precision(values: Iterable[float], error: float, error_digits: int = 3) -> list[str]:
    """The values, to the decimals that show `error_digits` digits of `error`."""
    values = list(values)
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    if not 1e-11 * largest < error < math.inf:
        return [significant(value, 6) for value in values]
    decimals = error_digits - 1 - math.floor(math.log10(error))
    if decimals > 8 or decimals < -6:
        digits = max(2, math.floor(math.log10(max(largest, error))) + decimals)
        return [f"{value:.{min(digits, 8)}e}" for value in values]
    return [f"{value:z.{max(decimals, 0)}f}" for value in values]


def p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"
