"""The paper's closed-form variances for one random intercept."""

import math

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.grouped import GroupedEffect
from mixedtrees.covariance.likelihood import Estimate, Likelihood

_MAX_ITERATIONS = 200


def anova_variances(residual: Floats, codes: Ints) -> tuple[float, float]:
    """The variances within and between groups; the second is cut off at zero."""
    n, sizes = len(residual), np.bincount(codes)
    groups = int(np.count_nonzero(sizes))
    means = (np.bincount(codes, residual) / np.maximum(sizes, 1))[codes]
    within = float(np.sum((residual - means) ** 2)) / max(n - groups, 1)
    if groups < 2:
        return within, 0.0
    excess = float(np.sum((means - residual.mean()) ** 2)) - (groups - 1) * within
    return within, max(excess / (n - sizes @ sizes / n), 0.0)


def estimate_by_moments(likelihood: Likelihood) -> Estimate:
    """Alternate the closed form with GLS, so that the residuals are those of the returned fit."""
    (part,) = likelihood.structure.components
    effect = part.effect
    assert isinstance(effect, GroupedEffect)
    estimate = likelihood.at(np.zeros(1))
    for _ in range(_MAX_ITERATIONS):
        if estimate.perfect:
            return estimate
        residual = likelihood.response - likelihood.columns.dot(estimate.coefficients)
        within, between = anova_variances(residual, part.term.codes)
        within = max(within, 1e-10 * between)
        params = effect.params_for_root(math.sqrt(between / within) / effect.basis)
        settled = abs(params[0] - estimate.params[0]) < 1e-9
        estimate = likelihood.at(params, within, converged=settled)
        if settled:
            break
    return estimate
