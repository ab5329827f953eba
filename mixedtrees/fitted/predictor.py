"""The one predictor behind every model."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mixedtrees._arrays import Floats
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.posterior import Posterior
from mixedtrees.covariance.projection import Projection
from mixedtrees.covariance.tempering import WorkingEstimate
from mixedtrees.ensembles.ensemble import Ensemble
from mixedtrees.trees.features import Features
from mixedtrees.trees.tree import Tree


@dataclass(frozen=True)
class Predictor:
    """ensemble(features) + [leaves of `tree`, linear terms] @ coefficients + random terms.

    A linear model has neither tree nor ensemble. Beside an ensemble, `tree` is a single leaf,
    which is the intercept. Linear terms are on their orthonormal basis.

    Attributes
    ----------
    coefficients : ndarray, shape (p,)
    unscaled_covariance : ndarray, shape (p, p)
        (X'WX)⁻¹.
    """

    tree: Tree | None
    ensemble: Ensemble | None
    coefficients: Floats
    unscaled_covariance: Floats
    posterior: Posterior

    @classmethod
    def of(cls, fit: Projection, tree: Tree | None, ensemble: Ensemble | None = None) -> Self:
        posterior = Posterior.of(fit.covariance, fit.columns, fit.marginal_residual)
        covariance = fit.whitener @ fit.whitener.T
        return cls(tree, ensemble, fit.estimate.coefficients, covariance, posterior)

    @property
    def n_leaves(self) -> int:
        return self.tree.n_leaves if self.tree else 0

    @property
    def trees(self) -> tuple[Tree, ...]:
        if self.ensemble:
            return self.ensemble.trees
        return (self.tree,) if self.tree else ()

    def columns(self, features: Features, linear: Floats) -> Columns:
        if self.tree is None:
            return Columns.of(linear)
        return Columns(self.tree.apply(features), self.tree.n_leaves, linear)

    def fixed(self, features: Features, linear: Floats) -> Floats:
        """The prediction without random terms or offset."""
        # einsum gives each row the same rounding whichever other rows come with it.
        out = np.einsum("ij,j->i", linear, self.coefficients[self.n_leaves :])
        if self.tree:
            out += self.coefficients[self.tree.apply(features)]
        return out + self.ensemble.predict(features) if self.ensemble else out


@dataclass(frozen=True)
class Forecast:
    """A second predictor, for the rows that the mixed model's own values would predict badly.

    Attributes
    ----------
    predictor : Predictor
        With tempered or shrunk values, and the variances of what they leave.
    scale : float
    terms : frozenset of str
        It serves a row whose group is new in any of these terms; if there are none, every row.
    """

    predictor: Predictor
    scale: float
    terms: frozenset[str]

    @classmethod
    def of(
        cls,
        estimate: WorkingEstimate,
        terms: frozenset[str],
        tree: Tree,
        ensemble: Ensemble | None = None,
    ) -> Self:
        truth, columns = estimate.truth, estimate.fit.columns
        residual = estimate.fit.response - columns.dot(truth.coefficients)
        posterior = Posterior.of(estimate.covariance, columns, residual)
        covariance = estimate.sandwich(truth.params)
        predictor = Predictor(tree, ensemble, truth.coefficients, covariance, posterior)
        return cls(predictor, float(truth.scale), terms)
