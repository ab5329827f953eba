"""A leaf during growth: its rows, kept sorted by every variable, and what a scan says of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from mixedtrees._jit import compiled
from mixedtrees._tuning import LEAST_EVIDENCE, TIE
from mixedtrees._typing import Bools, Floats, Ints
from mixedtrees.covariance.columns import lower_root
from mixedtrees.mixed.problem import Features

# The columns of a table of scores: the best cut's change of n times the criterion (for AIC, also
# times the residual variance), its (u'Py)² / u'Pu and its position; the number of cuts tried; and,
# from the walk alone, the least ratio of u'Pu to the squared length of the centred u.
CHANGE, GAIN, POSITION, TRIED, FLOOR = range(5)


class Sequences(NamedTuple):
    """Orderings of a leaf's rows; a cut sends the rows up to some position to the left.

    Attributes
    ----------
    variable : ndarray, shape (s,)
    order : ndarray of int32, shape (s, rows)
        Positions within the leaf.
    breaks : ndarray of bool, shape (s, rows)
        Whether a cut may follow each position.
    """

    variable: Ints
    order: Ints
    breaks: Bools

    def only(self, wanted: Bools) -> "Sequences":
        if wanted.all():
            return self
        return Sequences(self.variable[wanted], self.order[wanted], self.breaks[wanted])


class Quorum(NamedTuple):
    """Each side of a cut must hold rows of `least` groups; `codes` has all rows' groups."""

    codes: Ints
    least: int


@dataclass
class Leaf:
    """Attributes
    ----------
    node, column, depth : int
        The leaf's place in the tree, its column of X, and its depth.
    rows : ndarray of int64
    ranked : Sequences or None
        The threshold variables, missing values last; None once the leaf may not be split.
    drawn : ndarray of bool, shape (m,), or None
        The variables that this leaf may split on, if not all.
    quorum : Quorum or None
    evidence : ndarray, shape (rows,), or None
        What each of the leaf's rows adds to a side, which needs `LEAST_EVIDENCE`.
    """

    node: int
    column: int
    depth: int
    rows: Ints
    features: Features
    ranked: Sequences | None
    drawn: Bools | None = None
    quorum: Quorum | None = None
    evidence: Floats | None = None

    @classmethod
    def root(cls, features: Features) -> Self:
        n = features.values.shape[1]
        variables = np.flatnonzero(features.n_levels == 0)
        ranked = _empty(variables, n)
        for s, variable in enumerate(variables):
            ranked.order[s], ranked.breaks[s] = _rank(features.values[variable])
        return cls(0, 0, 0, np.arange(n), features, ranked)

    def sequences(
        self, dual: Floats, weights: Floats, slopes: Sequence[Floats] = ()
    ) -> list[Sequences]:
        """Every ordering to scan; levels are ordered by what they leave unexplained."""
        rows = self.rows
        by_level = [
            (variable, *_rank(_level_ranks(means)[codes]))
            for variable, codes in self._level_codes
            for means in _level_scores(codes, dual[rows], weights[rows], [z[rows] for z in slopes])
        ]
        return self._by_threshold + ([self._allowed(_stack(by_level))] if by_level else [])

    def children(self, left: Ints, first_node: int, column: int, ranked: bool) -> list[Self]:
        """Part the leaf; `left` holds positions within it, and the right child gets `column`."""
        assert self.ranked is not None
        side = np.ones(len(self.rows), dtype=np.uint8)
        side[left] = 0
        parts = [self.rows.compress(side == 0), self.rows.compress(side)]
        sequences: list[Sequences | None] = [None, None]
        if ranked:
            one, other = (_empty(self.ranked.variable, len(rows)) for rows in parts)
            _partition(
                self.ranked.order,
                self.ranked.breaks,
                side,
                np.empty((3, len(side)), dtype=np.int32),
                one.order,
                one.breaks,
                other.order,
                other.breaks,
            )
            sequences = [one, other]
        return [
            type(self)(first_node + i, place, self.depth + 1, parts[i], self.features, sequences[i])
            for i, place in enumerate([self.column, column])
        ]

    @cached_property
    def _by_threshold(self) -> list[Sequences]:
        ranked = self.ranked
        assert ranked is not None
        if self.drawn is not None:
            ranked = ranked.only(self.drawn[ranked.variable])
        values = self.features.values
        missing_first = []
        for s in np.flatnonzero(np.isnan(values[ranked.variable, self.rows[ranked.order[:, -1]]])):
            count = np.isnan(values[ranked.variable[s], self.rows]).sum()
            order, breaks = np.roll(ranked.order[s], count), np.roll(ranked.breaks[s], count)
            missing_first.append((ranked.variable[s], order, breaks))
        batches = [ranked] + ([_stack(missing_first)] if missing_first else [])
        return [self._allowed(sequences) for sequences in batches]

    def _allowed(self, sequences: Sequences) -> Sequences:
        if self.quorum is None and self.evidence is None:
            return sequences
        breaks = sequences.breaks.copy()
        if self.quorum is not None:
            passed = np.empty(min(self.quorum.least, len(self.rows)), dtype=np.int64)
            _forbid_few_groups(sequences.order, self.rows, self.quorum.codes, passed, breaks)
        if self.evidence is not None:
            _forbid_little_evidence(sequences.order, self.evidence, breaks)
        return sequences._replace(breaks=breaks)

    @cached_property
    def _level_codes(self) -> list[tuple[int, Ints]]:
        """The categorical variables, with missing as one more level."""
        wanted = self.features.n_levels > 0
        wanted = wanted if self.drawn is None else wanted & self.drawn
        return [
            (int(j), np.unique(self.features.values[j, self.rows], return_inverse=True)[1])
            for j in np.flatnonzero(wanted)
        ]


def _empty(variables: Ints, n: int) -> Sequences:
    shape = len(variables), n
    return Sequences(variables, np.empty(shape, dtype=np.int32), np.empty(shape, dtype=bool))


def _stack(items: list[tuple[int, Ints, Bools]]) -> Sequences:
    variables, orders, breaks = zip(*items, strict=True)
    return Sequences(np.array(variables), np.array(orders, dtype=np.int32), np.array(breaks))


def _rank(values: Floats) -> tuple[Ints, Bools]:
    """The order of the values, missing ones last, and where it steps up."""
    largest = np.finfo(float).max
    values = np.fmin(values, largest)
    # Sorting is several times as fast as argsort, so each row's number rides in the last bits.
    mask = (1 << len(values).bit_length()) - 1
    tagged = ((values.view(np.int64) & ~mask) | np.arange(len(values))).view(float)
    tagged.sort()
    order = tagged.view(np.int64) & mask
    ordered = values.take(order)
    if (ordered[1:] < ordered[:-1]).any():
        repair = np.argsort(ordered, kind="stable")
        order, ordered = order[repair], ordered[repair]
    return order, np.append(ordered[1:] != ordered[:-1], False)


def _level_scores(codes: Ints, dual: Floats, weights: Floats, slopes: list[Floats]) -> list[Floats]:
    """The levels' mean conditional residuals.

    With slopes no one order need hold the best subset. Then the residuals' slopes give an order
    each, and so does the mixture of all these in which the levels differ most.
    """
    sizes = np.bincount(codes, weights)
    if not slopes:
        return [np.bincount(codes, dual) / sizes]
    terms = np.array([np.ones(len(codes)), *slopes])
    terms = np.linalg.solve(lower_root(terms * np.sqrt(weights)), terms)
    means = np.array([np.bincount(codes, dual * term) for term in terms]) / sizes
    axis = np.linalg.eigh((means * sizes) @ means.T)[1][:, -1]
    return [*means, np.copysign(1.0, axis[0]) * axis @ means] if len(sizes) > 2 else [means[0]]


def _level_ranks(means: Floats) -> Floats:
    # Levels with equal means keep their own order, whatever the rounding.
    means = np.round(means / (np.abs(means).max() or 1.0) / TIE)
    return np.argsort(np.argsort(means, kind="stable")) + 1.0


@compiled
def _forbid_few_groups(order: Ints, rows: Ints, codes: Ints, passed: Ints, breaks: Bools) -> None:
    """Walk in from both ends of each ordering, clearing `breaks` until `passed` is full."""
    n, least = len(rows), len(passed)
    for s in range(len(order)):
        for from_right in range(2):
            count = 0
            for step in range(n - 1):
                position = n - 1 - step if from_right else step
                passed[count], first = codes[rows[order[s, position]]], 0
                while passed[first] != passed[count]:
                    first += 1
                count += first == count
                if count == least:
                    break
                breaks[s, position - from_right] = False


@compiled
def _forbid_little_evidence(order: Ints, evidence: Floats, breaks: Bools) -> None:
    n = len(evidence)
    for s in range(len(order)):
        for from_right in range(2):
            total = 0.0
            for step in range(n - 1):
                position = n - 1 - step if from_right else step
                total += evidence[order[s, position]]
                if total >= LEAST_EVIDENCE:
                    break
                breaks[s, position - from_right] = False


@compiled
def _partition(
    order: Ints,
    breaks: Bools,
    side: Ints,
    work: Ints,
    left_order: Ints,
    left_breaks: Bools,
    right_order: Ints,
    right_breaks: Bools,
) -> None:
    n, n_left = len(side), left_order.shape[1]
    # A row's place in the left child followed by the right.
    place, moved, rank = work[0], work[1], work[2]
    on_left, on_right = 0, n_left
    for i in range(n):
        place[i] = on_right if side[i] else on_left
        on_left += 1 - side[i]
        on_right += side[i]
    for s in range(len(order)):
        on_left, on_right, distinct = 0, n_left, 0
        # Free of branches, since the side is a coin toss for every variable but one.
        for k in range(n):
            new = place[order[s, k]]
            right = int(new >= n_left)
            target = on_left + right * (on_right - on_left)
            moved[target], rank[target] = new, distinct
            on_left += 1 - right
            on_right += right
            distinct += breaks[s, k]
        for k in range(n_left):
            left_order[s, k] = moved[k]
            left_breaks[s, k] = k + 1 < n_left and rank[k + 1] != rank[k]
        for k in range(n_left, n):
            right_order[s, k - n_left] = moved[k] - n_left
            right_breaks[s, k - n_left] = k + 1 < n and rank[k + 1] != rank[k]


Scan: TypeAlias = Callable[[Leaf, Sequences], Floats]


def blank_scores(sequences: Sequences) -> Floats:
    scores = np.zeros((len(sequences.variable), 5))
    scores[:, CHANGE] = np.inf
    return scores
