"""A list of splits as parallel arrays, for trees and for the growth path alike."""

from collections.abc import Sequence

import numpy as np

from mixedtrees._arrays import Ints
from mixedtrees.formula import FeatureInfo
from mixedtrees.storage.contents import Contents, require
from mixedtrees.trees.tree import ABSENT, NODE

# Beyond this many days, a date or a duration overflows when it is printed.
_MOST_DAYS = 1e11
_FIGURES = ("threshold", "margin", "gain")
_FLAGS = ("missing_left", "saw_missing")


def level_counts(features: Sequence[FeatureInfo]) -> Ints:
    """The levels of each variable that can be split into subsets; zero for the others."""
    counts = [len(info.levels) if info.kind == "categorical" else 0 for info in features]
    return np.array(counts, dtype=np.int64)


def side_counts(splits: np.ndarray, features: Sequence[FeatureInfo]) -> Ints:
    """How many entries of `sides` each split has."""
    return level_counts(features)[splits["variable"]] * (splits["first_side"] >= 0)


def write_splits(
    contents: Contents, part: str, splits: np.ndarray, sides: Ints, features: Sequence[FeatureInfo]
) -> None:
    """`splits` are NODE records whose ``first_side`` points into `sides`, in any order."""
    contents.put(f"{part}/variable", splits["variable"], "int32")
    for name in _FIGURES:
        contents.put(f"{part}/{name}", splits[name])
    for name in _FLAGS:
        contents.put(f"{part}/{name}", splits[name], "int8")
    contents.put(f"{part}/by_level", splits["first_side"] >= 0, "int8")
    counts = side_counts(splits, features)
    shifts = np.repeat(splits["first_side"] - (np.cumsum(counts) - counts), counts)
    contents.put(f"{part}/sides", sides[shifts + np.arange(len(shifts))], "int8")


def read_splits(
    contents: Contents, part: str, n_splits: int, features: Sequence[FeatureInfo]
) -> tuple[np.ndarray, Ints]:
    """NODE records without their children, and the sides that they point into, in order."""
    shape = (n_splits,)
    variable = contents.integers(f"{part}/variable", "int32", shape, most=len(features) - 1)
    splits = np.zeros(shape, dtype=NODE)
    splits["variable"] = variable
    for name in _FIGURES:
        splits[name] = contents.figures(f"{part}/{name}", shape)
    for name in _FLAGS:
        splits[name] = contents.integers(f"{part}/{name}", "int8", shape, most=1)
    by_level = contents.integers(f"{part}/by_level", "int8", shape, most=1).astype(bool)
    counts = level_counts(features)[variable] * by_level
    require(counts[by_level].all(), f"{part!r} splits a variable by levels that it does not have")
    splits["first_side"] = np.where(by_level, np.cumsum(counts) - counts, -1)
    sides = contents.integers(f"{part}/sides", "int8", (int(counts.sum()),), most=ABSENT)

    size = np.abs(splits["threshold"])
    require(not np.isnan(size[~by_level]).any(), f"{part!r} has a split with no threshold")
    in_days = np.array([info.kind in ("datetime", "timedelta") for info in features], dtype=bool)
    too_far = in_days[variable] & np.isfinite(size) & (size > _MOST_DAYS)
    require(not too_far.any(), f"{part!r} has a date out of range")
    return splits, sides.astype(np.int8)
