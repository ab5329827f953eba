"""P-values and intervals that allow for testing many pairs of a set of means."""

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
# So many directions give Dunnett's probabilities to about 1e-4.
_DIRECTIONS = 2**14
_R_NAMES = {
    "fdr": "fdr_bh",
    "BH": "fdr_bh",
    "BY": "fdr_by",
    "hochberg": "simes-hochberg",
    "dunnettx": "dunnett",
}


def check_method(method: str, *also: str) -> str:
    from statsmodels.stats.multitest import multitest_alias

    method = _R_NAMES.get(method, method) if isinstance(method, str) else method
    return check_choice("method", method, ["tukey", *also, "none", *sorted(multitest_alias)])


def adjusted_pvalues(t: Floats, degrees: Floats, method: str, alpha: float) -> Floats:
    """For all pairs of some means. As in emmeans, a pair whose t is NaN still counts."""
    plain = 2 * special.stdtr(np.minimum(degrees, 1e9), -np.abs(t))
    if method == "none" or len(t) < 2:
        return plain
    if method in ("holm", "h"):
        # statsmodels' own runs the garbage collector, which takes a tenth of a second.
        order, out = np.argsort(plain), np.empty(len(t))
        out[order] = np.maximum.accumulate(plain[order] * np.arange(len(t), 0, -1)).clip(max=1)
        return out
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


def critical_values(degrees: Floats, count: int, method: str, alpha: float) -> Floats:
    """The multiples of the standard errors that make `count` intervals hold together.

    As in emmeans, a stepwise method has no intervals of its own, and gets Bonferroni's.
    """
    if method == "tukey" and count > 1:
        out, known = np.full(len(degrees), np.nan), ~np.isnan(degrees)
        out[known] = _range_quantiles(degrees[known], _n_means(count), alpha) / math.sqrt(2)
        return out
    if method in ("sidak", "s"):
        alpha = -math.expm1(math.log1p(-alpha) / count)
    elif method != "none":
        alpha /= count
    return -special.stdtrit(np.minimum(degrees, 1e9), alpha / 2)


def dunnett(t: Floats, degrees: Floats, covariance: Floats, alpha: float) -> tuple[Floats, Floats]:
    """The p-values and critical values of the largest |t| among correlated contrasts.

    The statistics are a radius, whose square is an F, times a direction. Only directions are
    sampled, so one fixed sample serves every df, and gives a smooth function to invert; scipy's
    multivariate t would integrate afresh at each step.
    """
    from scipy.optimize import brentq
    from scipy.stats import qmc

    pvalues, critical = np.full((2, len(t)), np.nan)
    if not (count := len(known := np.flatnonzero(~np.isnan(t)))):
        return pvalues, critical
    sds = np.sqrt(covariance.diagonal()[known])
    sizes, axes = np.linalg.eigh(covariance[np.ix_(known, known)] / np.outer(sds, sds))
    normals = special.ndtri(qmc.Sobol(count, seed=0).random(_DIRECTIONS).clip(1e-12))
    reach = abs(normals @ (axes * np.sqrt(sizes.clip(0))).T).max(axis=1)
    masses, edges = np.histogram(reach / np.linalg.norm(normals, axis=1), 400, (0, 1 + 1e-9))
    middles = (edges[1:] + edges[:-1]) / 2

    def tail(value: float, df: float, less: float = 0.0) -> float:
        single = 2 * special.stdtr(df, -value)
        chance = masses @ special.fdtrc(count, df, (value / middles) ** 2 / count) / _DIRECTIONS
        return float(np.clip(chance, single, count * single)) - less

    for place, df in zip(known, np.minimum(degrees[known], 1e9), strict=True):
        pvalues[place] = tail(abs(t[place]), df)
        critical[place] = brentq(tail, 0, -2 * special.stdtrit(df, alpha / count / 2), (df, alpha))
    return pvalues, critical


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
