"""What a reader of a summary must know before trusting its numbers."""

from collections.abc import Iterator

import numpy as np

from mixedtrees.covariance.kernel import KernelEffect
from mixedtrees.fitted.record import Record
from mixedtrees.results.components import labelled_components

LEAF_BASELINE = "A leaf's estimate is its mean where all linear terms are zero."
# The mean slope is called clearly off zero beyond this many of its standard errors.
_CLEARLY = 2.5


def summary_notes(record: Record) -> tuple[str, ...]:
    return (
        *record.encoder.notes,
        *record.notes,
        *_boundaries(record),
        *_missing_fixed_slopes(record),
        *_inference(record),
    )


def is_singular(record: Record) -> bool:
    covariance = record.predictor.posterior.covariance
    if covariance.structure.swamps_noise(covariance.params):
        return True
    return any(part.effect.is_singular(own) for _, part, own in labelled_components(record))


def _boundaries(record: Record) -> Iterator[str]:
    if not record.converged:
        yield "The variance estimates did not converge; try simpler random terms."
    terms = list(labelled_components(record))
    # Where the noise has vanished, a variance is zero if it is tiny beside what swamps the noise.
    swamping = [
        part.effect.largest_sd(own) for _, part, own in terms if part.effect.swamps_noise(own)
    ]
    for info, part, params in terms:
        effect = part.effect
        vanished = effect.largest_sd(params) < 1e-3 * max(swamping, default=0.0)
        if vanished or effect.is_singular(params):
            some = not vanished and effect.relative_covariance(params).any()
            what = "a variance at zero or a correlation at -1 or 1" if some else "zero variance"
            yield (
                f"Boundary (singular) fit: {info.text} has {what}. The fit is valid, and a simpler "
                "term would do as well."
            )
        elif isinstance(effect, KernelEffect) and effect.range_is_unbounded(params):
            yield (
                f"The range of {info.text} is far beyond the extent of the data, so only its ratio "
                "to the variance is estimated. Differences between leaves and predictions near the "
                "data are sound; the overall level and its SE, the ICC, R-squared and simulations "
                "are not. A trend as a linear term, or fit(reml=False), usually cures this."
            )
        if effect.swamps_noise(params):
            yield f"Boundary fit: the residual variance is numerically zero beside {info.text}."


def _missing_fixed_slopes(record: Record) -> Iterator[str]:
    for index, info in enumerate(record.encoder.terms):
        if info.is_kernel or len(info.levels) < 3:
            continue
        blups = record.predictor.posterior.blups(index)
        for column, slopes in zip(info.values, blups.T, strict=True):
            sources = set(column.sources)
            in_mean = any(sources == set(other) for other in record.encoder.linear_columns)
            error = slopes.std(ddof=1) / np.sqrt(len(slopes))
            if sources and not in_mean and abs(slopes.mean()) > _CLEARLY * error:
                yield (
                    f"The slopes of {column.name} by {info.name} average {slopes.mean():.3g}, "
                    f"clearly off zero. Consider adding {column.name} as a linear term: "
                    f"{info.text} adds no fixed slope."
                )


def _inference(record: Record) -> Iterator[str]:
    predictor, linear = record.predictor, bool(record.encoder.linear_names)
    if predictor.ensemble:
        yield (
            "Standard errors, intervals and the likelihood treat the trees as known, so they are "
            "approximate."
        )
        return
    if record.searched:
        also = (
            ", as do the tests of the linear terms, AIC and BIC"
            if linear
            else ", as do AIC and BIC"
        )
        remedy = "honest=True" if record.kind == "retco" else "retco(..., honest=True)"
        factors = {info.factor for info in record.encoder.terms}
        if len(factors) > 1 or None in factors:
            remedy = f"where the groups fall into independent halves, {remedy}"
        yield (
            f"Leaf intervals ignore the search that chose the splits{also}. They are too narrow; "
            f"{remedy} gives valid ones."
        )
    if predictor.tree and linear:
        yield LEAF_BASELINE
    if len(predictor.coefficients) and record.encoder.terms:
        yield "Intervals and tests use Satterthwaite's approximate degrees of freedom."
