"""Binomial, Poisson and negative binomial responses: their links, losses and distributions.

A binomial response is a proportion whose weight is its number of trials. Unless a method takes
weights, it describes a row of weight one. `eta` is the linear predictor.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mixedtrees._typing import Floats, Ints

# The first link of each family is its default.
LINKS = {
    "binomial": ("logit", "probit", "cloglog"),
    "poisson": ("log",),
    "negative_binomial": ("log",),
}

# Beyond these, exp(eta) overflows or a probability is 0 or 1 to the last digit.
_LARGEST_ETA = {"logit": 100.0, "probit": 30.0, "cloglog": 20.0, "log": 100.0}
# The variance of the latent error that each link of a binary response stands for.
_LATENT_VARIANCES = {"logit": math.pi**2 / 3, "probit": 1.0, "cloglog": math.pi**2 / 6}
_STIRLING_FROM = 100.0

# An evenly spaced rule beats Gauss and Hermite's on a sigmoid much steeper than the density.
NODES = np.linspace(-6, 6, 61)
NODE_WEIGHTS = special.softmax(-(NODES**2) / 2)


class Derivatives(NamedTuple):
    """Of a row's log-likelihood in `eta`.

    Attributes
    ----------
    score, curvature : ndarray
        The first derivative, and minus the second.
    information : ndarray
        The curvature that Laplace's approximation uses: for a binomial response the expected one,
        as in lme4, and otherwise the observed one, as in glmmTMB. It is `curvature` itself, and no
        copy, wherever the two are the same.
    skew : ndarray
        The derivative of the logarithm of `information`.
    """

    score: Floats
    curvature: Floats
    information: Floats
    skew: Floats


@dataclass(frozen=True)
class Family:
    """`size` is the negative binomial's θ in Var = μ + μ²/θ, and is otherwise infinite."""

    name: str
    link: str
    size: float = math.inf

    @property
    def is_binomial(self) -> bool:
        return self.name == "binomial"

    @property
    def has_size(self) -> bool:
        return self.name == "negative_binomial"

    def sides(self, y: Floats) -> Ints:
        """1 where a response is the greatest possible, -1 where it is the least, and else 0."""
        return (self.is_binomial & (y == 1)).astype(np.int64) - (y == 0)

    def _bounded(self, eta: Floats) -> Floats:
        largest = _LARGEST_ETA[self.link]
        return np.clip(eta, -max(largest, 30.0), largest)

    def mean(self, eta: Floats) -> Floats:
        eta = self._bounded(eta)
        match self.link:
            case "logit":
                return special.expit(eta)
            case "probit":
                return special.ndtr(eta)
            case "cloglog":
                return -np.expm1(-np.exp(eta))
        return np.exp(eta)

    def linear(self, mean: Any) -> Floats:
        """The link itself: the inverse of `mean`."""
        match self.link:
            case "logit":
                return special.logit(mean)
            case "probit":
                return special.ndtri(mean)
            case "cloglog":
                return np.log(-np.log1p(-mean))
        return np.log(mean)

    def slope(self, eta: Floats) -> Floats:
        """The derivative of `mean`."""
        if self.link in ("logit", "log"):
            return self.mean(eta) * (self.mean(-eta) if self.is_binomial else 1.0)
        return np.exp(self._log_slope(self._bounded(eta)))

    def average(self, eta: Floats, variance: Floats) -> Floats:
        """The mean of `mean` over a normal effect of this variance."""
        if self.link == "log":
            return self.mean(eta + variance / 2)
        if self.link == "probit" or not variance.any():
            return self.mean(eta / np.sqrt(1 + variance))
        sd, total = np.sqrt(variance), np.zeros(np.shape(eta))
        for node, weight in zip(NODES, NODE_WEIGHTS, strict=True):
            total += weight * self.mean(eta + node * sd)
        return np.where(variance > 0, total, self.mean(eta))

    def _log_slope(self, eta: Floats) -> Floats:
        if self.link == "probit":
            return -(eta**2 + math.log(2 * math.pi)) / 2
        return eta - np.exp(eta)

    def _log_chances(self, eta: Floats) -> tuple[Floats, Floats]:
        """Of a success and of a failure, under the probit or the cloglog link."""
        if self.link == "probit":
            return special.log_ndtr(eta), special.log_ndtr(-eta)
        hazard = np.exp(eta)
        return np.log(-np.expm1(-hazard)), -hazard

    def loss(self, y: Floats, eta: Floats) -> Floats:
        """Minus twice the log-likelihood, less `constant`."""
        eta = self._bounded(eta)
        if self.link == "logit":
            return 2 * (np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))) - y * eta)
        if self.is_binomial:
            success, failure = self._log_chances(eta)
            return -2 * (y * success + (1 - y) * failure)
        if not self.has_size:
            return 2 * (np.exp(eta) - y * eta)
        spread = (y + self.size) * np.log1p(np.exp(eta) / self.size)
        return 2 * (spread - y * eta - _log_rising(self.size, y))

    def constant(self, y: Floats, trials: Floats, weights: Floats) -> float:
        """The part of the log-likelihood that no parameter changes."""
        if not self.is_binomial:
            return -float(weights @ special.gammaln(y + 1))
        ways = -np.log1p(trials) - special.betaln(trials * y + 1, trials * (1 - y) + 1)
        return float((weights / trials) @ ways)

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        eta = self._bounded(eta)
        if self.link == "logit":
            mean = special.expit(eta)
            information = mean * (1 - mean)
            return Derivatives(y - mean, information, information, 1 - 2 * mean)
        if self.is_binomial:
            log_slope = self._log_slope(eta)
            up, down = (np.exp(log_slope - chance) for chance in self._log_chances(eta))
            bend = -eta if self.link == "probit" else 1 - np.exp(eta)
            curvature = y * up * (up - bend) + (1 - y) * down * (down + bend)
            return Derivatives(y * up - (1 - y) * down, curvature, up * down, 2 * bend - up + down)
        mean = np.exp(eta)
        excess = 1 + mean / self.size
        curvature = mean * (1 + y / self.size) / excess**2
        return Derivatives((y - mean) / excess, curvature, curvature, 2 / excess - 1)

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean) if self.is_binomial else mean + mean**2 / self.size

    def deviance_residuals(self, y: Floats, mean: Floats) -> Floats:
        """Signed roots of the deviances. All counts get Poisson's, so that they can be compared."""
        mean = mean.clip(1e-300, 1 - 1e-16 if self.is_binomial else None)
        half = special.kl_div(y, mean) + (
            special.kl_div(1 - y, 1 - mean) if self.is_binomial else 0
        )
        return np.copysign(np.sqrt(2 * half.clip(0)), y - mean)

    def latent_variance(self, mean: float) -> float:
        """The residual variance on the scale of the link; for counts, Nakagawa's log-normal one."""
        if self.is_binomial:
            return _LATENT_VARIANCES[self.link]
        return math.log1p(1 / mean + 1 / self.size)

    def cdf(self, count: Floats, mean: Floats, trials: Floats) -> Floats:
        """The chance of at most `count` events, or successes in `trials`."""
        above = np.maximum(count, 0) + 1
        if self.is_binomial:
            chance = special.betainc(np.maximum(trials - count, 1e-300), above, 1 - mean)
            chance = np.where(count >= trials, 1.0, chance)
        elif self.has_size:
            chance = special.betainc(self.size, above, self.size / (self.size + mean))
        else:
            chance = special.gammaincc(above, mean)
        return np.where(count < 0, 0.0, chance)

    def draw(self, mean: Floats, trials: Floats, rng: np.random.Generator) -> Floats:
        """Counts of events, or of successes in `trials`."""
        if self.is_binomial:
            return rng.binomial(trials.astype(np.int64), mean).astype(np.float64)
        if self.has_size:
            mean = mean * rng.gamma(self.size, 1 / self.size, mean.shape)
        return rng.poisson(np.minimum(mean, 1e18)).astype(np.float64)


def _log_rising(size: float, y: Floats) -> Floats:
    """log Γ(size + y) - log Γ(size) - y log(size), whose terms cancel if `size` is large."""
    if size < _STIRLING_FROM:
        return special.gammaln(size + y) - special.gammaln(size) - y * math.log(size)
    return (size + y - 0.5) * np.log1p(y / size) - y + (1 / (size + y) - 1 / size) / 12
