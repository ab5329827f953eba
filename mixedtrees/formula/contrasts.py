"""Marking values as categories, and coding their levels as formulaic, patsy and R do."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import contrasts as formulaic

from mixedtrees._typing import Floats
from mixedtrees.formula.labels import as_text


@dataclass(frozen=True)
class Categories:
    """What ``C(...)`` returns: values marked as labels, and how to code them.

    `contrast` is patsy's spelling. `reference` and `ordered` come from R's ``relevel`` and
    ``ordered``.
    """

    data: Any
    contrasts: Any = None
    levels: Iterable[Any] | None = None
    contrast: Any = None
    reference: Any = None
    ordered: bool = False

    @property
    def coding(self) -> Any:
        given = self.contrast if self.contrasts is None else self.contrasts
        return formulaic.PolyContrasts if given is None and self.ordered else given


@dataclass(frozen=True)
class Treatment:
    """Dummies for all levels but one, given as itself or, as in patsy, by its position."""

    reference: Any = None


@dataclass(frozen=True)
class Sum:
    """Effects that sum to zero, without the level `omit`; by default the last."""

    omit: Any = None


def arranged(marked: Categories, levels: list[Any]) -> list[Any]:
    """The levels in the order that `marked` asks for; ValueError if it cannot be had."""
    if marked.levels is not None:
        ranks = {as_text(label): rank for rank, label in enumerate(marked.levels)}
        for level in levels:
            if as_text(level) not in ranks:
                raise ValueError(f"The data have the label {level!r}, which levels omits.")
        levels = sorted(levels, key=lambda level: ranks[as_text(level)])
    if marked.reference is None:
        return levels
    # In R a number is a position, counted from one.
    names = [as_text(level) for level in levels]
    valid = names if isinstance(marked.reference, str) else range(1, len(levels) + 1)
    if marked.reference not in valid:
        raise ValueError(
            f"ref must be a level, in quotes, or its position from 1; got {marked.reference!r}. "
            f"The levels start with {', '.join(names[:8])}."
        )
    first = valid.index(marked.reference)
    return [levels[first], *levels[:first], *levels[first + 1 :]]


class Coding(NamedTuple):
    """Columns for a factor: each marks the level at its place in `marks`, or is one of `matrix`."""

    names: list[str]
    marks: list[int] | None
    matrix: Floats | None


def code_levels(given: Any, name: str, levels: list[Any], reduced: bool) -> Coding:
    """The columns of the factor `name` under the contrasts `given`, which are the user's own."""
    is_class = callable(given) and not isinstance(given, formulaic.Contrasts)
    given = Treatment() if given is None else given() if is_class else given
    order = list(range(len(levels)))
    if isinstance(given, Treatment):
        given = formulaic.TreatmentContrasts(levels[_position(given.reference, levels, 0)])
    elif isinstance(given, Sum):
        if reduced:
            order.append(order.pop(_position(given.omit, levels, -1)))
        given = formulaic.SumContrasts()
    elif not isinstance(given, formulaic.Contrasts):
        given = formulaic.CustomContrasts(given)
    listed = [levels[place] for place in order]
    fields = given.get_coding_column_names(listed, reduced_rank=reduced)
    template = given.get_factor_format(listed, reduced_rank=reduced)
    names = [template.format(name=name, field=field) for field in fields]
    if isinstance(given, formulaic.TreatmentContrasts):
        codes = {level: code for code, level in enumerate(levels)}
        return Coding(names, [codes[level] for level in fields], None)
    matrix = np.asarray(given.get_coding_matrix(listed, reduced), dtype=np.float64)
    if len(matrix) != len(levels) or not np.isfinite(matrix).all():
        raise ValueError(f"they need a finite value for each of the {len(levels)} levels")
    return Coding(names, None, matrix[np.argsort(order)])


def _position(level: Any, levels: list[Any], default: int) -> int:
    if level is None:
        return default
    if level in levels:
        return levels.index(level)
    if isinstance(level, int) and -len(levels) <= level < len(levels):
        return level
    raise ValueError(f"{level!r} is neither one of the levels nor a position among them")
