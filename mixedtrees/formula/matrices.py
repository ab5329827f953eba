"""Matrices of linear terms or random slopes, in which each column is a product of simple parts."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from formulaic import Formula

from mixedtrees._options import suggest
from mixedtrees._rank import independent_columns
from mixedtrees._tuning import COLLINEAR
from mixedtrees._typing import Bools, Floats
from mixedtrees.errors import DataError, FormulaError, LimitError
from mixedtrees.formula.contrasts import code_levels
from mixedtrees.formula.data import Rows
from mixedtrees.formula.limits import MAX_LEAF_COLUMNS, MAX_LINEAR_CELLS, MAX_LINEAR_COLUMNS
from mixedtrees.formula.parser import Term, TermSum
from mixedtrees.formula.scanner import Atom, Span
from mixedtrees.formula.transforms import least_width
from mixedtrees.formula.variables import Learned, Learner, Variable

INTERCEPT = "Intercept"

# The variables multiplied together, each with whether it goes without one of its levels.
Block: TypeAlias = list[tuple[Learned, bool]]

_NAMES_LISTED = 8
_ROUNDING = 1e-12
_TREE_COEFFICIENT = re.compile(r"Intercept|leaf_\d+")


@dataclass(frozen=True)
class Part:
    """One multiplier in a column.

    Attributes
    ----------
    variable : Variable
    position : int or None
        The column of a matrix, or the level that a dummy marks.
    contrast : tuple of float or None
        A value for each level, for codings other than dummies.
    """

    variable: Variable
    position: int | None = None
    contrast: tuple[float, ...] | None = None

    def values(self, data: Any) -> Floats:
        if self.variable.levels is None:
            return data if self.position is None else data[:, self.position]
        if self.contrast is None:
            return np.where(data < 0, np.nan, data == self.position)
        return np.append(self.contrast, np.nan)[data]


@dataclass(frozen=True)
class Column:
    """A named product of parts; the intercept has none."""

    name: str
    parts: tuple[Part, ...] = ()

    @property
    def term(self) -> str:
        """The term of the formula that it belongs to, such as ``"a:b"``."""
        return ":".join(part.variable.expression.text for part in self.parts) or INTERCEPT

    @property
    def sources(self) -> tuple[Hashable, ...]:
        """The data columns behind it."""
        labels = (label for part in self.parts for label in part.variable.expression.columns)
        return tuple(dict.fromkeys(labels))


def encode_matrix(columns: tuple[Column, ...], rows: Rows) -> Floats:
    """The matrix on new rows, with NaN where a value is missing."""
    variables = dict.fromkeys(part.variable for column in columns for part in column.parts)
    data = {variable: _read(variable, rows) for variable in variables}
    return multiply_out(columns, data, len(rows))


def multiply_out(columns: tuple[Column, ...], data: Mapping[Variable, Any], n_rows: int) -> Floats:
    """The matrix, from each variable's numbers or codes."""
    matrix = np.empty((n_rows, len(columns)))
    for position, column in enumerate(columns):
        product: Any = 1.0
        try:
            with np.errstate(over="raise"):
                for part in column.parts:
                    product = product * part.values(data[part.variable])
        except FloatingPointError:
            raise DataError(f"{column.name} is too large to hold; rescale its variables.") from None
        matrix[:, position] = product
    return matrix


def spreads_without_origins(columns: tuple[Column, ...], data: Mapping[Variable, Any]) -> Floats:
    """Each interaction's size with its numeric variables centred; infinite for other columns.

    Far from its origin, ``x:f`` is nearly a multiple of ``f``, and its own spread says little.
    """
    spreads = np.full(len(columns), np.inf)
    for position, column in enumerate(columns):
        if len(column.parts) > 1 and any(part.variable.levels is None for part in column.parts):
            product: Any = 1.0
            with np.errstate(all="ignore"):
                for part in column.parts:
                    values = part.values(data[part.variable])
                    centre = values.mean() if part.variable.levels is None else 0
                    product = product * (values - centre)
                spreads[position] = np.fmin(np.sqrt(np.mean(product**2)), np.inf)
    return spreads


def _read(variable: Variable, rows: Rows) -> Any:
    if variable.levels is None:
        return variable.numbers(rows)
    codes, labels = variable.labels(rows)
    if len(labels) > len(variable.levels):
        unseen = labels.tolist()[len(variable.levels)]
        near = suggest(unseen, variable.levels.tolist()) if isinstance(unseen, str) else ""
        raise DataError(
            f"{variable.expression.name!r} has the level {unseen!r} "
            f"{rows.locate(codes == len(variable.levels))}, which was not in the training data, "
            f"so it has no coefficient.{near}"
        )
    return codes


def plan_blocks(
    terms: Sequence[Term],
    learned: Mapping[Atom, Learned],
    *,
    intercept: bool,
    first: Sequence[Term] = (),
) -> list[Block]:
    """Decide where each categorical variable needs all its levels, lowest order first.

    Those of the terms that are also in `first` go before all the others.
    """
    leading = set(map(frozenset, first))
    terms = sorted(terms, key=lambda term: (frozenset(term) not in leading, len(term)))
    atoms = list(dict.fromkeys(atom for term in terms for atom in term))
    has_levels = {atom: learned[atom].variable.levels is not None for atom in atoms}
    if not any(has_levels.values()) or (intercept and max(map(len, terms)) == 1):
        return [[(learned[atom], True) for atom in term] for term in terms]
    # The decision depends on the terms alone, so two rows can stand in for the data.
    names = {atom: f"v{number}" for number, atom in enumerate(atoms)}
    stand_in = pd.DataFrame(
        {names[atom]: pd.Categorical([0, 1]) if has_levels[atom] else [0.0, 1.0] for atom in atoms}
    )
    skeleton = ["1"] * intercept + [":".join(names[atom] for atom in term) for term in terms]
    spec = Formula(skeleton, _ordering="none").get_model_matrix(stand_in, output="numpy").model_spec
    by_name = {name: learned[atom] for atom, name in names.items()}
    return [
        [(by_name[factor.factor.expr], factor.reduced) for factor in scoped.factors]
        for entry in spec.structure
        for scoped in entry.scoped_terms
        if scoped.factors
    ]


def block_width(block: Block) -> int:
    """How many columns a block will have, found without building them."""
    return math.prod(
        max(len(learned.variable.suffixes), 1)
        if learned.variable.levels is None
        else len(learned.variable.levels) - reduced
        for learned, reduced in block
    )


def code_blocks(blocks: Sequence[Block], *, intercept: bool) -> tuple[Column, ...]:
    """The columns of the blocks; within one, the first variable's levels change fastest."""
    columns = [Column(INTERCEPT)] * intercept
    for block in filter(block_width, blocks):
        choices = [_named_parts(learned, reduced) for learned, reduced in reversed(block)]
        for combination in itertools.product(*choices):
            names, parts = zip(*reversed(combination), strict=True)
            columns.append(Column(":".join(names), parts))
    return tuple(columns)


def _named_parts(learned: Learned, reduced: bool) -> list[tuple[str, Part]]:
    variable = learned.variable
    text = variable.expression.text
    if variable.suffixes:
        return [(f"{text}[{name}]", Part(variable, i)) for i, name in enumerate(variable.suffixes)]
    if variable.levels is None:
        return [(text, Part(variable))]
    try:
        coding = code_levels(learned.contrasts, text, variable.levels.tolist(), reduced)
    except Exception as error:  # the contrasts are the user's own object
        raise learned.span.error(f"The contrasts of {text} do not fit: {error}") from error
    if coding.matrix is None:
        parts = [Part(variable, code) for code in coding.marks or ()]
    else:
        parts = [Part(variable, contrast=tuple(column)) for column in coding.matrix.T.tolist()]
    return list(zip(coding.names, parts, strict=True))


def least_columns(terms: TermSum, training: Learner) -> int:
    """How many columns the terms need at least, found before any spline takes its memory."""
    widths = {atom: least_width(training.expression(atom).code) for atom in terms.atoms}
    return sum(math.prod(widths[atom] for atom in term) for term in terms.terms)


@dataclass(frozen=True)
class Alias:
    """A dropped column, which in training was `constant` plus the kept ones times `multiples`.

    A row that misses this by more than `slack` and rounding has a mean that the fit cannot
    estimate.
    """

    column: Column
    constant: float
    multiples: tuple[float, ...]
    slack: float

    def is_broken(self, rows: Rows, kept: Floats) -> Bools:
        """False wherever a value is missing, or the data lack a column."""
        if not {str(label) for label in self.column.sources} <= rows.table.names.keys():
            return np.zeros(len(rows), dtype=bool)
        data, unseen = {}, np.zeros(len(rows), dtype=bool)
        for variable in (part.variable for part in self.column.parts):
            if variable.levels is None:
                data[variable] = variable.numbers(rows)
            else:
                codes = variable.labels(rows)[0]
                unseen |= codes >= len(variable.levels)
                data[variable] = np.where(unseen, -1, codes)
        values, multiples = (
            multiply_out((self.column,), data, len(rows))[:, 0],
            np.array(self.multiples),
        )
        size = abs(values) + abs(self.constant) + abs(kept) @ abs(multiples)
        return unseen | (
            abs(values - self.constant - kept @ multiples) > self.slack + _ROUNDING * size
        )


def _aliases(
    columns: Sequence[Column], dropped: Floats, kept: Floats, centred: bool
) -> tuple[Alias, ...]:
    origin, level = (each.mean(axis=0) * centred for each in (kept, dropped))
    basis = kept - origin
    lengths = np.linalg.norm(basis, axis=0)
    multiples = np.linalg.lstsq(basis / lengths, dropped - level, rcond=None)[0] / lengths[:, None]
    constants = level - origin @ multiples
    misses = abs(dropped - constants - kept @ multiples).max(axis=0)
    slack = 10 * misses + COLLINEAR * dropped.std(axis=0)
    return tuple(
        Alias(column, float(constants[j]), tuple(multiples[:, j].tolist()), float(slack[j]))
        for j, column in enumerate(columns)
    )


class LinearPart(NamedTuple):
    columns: tuple[Column, ...]
    matrix: Floats
    aliases: tuple[Alias, ...] = ()
    n_slopes: int = 0


def learn_linear(
    terms: TermSum, training: Learner, *, has_tree: bool, in_leaves: Sequence[Term] = ()
) -> LinearPart:
    """The linear columns and their values. Beside a tree, the leaves are the intercept.

    The columns of the terms `in_leaves` come first, and `n_slopes` counts them.
    """
    width, n_rows = least_columns(terms, training), len(training.rows)
    if width > MAX_LINEAR_COLUMNS or width * n_rows > MAX_LINEAR_CELLS:
        raise _too_large(terms.terms[-1][0].span, width, n_rows, "Move some variables into tree().")
    learned = {atom: training.learn(atom, "either") for atom in terms.atoms}
    blocks = plan_blocks(
        terms.terms, learned, intercept=has_tree or terms.intercept, first=in_leaves
    )
    _check_size(blocks, len(training.rows))
    columns = code_blocks(blocks, intercept=terms.intercept and not has_tree)
    for name, count in Counter(column.name for column in columns).items():
        if count > 1:
            raise FormulaError(f"Two linear columns would be named {name!r}; rename one of them.")
    matrix = multiply_out(columns, training.data, len(training.rows))
    if not blocks:
        return LinearPart(columns, matrix)
    spreads = spreads_without_origins(columns, training.data)
    kept = independent_columns(matrix, spreads, beside_intercept=has_tree)
    own_width = sum(map(block_width, plan_blocks(in_leaves, learned, intercept=True)))
    n_slopes = int(np.count_nonzero(kept[:own_width]))
    if n_slopes > MAX_LEAF_COLUMNS:
        raise in_leaves[-1][0].span.error(
            f"Each leaf would have {n_slopes:,} coefficients besides its intercept; the limit is "
            f"{MAX_LEAF_COLUMNS}. Add some of these terms with +, or move them into tree().",
            LimitError,
        )
    single_level = [block for block in blocks if not block_width(block)]
    aliased = [column.name for column in compress(columns, ~kept)] + [
        ":".join(learned.variable.expression.text for learned, _ in block) for block in single_level
    ]
    if aliased:
        _report_aliased(aliased, training)
    for column in compress(columns, kept):
        if has_tree and _TREE_COEFFICIENT.fullmatch(column.name):
            raise FormulaError(
                f"The linear column {column.name!r} has a name that the trees' own coefficients "
                f"take; rename it, or write I({column.name})."
            )
    if not aliased:
        return LinearPart(columns, matrix, n_slopes=n_slopes)
    dropped, matrix = matrix.compress(~kept, axis=1), matrix.compress(kept, axis=1)
    aliases = _aliases(list(compress(columns, ~kept)), dropped, matrix, has_tree)
    for block in single_level:
        # A factor with one level has no column, yet says nothing of any other level.
        for variable in (
            each.variable for each, reduced in block if not block_width([(each, reduced)])
        ):
            only = Column(variable.expression.text, (Part(variable, 0),))
            aliases += (Alias(only, 1.0, (0.0,) * matrix.shape[1], 0.0),)
    return LinearPart(tuple(compress(columns, kept)), matrix, aliases, n_slopes)


def _check_size(blocks: list[Block], n_rows: int) -> None:
    width = sum(map(block_width, blocks))
    if width <= MAX_LINEAR_COLUMNS and width * n_rows <= MAX_LINEAR_CELLS:
        return
    widest, _ = max(max(blocks, key=block_width), key=lambda entry: block_width([entry]))
    name, levels = widest.variable.expression.name, widest.variable.levels
    advice = "Move some variables into tree()."
    if levels is not None:
        advice = f"{name!r} has {len(levels):,} levels: make it a random effect, (1 | {name})."
    raise _too_large(widest.span, width, n_rows, advice)


def _too_large(span: Span, width: int, n_rows: int, advice: str) -> Exception:
    return span.error(
        f"The linear terms need {width:,} columns of {n_rows:,} rows; the limits are "
        f"{MAX_LINEAR_COLUMNS:,} columns and {MAX_LINEAR_CELLS:,} values. {advice}",
        LimitError,
    )


def _report_aliased(names: list[str], training: Learner) -> None:
    listed = ", ".join(names[:_NAMES_LISTED])
    if len(names) > _NAMES_LISTED:
        listed += f" and {len(names) - _NAMES_LISTED:,} more"
    training.caution(f"Dropped as aliased (constant, or collinear with earlier terms): {listed}.")
