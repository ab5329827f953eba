"""What a reader of a summary must know before trusting its numbers."""

from collections.abc import Iterator

from mixedtrees.covariance.kernel import KernelEffect
from mixedtrees.fitted.record import Record, Statistics
from mixedtrees.results.components import labelled_components

LEAF_BASELINE = "A leaf's estimate is its mean where all linear terms are zero."


def summary_notes(record: Record, statistics: Statistics) -> tuple[str, ...]:
    return (
        *record.encoder.notes,
        *record.notes,
        *forecast_notes(record),
        *_boundaries(record),
        *statistics.slope_notes,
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


def forecast_label(record: Record) -> str:
    """What to call the second values of a record that has a forecast."""
    assert record.forecast is not None
    return "New group" if record.forecast.terms else "Shrunk"


def forecast_notes(record: Record) -> Iterator[str]:
    """Why there are two values; the first sentence can stand alone."""
    forecast, details = record.forecast, record.details
    if forecast and record.predictor.ensemble:
        yield (
            "Known groups get these trees and their BLUPs. New groups get a blend in which "
            f"{details.get('tempered_share', 1):.0%} comes from further, tempered trees, which "
            "learn more from differences between groups."
        )
    elif forecast and details.get("tempered"):
        yield (
            "Each leaf has two values because groups differ in ways that comparisons within one "
            "do not show: the estimate is the mixed model's, to which a known group adds its own "
            "effect, and the new group value is the mean to expect of a group not yet seen."
        )
    elif forecast:
        whom = "a new group gets" if forecast.terms else "predict() uses"
        yield (
            f"Each leaf has two values: the estimate is the mixed model's, and {whom} the second, "
            "which is shrunk towards the neighbouring leaves because that predicts better."
        )
    if forecast and details.get("shrinkage"):
        also = "The new group values are shrunk too. " if details.get("tempered") else ""
        yield f"{also}Intervals for shrunk values are approximate: they ignore the shrinkage."
    if details.get("tempered"):
        yield (
            "The splits are tempered: they were chosen with more weight on differences between "
            "groups, which Cp says predicts new groups better. If only the known groups matter, "
            "use target='same'."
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
