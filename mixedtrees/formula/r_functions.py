"""R's functions, under the names that they have in an expression's code.

Those with a `_state` learn from the training rows, as ``center`` does, and replay it afterwards.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mixedtrees._typing import Floats
from mixedtrees.formula.contrasts import Categories, arranged
from mixedtrees.formula.data import TICKS_PER_DAY, as_numbers, kind_of
from mixedtrees.formula.labels import as_text, factorize
from mixedtrees.formula.limits import MAX_BASIS_COLUMNS

F = TypeVar("F", bound=Callable[..., Any])
State = dict[str, Any]

_TIMES = (pd.Timestamp, pd.Timedelta)


def stateful(function: F) -> F:
    """Mark a function as formulaic marks its own."""
    function.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return function


def _listed(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _number(x: Any) -> Any:
    is_boolean = getattr(getattr(x, "dtype", None), "kind", "") == "b"
    return x.astype(np.float64) if is_boolean else x


def _is_time(x: Any) -> bool:
    return getattr(getattr(x, "dtype", None), "kind", "") in ("M", "m")


def as_floats(x: Any, state: State) -> Floats:
    """Numbers as they are, and dates or durations in the resolution that they had in training."""
    numbers = np.asarray(x, dtype=np.float64)
    if not _is_time(x):
        return numbers
    own = TICKS_PER_DAY[pd.Series(x).dt.unit]
    learned = state.setdefault("ticks_per_day", own)
    return numbers * (learned / own) if learned >= own else numbers / (own / learned)


def _text(x: Any) -> pd.Series:
    codes, uniques = pd.factorize(pd.Series(x.data if isinstance(x, Categories) else x))
    return pd.Series(np.array([*map(as_text, uniques), None], dtype=object)[codes])


def _is_in(x: Any, values: Any) -> Any:
    if np.ndim(x) == 0:
        return x in _listed(values)
    x, values = pd.Series(x), _listed(values)
    if x.dtype.kind in "Mm":
        return np.any([x == value for value in values], axis=0)
    found = x.isin(values)
    is_text = [isinstance(value, str) for value in values]
    if any(is_text) if x.dtype.kind in "fiub" else not all(is_text) or x.dtype == "category":
        found |= _text(x).isin(list(map(as_text, values)))
    return found


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    branches = [np.asarray(branch) for branch in (yes, no)]
    if any(branch.dtype.kind in "OU" for branch in branches):
        branches = [branch.astype(object) for branch in branches]
    chosen = np.where(test, *branches)
    return np.where(pd.isna(test), np.nan, chosen) if np.any(pd.isna(test)) else chosen


def _positions(x: Any, levels: Sequence[Any]) -> Floats:
    """Each value's place among the levels; NaN if it has none."""
    places = {as_text(level): place for place, level in enumerate(levels)}
    return _text(x).map(places).to_numpy(dtype=np.float64, na_value=np.nan)


def _levels_of(x: Any) -> list[Any]:
    if isinstance(x, Categories):
        return arranged(x, _levels_of(x.data) if x.levels is None else list(x.levels))
    x = pd.Series(x)
    return (x.cat.categories if x.dtype == "category" else factorize(x, "it")[1]).tolist()


@stateful
def _as_numeric(x: Any, *, _state: State) -> Any:
    """A factor gives the numbers of its levels, and so does text of which none is a number."""
    column = pd.Series(x.data if isinstance(x, Categories) else x)
    if "levels" not in _state:
        is_factor = isinstance(x, Categories) or column.dtype == "category"
        is_text = not is_factor and kind_of(column) == "label"
        by_level = is_factor or (is_text and pd.to_numeric(column, "coerce").isna().all())
        _state["levels"] = _levels_of(x) if by_level else None
    if _state["levels"] is not None:
        return 1 + _positions(column, _state["levels"])
    if (kind := kind_of(column)) == "label":
        return pd.to_numeric(column.astype(object), "coerce").astype(np.float64)
    return as_numbers(column, kind, "it")


@stateful
def _relabel(x: Any, labels: Sequence[Any], levels: Any, *, _state: State) -> pd.Categorical:
    if "levels" not in _state:
        _state["levels"] = _levels_of(x) if levels is None else list(levels)
    return _labelled(_positions(x, _state["levels"]), labels, len(_state["levels"]))


def _labelled(places: Floats, labels: Any, count: int) -> pd.Categorical:
    labels = _listed(labels)
    if len(labels) != count:
        raise ValueError(f"it has {count} levels, but {len(labels)} labels")
    codes, distinct = pd.factorize(np.array(labels, dtype=object))
    known = np.append(codes, -1)[np.nan_to_num(places, nan=-1).astype(int)]
    return pd.Categorical.from_codes(known, pd.Index(distinct))


@stateful
def _dummy(x: Any, levelsToKeep: Any = None, *, _state: State) -> Any:
    """lme4's indicators of some levels; by default, of all but the first."""
    if "levels" not in _state:
        _state["levels"] = _levels_of(x)
    names = list(map(as_text, _state["levels"]))
    wanted = names[1:] if levelsToKeep is None else list(map(as_text, _listed(levelsToKeep)))
    if absent := set(wanted) - set(names):
        raise ValueError(f"it has no level {min(absent)!r}")
    _check_width(len(wanted))
    places = _positions(x, names)
    marks = {
        name: np.where(np.isnan(places), np.nan, places == names.index(name)) for name in wanted
    }
    return marks if len(marks) != 1 else marks[wanted[0]]


def _cbind(*columns: Any, **named: Any) -> dict[str, Floats]:
    listed = {str(number): column for number, column in enumerate(columns, start=1)} | named
    numbers = (_as_numeric(c, _state={}) if _is_time(c) else c for c in listed.values())
    arrays = np.broadcast_arrays(*(np.asarray(c, dtype=np.float64) for c in numbers))
    if arrays[0].ndim != 1:
        raise ValueError("cbind() takes single columns")
    return dict(zip(listed, arrays, strict=True))


@dataclass(frozen=True)
class _Statistic:
    """A figure of the training rows, such as their mean."""

    method: str
    __is_stateful_transform__ = True

    def __call__(self, x: Any, *, na_rm: bool = True, _state: State) -> Any:
        if "value" not in _state:
            _state["value"] = getattr(pd.Series(_number(x)), self.method)()
        value = _state["value"]
        return value if isinstance(value, _TIMES) else np.float64(value)


@stateful
def _quantile(
    x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True, *, _state: State
) -> Any:
    if "value" not in _state and _is_time(x) and np.ndim(probs) == 0:
        _state["value"] = pd.Series(x).quantile(probs)
    elif "value" not in _state:
        _state["value"] = np.nanquantile(np.asarray(x, dtype=np.float64), probs).tolist()
    value = _state["value"]
    return value if isinstance(value, _TIMES) else np.array(value, dtype=np.float64)[()]


def as_ticks(values: Any, state: State) -> Any:
    """Knots or breaks, with any dates or durations among them as `as_floats` would give them."""
    if pd.api.types.is_list_like(values):
        return [as_ticks(value, state) for value in values]
    return as_floats(pd.Series([values]), state)[0] if isinstance(values, _TIMES) else values


def _check_width(count: int) -> None:
    if not 0 < count <= MAX_BASIS_COLUMNS:
        raise ValueError(f"it must give 1 to {MAX_BASIS_COLUMNS} columns or levels, not {count}")


@stateful
def _intervals(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    *,
    _state: State,
) -> pd.Categorical:
    """R's ``cut``."""
    x = as_floats(x, _state)
    if "knots" not in _state:
        breaks = as_ticks(breaks, _state)
        if np.ndim(breaks) == 0:
            _check_width(breaks)
            low, high = np.nanmin(x), np.nanmax(x)
            breaks = np.linspace(low, high, int(breaks) + 1)
            breaks[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        _state["knots"] = np.sort(np.asarray(breaks, dtype=np.float64)).tolist()
    edges = np.array(_state["knots"])
    count = len(edges) - 1
    _check_width(count)
    if not (np.diff(edges) > 0).all():
        raise ValueError("its breaks are not all different")
    places = np.searchsorted(edges, x, "left" if right else "right") - 1.0
    if include_lowest:
        places[x == edges[0 if right else -1]] = 0 if right else count - 1
    places[(places < 0) | (places >= count)] = np.nan
    if labels is None:
        labels = _interval_names(edges, right, include_lowest, dig_lab)
    return _labelled(places, range(1, count + 1) if labels is False else labels, count)


def _interval_names(edges: Floats, right: bool, closed: bool, digits: int) -> list[str]:
    for precision in range(min(max(int(digits), 1), 17), 18):
        ends = [f"{edge:.{precision}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    names = [("({},{}]" if right else "[{},{})").format(*pair) for pair in pairwise(ends)]
    if closed:
        outer = 0 if right else -1
        names[outer] = f"[{names[outer][1:-1]}]"
    return names


@stateful
def _natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: State,
) -> dict[str, Floats]:
    """R's ``ns``: cubic B-splines that have no curvature at the ends, and are straight beyond."""
    from scipy.interpolate import BSpline

    x = as_floats(x, _state)
    if "knots" not in _state:
        knots, Boundary_knots = as_ticks(knots, _state), as_ticks(Boundary_knots, _state)
        low, high = (
            (np.nanmin(x), np.nanmax(x)) if Boundary_knots is None else sorted(Boundary_knots)
        )
        if knots is None:
            _check_width(df or 1)
            shares = np.linspace(0, 1, max((df or 1) + 1 - bool(intercept), 2))[1:-1]
            knots = _inside(np.quantile(x[(low <= x) & (x <= high)], shares), low, high)
        _state["knots"] = np.r_[low, np.sort(_listed(knots)), high].tolist()
    _check_width(len(_state["knots"]) - 1)
    ends = np.array(_state["knots"])[[0, -1]]
    padded = np.r_[[ends[0]] * 3, _state["knots"], [ends[1]] * 3]
    splines = BSpline(padded, np.eye(len(padded) - 4)[:, int(not intercept) :], 3)
    free = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    nearest = x.clip(*ends)
    basis = (splines(nearest) + (x - nearest)[:, None] * splines(nearest, 1)) @ free
    return {str(number): column for number, column in enumerate(basis.T, start=1)}


def _inside(knots: Floats, low: float, high: float) -> Floats:
    """As in R, a quantile that ties with an end moves an eighth of the way to the next knot."""
    lowest, highest = knots[knots > low].min(initial=high), knots[knots < high].max(initial=low)
    knots = np.where(knots == low, low + (lowest - low) / 8, knots)
    return np.where(knots == high, high - (high - highest) / 8, knots)


STATISTICS = {
    f"r_{name}": _Statistic("std" if name == "sd" else name)
    for name in ("mean", "median", "sd", "var", "min", "max")
}
R_FUNCTIONS: dict[str, Any] = {
    **STATISTICS,
    "r_quantile": _quantile,
    "r_number": _number,
    "r_text": _text,
    "r_in": _is_in,
    "r_ifelse": _ifelse,
    "r_as_numeric": _as_numeric,
    "r_relabel": _relabel,
    "r_dummy": _dummy,
    "r_cbind": _cbind,
    "r_intervals": _intervals,
    "r_ns": _natural_spline,
}
