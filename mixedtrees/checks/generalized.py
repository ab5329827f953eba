"""What can go wrong with a binary or count response: pure leaves, separation, overdispersion."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from mixedtrees._tuning import LARGEST_COUNT, LEVEL, OVERDISPERSED
from mixedtrees._typing import Floats
from mixedtrees.covariance.terms import KernelTerm
from mixedtrees.mixed.gls import Projection
from mixedtrees.mixed.laplace import LARGEST_SIZE, pure_leaves, separated
from mixedtrees.mixed.problem import Problem

_NAMES_LISTED = 6


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_LISTED
    return ", ".join(names[:_NAMES_LISTED]) + f" and {more} more" * (more > 0)


def separation_note(
    problem: Problem, fit: Projection, to_user: Floats, names: Sequence[str]
) -> str | None:
    """`to_user` takes the fit's coefficients to those that have the `names`."""
    if not (loose := separated(problem, fit.columns)).size:
        return None
    # Where all outcomes are separated, any coefficient is a little free; these are what do it.
    moved = abs(to_user @ loose @ loose.T @ fit.estimate.coefficients) / np.linalg.norm(
        to_user, axis=1
    )
    involved = [name for name, share in zip(names, moved, strict=True) if share > 0.2 * moved.max()]
    return (
        f"Separation: some outcomes are predicted perfectly through {_listed(involved)}, so the "
        "likelihood has no maximum there. A very weak prior keeps those estimates finite, but "
        "their size, standard errors and tests mean nothing. Pool rare levels, or compare fits by "
        "anova()."
    )


def _separating_terms(problem: Problem) -> Iterator[str]:
    """The grouping terms that have several rows in a group, and never both outcomes."""
    for part in problem.structure.components:
        if not isinstance(part.term, KernelTerm):
            codes, y = part.term.codes, problem.response
            mixed = (np.bincount(codes, y) > 0) & (np.bincount(codes, 1 - y) > 0)
            if np.bincount(codes).max() > 1 and not mixed.any():
                yield part.term.name


def generalized_notes(problem: Problem, fit: Projection) -> Iterator[str]:
    mode = fit.estimate.mode
    assert mode is not None
    family = mode.family
    pure = [
        f"leaf {leaf}" + f" of tree {number}" * bool(fit.columns.summands)
        for number, tree in enumerate(fit.columns.trees)
        for leaf in np.flatnonzero(pure_leaves(problem, tree))
    ]
    if pure:
        what = "one outcome only" if family.is_binomial else "only zero counts"
        what += " in some or all arms" * bool(fit.columns.slopes)
        yield (
            f"Pure leaves, with {what}, have no finite estimate: {_listed(pure)}. Each is "
            "estimated as if it had half a contrary event more, so its estimate and interval are "
            "approximate."
        )
    if family.is_binomial and (terms := list(dict.fromkeys(_separating_terms(problem)))):
        yield (
            f"Separation by groups: the outcome never varies within a group of {_listed(terms)}, "
            "so the likelihood has no maximum in that variance. Its estimate is an artefact of the "
            "approximation, as are the coefficients. Model one row for each group instead."
        )
    if not family.is_binomial and (largest := problem.response.max()) > LARGEST_COUNT:
        yield (
            f"Counts as large as {largest:.2g} leave so little noise that rounding can spoil the "
            "variances. Model their logarithm as a normal response."
        )
    if family.has_size:
        if family.size > LARGEST_SIZE / 100 and family.size > problem.response.mean():
            yield "Boundary fit: the counts are not overdispersed; family='poisson' does as well."
        return
    y, weights = problem.response, problem.structure.weights
    if family.is_binomial and np.isin(y, (0, 1)).all():
        return
    variance = family.variance(mean := family.mean(mode.fixed + mode.random)).clip(1e-10)
    pearson = weights @ ((y - mean) ** 2 / variance)
    degrees = (
        np.sum(fit.covariance.factor.diagonal / mode.derivatives.information) - fit.columns.width
    )
    # Small expected counts make the statistic vary more than a chi-squared one.
    spread = np.sqrt(np.sum(2 + 1 / (weights * variance).clip(0.01)))
    if degrees >= 1 and pearson > max(
        OVERDISPERSED * degrees, degrees - special.ndtri(LEVEL / 5) * spread
    ):
        remedy = "" if family.is_binomial else "Use family='negative_binomial'. "
        yield (
            f"The counts are overdispersed: they vary {pearson / degrees:.2f} times as much as a "
            f"{family.name.replace('p', 'P')} response would, so standard errors are too small and "
            f"a tree splits too readily. {remedy}A random effect for each row also allows for it."
        )
