"""The allow-list of expressions that may run from a file nobody vouches for.

Everything on it works row by row, and in time and memory proportional to the rows.
"""

import ast
from collections.abc import Sequence

from mixedtrees.formula.data import Kind
from mixedtrees.formula.limits import MAX_BASIS_COLUMNS
from mixedtrees.formula.r_functions import STATISTICS
from mixedtrees.formula.scanner import parse_code
from mixedtrees.formula.transforms import BASES, CONTRASTS, ELEMENTWISE, SCALINGS

NUMPY_FUNCTIONS = frozenset({
    "abs", "absolute", "arccos", "arccosh", "arcsin", "arcsinh", "arctan", "arctan2", "arctanh",
    "cbrt", "ceil", "clip", "cos", "cosh", "deg2rad", "degrees", "exp", "exp2", "expm1", "floor",
    "hypot", "log", "log10", "log1p", "log2", "logical_and", "logical_not", "logical_or",
    "maximum", "minimum", "mod", "power", "rad2deg", "radians", "reciprocal", "round", "sign",
    "sin", "sinh", "sqrt", "square", "tan", "tanh", "trunc", "where",
})  # fmt: skip

_CONTRAST_FAMILIES = ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
_ARITHMETIC = (
    ast.Add,
    ast.Sub,
    ast.Mult,
    ast.Div,
    ast.FloorDiv,
    ast.Mod,
    ast.Pow,
    ast.BitAnd,
    ast.BitOr,
)
_LONGEST_CODE = 20_000
_LONGEST_TEXT = 200
_MOST_DIGITS = 400
_LARGEST_INTEGER = 2**62


def is_safe(code: str, kinds: Sequence[Kind]) -> bool:
    """Whether `code`, over columns of these kinds, is on the allow-list. Nothing is run."""
    try:
        return len(code) <= _LONGEST_CODE and _Checker(kinds).result(parse_code(code))
    except (SyntaxError, ValueError, RecursionError):
        return False


class _Checker:
    """Text and matrices are kept out of arithmetic, where they would repeat or broadcast."""

    def __init__(self, kinds: Sequence[Kind]) -> None:
        self.kinds = {f"_{position}": kind for position, kind in enumerate(kinds)}

    def result(self, node: ast.expr) -> bool:
        match node:
            case ast.Call(func=ast.Name(id="C"), args=[data, *rest], keywords=options):
                settings = [*rest, *(option.value for option in options)]
                return self.labels(data) and all(map(self.contrast, settings))
            case ast.Call(func=ast.Name(id=name), args=[data, *_]) if name in BASES:
                return self.number(data) and self.settings(node, first=1)
            case ast.Call(func=ast.Name(id="r_dummy"), args=[data, *_]):
                return self.factor(data) and self.settings(node, first=1)
            case ast.Call(func=ast.Name(id="r_cbind"), args=columns, keywords=named):
                columns = [*columns, *(option.value for option in named)]
                return len(columns) <= MAX_BASIS_COLUMNS and all(map(self.number, columns))
        return self.labels(node)

    def factor(self, node: ast.expr) -> bool:
        is_marked = isinstance(node, ast.Call) and ast.unparse(node.func) == "C"
        return self.result(node) if is_marked else self.labels(node)

    def labels(self, node: ast.expr) -> bool:
        match node:
            case ast.Name(id=name):
                return name in self.kinds
            case ast.Constant(value=str(text)):
                return len(text) <= _LONGEST_TEXT
            case ast.Call(func=ast.Name(id="I" | "r_text"), args=[inner], keywords=[]):
                return self.labels(inner)
            case ast.Call(func=ast.Name(id="r_relabel"), args=[data, *_]):
                return self.factor(data) and self.settings(node, first=1)
            case ast.Call(func=ast.Name(id="r_intervals"), args=[data, *_]):
                return self.number(data) and self.settings(node, first=1)
            case ast.Call(
                func=ast.Attribute(value=ast.Name(id="np"), attr="where") | ast.Name(id="r_ifelse"),
                args=[test, *choices],
                keywords=[],
            ):
                return self.number(test) and len(choices) == 2 and all(map(self.labels, choices))
        return self.number(node)

    def number(self, node: ast.expr) -> bool:
        if (_integer_bound(node) or 0) > _LARGEST_INTEGER:
            return False
        match node:
            case ast.Name(id=name):
                return self.kinds.get(name, "label") != "label"
            case ast.Constant(value=value):
                return isinstance(value, int | float)
            case ast.Attribute(value=ast.Name(id="np"), attr="pi" | "e" | "nan" | "inf"):
                return True
            case ast.UnaryOp(operand=operand):
                return self.number(operand)
            case ast.BinOp(left=left, op=operator, right=right):
                return isinstance(operator, _ARITHMETIC) and all(map(self.number, (left, right)))
            case ast.Compare(left=left, comparators=[right]):
                return self.labels(left) and self.labels(right)
            case ast.Call(func=ast.Name(id="r_in"), args=[data, values], keywords=[]):
                return self.labels(data) and self.literal(values)
            case ast.Call(func=ast.Name(id="r_as_numeric"), args=[data], keywords=[]):
                return self.factor(data)
            case ast.Call(func=ast.Name(id="r_dummy"), args=[data, ast.Constant()], keywords=[]):
                return self.factor(data) and self.settings(node, first=1)
            case ast.Call(func=ast.Name(id="r_quantile"), args=[data, ast.Constant()]):
                return self.number(data) and self.settings(node, first=1)
            case ast.Call(func=ast.Name(id="r_number" | "r_ifelse"), args=arguments, keywords=[]):
                return all(map(self.number, arguments))
            case ast.Call(func=ast.Name(id=name), args=[data, *_]) if name in (
                *SCALINGS,
                *STATISTICS,
            ):
                settings = [*node.args[1:], *(option.value for option in node.keywords)]
                is_scalar = not any(isinstance(item, ast.List | ast.Tuple) for item in settings)
                return self.number(data) and is_scalar and self.settings(node, first=1)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return name in ELEMENTWISE and all(map(self.number, arguments))
            case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name), keywords=[]):
                is_rowwise = name != "where" or len(node.args) == 3
                if name == "round" and node.args[1:]:  # takes as many steps as it is given digits
                    is_rowwise = (_integer_bound(node.args[1]) or 0) <= _MOST_DIGITS
                return name in NUMPY_FUNCTIONS and is_rowwise and all(map(self.number, node.args))
        return False

    def contrast(self, node: ast.expr) -> bool:
        named = node.func if isinstance(node, ast.Call) else node
        match named:
            case ast.Name(id=name) if name in CONTRASTS:
                pass
            case ast.Attribute(value=ast.Name(id="contr"), attr=name) if name in _CONTRAST_FAMILIES:
                pass
            case _:
                return self.literal(node)
        return not isinstance(node, ast.Call) or self.settings(node, first=0)

    def settings(self, call: ast.Call, first: int) -> bool:
        return all(map(self.literal, call.args[first:])) and all(
            option.arg is not None and not option.arg.startswith("_") and self.literal(option.value)
            for option in call.keywords
        )

    def literal(self, node: ast.expr | None) -> bool:
        match node:
            case ast.Constant():
                return True
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return all(map(self.literal, items))
            case ast.Call(func=ast.Name(id="r_quantile"), args=[data, *_]):
                return self.number(data) and self.settings(node, first=1)
            case ast.Dict(keys=keys, values=values):
                return all(map(self.literal, [*keys, *values]))
        return node is not None and self.number(node) and not self._has_column(node)

    def _has_column(self, node: ast.expr) -> bool:
        return any(isinstance(part, ast.Name) and part.id in self.kinds for part in ast.walk(node))


def _integer_bound(node: ast.expr) -> int | None:
    """How large a node can be if it is a Python integer, the only number that grows for ever."""
    match node:
        case ast.Constant(value=int(value)):
            return value
        case ast.Compare() | ast.UnaryOp(op=ast.Not()) | ast.Call(func=ast.Name(id="r_in")):
            return 1
        case (
            ast.UnaryOp(operand=inner) | ast.Call(func=ast.Name(id="I" | "r_number"), args=[inner])
        ):
            bound = _integer_bound(inner)
            is_inverted = isinstance(getattr(node, "op", None), ast.Invert)
            return None if bound is None else bound + is_inverted
        case ast.BinOp(op=ast.Pow(), right=ast.UnaryOp(op=ast.USub(), operand=ast.Constant())):
            return 1
        case ast.BinOp(left=left, op=operator, right=right) if not isinstance(operator, ast.Div):
            first, second = _integer_bound(left), _integer_bound(right)
            if first is None or second is None:
                return None
            if isinstance(operator, ast.Pow):
                bound = max(first, 1) ** min(second, 64)
            else:
                bound = first * second if isinstance(operator, ast.Mult) else first + second
            return min(int(bound), _LARGEST_INTEGER + 1)
    return None
