"""Signs that the random effects are not independent of the variables."""

from collections.abc import Iterator

from mixedtrees.covariance.projection import Projection
from mixedtrees.formula import Encoder
from mixedtrees.trees.tempering import telling_correlation


def between_group_notes(encoder: Encoder, fit: Projection) -> Iterator[str]:
    """A note for each factor whose effects follow its mean predictions."""
    parts = zip(encoder.terms, fit.covariance.structure.components, strict=True)
    for factor, codes in {
        info.factor: part.term.codes for info, part in parts if info.factor
    }.items():
        if r := telling_correlation(codes, fit):
            yield (
                f"The effects of {factor} correlate with its mean predictions (r = {r:.2f}): some "
                "variable acts differently between groups than within them, and GLS follows the "
                "effect within. For new groups, criterion='cp' may predict better; "
                "cross_validate() can tell."
            )
