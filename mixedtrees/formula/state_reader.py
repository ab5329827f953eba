"""Reading what `state_writer` wrote, believing none of it until it is checked."""

import ast
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar, get_args

import numpy as np

from mixedtrees.covariance.terms import KERNELS
from mixedtrees.errors import ModelFileError
from mixedtrees.formula.atoms import parse_code
from mixedtrees.formula.binding import Expression, ModuleName
from mixedtrees.formula.columns import Kind
from mixedtrees.formula.evaluation import TransformStates, stateful_calls
from mixedtrees.formula.features import FeatureInfo
from mixedtrees.formula.grouping import Grouping
from mixedtrees.formula.json_values import load_value
from mixedtrees.formula.labels import label_index
from mixedtrees.formula.limits import MAX_BASIS_COLUMNS, MAX_LINEAR_COLUMNS, MAX_RANDOM_COLUMNS
from mixedtrees.formula.matrices import Column, Part
from mixedtrees.formula.recipe import Recipe
from mixedtrees.formula.safety import is_safe
from mixedtrees.formula.state_writer import STATE_VERSION
from mixedtrees.formula.terms import TermInfo
from mixedtrees.formula.transforms import SCALINGS, TRANSFORMS
from mixedtrees.formula.variables import Variable

T = TypeVar("T")

_MALFORMED = (
    ArithmeticError,
    AttributeError,
    LookupError,
    OSError,
    RecursionError,
    SyntaxError,
    TypeError,
    ValueError,
)
# Without these, a transform would silently learn afresh from the data it is asked to predict.
_LEARNED_KEYS = {
    **dict.fromkeys(SCALINGS, ("center", "scale")),
    **dict.fromkeys(("bs", "cr", "cs", "cc"), ("knots", "lower_bound", "upper_bound")),
}


def read_state(state: Any, *, trusted: bool, context: Mapping[str, Any]) -> Recipe:
    """The recipe in `state`. No expression is run here."""
    try:
        version = _typed(state["version"], int)
        if version > STATE_VERSION:
            raise ModelFileError(
                f"The saved formula has format {version}, but this mixedtrees reads up to "
                f"{STATE_VERSION}. Upgrade mixedtrees."
            )
        return _read_recipe(state, trusted, context)
    except ModelFileError:
        raise
    except _MALFORMED as error:
        raise ModelFileError(
            f"The saved formula is damaged ({type(error).__name__}: {error})."
        ) from error


def _read_recipe(state: Any, trusted: bool, context: Mapping[str, Any]) -> Recipe:
    variables = [_read_variable(each, trusted, context) for each in _list(state["variables"])]
    groupings = [_read_grouping(each, variables) for each in _list(state["groupings"])]
    response, *offsets = (_pick(variables, i) for i in [state["response"], *state["offsets"]])
    features = tuple(
        FeatureInfo(
            _pick(variables, each["variable"]),
            _typed(each["has_missing"], bool),
            _typed(each["ordered"], bool),
        )
        for each in _list(state["features"])
    )
    numeric = all(each.levels is None and not each.suffixes for each in (response, *offsets))
    _require(numeric, "the response and offsets must be single columns of numbers")
    _require(not any(each.variable.suffixes for each in features), "a tree variable is a matrix")
    _require(len(state["linear"]) <= MAX_LINEAR_COLUMNS + 1, "too many linear columns")
    return Recipe(
        formula=_typed(state["formula"], str),
        columns=tuple(map(load_value, _list(state["columns"]))),
        response=response,
        offsets=tuple(offsets),
        linear=tuple(_read_column(each, variables) for each in _list(state["linear"])),
        features=features,
        terms=tuple(_read_term(each, variables, groupings) for each in _list(state["terms"])),
        weighted=_typed(state["weighted"], bool),
        weights_name=None if state["weights_name"] is None else _typed(state["weights_name"], str),
        notes=tuple(_typed(note, str) for note in _list(state["notes"])),
        n_dropped=_typed(state["n_dropped"], int),
    )


def _read_variable(data: Any, trusted: bool, context: Mapping[str, Any]) -> Variable:
    text, code = _typed(data["text"], str), _typed(data["code"], str)
    columns = tuple(map(load_value, _list(data["columns"])))
    reads, kind = tuple(_list(data["reads"])), data["kind"]
    _require(0 < len(set(columns)) == len(reads) == len(columns), f"the columns of {text}")
    _require({kind, *reads} <= set(get_args(Kind)), f"the kinds of {text}")
    if not trusted and (_typed(data["context"], dict) or not is_safe(code, reads)):
        raise ModelFileError(
            f"The saved formula computes {text} as {code[:200]!r}, which goes beyond the built-in "
            "transforms, and loading it could run any code. If you trust the file's source, "
            "load it with trusted=True."
        )
    expression = Expression(text, code, columns, _read_context(data["context"], context))
    levels = None
    if data["levels"] is not None:
        levels = label_index([load_value(level) for level in _list(data["levels"])])
        _require(len(set(levels)) == len(levels) and not levels.hasnans, f"the levels of {text}")
    suffixes = tuple(_typed(suffix, str) for suffix in _list(data["suffixes"]))
    _require((kind == "label") == (levels is not None), f"the levels of {text}")
    _require(not suffixes or kind == "number", f"the columns of {text}")
    states = _read_transforms(data["transforms"], expression)
    return Variable(expression, reads, kind, states, levels, suffixes)


def _read_context(saved: Any, context: Mapping[str, Any]) -> dict[str, Any]:
    names: dict[str, Any] = {}
    for name, module in _typed(saved, dict).items():
        if module is not None:
            names[name] = ModuleName(_typed(module, str))
        elif name in context:
            names[name] = context[name]
        else:
            raise ModelFileError(
                f"The saved formula uses {name!r} from the code that fitted it. "
                f"Define or import {name} before loading the model."
            )
    return names


def _read_transforms(saved: Any, expression: Expression) -> TransformStates:
    states = [{key: load_value(value) for key, value in each.items()} for each in _list(saved)]
    calls = stateful_calls(parse_code(expression.code), {**TRANSFORMS, **expression.context})
    for call, state in zip(calls, states, strict=True):
        name = ast.unparse(call.func)
        learned = [state[key] for key in _LEARNED_KEYS.get(name, ())]
        if name in SCALINGS:
            _require(all(np.ndim(value) == 0 for value in learned), f"the state of {name}()")
        elif learned:
            knots = np.array(learned[0], dtype=np.float64)
            _require(knots.ndim == 1 and len(knots) <= 2 * MAX_BASIS_COLUMNS, "spline knots")
    return states


def _read_grouping(data: Any, variables: list[Variable]) -> Grouping:
    members = tuple(_pick(variables, number) for number in _list(data["variables"]))
    counts = np.array([0 if each.levels is None else len(each.levels) for each in members])
    _require(len(members) > 0 and counts.all(), "a grouping factor has no levels")
    if len(members) == 1:
        return Grouping(members, np.arange(counts[0])[None, :])
    codes = np.array([[_typed(code, int) for code in row] for row in data["combinations"]])
    _require(codes.ndim == 2 and len(codes) == len(members) and codes.size > 0, "group codes")
    _require(((codes >= 0) & (codes < counts[:, None])).all(), "group codes are out of range")
    _require(np.unique(codes, axis=1).shape == codes.shape, "group codes repeat")
    return Grouping(members, codes.astype(np.int64))


def _read_column(data: Any, variables: list[Variable]) -> Column:
    parts = tuple(_read_part(each, variables) for each in _list(data["parts"]))
    return Column(_typed(data["name"], str), parts)


def _read_part(data: Any, variables: list[Variable]) -> Part:
    variable = _pick(variables, data["variable"])
    width = len(variable.suffixes if variable.levels is None else variable.levels)
    if data["contrast"] is not None:
        contrast = tuple(map(float, _list(data["contrast"])))
        is_sound = len(contrast) == width and np.isfinite(contrast).all()
        _require(variable.levels is not None and is_sound, "a contrast does not fit its levels")
        return Part(variable, contrast=contrast)
    if variable.levels is None and not width:
        return Part(variable)
    return Part(variable, _pick(range(width), data["position"]))


def _read_term(data: Any, variables: list[Variable], groupings: list[Grouping]) -> TermInfo:
    term = TermInfo(
        name=_typed(data["name"], str),
        text=_typed(data["text"], str),
        grouping=None if data["grouping"] is None else _pick(groupings, data["grouping"]),
        values=tuple(_read_column(each, variables) for each in _list(data["values"])),
        kernel=data["kernel"],
        great_circle=_typed(data["great_circle"], bool),
        anisotropic=_typed(data["anisotropic"], bool),
    )
    _require(term.kernel in (None, "ar1", *KERNELS), "unknown kernel")
    _require(term.is_kernel or term.grouping is not None, "a random effect has no factor")
    _require(0 < len(term.values) <= MAX_RANDOM_COLUMNS, "the columns of a random term")
    _require(not term.great_circle or len(term.values) == 2, "great-circle coordinates")
    return term


def _typed(value: Any, kind: type[T]) -> T:
    if type(value) is not kind:
        raise TypeError(f"expected {kind.__name__}, found {type(value).__name__}")
    return value


def _list(value: Any) -> list[Any]:
    return _typed(value, list)


def _pick(items: Sequence[T], position: Any) -> T:
    _require(_typed(position, int) >= 0, "a position is negative")
    return items[int(position)]


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)
