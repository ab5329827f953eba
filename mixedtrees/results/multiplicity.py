"""P-values and intervals that allow for testing every pair of a set of means."""

import math

import numpy as np
from scipy import special

from mixedtrees._options import check_choice
from mixedtrees._typing import Floats

# scipy takes a tenth of a second for a quantile of the studentized range, and each pair has its
# own degrees of freedom. Past this many, the quantile is interpolated, to about five digits.
_MOST_QUANTILES = 6
# Its tail probabilities have an absolute error near 1e-11, so below this Bonferroni's bound stands.
_SMALLEST_TAIL = 1e-9


def check_method(method: str) -> str:
    from statsmodels.stats.multitest import multitest_alias

    return check_choice("method", method, ["tukey", "none", *sorted(multitest_alias)])


def adjusted_pvalues(t: Floats, degrees: Floats, method: str, alpha: float) -> Floats:
    """For all pairs of some means. As in emmeans, a pair whose t is NaN still counts."""
    plain = 2 * special.stdtr(np.minimum(degrees, 1e9), -np.abs(t))
    if method == "none" or len(t) < 2:
        return plain
    if method != "tukey":
        from statsmodels.stats.multitest import multipletests

        with np.errstate(divide="ignore"):
            adjusted = multipletests(np.nan_to_num(plain, nan=1.0), alpha, method)[1]
        return np.where(np.isnan(plain), np.nan, adjusted)
    from scipy.stats import studentized_range

    out = np.minimum(len(t) * plain, 1.0)
    if (large := out > _SMALLEST_TAIL).any():
        ranges = math.sqrt(2) * np.abs(t[large])
        tails = studentized_range.sf(ranges, _n_means(len(t)), degrees[large])
        out[large] = np.clip(tails, plain[large], out[large])
    return out


def critical_values(degrees: Floats, method: str, alpha: float) -> Floats:
    """The multiples of the standard errors that make intervals which hold together.

    As in emmeans, a stepwise method has no intervals of its own, and gets Bonferroni's.
    """
    count = len(degrees)
    if method == "tukey" and count > 1:
        out, known = np.full(count, np.nan), ~np.isnan(degrees)
        out[known] = _range_quantiles(degrees[known], _n_means(count), alpha) / math.sqrt(2)
        return out
    if method in ("sidak", "s"):
        alpha = -math.expm1(math.log1p(-alpha) / count)
    elif method != "none":
        alpha /= count
    return -special.stdtrit(np.minimum(degrees, 1e9), alpha / 2)


def _n_means(n_pairs: int) -> int:
    return (1 + math.isqrt(1 + 8 * n_pairs)) // 2


def _range_quantiles(degrees: Floats, n_means: int, alpha: float) -> Floats:
    from scipy.stats import studentized_range

    def log_quantile(inverse: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(studentized_range.isf(alpha, n_means, 1 / inverse))

    distinct, place = np.unique((1 / degrees).round(7), return_inverse=True)
    if len(distinct) <= _MOST_QUANTILES:
        return np.exp(log_quantile(distinct))[place]
    curve = np.polynomial.Chebyshev.interpolate(
        log_quantile, _MOST_QUANTILES - 1, distinct[[0, -1]]
    )
    return np.exp(curve(distinct))[place]
