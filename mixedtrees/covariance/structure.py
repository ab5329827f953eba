"""A model's random terms on its rows, and their covariance at given parameters."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mixedtrees._typing import Floats, Ints
from mixedtrees.covariance.components import Component, Effect
from mixedtrees.covariance.grouped import GroupedEffect
from mixedtrees.covariance.kernels import KernelEffect
from mixedtrees.covariance.layout import chunks
from mixedtrees.covariance.solvers import arrange
from mixedtrees.covariance.solvers.base import Factor, Solver
from mixedtrees.covariance.solvers.operators import TermOperator, operator_for
from mixedtrees.covariance.terms import KernelTerm, RandomTerm


@dataclass(frozen=True)
class Structure:
    """Everything about V but the values of its parameters."""

    components: tuple[Component, ...]
    weights: Floats

    @classmethod
    def of(cls, terms: Sequence[RandomTerm], weights: Floats) -> Self:
        effects: list[Effect] = [
            KernelEffect.for_term(term, weights)
            if isinstance(term, KernelTerm)
            else GroupedEffect.for_term(term, weights)
            for term in terms
        ]
        standard = [effect.standardise(term) for effect, term in zip(effects, terms, strict=True)]
        return cls.from_standardised(standard, effects, weights)

    @classmethod
    def from_standardised(
        cls, terms: Sequence[RandomTerm], effects: Sequence[Effect], weights: Floats
    ) -> Self:
        components, start = [], 0
        for term, effect in zip(terms, effects, strict=True):
            components.append(Component(term, effect, slice(start, start + effect.n_params)))
            start += effect.n_params
        return cls(tuple(components), weights)

    def __getstate__(self) -> dict[str, Any]:
        # The solver is large and is rebuilt on demand.
        return {"components": self.components, "weights": self.weights}

    @property
    def n_rows(self) -> int:
        return len(self.weights)

    @property
    def n_params(self) -> int:
        return sum(part.effect.n_params for part in self.components)

    @property
    def names(self) -> frozenset[str]:
        return frozenset(part.term.name for part in self.components)

    @property
    def finest_first(self) -> list[Component]:
        """The components in an order that does not depend on the formula's."""
        return sorted(self.components, key=lambda part: (-part.term.n_levels, part.term.name))

    @property
    def free(self) -> Ints:
        """The places of the parameters that are estimated."""
        spans = (part.span for part in self.components if not part.silent)
        return np.array([i for span in spans for i in range(span.start, span.stop)], dtype=np.int64)

    @cached_property
    def solver(self) -> Solver:
        return arrange(self.components, self.weights)

    def take(self, rows: Ints) -> Self:
        """The structure on some of the rows, with the same parameters."""
        if np.array_equal(rows, np.arange(self.n_rows)):
            return self
        parts = tuple(replace(part, term=part.term.take(rows)) for part in self.components)
        return type(self)(parts, self.weights[rows])

    def reweighted(self, weights: Floats) -> Self:
        """The structure with other row weights. The parameters keep their meaning."""
        return type(self)(self.components, weights)

    def only(self, names: Collection[str]) -> Self:
        """The structure with some of the terms; it reads the whole parameter vector."""
        parts = tuple(part for part in self.components if part.term.name in names)
        return self if len(parts) == len(self.components) else type(self)(parts, self.weights)

    def silenced(self, index: int) -> Self:
        """The structure with one component's variances held at zero."""
        parts = list(self.components)
        parts[index] = replace(parts[index], silent=True)
        return type(self)(tuple(parts), self.weights)

    def snapped(self, params: Floats) -> Floats:
        """The parameters with numerical zeros made exact."""
        parts = [part.effect.snapped(params[part.span]) for part in self.components]
        return np.concatenate([np.zeros(0), *parts])

    def swamps_noise(self, params: Floats) -> bool:
        """Whether the residual variance is numerically zero beside some term."""
        return any(part.effect.swamps_noise(params[part.span]) for part in self.components)

    def growth(self, old: Floats, new: Floats) -> float:
        """A κ for which κ times V at the `old` parameters exceeds V at the `new` ones."""
        return max([1.0, *(p.effect.growth(old[p.span], new[p.span]) for p in self.components)])

    def at(self, params: Floats) -> "Covariance":
        return Covariance(self, params)


@dataclass(frozen=True)
class Covariance:
    """V at one value of the parameters."""

    structure: Structure
    params: Floats

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.structure, self.params)

    @cached_property
    def factor(self) -> Factor:
        return self.structure.solver.factor(self.params)

    @cached_property
    def operators(self) -> tuple[TermOperator, ...]:
        """One for each of the structure's components."""
        parts, weights = self.structure.components, self.structure.weights
        return tuple(operator_for(part, self.params, weights) for part in parts)

    def solve(self, vector: Floats) -> Floats:
        """W times a vector."""
        return self.factor.solve(vector[:, None])[:, 0]

    def solve_closely(self, matrix: Floats) -> Floats:
        """W times a matrix, refined once: the terms' variances will magnify its error."""
        solved = self.factor.solve(matrix)
        return solved + self.factor.solve(matrix - self.multiply(solved))

    def multiply_terms(self, matrix: Floats, names: Collection[str]) -> Floats:
        """The named terms' part of V, without the noise, times a matrix of shape (n, r)."""
        out = np.zeros(matrix.shape)
        for operator in self.operators:
            if operator.term.name in names:
                out += operator.multiply(matrix)
        return out

    def multiply(self, matrix: Floats, shared: Collection[str] = ()) -> Floats:
        """V, less the `shared` terms, times a matrix of shape (n, r)."""
        out = matrix / self.structure.weights[:, None]
        for operator in self.operators:
            if operator.term.name not in shared:
                out += operator.multiply(matrix)
        return out

    def gram(self, matrix: Floats) -> Floats:
        """A'VA."""
        weights, noise = self.structure.weights[:, None], np.zeros(2 * matrix.shape[1:])
        for rows in chunks(*matrix.shape):
            noise += matrix[rows].T @ (matrix[rows] / weights[rows])
        return sum((operator.gram(matrix) for operator in self.operators), noise)

    def term_variances(self, names: Collection[str]) -> Floats:
        """The diagonal of the named terms' part of V."""
        out = np.zeros(self.structure.n_rows)
        for part in self.structure.only(names).components:
            out += part.variance(self.params, part.term)
        return out

    def draw_terms(self, rng: np.random.Generator, size: int) -> Floats:
        """Independent draws of the random terms' sum, without the noise; shape (n, size)."""
        out = np.zeros((self.structure.n_rows, size))
        for operator in self.operators if len(out) else ():
            out += operator.draw(rng, size)
        return out
