"""What each name in an expression means, and running the expression on columns.

A name is a column, a transform, or the caller's own. What transforms learn is kept apart.
"""

import ast
import copy
import importlib
import keyword
import math
import re
from collections import ChainMap
from collections.abc import Hashable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mixedtrees._options import suggest
from mixedtrees._runtime import first_outside_frame
from mixedtrees._typing import Floats
from mixedtrees.errors import DataWarning, MixedTreesError
from mixedtrees.formula.contrasts import Categories
from mixedtrees.formula.data import Table, plain
from mixedtrees.formula.dialect import CONSTANTS, R_NAMES, spelled_out
from mixedtrees.formula.r_functions import R_FUNCTIONS
from mixedtrees.formula.scanner import SPECIAL_FUNCTIONS, Atom, parse_python, quoted_name
from mixedtrees.formula.transforms import BUILTINS, CONTRASTS, TRANSFORMS

BARE_COLUMN = "_0"

_FROM_R = {
    "s": "gp() or ns()",
    "interaction": "a:b, and no call,",
    "Error": "(1 | g), and no call,",
}
_LONGEST_CONSTANT = 250

TransformStates: TypeAlias = list[dict[str, Any]]

_PROBED_ROWS = 8


class Names(NamedTuple):
    """The variables of the user's function, if the caller is one, and those of its module."""

    inner: Mapping[str, Any]
    outer: Mapping[str, Any]

    def over(self, older: "Names") -> "Names":
        return Names({**older.inner, **self.inner}, {**older.outer, **self.outer})


_LENT: ContextVar[Names | None] = ContextVar("lent", default=None)


def _callers_names() -> Names:
    frame, _ = first_outside_frame()
    if frame is None:
        return Names({}, {})
    return Names({} if frame.f_locals is frame.f_globals else dict(frame.f_locals), frame.f_globals)


def caller_context() -> Mapping[str, Any]:
    """The locals, then the globals, of the user's calling code, each before any that are lent."""
    own, lent = _callers_names(), _LENT.get() or Names({}, {})
    return ChainMap(own.inner, lent.inner, own.outer, lent.outer)  # type: ignore[arg-type]


def names_for_later(formula: object) -> Names:
    """The caller's functions, modules and constants that a formula may mean, ready to pickle."""
    words = re.findall(r"\w+", formula) if isinstance(formula, str) else []

    def kept(scope: Mapping[str, Any]) -> dict[str, Any]:
        return {
            word: _by_name(value)
            for word in words
            if word in scope and not hasattr(value := scope[word], "columns")
            if callable(value) or isinstance(value, ModuleType | dict) or _literal(value)
        }

    return Names(*map(kept, _callers_names()))


@contextmanager
def lending(names: Names) -> Iterator[None]:
    """Let formulas use `names_for_later`, where the user's code is no longer the caller."""
    token = _LENT.set(Names(*map(imported, names)))
    try:
        yield
    finally:
        _LENT.reset(token)


@dataclass(frozen=True)
class ModuleName:
    """A module that a formula uses, kept by name so that it pickles."""

    name: str


@dataclass(frozen=True)
class Expression:
    """An atom whose names are all resolved.

    Attributes
    ----------
    text : str
        As displayed.
    code : str
        Python, with ``_0``, ``_1``, ... for `columns` and the caller's constants written in.
    columns : tuple
    context : dict
        The caller's functions, modules and other objects that `code` names.
    """

    text: str
    code: str
    columns: tuple[Hashable, ...]
    context: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The text, but plain ``code`` for ``C(code)``."""
        return str(self.columns[0]) if self.code == f"C({BARE_COLUMN})" else self.text

    @property
    def written(self) -> str:
        """The text as a formula must spell it."""
        is_odd = self.code == BARE_COLUMN and not self.text.replace(".", "_").isidentifier()
        return f"`{self.text}`" if is_odd or keyword.iskeyword(self.text) else self.text


def bind(atom: Atom, table: Table, context: Mapping[str, Any], notes: list[str]) -> Expression:
    """Resolve the names in `atom`, adding to `notes` each constant taken from the caller."""
    binder = _Binder(atom, table, context, notes)
    # A dotted name is R's spelling of a column, unless it is a part of a date: day.dt.month.
    is_date_part = (
        ".dt." in atom.text and atom.text not in table.names and "`" not in atom.span.text
    )
    if atom.is_column and not is_date_part:
        binder.column(atom.text)
        return Expression(atom.text, BARE_COLUMN, tuple(binder.columns))
    tree = parse_python(atom.span)
    binder.local_names = {
        node.arg if isinstance(node, ast.arg) else node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.arg)
        or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
    }
    tree = binder.visit(tree)
    try:
        code = ast.unparse(spelled_out(tree))
    except ValueError as error:
        raise atom.span.error(f"{str(error).rstrip('.')}.") from None
    if not binder.columns:
        if binder.borrowed:
            raise binder.absent(binder.borrowed[0])
        raise atom.span.error(f"{atom.text} uses no column of the data.")
    return Expression(atom.text, code, tuple(binder.columns), binder.kept)


class _Binder(ast.NodeTransformer):
    def __init__(
        self, atom: Atom, table: Table, context: Mapping[str, Any], notes: list[str]
    ) -> None:
        self.atom, self.table, self.context, self.notes = atom, table, context, notes
        self.columns: list[Hashable] = []
        self.kept: dict[str, Any] = {}
        self.borrowed: list[str] = []
        self.local_names: set[str] = set()
        self.in_option = False

    def absent(self, name: str) -> Exception:
        message = self.table.describe_absence(name)
        if name in self.context and not callable(self.context[name]):
            message += f" A variable {name} in your code does not stand in for a column."
        span = self.atom.span
        start = span.start + span.text.rfind(name)
        return (span.between(start, start + len(name)) if name in span.text else span).error(
            message
        )

    def column(self, name: str) -> ast.expr:
        if name not in self.table.names:
            raise self.absent(name)
        label = self.table.names[name]
        if label not in self.columns:
            self.columns.append(label)
        return ast.Name(f"_{self.columns.index(label)}")

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := quoted_name(node)) is not None:
            return self.column(name)
        if isinstance(node.func, ast.Name):
            node.func = self._function(node.func.id, node.args)
        else:
            node.func = self.visit(node.func)
        outer = self.in_option
        self.in_option |= ast.unparse(node.func) == "r_c"
        node.args = [self.visit(argument) for argument in node.args]
        for option in node.keywords:
            self.in_option = option.arg in (
                "levels",
                "knots",
                "contrasts",
                "contrast",
                "breaks",
                "labels",
            )
            option.value = self.visit(option.value)
        self.in_option = outer
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = _dotted(node)
        if dotted is not None and dotted in self.table.names:  # R's names, such as Sepal.Length
            return self.column(dotted)
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            return node
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self.local_names:
            return node
        if name in self.table.names:
            return self.column(name)
        if name in (*CONTRASTS, "bool", "int", "float", "str"):
            return node
        # A caller's F or T is far more often a formula or a frame than a number.
        is_own = name in self.context and (
            name not in CONSTANTS or isinstance(self.context[name], int | float | np.number)
        )
        if is_own:
            return self._borrow(name)
        if name not in CONSTANTS:
            raise self.absent(name)
        return ast.parse(CONSTANTS[name], mode="eval").body

    def _function(self, name: str, arguments: list[ast.expr]) -> ast.expr:
        if (name in TRANSFORMS and name not in R_FUNCTIONS) or name in self.local_names:
            return ast.Name(name)
        if callable(self.context.get(name)):
            return self._borrow(name)
        # min(a, b) and max([a, b]) are Python's.
        of_one = len(arguments) == 1 and not isinstance(arguments[0], ast.List | ast.Tuple)
        if name in R_NAMES and not self.local_names and (of_one or name not in ("min", "max")):
            return ast.Name(R_NAMES[name])
        used = {
            node.id for each in arguments for node in ast.walk(each) if isinstance(node, ast.Name)
        }
        if name in ("min", "max") and (used - self.local_names) & self.table.names.keys():
            raise self.atom.span.error(f"For the {name}imum in each row, write p{name}(a, b).")
        if name in BUILTINS:
            return ast.Name(name)
        if name in _FROM_R:
            hint = f" Write {_FROM_R[name]} here."
        elif name in self.table.names:
            hint = " It is a column: is a + missing after it?"
        elif isinstance(getattr(np, name, None), np.ufunc):
            hint = f" Did you mean np.{name}?"
        else:
            hint = suggest(
                name, [*SPECIAL_FUNCTIONS, *TRANSFORMS.keys() - R_FUNCTIONS.keys(), *R_NAMES]
            )
        raise self.atom.span.error(f"There is no function {name!r}.{hint}")

    def _borrow(self, name: str) -> ast.expr:
        value: Any = self.context[name]
        if value is np:
            return ast.Name("np")
        own_name = value.__name__ if isinstance(value, np.ufunc) else ""
        if own_name in vars(np) and vars(np)[own_name] is value:
            return ast.Attribute(ast.Name("np"), own_name)
        if not callable(value) and not isinstance(value, ModuleType):
            if self._has_a_value_per_row(value):
                raise self.absent(name)
            self.borrowed.append(name)
            if (literal := _literal(value)) is not None:
                self.notes.append(
                    f"In {self.atom.text}, {name} is {literal}, from the calling code."
                )
                return ast.parse(literal, mode="eval").body
        # Under another name if need be, so that it hides no transform and no column.
        alias = f"{name}_" if name in TRANSFORMS or name.removeprefix("_").isdigit() else name
        self.kept[alias] = _by_name(value)
        return ast.Name(alias)

    def _has_a_value_per_row(self, value: object) -> bool:
        if self.in_option or isinstance(value, str | Mapping) or getattr(value, "ndim", 1) == 0:
            return False
        is_frame = hasattr(value, "columns")
        return is_frame or (isinstance(value, Sized) and len(value) == self.table.n_rows)


def _dotted(node: ast.expr) -> str | None:
    if isinstance(node, ast.Attribute) and (owner := _dotted(node.value)):
        return f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _literal(value: Any, depth: int = 0) -> str | None:
    """Source text for a constant or a short list of constants; None for anything else."""
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU":
        value = value.tolist()
    if value is None or type(value) in (bool, int, str):
        return repr(value)
    if type(value) is float:
        return repr(value) if math.isfinite(value) else None
    if type(value) in (list, tuple, range) and depth < 2 and len(value) <= _LONGEST_CONSTANT:
        items = [_literal(item, depth + 1) for item in value]
        return None if None in items else f"[{', '.join(map(str, items))}]"
    return None


class Borrowing(Mapping[str, Any]):
    """A namespace that keeps what a formula takes from it, so that it can be read again later."""

    def __init__(self, context: Mapping[str, Any]) -> None:
        self._context = context
        self.borrowed: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        self.borrowed[name] = _by_name(value := self._context[name])
        return value

    def __contains__(self, name: object) -> bool:
        return name in self._context

    def __iter__(self) -> Iterator[str]:
        return iter(self._context)

    def __len__(self) -> int:
        return len(self._context)


def _by_name(value: Any) -> Any:
    return ModuleName(value.__name__) if isinstance(value, ModuleType) else value


class EvaluationError(Exception):
    """An expression failed; the caller knows whether the formula or the data are to blame."""


@dataclass(frozen=True)
class Values:
    """What an expression gave: one column, or a matrix with `suffixes` naming its columns."""

    data: Any
    suffixes: tuple[str, ...] = ()
    marked: Categories | None = None


def evaluate(
    expression: Expression, columns: Sequence[pd.Series], states: TransformStates
) -> Values:
    """Run `expression`. Transforms learn into `states` if it is empty, and otherwise replay it."""
    # Copies, because a function may write into its argument.
    inputs = {f"_{i}": column.reset_index(drop=True).copy() for i, column in enumerate(columns)}
    try:
        names = {**TRANSFORMS, **imported(expression.context), **inputs}
        tree = ast.parse(expression.code, mode="eval")
        calls = stateful_calls(tree, names)
        if states:
            states = copy.deepcopy(states)
        else:
            states.extend({} for _ in calls)
        for position, call in enumerate(calls):
            state = ast.parse(f"_states[{position}]", mode="eval").body
            call.keywords.append(ast.keyword("_state", state))
        # NumPy imports through the calling frame's built-ins when it reports an error.
        names |= {"_states": states, "__builtins__": {**BUILTINS, "__import__": __import__}}
        with np.errstate(all="ignore"):
            result = eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), names)
        return _tidy(result, len(columns[0]))
    except (MixedTreesError, DataWarning):
        raise
    except Exception as error:
        raise EvaluationError(f"{type(error).__name__}: {error}") from error


def stateful_calls(tree: ast.AST, names: dict[str, Any]) -> list[ast.Call]:
    """The calls that learn from the training data, from left to right."""
    calls = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and isinstance(node.func, ast.Name)
        and getattr(names.get(node.func.id), "__is_stateful_transform__", False)
    ]
    return sorted(calls, key=lambda call: call.col_offset)


def works_row_by_row(
    expression: Expression, columns: Sequence[pd.Series], states: TransformStates, whole: Values
) -> bool:
    """Whether some rows, alone and together, get the values that they got among all the rows."""
    n_rows = len(columns[0])
    probed = set(np.linspace(0, n_rows - 1, _PROBED_ROWS).astype(int).tolist())
    for column in (*columns, whole.data):
        if column.ndim == 1 and column.dtype.kind in "fb":  # extremes show clipping and ranks
            numbers = np.nan_to_num(column.to_numpy(dtype=np.float64, na_value=np.nan))
            probed |= {int(numbers.argmin()), int(numbers.argmax())}
    together = sorted(probed, reverse=True)
    for rows in (together, *([row] for row in together)):
        try:
            part = evaluate(expression, [column.iloc[rows] for column in columns], states)
        except EvaluationError:
            return False
        if not _agree(np.asarray(part.data), np.asarray(whole.data.take(rows, axis=0))):
            return False
    return True


def _agree(part: Any, whole: Any) -> bool:
    if part.shape != whole.shape:
        return False
    if part.dtype.kind == "f" and whole.dtype.kind == "f":
        size = np.abs(whole[np.isfinite(whole)]).max(initial=0)
        return bool(np.allclose(part, whole, rtol=1e-12, atol=1e-14 * size, equal_nan=True))
    present = ~pd.isna(whole)
    return bool((pd.isna(part) != present).all()) and (
        part[present].tolist() == whole[present].tolist()
    )


def imported(context: Mapping[str, Any]) -> dict[str, Any]:
    """A namespace with modules in place of their names."""
    return {
        name: importlib.import_module(value.name) if isinstance(value, ModuleName) else value
        for name, value in context.items()
    }


def _tidy(result: Any, n_rows: int) -> Values:
    if isinstance(result, Categories):
        inner = _tidy(result.data, n_rows)
        if inner.suffixes:
            raise ValueError("C() takes a single column")
        return replace(inner, marked=result)
    suffixes = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict | pd.DataFrame):
        suffixes = list(result)
        result = np.column_stack([np.asarray(result[key]) for key in suffixes])
    if np.ndim(result) not in (1, 2) or len(result) != n_rows:
        raise ValueError("it does not give one value for each row")
    if np.ndim(result) == 1:
        if isinstance(result, pd.Series) and not result.index.equals(pd.RangeIndex(n_rows)):
            raise ValueError("it reorders the rows")
        return Values(plain(pd.Series(result)))
    matrix: Floats = np.asarray(result, dtype=np.float64)
    if not matrix.shape[1]:
        raise ValueError("it gives no columns")
    return Values(matrix, tuple(map(str, suffixes or range(matrix.shape[1]))))
