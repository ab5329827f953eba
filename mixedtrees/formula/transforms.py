"""The functions that every formula may call: formulaic's, with guards where they need them."""

import ast
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS as FORMULAIC

from mixedtrees._runtime import warn
from mixedtrees.errors import LimitError
from mixedtrees.formula.contrasts import Categories, Sum, Treatment
from mixedtrees.formula.limits import MAX_BASIS_COLUMNS, MAX_DEGREE
from mixedtrees.formula.r_functions import R_FUNCTIONS, as_floats, as_ticks, stateful

CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
BASES = ("bs", "cr", "cs", "cc", "poly", "r_ns")
SCALINGS = ("center", "scale", "standardize")
BUILTINS: dict[str, Any] = {
    function.__name__: function
    for function in (bool, int, float, str, list, tuple, range, round, pow, len, min, max, sum)
}


def _guarded_basis(name: str) -> Callable[..., Any]:
    basis = FORMULAIC[name]
    signature = inspect.signature(basis)

    @stateful
    def guarded(x: Any, *args: Any, _state: dict[str, Any], **kwargs: Any) -> Any:
        x = as_floats(x, _state)
        for option in kwargs.keys() & {"knots", "Boundary_knots"}:
            kwargs[option] = as_ticks(kwargs[option], _state)
        if "Boundary_knots" in kwargs:
            kwargs["lower_bound"], kwargs["upper_bound"] = kwargs.pop("Boundary_knots")
        if "intercept" in kwargs:
            kwargs["include_intercept"] = kwargs.pop("intercept")
        if "knots" in kwargs and isinstance(kwargs["knots"], int | float):
            kwargs["knots"] = [kwargs["knots"]]
        given = signature.bind(x, *args, **kwargs).arguments
        knots = _state.get("knots", given.get("knots"))
        n_columns = max(given.get("df") or 0, 0 if knots is None else len(knots) - 2 * MAX_DEGREE)
        if n_columns > MAX_BASIS_COLUMNS or given.get("degree", 0) > MAX_DEGREE:
            raise LimitError(
                f"{name}() is limited to {MAX_BASIS_COLUMNS} columns and degree {MAX_DEGREE}. "
                "For a more flexible curve, use gp() or tree()."
            )
        if x.ndim != 1:
            raise ValueError(f"{name}() takes a single column")
        if name == "bs" and "extrapolation" not in given:
            kwargs["extrapolation"] = "extend"
            _warn_of_extrapolation(x, _state)
        return basis(x, *args, _state=_state, **kwargs)

    return guarded


def least_width(code: str) -> int:
    """How many columns an expression will have at least, found without running it."""
    match ast.parse(code, mode="eval").body:
        case ast.Call(func=ast.Name(id=name), args=[_, *rest], keywords=options) if name in BASES:
            sizes = rest[:1] + [option.value for option in options if option.arg in ("df", "knots")]
            for size in sizes:
                if isinstance(size, ast.List | ast.Tuple):
                    return max(len(size.elts), 1)
                if isinstance(size, ast.Constant) and isinstance(size.value, int):
                    return min(max(size.value, 1), MAX_BASIS_COLUMNS)
    return 1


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
    **{name: _guarded_basis(name) for name in BASES if name in FORMULAIC},
    **R_FUNCTIONS,
    "Treatment": Treatment,
    "Sum": Sum,
    "C": Categories,
    "np": np,
}
