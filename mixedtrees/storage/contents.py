"""A file's JSON fields and named arrays, handed out only once they are checked."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from mixedtrees._arrays import Floats, Ints

T = TypeVar("T")
# None stands for a length that the array itself decides.
Shape = tuple[int | None, ...]

DTYPES = {"float64": "<f8", "int64": "<i8", "int32": "<i4", "int8": "i1"}
LARGEST_COUNT = 2**53


class DamageError(Exception):
    """A fault in a file, as a clause. It reaches the user as a `ModelFileError`."""


def require(condition: object, fault: str) -> None:
    if not condition:
        raise DamageError(fault)


def typed(fields: Any, name: str, kind: type[T]) -> T:
    """A member of a JSON object. The type must be exact, since True is an int to Python."""
    require(type(fields) is dict and name in fields, f"the field {name!r} is missing")
    value: T = fields[name]
    require(type(value) is kind, f"the field {name!r} is not of type {kind.__name__}")
    return value


def count(fields: Any, name: str, least: int = 0, most: int = LARGEST_COUNT) -> int:
    value = typed(fields, name, int)
    require(least <= value <= most, f"the field {name!r} is out of range")
    return value


@dataclass
class Contents:
    """What a file holds. Arrays come out as native, writeable, C-ordered copies, as in a fit."""

    fields: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    # That of the file they were read from.
    version: int | None = None
    prefix: str = ""

    def under(self, prefix: str) -> "Contents":
        """The same contents, with `prefix` before every array's name."""
        return replace(self, prefix=prefix)

    def put(self, name: str, values: Any, dtype: str = "float64") -> None:
        self.arrays[self.prefix + name] = np.asarray(values, dtype=DTYPES[dtype], order="C")

    def figures(self, name: str, shape: Shape) -> Floats:
        """Numbers that may be infinite or NaN."""
        return self._stored(name, "float64", shape).astype(np.float64, order="C")

    def floats(
        self, name: str, shape: Shape, least: float = -np.inf, most: float = np.inf
    ) -> Floats:
        """Finite numbers from `least` to `most`."""
        values = self.figures(name, shape)
        require(np.isfinite(values).all(), f"the array {name!r} is not finite")
        return _within(name, values, least, most)

    def integers(
        self, name: str, dtype: str, shape: Shape, least: int = 0, most: int = LARGEST_COUNT
    ) -> Ints:
        """Whole numbers from `least` to `most`, as int64 whatever their stored `dtype`."""
        values = self._stored(name, dtype, shape).astype(np.int64, order="C")
        return _within(name, values, least, most)

    def _stored(self, name: str, dtype: str, shape: Shape) -> np.ndarray:
        name = self.prefix + name
        require(name in self.arrays, f"the array {name!r} is missing")
        values = self.arrays[name]
        require(values.dtype == DTYPES[dtype], f"the array {name!r} is not of type {dtype}")
        fits = values.ndim == len(shape) and all(
            wanted in (None, found) for wanted, found in zip(shape, values.shape, strict=True)
        )
        require(fits, f"the array {name!r} has shape {values.shape}, not {shape}")
        return values


def _within(name: str, values: np.ndarray, least: float, most: float) -> np.ndarray:
    inside = not values.size or (least <= values.min() and values.max() <= most)
    require(inside, f"the array {name!r} has a value out of range")
    return values
