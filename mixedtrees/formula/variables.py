"""An expression with all that training learned about it, and the pass that learns it."""

import ast
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from mixedtrees._runtime import warn
from mixedtrees._typing import Bools, Floats, Ints
from mixedtrees.errors import DataError
from mixedtrees.formula.cautions import (
    category_cautions,
    group_cautions,
    label_cautions,
    order_cautions,
)
from mixedtrees.formula.contrasts import Categories, arranged
from mixedtrees.formula.data import Kind, Rows, Table, as_numbers, kind_of, read_as
from mixedtrees.formula.expressions import (
    BARE_COLUMN,
    EvaluationError,
    Expression,
    TransformStates,
    Values,
    bind,
    evaluate,
    works_row_by_row,
)
from mixedtrees.formula.labels import (
    LARGEST_EXACT_INTEGER,
    factorize,
    label_index,
    match,
    recode,
    telling_value,
)
from mixedtrees.formula.safety import is_safe
from mixedtrees.formula.scanner import Atom, Span

# Tests of equality, remainders, labels, and the difference of two columns.
_NEEDS_EVERY_DIGIT = re.compile(r"r_in\(|r_text\(|r_dummy\(|[=!]=|%|//|_\d+\) - r_number\(_\d")

Role = Literal["number", "labels", "either"]


@dataclass(frozen=True, eq=False)
class Variable:
    """How one atom turns columns into numbers or codes.

    Attributes
    ----------
    expression : Expression
    reads : tuple of Kind
        How each of the expression's columns is read.
    kind : Kind
        What the expression gives. Booleans that act as categories are ``"label"``.
    states : list of dict
        What each transform in the expression learned, such as a centre or knots.
    levels : pandas.Index or None
        For labels, in code order.
    suffixes : tuple of str
        For a matrix such as a spline basis, the names of its columns.
    """

    expression: Expression
    reads: tuple[Kind, ...]
    kind: Kind
    states: TransformStates = field(default_factory=list)
    levels: pd.Index | None = None
    suffixes: tuple[str, ...] = ()

    def numbers(self, rows: Rows) -> Floats:
        """Shape (n,), or (n, k) for a matrix; NaN where missing. May be a view of the data."""
        return _finite_numbers(self, self._replay(rows), rows)

    def labels(self, rows: Rows) -> tuple[Ints, pd.Index]:
        """Codes and their labels: the training levels, then unseen ones. -1 where missing."""
        assert self.levels is not None
        codes, labels = factorize(self._replay(rows).data, self.expression.name)
        known = match(labels, self.levels, self.expression.name)
        unseen = known < 0
        if not unseen.any():
            return recode(codes, known), self.levels
        known[unseen] = len(self.levels) + np.arange(unseen.sum())
        return recode(codes, known), label_index([*self.levels.tolist(), *labels[unseen].tolist()])

    def _replay(self, rows: Rows) -> Values:
        try:
            values = _run(self, rows)
        except EvaluationError as error:
            raise DataError(
                f"{self.expression.text} cannot be computed on these data. {error}"
            ) from error.__cause__
        if values.suffixes != self.suffixes:
            raise DataError(f"{self.expression.text} gives other columns than it did in training.")
        return values


@dataclass(frozen=True)
class Learned:
    """A variable with its training data: numbers, or codes that are -1 where missing."""

    variable: Variable
    data: Any
    span: Span
    contrasts: Any = None
    ordered: bool = False
    cautions: tuple[str, ...] = ()


def learn(expression: Expression, rows: Rows, role: Role, span: Span) -> Learned:
    """Evaluate an expression for the first time, as numbers, as labels or as whichever it is."""
    if not rows.complete(expression.columns).any():
        return _learn_nothing(expression, rows, span)
    reads = _choose_reads(expression, rows)
    variable = Variable(expression, reads, "number")
    if role == "labels" or _NEEDS_EVERY_DIGIT.search(expression.code):
        _refuse_long_ids(variable, rows, span)
    try:
        values = _run(variable, rows, check_span=span)
    except EvaluationError as error:
        raise _explain_failure(variable, rows, span, error) from error.__cause__
    if values.suffixes:
        if role != "either":
            raise span.error(f"{expression.text} gives a matrix, where one column is needed.")
        variable = replace(variable, suffixes=values.suffixes)
        return Learned(variable, _finite_numbers(variable, values, rows), span)
    kind, is_bare = kind_of(values.data), expression.code == BARE_COLUMN
    source = Rows(rows.table).column(expression.columns[0]) if is_bare and kind == "label" else None
    if role == "number" and source is not None and kind_of(values.data.astype(object)) == "label":
        # Refused on the whole column, since a row that was dropped may be what made it text.
        read_as(source, "number", expression.text)
    if role == "number" and values.marked:
        raise span.error(f"{expression.text} gives categories, where numbers are needed.")
    if role == "labels" or (role == "either" and (values.marked or kind in ("label", "boolean"))):
        return _learn_labels(variable, values, role, span, source)
    if role == "number" and isinstance(values.data.dtype, pd.CategoricalDtype):
        kind = kind_of(values.data.astype(object))
    variable = replace(variable, kind="number" if kind in ("label", "boolean") else kind)
    scored = [
        state.get("levels") or () for state in variable.states if "r_as_numeric" in expression.code
    ]
    cautions = tuple(each for own in scored for each in order_cautions(expression.text, own))
    return Learned(variable, _finite_numbers(variable, values, rows), span, cautions=cautions)


def _refuse_long_ids(variable: Variable, rows: Rows, span: Span) -> None:
    for label, kind in zip(variable.expression.columns, variable.reads, strict=True):
        column = rows.column(label).dropna()
        if (
            kind == "number"
            and column.dtype.kind != "f"
            and (abs(column) > LARGEST_EXACT_INTEGER).any()
        ):
            raise span.error(
                f"{label!r} has integers too long for a formula's arithmetic, which is in floats, "
                "to tell apart. Compute it as a column first.",
                DataError,
            )


def _learn_nothing(expression: Expression, rows: Rows, span: Span) -> Learned:
    """A tree variable that is always missing has no levels, so any later value is unseen."""
    unread = Expression(expression.name, BARE_COLUMN, expression.columns[:1])
    variable = Variable(unread, ("label",), "label", levels=label_index([]))
    return Learned(variable, np.full(len(rows), -1), span)


def _choose_reads(expression: Expression, rows: Rows) -> tuple[Kind, ...]:
    """A column used bare, or given straight to ``C()``, is passed on as it is."""
    if expression.code == BARE_COLUMN:
        return ("label",)
    match ast.parse(expression.code, mode="eval").body:
        case ast.Call(func=ast.Name(id="C"), args=[ast.Name(), *_]) if len(expression.columns) == 1:
            return ("label",)
    return tuple(kind_of(rows.column(label)) for label in expression.columns)


def _run(variable: Variable, rows: Rows, check_span: Span | None = None) -> Values:
    """Evaluate on the rows that have all their inputs; the others are missing in the result."""
    expression = variable.expression
    if expression.code == BARE_COLUMN:
        return Values(rows.column(expression.columns[0]))
    complete = rows.complete(expression.columns)
    if not complete.any():
        if variable.suffixes:
            return Values(np.full((len(rows), len(variable.suffixes)), np.nan), variable.suffixes)
        return Values(pd.Series(np.full(len(rows), np.nan)))
    present = rows.where(complete)
    columns = [
        read_as(present.column(label), kind, label)
        for label, kind in zip(expression.columns, variable.reads, strict=True)
    ]
    for label, column in zip(expression.columns, columns, strict=True):
        if column.dtype.kind == "f":
            _refuse_infinity(str(label), column.to_numpy(), present)
    values = evaluate(expression, columns, variable.states)
    if check_span and not (
        is_safe(expression.code, variable.reads)
        or works_row_by_row(expression, columns, variable.states, values)
    ):
        raise check_span.error(
            f"{expression.text} gives a row a value that depends on the other rows, so it would "
            "change at prediction. Use center(x) or scale(x), which remember the training data, "
            "or compute it as a column first."
        )
    if complete.all():
        return values
    source = np.where(complete, np.cumsum(complete) - 1, -1)
    if values.suffixes:
        return replace(values, data=np.where(complete[:, None], values.data[source], np.nan))
    exact = values.data.astype(object) if values.data.dtype.kind in "iub" else values.data
    return replace(values, data=exact.reindex(source))


def _explain_failure(variable: Variable, rows: Rows, span: Span, error: Exception) -> Exception:
    expression = variable.expression
    message = f"{expression.text} cannot be computed. {error}"
    if not expression.code.startswith("C("):
        for label, kind in zip(expression.columns, variable.reads, strict=True):
            if kind == "label":
                example = telling_value(rows.column(label))
                hint = f"{label!r} holds text or categories, such as {example!r}."
                return span.error(f"{hint} {message}", DataError)
    return span.error(message)


def _learn_labels(
    variable: Variable, values: Values, role: Role, span: Span, source: pd.Series | None
) -> Learned:
    name, marked = variable.expression.name, values.marked
    codes, levels = factorize(values.data, name)
    is_declared = isinstance(values.data.dtype, pd.CategoricalDtype)
    if levels.dtype.kind == "f" and np.isinf(levels).any():
        raise span.error(f"{name!r} has an infinite value among its labels.", DataError)
    if marked:
        codes, levels = _reorder(codes, levels, marked, span)
    cautions = list(label_cautions(name, levels))
    if role == "labels":
        cautions += group_cautions(name, levels, codes)
    elif not marked:
        cautions += category_cautions(
            name, levels, levels if source is None else source, declared=is_declared
        )
    ordered = bool(marked.ordered if marked else is_declared and values.data.dtype.ordered)
    if ordered and role != "labels":
        cautions += order_cautions(name, levels.tolist())
    return Learned(
        replace(variable, kind="label", levels=levels),
        codes,
        span,
        contrasts=marked.coding if marked else None,
        ordered=ordered,
        cautions=tuple(cautions),
    )


def _reorder(
    codes: Ints, levels: pd.Index, marked: Categories, span: Span
) -> tuple[Ints, pd.Index]:
    listed = levels.tolist()
    try:
        wanted = arranged(marked, listed)
    except TypeError:
        raise span.error("levels must be a list of labels.") from None
    except ValueError as error:
        raise span.error(str(error), DataError) from None
    places = {label: place for place, label in enumerate(listed)}
    order = np.array([places[label] for label in wanted], dtype=np.int64)
    return recode(codes, np.argsort(order)), levels[order]


def _finite_numbers(variable: Variable, values: Values, rows: Rows) -> Floats:
    text = variable.expression.text
    numbers = values.data if values.suffixes else as_numbers(values.data, variable.kind, text)
    _refuse_infinity(text, numbers, rows)
    return numbers


def _refuse_infinity(text: str, numbers: Floats, rows: Rows) -> None:
    infinite = np.isinf(numbers)
    if infinite.any():
        where = rows.locate(infinite)
        raise DataError(f"{text!r} is infinite {where}. Correct it, or mark it missing with NaN.")


class Learner:
    """One pass over the training data, in which each atom is bound and evaluated once."""

    def __init__(self, table: Table, context: Mapping[str, Any]) -> None:
        self.table = table
        self.rows = Rows(table)
        self.notes: list[str] = []
        self.data: dict[Variable, Any] = {}
        self._context = context
        self._expressions: dict[Atom, Expression] = {}
        self._learned: dict[tuple[Atom, Role], Learned] = {}

    def caution(self, message: str) -> None:
        """Say it once, in a warning and in the summary."""
        if message not in self.notes:
            self.notes.append(message)
            warn(message)

    def expression(self, atom: Atom) -> Expression:
        if atom not in self._expressions:
            self._expressions[atom] = bind(atom, self.table, self._context, self.notes)
        return self._expressions[atom]

    def columns(self, atoms: Iterable[Atom]) -> list[Hashable]:
        """The data columns behind the atoms."""
        labels = (label for atom in atoms for label in self.expression(atom).columns)
        return list(dict.fromkeys(labels))

    def learn(self, atom: Atom, role: Role, *, allow_missing: bool = False) -> Learned:
        """Evaluate an atom on the clean rows."""
        if (atom, role) not in self._learned:
            self._learned[atom, role] = learn(self.expression(atom), self.rows, role, atom.span)
        learned = self._learned[atom, role]
        for message in learned.cautions:
            self.caution(message)
        self.data[learned.variable] = learned.data
        if not allow_missing and not atom.is_column:
            is_numeric = learned.variable.levels is None
            undefined = np.isnan(learned.data) if is_numeric else learned.data < 0
            if undefined.any():
                where = self.rows.locate(undefined)
                raise atom.span.error(
                    f"{atom.text} is undefined {where}, though its columns have values there.",
                    DataError,
                )
        return learned

    def drop_rows(self, needed: Iterable[Hashable], weights: Floats, missing: str) -> None:
        """Leave out the rows that lack a needed value or have no weight, and say so."""
        if not self.table.n_rows:
            raise DataError("The data have no rows.")
        gaps = {str(label): ~self.rows.complete([label]) for label in needed}
        gaps["the weights"] = np.isnan(weights)
        gaps = {name: absent for name, absent in gaps.items() if absent.any()}
        if gaps and missing == "raise":
            name, absent = next(iter(gaps.items()))
            raise DataError(
                f"A value of {name} is missing {self.rows.locate(absent)}. "
                'missing="drop" leaves such rows out.'
            )
        incomplete = np.zeros(self.table.n_rows, dtype=bool)
        for absent in gaps.values():
            incomplete |= absent
        weightless = (weights == 0) & ~incomplete
        reasons = []
        if gaps:
            counts = ", ".join(f"{name} ({absent.sum():,})" for name, absent in gaps.items())
            reasons.append(
                f"{_rows_were(incomplete.sum())} dropped for missing values in {counts}."
            )
        if weightless.any():
            reasons.append(f"{_rows_were(weightless.sum())} dropped for having zero weight.")
        self.rows = self.rows.where(~(incomplete | weightless))
        if not len(self.rows):
            raise DataError(f"No rows are left. {' '.join(reasons)}")
        self.notes += reasons

    def drop_rows_without(self, keep: Bools, reason: str) -> None:
        """Leave out further rows; whatever was learned with them is forgotten."""
        if not keep.any():
            raise DataError(f"No rows are left: all have {reason}.")
        if not keep.all():
            self.notes.append(f"{_rows_were(int((~keep).sum()))} dropped for having {reason}.")
            self.rows, self._learned, self.data = self.rows.where(keep), {}, {}


def _rows_were(count: int) -> str:
    return "1 row was" if count == 1 else f"{count:,} rows were"
