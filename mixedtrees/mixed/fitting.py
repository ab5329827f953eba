"""The one way to fit a mixed model."""

from collections.abc import Callable

import numpy as np

from mixedtrees._tuning import FINAL_TOLERANCE, LARGE_REFIT_TOLERANCE
from mixedtrees._typing import Floats
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.structure import Covariance
from mixedtrees.mixed.gls import Projection
from mixedtrees.mixed.laplace import Laplace, fit_generalized
from mixedtrees.mixed.likelihood import Estimate, Likelihood, Variances, estimate_by_moments
from mixedtrees.mixed.modes import find_mode
from mixedtrees.mixed.problem import Problem


def fit_mixed(
    problem: Problem,
    columns: Columns | None = None,
    *,
    reml: bool,
    explained: Floats | None = None,
    at: Variances | Floats | None = None,
    start: Floats | None = None,
    tolerance: float = FINAL_TOLERANCE,
    moments: bool = False,
    near: Estimate | None = None,
    on_evaluation: Callable[[], object] | None = None,
) -> Projection:
    """Estimate the variances and the coefficients of one design.

    Parameters
    ----------
    problem : Problem
    columns : Columns, optional
        By default, an intercept and the linear terms.
    reml : bool
        A generalized model ignores it.
    explained : ndarray, shape (n,), optional
        A known part of the mean, such as an ensemble's.
    at : Variances or ndarray, optional
        Variances to hold, or parameters to hold while the residual variance is estimated.
    start : ndarray, optional
        The parameters to search from; by default they are found by a coarse search.
    tolerance : float
        The Newton step at which the search stops.
    moments : bool
        Use the paper's closed form, for one random intercept.
    near : Estimate, optional
        An earlier fit to the same rows. Its curvature, or a generalized model's linear predictor,
        shortens the search.
    on_evaluation : callable, optional
        Drives a progress bar.
    """
    columns = columns or Columns.with_intercept(problem.linear)
    if problem.family:
        known = problem.with_offset(np.zeros(problem.n_rows) if explained is None else explained)
        held = at.params if isinstance(at, Variances) else at
        family = at.mode.family if isinstance(at, Estimate) and at.mode else None
        laplace = Laplace(problem, columns, known, held, family, on_evaluation)
        return fit_generalized(laplace, start, near.mode if near else None, tolerance)
    response = problem.response if explained is None else problem.response - explained
    likelihood = Likelihood(
        problem.structure, columns, response, reml, on_evaluation, scale=problem.scale
    )
    if isinstance(at, Variances):
        estimate = likelihood.at(at.params, at.scale, at.converged)
    elif at is not None:
        estimate = likelihood.at(at)
    elif moments:
        estimate = estimate_by_moments(likelihood)
    else:
        estimate = likelihood.maximise(start, tolerance, near.curvature if near else None)
    return Projection(problem.structure.at(estimate.params), columns, response, estimate)


def fit_around(
    rows: Problem, fixed: Floats, start: Estimate, reml: bool, tolerance: float = FINAL_TOLERANCE
) -> Projection:
    """Estimate the variances around a fixed part that is known but for its level."""
    return fit_mixed(
        rows,
        Columns.with_intercept(rows.linear[:, :0]),
        reml=reml,
        explained=fixed,
        start=start.params,
        tolerance=min(tolerance, LARGE_REFIT_TOLERANCE) if rows.family else tolerance,
        near=None if rows.family else start,
    )


def conditioned(problem: Problem, fixed: Floats, variances: Estimate) -> tuple[Covariance, Floats]:
    """The covariance and the residual that give the random effects around a known fixed part."""
    if variances.mode is None:
        return problem.structure.at(variances.params), problem.response - fixed
    family, eta = variances.mode.family, problem.with_offset(fixed)
    mode = find_mode(problem.structure, variances.params, family, problem.response, eta)
    return mode.covariance, mode.residual


def generalized_covariance(problem: Problem, fit: Projection) -> Floats:
    """That of a generalized fit's coefficients, allowing for the variances being estimated."""
    estimate = fit.estimate
    assert estimate.mode is not None
    known = estimate.mode.fixed - fit.columns.dot(estimate.coefficients)
    likelihood = Laplace(problem, fit.columns, known, mode_tolerance=1e-9)
    covariance = likelihood.covariance(estimate, problem.n_quad)
    return fit.whitener @ fit.whitener.T if covariance is None else covariance
