"""Learning the linear part: its columns, within the size limit and of full rank."""

import re
from collections import Counter
from itertools import compress

from mixedtrees._arrays import Floats
from mixedtrees._warn import warn
from mixedtrees.errors import FormulaError, LimitError
from mixedtrees.formula.algebra import TermSum
from mixedtrees.formula.coding import Block, block_width, code_blocks, plan_blocks
from mixedtrees.formula.limits import MAX_LINEAR_CELLS, MAX_LINEAR_COLUMNS
from mixedtrees.formula.matrices import Column, multiply_out, spreads_without_origins
from mixedtrees.formula.rank import independent_columns
from mixedtrees.formula.training import Training

_NAMES_LISTED = 8
_TREE_COEFFICIENT = re.compile(r"Intercept|leaf_\d+")


def learn_linear(
    terms: TermSum, training: Training, *, has_tree: bool
) -> tuple[tuple[Column, ...], Floats]:
    """The linear columns and their values. Beside a tree, the leaves are the intercept."""
    if len(terms.terms) > MAX_LINEAR_COLUMNS:
        raise terms.terms[-1][0].span.error(
            f"There are {len(terms.terms):,} linear terms; the limit is {MAX_LINEAR_COLUMNS:,}. "
            "Put the variables in tree() instead.",
            LimitError,
        )
    learned = {atom: training.learn(atom, "either") for atom in terms.atoms}
    blocks = plan_blocks(terms.terms, learned, intercept=has_tree or terms.intercept)
    _check_size(blocks, len(training.rows))
    columns = code_blocks(blocks, intercept=terms.intercept and not has_tree)
    for name, count in Counter(column.name for column in columns).items():
        if count > 1:
            raise FormulaError(f"Two linear columns would be named {name!r}; rename one of them.")
    matrix = multiply_out(columns, training.data, len(training.rows))
    if not blocks:
        return columns, matrix
    spreads = spreads_without_origins(columns, training.data)
    kept = independent_columns(matrix, spreads, beside_intercept=has_tree)
    single_level = [
        ":".join(learned.variable.expression.text for learned, _ in block)
        for block in blocks
        if not block_width(block)
    ]
    if aliased := [column.name for column in compress(columns, ~kept)] + single_level:
        _report_aliased(aliased, training)
    for column in compress(columns, kept):
        if has_tree and _TREE_COEFFICIENT.fullmatch(column.name):
            raise FormulaError(
                f"The linear column {column.name!r} has a name that the trees' own coefficients "
                f"take; rename it, or write I({column.name})."
            )
    if kept.all():
        return columns, matrix
    return tuple(compress(columns, kept)), matrix.compress(kept, axis=1)


def _check_size(blocks: list[Block], n_rows: int) -> None:
    width = sum(map(block_width, blocks))
    if width <= MAX_LINEAR_COLUMNS and width * n_rows <= MAX_LINEAR_CELLS:
        return
    widest, _ = max(max(blocks, key=block_width), key=lambda entry: block_width([entry]))
    name, levels = widest.variable.expression.name, widest.variable.levels
    advice = "Move some variables into tree()."
    if levels is not None:
        advice = f"{name!r} has {len(levels):,} levels: make it a random effect, (1 | {name})."
    raise widest.span.error(
        f"The linear terms need {width:,} columns of {n_rows:,} rows; the limits are "
        f"{MAX_LINEAR_COLUMNS:,} columns and {MAX_LINEAR_CELLS:,} values. {advice}",
        LimitError,
    )


def _report_aliased(names: list[str], training: Training) -> None:
    listed = ", ".join(names[:_NAMES_LISTED])
    if len(names) > _NAMES_LISTED:
        listed += f" and {len(names) - _NAMES_LISTED:,} more"
    note = f"Dropped as aliased (constant, or collinear with earlier terms): {listed}."
    training.notes.append(note)
    warn(note)
