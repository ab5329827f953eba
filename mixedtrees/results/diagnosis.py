"""Signs that the random effects are not independent of the variables."""

from collections.abc import Iterator

import numpy as np

from mixedtrees._arrays import Floats
from mixedtrees.covariance.projection import Projection
from mixedtrees.formula import Encoder

# Worth a note: a correlation this many standard errors from zero, which costs this share of the
# error on new groups.
_CLEARLY = 3.5
_COSTLY = 0.05


def between_group_notes(
    encoder: Encoder, response: Floats, fit: Projection, remedy: str
) -> Iterator[str]:
    """Compare each factor's mean predictions with its mean residuals, as Hausman's test does."""
    residual = fit.marginal_residual
    parts = zip(encoder.terms, fit.covariance.structure.components, strict=True)
    for factor, codes in {
        info.factor: part.term.codes for info, part in parts if info.factor
    }.items():
        sizes = np.bincount(codes)
        predicted, left = (
            np.bincount(codes, values)[sizes > 0] / sizes[sizes > 0]
            for values in (response - residual, residual)
        )
        if len(left) < 5 or min(predicted.std(), left.std()) <= 1e-9 * response.std():
            continue
        r = float(np.corrcoef(predicted, left)[0, 1])
        clear = r**2 * (len(left) - 2) > _CLEARLY**2 * (1 - r**2)
        if clear and r**2 * left.var() > _COSTLY * residual.var():
            yield (
                f"The effects of {factor} correlate with its mean predictions (r = {r:.2f}): some "
                "variable acts differently between groups than within them, and GLS follows the "
                f"effect within. For new groups, {remedy} may predict better; "
                "cross_validate() can tell."
            )
