"""The response: numbers, counts, or the ways of writing successes and failures."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mixedtrees._tuning import WIDEST_OFFSET
from mixedtrees._typing import Bools, Floats
from mixedtrees.errors import DataError
from mixedtrees.formula.cautions import offset_caution
from mixedtrees.formula.data import Rows, kind_of
from mixedtrees.formula.labels import NUMBER_ADVICE, factorize, number_advice
from mixedtrees.formula.scanner import Atom
from mixedtrees.formula.variables import Learner, Variable

# "pairs" is cbind(successes, failures); a "proportion" has its trials as weights.
Form: TypeAlias = Literal["number", "count", "binary", "pairs", "proportion"]

# A proportion that was rounded for a file gives a count this close to a whole number.
_ROUNDED = 0.01


class Observed(NamedTuple):
    """Responses, with a binomial one as the share of its `trials`, which multiply its weight."""

    response: Floats
    weights: Floats
    trials: Floats


def learn_response(
    atom: Atom, training: Learner, family: str, weights: Floats | None
) -> tuple[Variable, Form]:
    """How to read the response; it leaves out the rows that have no trials."""
    if family != "binomial":
        _refuse_classes(atom, training)
        variable = training.learn(atom, "number").variable
        if variable.kind in ("date", "instant"):
            raise atom.span.error(
                f"The response {atom.text!r} holds dates; subtract a starting date to model a "
                "duration.",
                DataError,
            )
        return variable, "number" if family == "gaussian" else "count"
    learned = training.learn(atom, "either")
    if learned.variable.suffixes:
        if len(learned.variable.suffixes) != 2:
            raise atom.span.error(
                "A binomial response has two columns: cbind(successes, failures)."
            )
        training.drop_rows_without((learned.data != 0).any(axis=1), "no trials")
        return training.learn(atom, "either").variable, "pairs"
    if learned.variable.levels is None:
        distinct = np.unique(learned.data)
        if np.isin(distinct, (0, 1)).all():
            return learned.variable, "proportion" if _are_trials(weights, training) else "binary"
        is_code = len(distinct) <= 2 + (weights is None) and (distinct == distinct.round()).all()
        if not is_code:
            return learned.variable, "proportion"
        learned = training.learn(atom, "labels")
    assert learned.variable.levels is not None
    if len(labels := learned.variable.levels.tolist()) > 2:
        raise atom.span.error(
            f"The response {atom.text!r} has {len(labels):,} classes, such as {labels[0]!r}, "
            f"{labels[1]!r} and {labels[2]!r}; a binomial response has two. Compare it with one, "
            f"as in ({atom.span.text} == {labels[2]!r}), or write cbind(successes, failures).",
            DataError,
        )
    return learned.variable, "binary"


def _are_trials(weights: Floats | None, training: Learner) -> bool:
    """As in lme4, whole weights are numbers of trials, even if each row's all went one way."""
    own = np.ones(1) if weights is None else weights[training.rows.positions]
    return bool((own == own.round()).all() and own.max() > 1)


def _refuse_classes(atom: Atom, training: Learner) -> None:
    if not atom.is_column:
        return
    column = training.rows.column(training.expression(atom).columns[0])
    if kind_of(column) != "label" or number_advice(column) == NUMBER_ADVICE:
        return
    labels, name = factorize(column, atom.text)[1].tolist(), atom.span.text
    if len(labels) == 2:
        what, advice = "must hold numbers, but has two classes", "Use family='binomial'."
    elif isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        what = "is ordinal"
        advice = (
            f"Model its scores, as.numeric({name}), or use family='binomial' on one cut, such as "
            f"I({name} == {labels[-1]!r})."
        )
    else:
        what = "must hold numbers, but holds text or categories"
        advice = f"For one class, use family='binomial' on I({name} == {labels[-1]!r})."
    raise atom.span.error(
        f"The response {atom.text!r} {what}, such as {labels[0]!r}. {advice}", DataError
    )


def check_offset(
    atoms: Sequence[Atom], form: Form, observed: Observed, offset: Floats, training: Learner
) -> None:
    """Refuse, or warn of, an offset that seems not to be on the scale of the link."""
    y, names = observed.response, " + ".join(atom.text for atom in atoms)
    # A low offset on a row with events, or a high one on a row that could have had more.
    low = offset.min(where=y > 0, initial=np.inf)
    high = offset.max(where=(y < 1) | (form == "count"), initial=-np.inf)
    if high - low > WIDEST_OFFSET:
        raise atoms[0].span.error(
            f"The offset runs from {offset.min():.4g} to {offset.max():.4g}, but it is added on "
            f"the scale of the link. If it is an exposure, write offset(log({names})).",
            DataError,
        )
    if form == "count" and (caution := offset_caution(names, y, offset, observed.weights)):
        training.caution(caution)


def read_response(variable: Variable, form: Form, rows: Rows, weights: Floats) -> Observed:
    """The response on any rows, NaN where it is missing."""
    name, ones = variable.expression.text, np.ones(len(rows))

    def refuse(faulty: Any, values: Any, fault: str) -> None:
        if faulty.any():
            value = np.asarray(values)[np.argmax(faulty)].tolist()
            shown = f"{value:.10g}" if isinstance(value, float) else repr(value)
            raise DataError(f"The response {name!r} is {shown} {rows.locate(faulty)}. {fault}")

    if variable.levels is not None:
        codes, labels = variable.labels(rows)
        refuse(codes >= len(variable.levels), labels[codes], "The training data lacked that class.")
        return Observed(np.where(codes < 0, np.nan, codes), weights, ones)
    values = variable.numbers(rows).copy()
    if form == "pairs":
        refuse(values[:, 1] < 0, values, "It has more successes than trials, so negative failures.")
        refuse(_no_count(values).any(axis=1), values, "Both must be whole numbers, 0 or more.")
        trials = values.sum(axis=1)
        with np.errstate(invalid="ignore"):
            return Observed(values[:, 0] / trials, weights * trials, trials)
    if form == "count":
        advice = "For a rate, model the count and add offset(log(exposure))."
        refuse(_no_count(values), values, f"A count is a whole number, 0 or more. {advice}")
    elif form == "binary":
        refuse(_no_count(values) | (values > 1), values, "In training it was 0 or 1.")
    elif form == "proportion":
        advice = (
            "Write cbind(successes, failures), or give a proportion with its trials as weights."
        )
        refuse((values < 0) | (values > 1), values, f"It must lie between 0 and 1. {advice}")
        for count in weights, values * weights:
            fault = (
                f"With its weight, that makes no whole numbers of successes and trials. {advice}"
            )
            refuse(np.abs(count - count.round()) > _ROUNDED, values, fault)
        return Observed(values, weights, weights)
    return Observed(values.round() if form != "number" else values, weights, ones)


def _no_count(values: Floats) -> Bools:
    return (values < 0) | (np.abs(values - values.round()) > 1e-8)


def check_varies(
    atom: Atom, variable: Variable, form: Form, values: Floats, offset: Floats
) -> None:
    if len(values) == 1:
        raise DataError("Only one row is usable, and a model needs more than one sample.")
    left = values - offset if form == "number" else values
    if (left != left[0]).any():
        return
    if form == "number":
        what = f"{atom.text!r}, less the offset," if offset.any() else repr(atom.text)
        fault = f"{what} is constant ({left[0]:g} in every usable row)"
    elif form == "count":
        if left[0]:
            return
        fault = f"{atom.text!r} has no events (0 in every usable row)"
    elif left[0] in (0, 1):
        value = f"{left[0]:g}" if variable.levels is None else repr(variable.levels.tolist()[0])
        fault = f"{atom.text!r} has only one class ({value} in every usable row)"
    else:
        return
    raise atom.span.error(f"The response {fault}, so there is nothing to model.", DataError)
