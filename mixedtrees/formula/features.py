"""The variables of ``tree()``: what each one is, and its values as numbers."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from mixedtrees._typing import Floats, Ints
from mixedtrees.formula.data import Rows
from mixedtrees.formula.scanner import Atom
from mixedtrees.formula.variables import Learner, Variable
from mixedtrees.mixed.problem import Features

FeatureKind = Literal["numeric", "categorical", "ordered", "datetime", "timedelta"]

_SECONDS_PER_DAY = 86_400


@dataclass(frozen=True)
class FeatureInfo:
    """One variable that a tree may split on.

    Attributes
    ----------
    name : str
        As displayed.
    column : hashable
        The data column behind it; the first, for an expression of several.
    kind : {"numeric", "categorical", "ordered", "datetime", "timedelta"}
        Dates are held as days since 1970, durations as days, and levels as their positions.
    levels : tuple
        The labels of a categorical or ordered variable.
    has_missing : bool
        Whether any training value was missing.
    is_indicator : bool
        Whether its only training values were two whole numbers in a row, such as 0 and 1.
    """

    variable: Variable
    has_missing: bool
    ordered: bool = False
    is_indicator: bool = False

    @property
    def name(self) -> str:
        return self.variable.expression.name

    @property
    def column(self) -> Hashable:
        return self.variable.expression.columns[0]

    @property
    def kind(self) -> FeatureKind:
        match self.variable.kind:
            case "label" if self.levels:
                return "ordered" if self.ordered else "categorical"
            case "date" | "instant":
                return "datetime"
            case "duration":
                return "timedelta"
        return "numeric"

    @cached_property
    def levels(self) -> tuple[Any, ...]:
        return () if self.variable.levels is None else tuple(self.variable.levels.tolist())

    def format_value(self, x: float) -> str:
        """A threshold as text: a number, a date, a duration, or the level at or below it."""
        if not np.isfinite(x):
            return str(x)
        if levels := self.levels:
            return str(levels[int(np.clip(np.floor(x), 0, len(levels) - 1))])
        if self.kind == "datetime":
            moment = np.datetime64(round(x * _SECONDS_PER_DAY * 1000), "ms")
            text = str(moment).replace("T", " ").removesuffix(".000").removesuffix(":00")
            return f"{text} UTC" if self.variable.kind == "instant" else text.removesuffix(" 00:00")
        if self.kind == "timedelta":
            duration = pd.Timedelta(np.timedelta64(round(x * _SECONDS_PER_DAY * 1000), "ms"))
            return str(duration).removesuffix(" 00:00:00")
        # Six digits, but never fewer than reach the tenths: 1234567.5 is not 1.23457e+06.
        digits = len(f"{abs(x):.0f}") + 1 if abs(x) < 1e15 else 0
        return f"{x:.{max(6, digits)}g}"


def learn_features(
    atoms: Sequence[Atom], training: Learner
) -> tuple[tuple[FeatureInfo, ...], Features]:
    """Describe and encode the tree's variables on the training rows."""
    values = np.empty((len(atoms), len(training.rows)))
    infos: list[FeatureInfo] = []
    for atom, row in zip(atoms, values, strict=True):
        learned = training.learn(atom, "either", allow_missing=True)
        variable = learned.variable
        if variable.suffixes:
            raise atom.span.error(
                f"{atom.text} gives a matrix, but a tree splits on single columns. "
                "Use the variable itself, or move this term out of tree()."
            )
        row[:] = learned.data if variable.levels is None else known_codes(learned.data, variable)
        missing = np.isnan(row)
        if missing.any() and not atom.is_column:
            undefined = missing & training.rows.complete(variable.expression.columns)
            if undefined.any():
                where = training.rows.locate(undefined)
                training.caution(
                    f"{atom.text} is undefined {where}; the tree takes it as missing there."
                )
        levels = [] if variable.levels is None else variable.levels.tolist()
        if learned.ordered and atom.is_column and len(levels) > 2:
            # Stata's files, as pandas reads them, call every labelled variable ordered.
            training.notes.append(
                f"{atom.text} is an ordered categorical, so the tree cuts it only in its order, "
                f"from {levels[0]} to {levels[-1]}. If it has no order, write C({atom.span.text})."
            )
        low, high = np.fmin.reduce(row), np.fmax.reduce(row)
        if missing.all():
            training.caution(f"{atom.text} has no value in any usable row, so no tree can use it.")
        elif low == high and not missing.any():
            training.notes.append(f"{atom.text} never varies, so no tree can use it.")
        is_pair = variable.kind == "number" and high == low + 1 and low % 1 == 0
        is_pair = bool(is_pair and not ((low < row) & (row < high)).any())
        infos.append(FeatureInfo(variable, bool(missing.any()), learned.ordered, is_pair))
    names = [info.name for info in infos]
    if len(set(names)) < len(names):
        repeated = next(i for i, name in enumerate(names) if name in names[:i])
        raise atoms[repeated].span.error(f"tree() has {names[repeated]!r} twice.")
    return tuple(infos), Features(values, _level_counts(infos))


def encode_features(infos: Sequence[FeatureInfo], rows: Rows) -> Features:
    """The tree's variables on new rows; an unseen level is missing."""
    values = np.empty((len(infos), len(rows)))
    for info, row in zip(infos, values, strict=True):
        variable = info.variable
        if variable.levels is None:
            row[:] = variable.numbers(rows)
        else:
            row[:] = known_codes(variable.labels(rows)[0], variable)
    return Features(values, _level_counts(infos))


def known_codes(codes: Ints, variable: Variable) -> Floats:
    """The codes of training levels as numbers; NaN for a missing or unseen label."""
    assert variable.levels is not None
    return np.where((codes >= 0) & (codes < len(variable.levels)), codes, np.nan)


def _level_counts(infos: Sequence[FeatureInfo]) -> Ints:
    counts = [len(info.levels) if info.kind == "categorical" else 0 for info in infos]
    return np.array(counts, dtype=np.int64)
