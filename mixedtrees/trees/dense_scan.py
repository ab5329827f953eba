"""Score a cut exactly under any criterion, at the cost of a pass over all rows or of a refit."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedtrees._jit import compiled
from mixedtrees._tuning import ALIASED, FULL_LEVERAGE, TIE
from mixedtrees._typing import Bools, Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.mixed.gls import Projection
from mixedtrees.trees.criteria import Evaluation
from mixedtrees.trees.leaf import CHANGE, GAIN, POSITION, TRIED, Leaf, Scan, Sequences, blank_scores

_LIKELIHOOD, _SQUARES, _LEAVE_ONE_OUT = range(3)


class _State(NamedTuple):
    """The current fit; the last three arrays are empty unless rows are left out."""

    loss: int
    penalty: float
    dual: Floats
    residual: Floats
    leverage: Floats
    pivots: Floats
    smallest_pivots: Floats


def _state(evaluation: Evaluation) -> _State:
    fit, criterion = evaluation.fit, evaluation.criterion
    shared = evaluation.penalty, fit.dual, evaluation.residual
    if criterion.leaves_one_out:
        smallest = FULL_LEVERAGE * fit.covariance.factor.diagonal
        return _State(_LEAVE_ONE_OUT, *shared, evaluation.leverage, evaluation.pivots, smallest)
    none = np.zeros(0)
    return _State(_LIKELIHOOD if criterion.name == "aic" else _SQUARES, *shared, none, none, none)


def dense_scan(evaluation: Evaluation, min_leaf: int) -> Scan:
    """Score every cut from P and PD written out, which suits small data only."""
    fit, state = evaluation.fit, _state(evaluation)
    weights = fit.covariance.structure.weights
    projection = fit.covariance.factor.solve(np.eye(len(weights)))
    projection -= fit.basis @ fit.basis.T
    spread = np.ascontiguousarray(evaluation.unshared(projection).T)

    def scan(leaf: Leaf, sequences: Sequences) -> Floats:
        scores = blank_scores(sequences)
        smallest = ALIASED * weights.take(leaf.rows).sum()
        _scan(
            state, projection, spread, leaf.rows, sequences.order, sequences.breaks,
            min_leaf, smallest, scores,
        )  # fmt: skip
        return scores

    return scan


class CutScorer:
    """Scores single cuts through the covariance's solver, at any size."""

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation = evaluation
        self._state = _state(evaluation)
        self._current = _current_loss(self._state)

    @cached_property
    def _value(self) -> float:
        return self._evaluation.value()

    def __call__(self, leaf: Leaf, left: Ints) -> tuple[float, float]:
        """The change and the gain of sending the positions `left` of a leaf to a new leaf."""
        evaluation, rows = self._evaluation, leaf.rows[left]
        fit, criterion = evaluation.fit, evaluation.criterion
        by_gain = criterion.is_gain(fit.covariance.structure)
        if by_gain or fit.columns.slopes:
            gain, degrees = fit.gain(rows)
            if degrees < fit.columns.per_leaf:
                return np.inf, 0.0
            if by_gain:
                return degrees * evaluation.penalty - gain, gain
            after = Evaluation(criterion, fit.with_columns(fit.columns.parted(rows)))
            return evaluation.unit * (after.value() - self._value), gain
        image = fit.apply(fit.columns.added_by(rows))
        d, total = float(image[rows].sum()), float(fit.dual[rows].sum())
        if d <= ALIASED * fit.covariance.structure.weights[leaf.rows].sum():
            return np.inf, 0.0
        spread = self._evaluation.unshared(image)
        change = _change(self._state, self._current, image.ravel(), spread.ravel(), d, total)
        return change, total * total / d


def _current_loss(state: _State) -> float:
    if state.loss != _LEAVE_ONE_OUT:
        return 0.0
    nothing = np.zeros(len(state.dual))
    return _change(state, 0.0, nothing, nothing, 1.0, 0.0)


@compiled
def _change(
    state: _State, current: float, image: Floats, spread: Floats, d: float, total: float
) -> float:
    """The change that u makes, given Pu, DPu, u'Pu and u'Py."""
    step, residual = total / d, state.residual
    if state.loss != _LEAVE_ONE_OUT:
        partner = image if state.loss == _LIKELIHOOD else spread
        pull = metric = 0.0
        for i in range(len(image)):
            pull += partner[i] * residual[i]
            metric += partner[i] * spread[i]
        return -2 * step * pull + (step * step + state.penalty / d) * metric

    dual, leverages = state.dual, state.leverage
    pivots, smallest = state.pivots, state.smallest_pivots
    squares = trace = stranded = 0.0
    inverse = 1 / d
    for i in range(len(image)):
        pivot = pivots[i] - image[i] * image[i] * inverse
        leverage = leverages[i] + spread[i] * image[i] * inverse
        ratio = leverage / pivot
        error = residual[i] - step * spread[i] + ratio * (dual[i] - step * image[i])
        squares += error * error
        trace += spread[i] * spread[i] * inverse - ratio * (1 - leverage)
        stranded += 1.0 if pivot <= smallest[i] else 0.0
    return np.inf if stranded else squares + state.penalty * trace - current


@compiled
def _scan(
    state: _State,
    projection: Floats,
    spread_projection: Floats,
    rows: Ints,
    order: Ints,
    breaks: Bools,
    min_leaf: int,
    smallest: float,
    scores: Floats,
) -> None:
    image, spread = np.zeros(len(projection)), np.zeros(len(projection))
    current = _change(state, 0.0, image, spread, 1.0, 0.0)
    for s in range(len(order)):
        image[:], spread[:] = 0.0, 0.0
        d = total = 0.0
        bar = np.inf
        for position in range(len(rows) - min_leaf):
            row = rows[order[s, position]]
            d += 2 * image[row] + projection[row, row]
            total += state.dual[row]
            for i in range(len(image)):
                image[i] += projection[row, i]
                spread[i] += spread_projection[row, i]
            if not breaks[s, position] or position + 1 < min_leaf:
                continue
            scores[s, TRIED] += 1
            change = _change(state, current, image, spread, d, total) if d > smallest else np.inf
            if change < bar:
                bar = change - TIE * abs(change)
                scores[s, CHANGE], scores[s, GAIN] = change, total * total / d
                scores[s, POSITION] = position


def refitting_scan(
    evaluation: Evaluation, min_leaf: int, refit: Callable[[Columns], Projection]
) -> Scan:
    columns, criterion = evaluation.fit.columns, evaluation.criterion
    at_current_variances = CutScorer(evaluation)
    current = evaluation.value()

    def scan(leaf: Leaf, sequences: Sequences) -> Floats:
        scores = blank_scores(sequences)
        for score, order, breaks in zip(scores, sequences.order, sequences.breaks, strict=True):
            bar = np.inf
            for position in np.flatnonzero(breaks):
                if not min_leaf <= position + 1 <= len(order) - min_leaf:
                    continue
                score[TRIED] += 1
                change, gain = at_current_variances(leaf, order[: position + 1])
                if change == np.inf:
                    continue
                fit = refit(columns.parted(leaf.rows[order[position + 1 :]]))
                change = evaluation.unit * (Evaluation(criterion, fit).value() - current)
                if change < bar:
                    bar = change - TIE * abs(change)
                    score[[CHANGE, GAIN, POSITION]] = change, gain, position
        return scores

    return scan
