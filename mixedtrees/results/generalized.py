"""From the linear predictor to a binary or count response: intervals, updates and residuals."""

from collections.abc import Callable

import numpy as np
from scipy import special

from mixedtrees._typing import Floats
from mixedtrees.covariance.columns import Columns
from mixedtrees.formula import Design
from mixedtrees.mixed.families import NODE_WEIGHTS, NODES, Family
from mixedtrees.mixed.modes import weighted_derivatives
from mixedtrees.mixed.posterior import Posterior

_MOST_STEPS = 100
# No count is sought beyond the integers that a float holds.
_MOST_DOUBLINGS = 52
# A count is all but impossible this many of its SDs away, on the scale of the link.
_WIDTHS = 10.0
_LEGENDRE = np.polynomial.legendre.leggauss(len(NODES))


def _over_normal(function: Callable[[Floats], Floats], eta: Floats, sd: Floats) -> Floats:
    terms = (w * function(eta + z * sd) for z, w in zip(NODES, NODE_WEIGHTS, strict=True))
    return sum(terms, np.zeros(len(eta)))


def sd_of_mean(family: Family, eta: Floats, variance: Floats) -> Floats:
    """That of the mean response, if the linear predictor is normal."""
    centre = family.average(eta, variance)
    return np.sqrt(_over_normal(lambda at: (family.mean(at) - centre) ** 2, eta, np.sqrt(variance)))


def _predictive_cdf(
    family: Family, count: Floats, eta: Floats, sd: Floats, trials: Floats
) -> Floats:
    """The chance of at most `count`, if the linear predictor is normal.

    For a large count the chance given the predictor is nearly a step, so the nodes are spent only
    where that falls from one to zero.
    """
    size = trials.clip(1e-12)
    mean = (count.clip(0, size) + 0.5) / (size + 1) if family.is_binomial else count.clip(0) + 0.5
    centre, sd = family.linear(mean), sd.clip(1e-9)
    width = _WIDTHS * np.sqrt(family.variance(mean) / size) / family.slope(centre)
    low, high = (((centre + side * width - eta) / sd).clip(*NODES[[0, -1]]) for side in (-1, 1))
    total = np.where(low > NODES[0], special.ndtr(low), 0.0)
    for node, weight in zip(*_LEGENDRE, strict=True):
        z = low + (high - low) * (node + 1) / 2
        mass = weight * (high - low) / 2 * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        total += mass * family.cdf(count, family.mean(eta + z * sd), trials)
    return total


def response_quantile(
    family: Family, eta: Floats, variance: Floats, trials: Floats, share: float
) -> Floats:
    """The least count that has this `share` of the predictive distribution at or below it."""
    sd = np.sqrt(variance)

    def reached(count: Floats, rows: Floats) -> Floats:
        out = np.ones(len(count), dtype=bool)
        out[rows] = _predictive_cdf(family, count[rows], eta[rows], sd[rows], trials[rows]) >= share
        return out

    usable = np.isfinite(eta + sd + trials)
    below, above, short = np.full(len(eta), -1.0), np.zeros(len(eta)), usable
    for _ in range(_MOST_DOUBLINGS):
        if not (short := ~reached(above, short)).any():
            break
        below, above = np.where(short, above, below), np.where(short, 2 * above + 1, above)
    while (wide := above - below > 1).any():
        middle = np.floor((below + above) / 2)
        enough = reached(middle, wide)
        below, above = np.where(enough, below, middle), np.where(wide & enough, middle, above)
    return np.where(usable, above, np.nan)


def joined_modes(
    family: Family, posterior: Posterior, design: Design, columns: Columns, fixed: Floats
) -> Posterior:
    """The posterior after further rows. The earlier ones keep their working weights."""
    terms, n = dict(enumerate(design.terms)), len(fixed)
    random = np.zeros(n)
    for _ in range(_MOST_STEPS):
        own = weighted_derivatives(family, design.response, fixed + random, design.weights)
        joined = posterior.joined(
            design.terms, own.information, columns, random + own.score / own.information
        )
        step = joined.mean(terms, n) - random
        if (longest := np.abs(step).max(initial=0)) < 1e-8:
            break
        random += step / max(longest, 1.0)
    return joined


def quantile_residuals(
    family: Family, design: Design, mean: Floats, rng: np.random.Generator
) -> Floats:
    """Dunn and Smyth's: normal if the model holds, with each count spread over its own step."""
    count = (design.response * design.trials).round()
    below, at = (family.cdf(count - less, mean, design.trials) for less in (1, 0))
    return special.ndtri(rng.uniform(below, np.maximum(at, below)).clip(1e-15, 1 - 1e-15))
