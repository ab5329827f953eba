"""From a formula and a frame to clean arrays, and the encoder that can make them again."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from mixedtrees._arrays import Floats
from mixedtrees._options import check_choice
from mixedtrees._warn import warn
from mixedtrees.errors import DataError
from mixedtrees.formula.atoms import Atom
from mixedtrees.formula.design import Design
from mixedtrees.formula.encoder import Encoder
from mixedtrees.formula.features import learn_features
from mixedtrees.formula.frames import Table
from mixedtrees.formula.linear import learn_linear
from mixedtrees.formula.parser import GroupedSyntax, ParsedFormula, parse_formula
from mixedtrees.formula.random_part import learn_random
from mixedtrees.formula.rows import read_weights
from mixedtrees.formula.training import Training
from mixedtrees.formula.variables import Learned


def build_design(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> tuple[Design, Encoder]:
    """Clean the data once, then encode every part of the formula on the rows that are left.

    Parameters
    ----------
    formula : str
    data : pandas or polars frame, pyarrow table, or dict of columns
    weights : str or array, optional
        A column name, or one value a row. Rows of zero weight are dropped.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value needed outside ``tree()``.
    context : Mapping, optional
        The user's functions and constants, as from `caller_context`.

    Returns
    -------
    design : Design
    encoder : Encoder
    """
    check_choice("missing", missing, ("drop", "raise"))
    parsed = parse_formula(formula)
    training = Training(Table(data), {} if context is None else context)
    all_weights, weights_column = read_weights(weights, training.table)
    _expand_dot(parsed, training, weights_column)
    _check_response_is_apart(parsed, training)
    training.drop_rows(training.columns(_required_atoms(parsed)), all_weights, missing)
    rows = training.rows.positions

    response = training.learn(parsed.response, "number")
    offsets = [training.learn(atom, "number") for atom in parsed.offsets]
    offset = sum((each.data for each in offsets), np.zeros(len(rows)))
    _check_response(response, offset)
    columns, linear = learn_linear(parsed.linear, training, has_tree=parsed.has_tree)
    term_infos, terms = learn_random(parsed.random, training)
    feature_infos, features = learn_features(_tree_atoms(parsed), training)

    design = Design(
        response=response.data.copy(),
        offset=offset,
        weights=all_weights if len(rows) == len(all_weights) else all_weights[rows],
        linear=linear,
        features=features,
        terms=terms,
        rows=rows,
        index=training.table.frame.index.copy(deep=True),
    )
    encoder = Encoder(
        formula=formula,
        columns=_columns_read(parsed, training, weights_column),
        response=response.variable,
        offsets=tuple(each.variable for each in offsets),
        linear=columns,
        features=feature_infos,
        terms=term_infos,
        weighted=weights is not None,
        weights_name=weights if isinstance(weights, str) else None,
        notes=tuple(dict.fromkeys(training.notes)),
        n_dropped=training.table.n_rows - len(rows),
    )
    return design, encoder


def _tree_atoms(parsed: ParsedFormula) -> list[Atom]:
    return parsed.tree.atoms if parsed.tree else []


def _required_atoms(parsed: ParsedFormula) -> list[Atom]:
    """The response, then every other atom in which a row may not have a gap."""
    atoms = [parsed.response, *parsed.linear.atoms, *parsed.offsets]
    for term in parsed.random:
        atoms += term.effects.atoms if isinstance(term, GroupedSyntax) else term.coordinates
        atoms += term.factor
    return atoms


def _columns_read(
    parsed: ParsedFormula, training: Training, weights: Hashable | None
) -> tuple[Hashable, ...]:
    labels = training.columns([*_required_atoms(parsed), *_tree_atoms(parsed)])
    return tuple(labels if weights is None or weights in labels else [*labels, weights])


def _expand_dot(parsed: ParsedFormula, training: Training, weights: Hashable | None) -> None:
    """Bind every atom, and put the columns that none of them uses in the dot's place."""
    used = set(_columns_read(parsed, training, weights))
    for terms in filter(None, (parsed.linear, parsed.tree)):
        # Bound even without a dot, so that a misspelt name is not silently left in.
        training.columns(atom for term in terms.removed for atom in term)
        if terms.dot is None:
            continue
        removed = set(terms.removed)
        unused = [
            Atom(str(label), True, terms.dot)
            for label in training.table.frame.columns.tolist()
            if label not in used
        ]
        unused = [atom for atom in unused if (atom,) not in removed]
        if not unused and not terms.terms:
            raise terms.dot.error("No column is left for the dot to stand for.")
        terms.add((atom,) for atom in unused)
        for atom in unused:
            if atom.text in ("Unnamed: 0", "rownames"):
                warn(
                    f"The dot includes {atom.text!r}, which looks like a file's row numbers. "
                    f"To leave it out, write . - `{atom.text}`."
                )


def _check_response_is_apart(parsed: ParsedFormula, training: Training) -> None:
    response = set(training.expression(parsed.response).columns)
    for atom in (*_required_atoms(parsed)[1:], *_tree_atoms(parsed)):
        if response <= set(training.expression(atom).columns):
            raise atom.span.error(
                f"The response, {parsed.response.text}, cannot also be used to predict itself."
            )


def _check_response(response: Learned, offset: Floats) -> None:
    name, values = response.variable.expression.text, response.data
    if response.variable.kind in ("date", "instant"):
        raise response.span.error(
            f"The response {name!r} holds dates; subtract a starting date to model a duration.",
            DataError,
        )
    if len(values) == 1:
        raise DataError("Only one row is usable; a model needs more.")
    if np.all(values - offset == values[0] - offset[0]):
        what = f"{name!r}, less the offset," if offset.any() else repr(name)
        raise response.span.error(
            f"The response {what} is constant ({values[0] - offset[0]:g} in every usable row), "
            "so there is nothing to model.",
            DataError,
        )
