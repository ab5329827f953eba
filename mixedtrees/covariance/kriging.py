"""How much of the random terms' variance at new rows the known rows explain.

That is c'Wc, for the covariance c of a new row's terms with the known rows.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedtrees._runtime import progress_bar
from mixedtrees._tuning import POSTERIOR_DRAWS
from mixedtrees._typing import Floats
from mixedtrees.covariance.layout import chunks
from mixedtrees.covariance.solvers.operators import BarOperator, LocalOperator
from mixedtrees.covariance.structure import Covariance
from mixedtrees.covariance.terms import RandomTerm

# Up to this many effects of bar terms, their precision is written out.
_FEW_EFFECTS = 1_000
# Chunks stay small enough for a progress bar to move, even where a row costs a large solve.
_LEAST_COST = 200


def _n_rows(terms: Mapping[int, RandomTerm]) -> int:
    return len(next(iter(terms.values())).codes)


def _in_chunks(
    terms: Mapping[int, RandomTerm], cost_each: float
) -> Iterator[tuple[slice, dict[int, RandomTerm]]]:
    n = _n_rows(terms)
    with progress_bar("Standard errors", "rows", n) as bar:
        for part in chunks(n, max(cost_each, _LEAST_COST)):
            rows = np.arange(part.start, part.stop)
            yield part, {index: term.take(rows) for index, term in terms.items()}
            bar.update(len(rows))


def _row_products(left: sparse.csr_array, right: sparse.csr_array | Floats) -> Floats:
    return np.asarray(left.multiply(right).sum(axis=1)).ravel()


@dataclass(frozen=True)
class Kriging:
    """New rows are given as standardised terms, keyed by their place among the model's."""

    covariance: Covariance

    @cached_property
    def _bars(self) -> dict[int, BarOperator]:
        operators = enumerate(self.covariance.operators)
        return {index: each for index, each in operators if isinstance(each, BarOperator)}

    @cached_property
    def _design(self) -> sparse.csr_array:
        """ZΛ of all bar terms."""
        own = {index: bar.term for index, bar in self._bars.items()}
        return self._loadings(own, self.covariance.structure.n_rows)

    def _loadings(self, terms: Mapping[int, RandomTerm], n_rows: int) -> sparse.csr_array:
        parts = [
            bar.design(terms[index])
            if index in terms
            else sparse.csr_array((n_rows, bar.term.n_levels * bar.term.values.shape[1]))
            for index, bar in self._bars.items()
        ]
        return sparse.csr_array(sparse.hstack([sparse.csr_array((n_rows, 0)), *parts]))

    def explained(self, terms: Mapping[int, RandomTerm]) -> Floats:
        covariance, processes = self.covariance, terms.keys() - self._bars.keys()
        if not covariance.factor.has_quadratics:
            return self._by_simulation(terms)
        if processes and len(covariance.operators) == len(self._bars) + 1:
            (index,) = processes
            if isinstance(process := covariance.operators[index], LocalOperator):
                return self._by_stand_ins(terms, index, process)
        operators, out = covariance.operators, np.empty(_n_rows(terms))
        for part, some in _in_chunks(terms, self._partners(terms)):
            first, *others = (operators[index].cross(term) for index, term in some.items())
            out[part] = covariance.factor.quadratic(sparse.csc_array(sum(others, first).T))
        return out

    def _partners(self, indices: Mapping[int, object]) -> int:
        """The most known rows that a new one is correlated with through these terms."""
        operators = self.covariance.operators
        return int(sum(np.bincount(operators[index].term.codes).max() for index in indices))

    def _by_stand_ins(
        self, terms: Mapping[int, RandomTerm], index: int, process: LocalOperator
    ) -> Floats:
        """With the weights e, c is Ve - s for a sparse s, so c'Wc = e'Ve - 2e's + s'Ws."""
        factor, design = self.covariance.factor, self._design
        is_few = design.shape[1] <= _FEW_EFFECTS
        reach = design.shape[1] if is_few else process.n_stand_ins * self._partners(self._bars)
        out, pooled = np.empty(len(terms[index].codes)), process.pooled(design)
        for part, some in _in_chunks(terms, process.n_stand_ins**2 / 8 + reach):
            weights, remainder, variance = process.stand_ins(some[index])
            through = weights @ pooled
            left = through - self._loadings(some, len(variance))
            variance += _row_products(through, through - 2 * left)
            if not is_few:
                remainder = remainder + left @ design.T
            elif left.shape[1]:
                # Large groups would make s all but dense.
                variance += _row_products(left, left @ self._precision)
                for own in chunks(design.shape[1] * bool(remainder.nnz), design.shape[0]):
                    solved = factor.solve(design[:, own].toarray())
                    variance += 2 * _row_products(left[:, own], remainder @ solved)
            out[part] = variance + factor.quadratic(sparse.csc_array(remainder.T))
        return out

    @cached_property
    def _precision(self) -> Floats:
        """Λ'Z'WZΛ."""
        design, solve = self._design, self.covariance.factor.solve
        parts = chunks(design.shape[1], design.shape[0])
        return np.hstack([design.T @ solve(design[:, part].toarray()) for part in parts])

    @cached_property
    def _errors(self) -> Floats:
        """Draws of the bar terms' independent effects less their BLUPs, shape (effects, draws)."""
        design, rng, rest = self._design, np.random.default_rng(0), self._processes
        out = np.empty((design.shape[1], POSTERIOR_DRAWS), dtype=np.float32)
        for part in chunks(POSTERIOR_DRAWS, design.shape[0] / 10):
            size = part.stop - part.start
            effects, noise = (rng.standard_normal((count, size)) for count in design.shape[::-1])
            response = design @ effects + rest.draw_terms(rng, size)
            response += noise / np.sqrt(rest.structure.weights)[:, None]
            out[:, part] = effects - design.T @ self.covariance.factor.solve(response)
        return out

    @cached_property
    def _processes(self) -> Covariance:
        structure = self.covariance.structure
        names = structure.names - {bar.term.name for bar in self._bars.values()}
        return structure.only(names).at(self.covariance.params)

    def _by_simulation(self, terms: Mapping[int, RandomTerm]) -> Floats:
        """An error is the one that known effects would leave, plus what theirs add to it."""
        n, rest = _n_rows(terms), self._processes
        places = [i for i in range(len(self.covariance.operators)) if i not in self._bars]
        processes = {own: terms[index] for own, index in enumerate(places) if index in terms}
        loadings = self._loadings(terms, n)
        out = _row_products(loadings, loadings)
        out += Kriging(rest).explained(processes) if processes else 0.0
        for part in chunks(POSTERIOR_DRAWS, (n + rest.structure.n_rows * bool(processes)) / 10):
            errors = loadings @ self._errors[:, part]
            if processes:
                solved = rest.factor.solve(self._design @ self._errors[:, part])
                for own, rows in processes.items():
                    operator = rest.operators[own]
                    errors -= operator.look_up(operator.table(solved), rows)
            out -= np.einsum("ij,ij->i", errors, errors) / POSTERIOR_DRAWS
        return out
