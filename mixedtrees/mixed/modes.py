"""The most likely random effects of a generalized model, and the likelihood around them.

Near any linear predictor the model is a weighted linear one with a residual variance of 1, so each
Newton step is one solve with the usual covariance, reweighted.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mixedtrees._typing import Floats
from mixedtrees.covariance.structure import Covariance, Structure
from mixedtrees.mixed.families import Derivatives, Family

# A row whose outcome is all but certain keeps a weight, so that its noise stays finite. One that
# the fit gets hopelessly wrong keeps enough for its working residual not to swamp the others'.
_LEAST_WEIGHT = 1e-20
_LARGEST_RESIDUAL = 1e10
_MOST_STEPS = 60


def weighted_derivatives(family: Family, y: Floats, eta: Floats, weights: Floats) -> Derivatives:
    own = family.derivatives(y, eta)
    least = np.maximum(weights * abs(own.score) / _LARGEST_RESIDUAL, _LEAST_WEIGHT)
    curvature = information = np.maximum(weights * own.curvature, least)
    if own.information is not own.curvature:
        information = np.maximum(weights * own.information, least)
    return Derivatives(weights * own.score, curvature, information, own.skew)


@dataclass(frozen=True)
class Mode:
    """The random terms at their conditional mode.

    Attributes
    ----------
    fixed, random : ndarray, shape (n,)
        The two parts of the linear predictor; the offset is in the first.
    derivatives : Derivatives
        Times the rows' weights.
    curved : Covariance
        That of the working model whose weights are the rows' curvatures.
    loss, penalty : float
        Minus twice the log density of the response given the effects, and of the effects, less
        constants.
    """

    family: Family
    fixed: Floats
    random: Floats
    derivatives: Derivatives
    curved: Covariance
    loss: float
    penalty: float

    @cached_property
    def covariance(self) -> Covariance:
        """That of the working model whose weights are the rows' information."""
        own = self.derivatives
        if own.information is own.curvature:
            return self.curved
        return self.curved.structure.reweighted(own.information).at(self.curved.params)

    @property
    def residual(self) -> Floats:
        """The working response less the fixed part; its BLUPs under `covariance` are the mode."""
        return self.random + self.derivatives.score / self.derivatives.information

    @cached_property
    def deviance(self) -> float:
        """Laplace's approximation to minus twice the log-likelihood, less its constant."""
        logdet = self.covariance.factor.logdet + float(np.log(self.derivatives.information).sum())
        return self.loss + self.penalty + logdet

    @cached_property
    def pull(self) -> Floats:
        """The derivative of the log-determinant in `deviance` by each row's linear predictor."""
        own = self.derivatives
        return (1 - self.covariance.factor.diagonal / own.information) * own.skew


def find_mode(
    structure: Structure,
    params: Floats,
    family: Family,
    y: Floats,
    fixed: Floats,
    start: Floats | None = None,
    tolerance: float = 1e-7,
) -> Mode:
    """Newton's method, from a guess at the random part, until a step is under `tolerance`."""
    weights, n = structure.weights, len(y)

    def objective(random: Floats, dual: Floats) -> tuple[float, float]:
        """The random part is the terms' covariance times `dual`; their product is the penalty."""
        return float(weights @ family.loss(y, fixed + random)), float(dual @ random)

    # A guess has no known penalty, so the first step from it must improve on no effects at all.
    known, known_dual = np.zeros(n), np.zeros(n)
    lowest = sum(objective(known, known_dual))
    random = known if start is None else start
    before = lowest if start is None else objective(start, known_dual)[0]
    for _ in range(_MOST_STEPS):
        own = weighted_derivatives(family, y, fixed + random, weights)
        covariance = structure.reweighted(own.curvature).at(params)
        dual = covariance.solve(random + own.score / own.curvature)
        step = (own.score - dual) / own.curvature
        arrived, random = np.abs(step).max(initial=0) < tolerance, random + step
        loss, penalty = objective(random, dual)
        if arrived:
            # The score at the new point, to first order, is the dual.
            own = own._replace(score=dual)
            break
        # The penalty is quadratic, so a step is sound wherever the loss is nearly so. That holds
        # also where an approximate covariance makes the penalty drift with the weights.
        is_sound = loss - before + 2 * own.score @ step <= 2 * own.curvature @ step**2
        for _ in range(0 if is_sound else _MOST_STEPS):
            if loss + penalty <= lowest + 1e-9 * (1 + abs(lowest)):
                break
            random, dual = (random + known) / 2, (dual + known_dual) / 2
            loss, penalty = objective(random, dual)
        known, known_dual, lowest, before = random, dual, loss + penalty, loss
    return Mode(family, fixed, random, own, covariance, loss, penalty)


def quadrature_deviance(mode: Mode, y: Floats, weights: Floats, n_nodes: int) -> float:
    """Like `Mode.deviance`, by adaptive Gauss-Hermite quadrature over one scalar effect."""
    covariance = mode.covariance
    (part,) = covariance.structure.components
    codes, count = part.term.codes, part.term.n_levels
    loading = np.sqrt(part.variance(covariance.params, part.term)) * np.sign(part.term.values[:, 0])
    centre = np.bincount(codes, loading * mode.derivatives.score, count)
    sd = (1 + np.bincount(codes, loading**2 * mode.derivatives.information, count)) ** -0.5
    nodes, masses = special.roots_hermitenorm(n_nodes)
    terms = np.empty((n_nodes, count))
    for row, node in zip(terms, nodes, strict=True):
        effect = centre + sd * node
        losses = weights * mode.family.loss(y, mode.fixed + loading * effect[codes])
        row[:] = (node**2 - effect**2 - np.bincount(codes, losses, count)) / 2
    logs = special.logsumexp(terms, axis=0, b=masses[:, None] / masses.sum())
    return -2 * float(np.sum(logs + np.log(sd)))
