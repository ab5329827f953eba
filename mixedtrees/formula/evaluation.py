"""Running an expression on columns, with what its transforms learned kept apart."""

import ast
import copy
import importlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mixedtrees._arrays import Floats
from mixedtrees.errors import DataWarning, MixedTreesError
from mixedtrees.formula.binding import Expression, ModuleName
from mixedtrees.formula.columns import plain
from mixedtrees.formula.transforms import BUILTINS, TRANSFORMS, Categories

TransformStates: TypeAlias = list[dict[str, Any]]

_PROBED_ROWS = 8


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
        names = {**TRANSFORMS, **_imported(expression.context), **inputs}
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
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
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


def _imported(context: dict[str, Any]) -> dict[str, Any]:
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
