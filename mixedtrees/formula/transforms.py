"""The functions that every formula may call: formulaic's, with guards where they need them."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS as FORMULAIC

from mixedtrees._runtime import warn
from mixedtrees.errors import LimitError
from mixedtrees.formula.limits import MAX_BASIS_COLUMNS, MAX_DEGREE

CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
BASES = ("bs", "cr", "cs", "cc", "poly")
SCALINGS = ("center", "scale", "standardize")
BUILTINS: dict[str, Any] = {
    function.__name__: function
    for function in (bool, int, float, str, list, tuple, range, round, pow, len, min, max, sum)
}


@dataclass(frozen=True)
class Categories:
    """What ``C(...)`` returns: values marked as labels, and how to code them."""

    data: Any
    contrasts: Any = None
    levels: Iterable[Any] | None = None


def _guarded_basis(name: str) -> Callable[..., Any]:
    basis = FORMULAIC[name]
    signature = inspect.signature(basis)

    def guarded(x: Any, *args: Any, _state: dict[str, Any], **kwargs: Any) -> Any:
        given = signature.bind(x, *args, **kwargs).arguments
        knots = _state.get("knots", given.get("knots"))
        n_columns = max(given.get("df") or 0, 0 if knots is None else len(knots) - 2 * MAX_DEGREE)
        if n_columns > MAX_BASIS_COLUMNS or given.get("degree", 0) > MAX_DEGREE:
            raise LimitError(
                f"{name}() is limited to {MAX_BASIS_COLUMNS} columns and degree {MAX_DEGREE}. "
                "For a more flexible curve, use gp() or tree()."
            )
        x = np.asarray(x, dtype=np.float64)
        if x.ndim != 1:
            raise ValueError(f"{name}() takes a single column")
        if name == "bs" and "extrapolation" not in given:
            kwargs["extrapolation"] = "extend"
            _warn_of_extrapolation(x, _state)
        return basis(x, *args, _state=_state, **kwargs)

    guarded.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return guarded


def _warn_of_extrapolation(x: Any, state: dict[str, Any]) -> None:
    lower, upper = state.get("lower_bound", -np.inf), state.get("upper_bound", np.inf)
    if np.any((x < lower) | (x > upper)):
        warn(
            f"Some values lie outside {lower:g} to {upper:g}, the range of a bs() term, so its "
            'end polynomials are extended. extrapolation="clip" holds them level instead.'
        )


def _exp10(x: Any) -> Any:
    return np.power(10.0, x)  # formulaic's has the operands swapped


ELEMENTWISE: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "exp2")},
    **{name: getattr(np, name) for name in ("sqrt", "abs", "sin", "cos")},
    "exp10": _exp10,
    "I": FORMULAIC["I"],
}


TRANSFORMS: dict[str, Any] = {
    **ELEMENTWISE,
    **{name: FORMULAIC[name] for name in (*CONTRASTS, *SCALINGS, "contr")},
    **{name: _guarded_basis(name) for name in BASES},
    "C": Categories,
    "np": np,
}
