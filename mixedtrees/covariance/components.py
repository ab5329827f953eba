"""Random terms tied to their parameters, singly and by grouping factor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mixedtrees._typing import Floats, Ints
from mixedtrees.covariance.grouped import GroupedEffect
from mixedtrees.covariance.kernels import KernelEffect
from mixedtrees.covariance.terms import RandomTerm

Effect: TypeAlias = GroupedEffect | KernelEffect


@dataclass(frozen=True)
class Component:
    """A standardised term, its covariance function, and its share of the parameter vector.

    A `silent` one has its variances held at zero.
    """

    term: RandomTerm
    effect: Effect
    span: slice
    silent: bool = False

    def variance(self, params: Floats, term: RandomTerm) -> Floats:
        """The relative variance that this component gives each row of a standardised `term`."""
        separation = self.effect.separation(term.values, term.values)
        return self.effect.between(params[self.span], separation)


class FactorTerms:
    """All the bar terms of one grouping factor, side by side."""

    def __init__(self, components: Sequence[Component]) -> None:
        self.components = components
        self.name = components[0].term.name
        self.codes: Ints = components[0].term.codes
        self.n_groups = components[0].term.n_levels
        self.values: Floats = np.hstack([part.term.values for part in components])
        self.k = self.values.shape[1]

    def root(self, params: Floats) -> Floats:
        """lme4's relative covariance factor for one group, shape (k, k)."""
        root, start = np.zeros((self.k, self.k)), 0
        for part in self.components:
            assert isinstance(part.effect, GroupedEffect)
            stop = start + len(part.effect.basis)
            root[start:stop, start:stop] = part.effect.root(params[part.span])
            start = stop
        return root

    def scaled_values(self, params: Floats) -> Floats:
        """The non-zeros of ZΛ, shape (n, k)."""
        root = self.root(params)
        return self.values * root[0, 0] if self.k == 1 else self.values @ root
