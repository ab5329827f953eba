"""A fit's options and details. They are open JSON objects; what a result reads is checked."""

import math
from typing import Any

import numpy as np

from mixedtrees.formula import Encoder
from mixedtrees.storage.contents import require, typed

_CRITERIA = (None, "aic", "cp", "cvc", "sse", "cv")
_PRUNINGS = (None, "search", "cv", "predict")
_DEEPEST = 8


def as_json(value: Any) -> Any:
    """`value` in plain Python types, with None for a number that is not finite."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: as_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_options(fields: dict[str, Any], kind: str, encoder: Encoder) -> dict[str, Any]:
    options = _shallow(fields, "options")
    require(options.get("criterion") in _CRITERIA, "its criterion is unknown")
    if kind == "retco":
        require(options.get("prune", "") in _PRUNINGS, "its way of pruning is unknown")
    if "honest" in options:
        typed(options, "honest", bool)
    if options.get("criterion") or "target" in options:
        target, names = options.get("target"), {info.name for info in encoder.terms}
        listed = type(target) is list and all(type(n) is str and n in names for n in target)
        require(listed or target in ("new", "same"), "its target is unknown")
    return options


def read_details(fields: dict[str, Any]) -> dict[str, Any]:
    details = _shallow(fields, "details")
    if "seed" in details:
        typed(details, "seed", int)
    for name, kind in {"tempered": bool, "shrinkage": float, "tempered_share": float}.items():
        if name in details:
            typed(details, name, kind)
    has_error = details.get("held_out_error") is not None
    if has_error:
        typed(details, "held_out_error", float)
    if has_error or "held_out_target" in details:
        typed(details, "held_out_target", str)
    return details


def _shallow(fields: dict[str, Any], name: str) -> dict[str, Any]:
    """An object nested no deeper than copying, pickling and saving it again can follow."""
    found = typed(fields, name, dict)
    layer: list[Any] = [found]
    for _ in range(_DEEPEST):
        nested = (each for each in layer if isinstance(each, dict | list))
        layer = [v for each in nested for v in (each.values() if isinstance(each, dict) else each)]
    require(not layer, f"the field {name!r} is nested too deeply")
    return found
