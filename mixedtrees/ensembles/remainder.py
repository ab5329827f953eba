"""The mixed model, with an intercept and the linear terms, of what trees leave unexplained."""

from mixedtrees._arrays import Floats
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.likelihood import Estimate, Likelihood
from mixedtrees.covariance.projection import Projection
from mixedtrees.trees.problem import Problem


def fit_remainder(
    problem: Problem, explained: Floats | float, reml: bool, start: Floats | None = None
) -> Projection:
    likelihood = _likelihood(problem, explained, reml)
    return Projection.of(likelihood, likelihood.maximise(start))


def remainder_at(
    problem: Problem, explained: Floats, reml: bool, variances: Estimate
) -> Projection:
    """At variances that were estimated on other residuals."""
    likelihood = _likelihood(problem, explained, reml)
    estimate = likelihood.at(variances.params, variances.scale, variances.converged)
    return Projection.of(likelihood, estimate)


def _likelihood(problem: Problem, explained: Floats | float, reml: bool) -> Likelihood:
    columns = Columns.with_intercept(problem.linear)
    return Likelihood(problem.structure, columns, problem.response - explained, reml)
