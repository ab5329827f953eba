"""Whether a random slope needs the fixed slope that its formula lacks."""

from collections.abc import Iterator

import numpy as np

from mixedtrees.covariance.likelihood import Likelihood
from mixedtrees.covariance.projection import Projection
from mixedtrees.formula import Design, Encoder, TermInfo

# A slope is clearly off zero beyond this many of its standard errors.
CLEARLY = 2.5
# Adding a slope matters, however uncertain it is, if it saves this share of the squared error that
# the fixed part leaves.
_COSTLY = 0.3


def unmatched_slopes(encoder: Encoder) -> Iterator[tuple[int, int]]:
    """The term and the column of each random slope whose variable is not a linear term."""
    linear = [set(columns) for columns in encoder.linear_columns]
    for index, info in enumerate(encoder.terms):
        for place, column in enumerate(() if info.is_kernel else info.values):
            if column.sources and set(column.sources) not in linear and len(info.levels) >= 3:
                yield index, place


def slope_note(info: TermInfo, place: int, mean: float) -> str:
    name = info.values[place].name
    return (
        f"The slopes of {name} by {info.name} average {mean:.3g}, but {info.text} adds no fixed "
        f"slope and takes that average for zero, which harms predictions for new groups. Consider "
        f"adding {name} as a linear term."
    )


def missing_slope_notes(encoder: Encoder, design: Design, fit: Projection) -> Iterator[str]:
    """Refit with each missing fixed slope.

    The BLUPs cannot tell: with few groups, a fit hides the trend in the correlation of the slopes
    with the intercepts.
    """
    structure, columns = fit.covariance.structure, fit.columns
    weights = structure.weights
    for index, place in () if fit.estimate.perfect else unmatched_slopes(encoder):
        values = design.terms[index].values[:, place]
        totals = columns.transpose_dot((weights * values)[:, None])[:, 0]
        rest = values - columns.dot(np.linalg.solve(columns.gram(weights), totals))
        unit = rest.std()
        if unit <= 1e-7 * np.abs(values).max() or columns.width + 2 > len(rest):
            continue
        likelihood = Likelihood(structure, columns.beside(rest / unit), fit.response, reml=True)
        wider = Projection.of(likelihood, likelihood.maximise())
        slope = wider.estimate.coefficients[-1]
        error = np.sqrt(wider.estimate.scale) * abs(wider.whitener[-1, -1])
        before, after = (weights @ each.marginal_residual**2 for each in (fit, wider))
        if abs(slope) > CLEARLY * error or after < (1 - _COSTLY) * before:
            yield slope_note(encoder.terms[index], place, slope / unit)
