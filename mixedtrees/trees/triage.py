"""Which orderings of a large sum deserve an exact scan.

A split changes the gains in every leaf of the other trees, so no useful bound carries over from
one step to the next. But a gain is (u'Py)² / u'Pu, and only the denominator is costly. With the
rows' weights in its place, the best cut of an ordering is off by a factor that depends mostly on
the variable, which its latest exact scan shows.
"""

from collections.abc import Sequence

import numpy as np

from mixedtrees._jit import compiled, inner
from mixedtrees._tuning import TRIAGE_ROWS, TRIAGE_SCANS, TRIAGE_SHARES, TRIAGE_STRIDE
from mixedtrees._typing import Bools, Floats, Ints
from mixedtrees.mixed.gls import Projection
from mixedtrees.trees.leaf import GAIN, TRIED, Leaf, Scan, Sequences, blank_scores

# Stands for a factor that is unknown, and so may be any size.
_UNKNOWN = 1e100


class Triage:
    """The memory of one sum's search: each variable's factor, at the variances last seen.

    Attributes
    ----------
    margin : float
        How much further below the best gain a variable's first ordering may lie and be scanned.
    """

    def __init__(self) -> None:
        self._factors = np.zeros(0)
        self._params: Floats | None = None
        self.margin = 0.0

    def scores(
        self, fit: Projection, batches: Sequence[tuple[Leaf, Sequences]], scan: Scan
    ) -> list[Floats]:
        """Each batch's scores; an ordering that was passed over has an infinite change."""
        structure, params = fit.covariance.structure, fit.covariance.params
        # Single precision keeps the rows' entries in the cache.
        unit, is_weighted = np.abs(fit.dual).max() or 1.0, np.ptp(structure.weights) > 0
        weights = structure.weights / (mean := structure.weights.mean())
        entries = np.array([fit.dual / unit, *[weights] * int(is_weighted)], dtype=np.float32)
        out, waiting = [], []
        for number, (leaf, sequences) in enumerate(batches):
            if leaf.term.width(fit.columns) > 1:
                out.append(scan(leaf, sequences))
                continue
            out.append(scores := blank_scores(sequences))
            _rough_gains(
                entries.take(leaf.rows, axis=1, mode="clip"),
                sequences.order,
                sequences.breaks,
                scores,
            )
            waiting += [(number, s, v) for s, v in enumerate(sequences.variable.tolist())]
        rough = np.array([out[number][s, GAIN] for number, s, _ in waiting]) * unit**2 / mean
        variables = np.array([variable for *_, variable in waiting], dtype=int)
        factors = np.full(len(batches[0][0].features.n_levels), _UNKNOWN)
        if self._params is not None:
            growth = min(structure.growth(self._params, params), _UNKNOWN)
            factors = np.minimum(self._factors * growth, _UNKNOWN)
        self._factors, self._params = factors, params

        best, n_rows, n_scans = 0.0, 0, np.zeros(len(factors), dtype=int)
        while True:
            estimates, done = rough * factors[variables], n_scans[variables]
            bars = TRIAGE_SHARES[n_rows > TRIAGE_ROWS] * best - np.where(done, 0.0, self.margin)
            estimates[(estimates < bars) | (done == TRIAGE_SCANS)] = 0.0
            if not estimates.any():
                return out
            number, s, variable = waiting[chosen := int(estimates.argmax())]
            leaf, sequences = batches[number]
            out[number][s] = scan(leaf, Sequences(*(part[s : s + 1] for part in sequences)))[0]
            gain = out[number][s, GAIN]
            if gain and not n_scans[variable]:
                factors[variable] = gain / rough[chosen]
            rough[chosen] = 0.0
            n_scans[variable] += 1
            n_rows += len(leaf.rows)
            # A subset of levels may yet be passed over for its charge.
            best = best if leaf.features.n_levels[variable] else max(best, gain)


@compiled
def _rough_gains(entries: Floats, order: Ints, breaks: Bools, scores: Floats) -> None:
    """The best gains if the rows were independent; `entries` has Py, and any unequal weights."""
    dual, weights, n = entries[0], entries[-1], entries.shape[1]
    whole = _total(weights, order[0]) if len(entries) > 1 and len(order) else float(n)
    for s in range(len(order)):
        total = weight = best = 0.0
        start, allowed, tried = 0, breaks[s], 0
        for j in range(n):
            tried += allowed[j]
        while True:
            end = start + 1 + int(TRIAGE_STRIDE * min(start, n - start))
            while end < n and not allowed[end - 1]:
                end += 1
            if end >= n:
                break
            total += _total(dual, order[s, start:end])
            weight += _total(weights, order[s, start:end]) if len(entries) > 1 else end - start
            if weight < whole:
                best = max(best, total * total / (weight * (whole - weight)))
            start = end
        scores[s, GAIN], scores[s, TRIED] = best * whole, tried


@inner
def _total(values: Floats, places: Ints) -> float:
    """In four sums, which need not wait for each other."""
    a = b = c = d = 0.0
    for j in range(len(places) // 4):
        at = np.uint64(4 * j)
        a += values[np.uint32(places[at])]
        b += values[np.uint32(places[at + np.uint64(1)])]
        c += values[np.uint32(places[at + np.uint64(2)])]
        d += values[np.uint32(places[at + np.uint64(3)])]
    for j in range(len(places) // 4 * 4, len(places)):
        a += values[np.uint32(places[j])]
    return a + b + c + d
