"""The paper's definitions written out with dense matrices: slow, literal, and free of the package.

Variances are in the response's units here, and V is Var(y) itself.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize

EARTH_RADIUS_KM = 6371.0088
CORRELATIONS = {
    "exponential": lambda d: np.exp(-d),
    "gaussian": lambda d: np.exp(-(d**2)),
    "matern32": lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d),
    "matern52": lambda d: (1 + 5**0.5 * d + 5 * d**2 / 3) * np.exp(-(5**0.5) * d),
}


def matrix_of(data, names):
    """The named columns side by side, where "Intercept" is a column of ones."""
    columns = [np.ones(len(data)) if name == "Intercept" else data[name] for name in names]
    return np.array(columns, dtype=float).reshape(len(names), len(data)).T


def same_level(left, right, columns):
    same = np.ones((len(left), len(right)), dtype=bool)
    for column in columns:
        same &= left[column].to_numpy()[:, None] == right[column].to_numpy()
    return same


@dataclass(frozen=True)
class Bar:
    """``(effects | name)``. Its value is the covariance matrix of one group's effects."""

    name: str
    effects: tuple[str, ...] = ("Intercept",)

    def covariance(self, left, right):
        """The function from the term's value to the covariance between two sets of rows."""
        same = same_level(left, right, self.name.split(":"))
        one, other = matrix_of(left, self.effects), matrix_of(right, self.effects)
        return lambda value: same * (one @ value @ other.T)

    def chart(self, data):
        """Free parameters to start from, and the function from them and a scale to the value."""
        k = len(self.effects)
        lower = np.tril_indices(k)
        units = np.sqrt(np.mean(matrix_of(data, self.effects) ** 2, axis=0))[:, None]

        def value(free, scale):
            root = np.zeros((k, k))
            root[lower] = free
            return scale * (root / units) @ (root / units).T

        return np.eye(k)[lower], value

    def reported(self, result):
        return result.cov_re[self.name].loc[list(self.effects), list(self.effects)].to_numpy()


@dataclass(frozen=True)
class Process:
    """``gp(coordinates | by)`` or ``ar1(...)``. Its value is (variance, ranges).

    A negative range stands for an ar1 term's negative rho.
    """

    coordinates: tuple[str, ...]
    by: tuple[str, ...] = ()
    kernel: str = "exponential"
    name: str = "gp"
    anisotropic: bool = False
    great_circle: bool = False

    def covariance(self, left, right):
        same, gaps = same_level(left, right, self.by), self._gaps(left, right)
        correlation = CORRELATIONS[self.kernel]

        def at(value):
            signs = np.cos(np.pi * gaps[..., 0]) if value[1][0] < 0 else 1.0
            return value[0] * same * signs * correlation(np.sqrt(gaps**2 @ value[1] ** -2.0))

        return at

    def chart(self, data):
        gaps = self._gaps(data, data)
        typical, signed = (
            np.abs(gaps).mean(axis=(0, 1)) / 2,
            self.name == "ar1" and not (gaps % 1).any(),
        )

        def value(free, scale):
            sign = -1 if signed and free[0] < 0 else 1
            return scale * free[0] ** 2, sign * typical * np.exp(free[1:].clip(-8, 8))

        return np.r_[1.0, np.zeros(len(typical))], value

    def reported(self, result):
        row = result.variance_components.set_index("group").loc[self.name]
        names = [f"range[{name}]" for name in self.coordinates] if self.anisotropic else ["range"]
        sign = -1 if row.get("rho", 0) < 0 else 1
        return row["variance"], sign * row[names].to_numpy(dtype=float)

    def _gaps(self, left, right):
        """The separation of each pair of rows, once for each range."""
        one, other = matrix_of(left, self.coordinates)[:, None], matrix_of(right, self.coordinates)
        if self.anisotropic:
            return one - other
        if not self.great_circle:
            return np.linalg.norm(one - other, axis=2, keepdims=True)
        one, other = np.radians(one), np.radians(other)
        squares = np.sin((one - other) / 2) ** 2
        half_chord = np.sqrt(
            squares[..., 1:] + np.cos(one[..., 1:]) * np.cos(other[..., 1:]) * squares[..., :1]
        )
        # The smoother kernels are valid on the globe only as functions of the chord.
        on_arc = self.kernel == "exponential"
        return 2 * EARTH_RADIUS_KM * (np.arcsin(half_chord) if on_arc else half_chord)


class Variances(NamedTuple):
    """The residual variance, and the value of each term."""

    scale: float
    values: list


def gls_matrix(design, precision):
    """The matrix that takes y to its GLS coefficients; leading axes are stacked problems."""
    weighted = np.swapaxes(design, -1, -2) @ precision
    return np.linalg.solve(weighted @ design, weighted)


class DenseModel:
    """y = offset + Xβ + random terms + noise, on the rows of `data`."""

    def __init__(self, data, terms, linear=(), weights=None, offset=None):
        self.data, self.terms, self.n = data, terms, len(data)
        self.linear = matrix_of(data, linear)
        self.weights = np.ones(self.n) if weights is None else data[weights].to_numpy(dtype=float)
        self.y = (data["y"] - (0 if offset is None else data[offset])).to_numpy()
        self.names = {term.name for term in terms}
        self._covariances = [term.covariance(data, data) for term in terms]
        self._estimates = {}

    def design(self, leaf):
        return np.column_stack([leaf[:, None] == np.unique(leaf), self.linear])

    def shared_names(self, target):
        return (
            set(target) if isinstance(target, list) else {"new": set(), "same": self.names}[target]
        )

    def random_part(self, variances, names):
        total = np.zeros((self.n, self.n))
        for term, covariance, value in zip(
            self.terms, self._covariances, variances.values, strict=True
        ):
            if term.name in names:
                total += covariance(value)
        return total

    def between(self, variances, names, left, right):
        """The named terms' covariance between any two sets of rows."""
        total = np.zeros((len(left), len(right)))
        for term, value in zip(self.terms, variances.values, strict=True):
            if term.name in names:
                total += term.covariance(left, right)(value)
        return total

    def variance(self, variances):
        """Var(y)."""
        return self.random_part(variances, self.names) + np.diag(variances.scale / self.weights)

    def reported(self, result):
        """The variances that a fit of the package reports."""
        return Variances(result.scale, [term.reported(result) for term in self.terms])

    def profiled(self, design, variances, reml):
        """The log-likelihood at the best multiple of the variances, and that multiple."""
        root, failed = linalg.lapack.dpotrf(self.variance(variances), lower=True)
        if failed:
            return -1e10, math.nan
        white = linalg.lapack.dtrtrs(root, np.column_stack([design, self.y]), lower=True)[0]
        *pivots, residual_norm = np.abs(linalg.lapack.dgeqrf(white)[0].diagonal())
        degrees = self.n - reml * design.shape[1]
        multiple = residual_norm**2 / degrees
        half_logdet = np.log(root.diagonal()).sum() + reml * np.log(pivots).sum()
        return -half_logdet - degrees / 2 * (1 + math.log(2 * math.pi * multiple)), multiple

    def maximise(self, design, reml=True, n_starts=1):
        """The greatest log-likelihood found, and its variances."""
        charts = [term.chart(self.data) for term in self.terms]
        start = np.concatenate([np.zeros(0), *(free for free, _ in charts)])
        ends = np.cumsum([0, *(len(free) for free, _ in charts)])
        unit = 1 / self.weights.mean()

        def variances(free, scale=1.0):
            parts = zip(charts, ends, ends[1:], strict=False)
            return Variances(scale, [value(free[a:b], scale * unit) for (_, value), a, b in parts])

        def loss(free):
            return -self.profiled(design, variances(np.sinh(free.clip(-14, 14))), reml)[0]

        best = start
        if len(start):
            shifts = np.random.default_rng(0).normal(size=(n_starts, len(start)))
            shifts[0] = 0.0
            for term, first in zip(self.terms, ends, strict=False):
                if term.name == "ar1":
                    shifts = np.vstack([shifts, -2.0 * (np.arange(len(start)) == first)])
            settings = {"method": "BFGS", "options": {"gtol": 2e-5, "eps": 1e-7}}
            found = [optimize.minimize(loss, start + shift, **settings) for shift in shifts]
            best = np.sinh(min(found, key=lambda each: each.fun).x.clip(-14, 14))
        llf, scale = self.profiled(design, variances(best), reml)
        return llf, variances(best, scale)

    def moments(self, design):
        """Appendix B's closed form, on the residuals of the GLS fit that it implies."""
        groups = self.data[self.terms[0].name].to_numpy()
        sizes = np.unique(groups, return_counts=True)[1]
        n, count, same = self.n, len(sizes), groups[:, None] == groups
        variances = Variances(1.0, [np.zeros((1, 1))])
        for _ in range(40):
            precision = np.linalg.inv(self.variance(variances))
            residual = self.y - design @ gls_matrix(design, precision) @ self.y
            means = same @ residual / same.sum(axis=1)
            within = np.sum((residual - means) ** 2) / (n - count)
            between = np.sum((means - residual.mean()) ** 2) / (count - 1) - within
            between *= (count - 1) / (n - np.sum(sizes**2) / n)
            variances = Variances(within, [np.array([[max(between, 0.0)]])])
        return variances

    def estimate(self, leaf, method):
        """The variances for a partition, by "REML", "ML" or "moments"."""
        key = method, pd.factorize(leaf)[0].tobytes()
        if key not in self._estimates:
            design = self.design(leaf)
            if method == "moments":
                self._estimates[key] = self.moments(design)
            else:
                self._estimates[key] = self.maximise(design, method == "REML")[1]
        return self._estimates[key]


class Losses:
    """Section 2.3's estimates of prediction error at fixed variances, for any design."""

    def __init__(self, model, variances, target, folds=None):
        self.y, self.n = model.y, model.n
        self.variance = model.variance(variances)
        self.precision = np.linalg.inv(self.variance)
        # Cov(y*, y)
        self.shared = model.random_part(variances, model.shared_names(target))
        self.folds = np.arange(self.n) if folds is None else np.asarray(folds)

    def hat(self, design):
        """GLS, plus the BLUP of the shared terms."""
        marginal = design @ gls_matrix(design, self.precision)
        return marginal + self.shared @ self.precision @ (np.eye(self.n) - marginal)

    def cv_hat(self, design):
        """Each row's prediction from the other folds; None if some fold cannot be left out."""
        hat = np.zeros((self.n, self.n))
        for held, kept, precision, kriging in self._held_out:
            training = design[kept]
            if np.linalg.eigvalsh(training.transpose(0, 2, 1) @ training).min() < 1e-9:
                return None
            to_coefficients = gls_matrix(training, precision)
            rows = kriging + (design[held] - kriging @ training) @ to_coefficients
            hat[held[:, :, None], kept[:, None]] = rows
        return hat

    @cached_property
    def _held_out(self):
        """Folds stacked by size: their rows, the other rows, and V⁻¹ and CV⁻¹ on the others."""
        labels, sizes = np.unique(self.folds, return_counts=True)
        stacks = []
        for size in np.unique(sizes):
            held = np.array([np.flatnonzero(self.folds == k) for k in labels[sizes == size]])
            kept = np.array([np.flatnonzero(self.folds != k) for k in labels[sizes == size]])
            precision = np.linalg.inv(self.variance[kept[:, :, None], kept[:, None]])
            kriging = self.shared[held[:, :, None], kept[:, None]] @ precision
            stacks.append((held, kept, precision, kriging))
        return stacks

    @cached_property
    def _conditional(self):
        """The inverse and the log-determinant of Var(y* | b)."""
        variance = self.variance - self.shared
        return np.linalg.inv(variance), np.linalg.slogdet(variance)[1]

    def __call__(self, criterion, design):
        hat = self.cv_hat(design) if criterion in ("cv", "cvc") else self.hat(design)
        if hat is None:
            return math.inf
        error, optimism = self.y - hat @ self.y, hat @ (self.variance - self.shared)
        if criterion == "aic":
            precision, logdet = self._conditional
            deviance = error @ precision @ error + logdet + self.n * math.log(2 * math.pi)
            return (deviance + 2 * np.trace(optimism @ precision)) / self.n
        correction = 2 * np.trace(optimism) if criterion in ("cp", "cvc") else 0.0
        return (error @ error + correction) / self.n


@lru_cache(maxsize=6)
def _remembered_losses(model, leaf, method, shared):
    """Leaving each row out is slow, and the criteria mostly pass through the same partitions."""
    return Losses(model, model.estimate(np.array(leaf), method), list(shared))


class Step(NamedTuple):
    """A split, each row's leaf after it, and the criterion at the variances estimated after it."""

    variable: str
    cut: float
    leaf: np.ndarray
    criterion: float


def cuts_of(values, dual, weights):
    """Every (threshold, goes left) for one variable within one leaf."""
    if values.dtype.kind != "f":
        codes = pd.factorize(values, use_na_sentinel=False)[0]
        order = np.argsort(np.bincount(codes, dual) / np.bincount(codes, weights))
        return [(math.nan, np.isin(codes, order[:count])) for count in range(1, len(order))]
    missing = np.isnan(values)
    distinct = np.unique(values[~missing])
    cuts = [(cut, values <= cut) for cut in (distinct[1:] + distinct[:-1]) / 2]
    if missing.any():
        cuts += [(math.inf, ~missing)] + [(cut, left | missing) for cut, left in cuts]
    return cuts


def algorithm_1(
    model,
    variables,
    criterion="aic",
    target="new",
    *,
    max_depth=5,
    min_samples_leaf=5,
    max_leaves=None,
    method="REML",
    refit="split",
):
    """The steps of the paper's Algorithm 1. Leaves are numbered as in a heap, the root being 1."""
    columns = {name: model.data[name].to_numpy() for name in variables}

    def losses_at(leaf):
        return _remembered_losses(model, tuple(leaf), method, frozenset(model.shared_names(target)))

    def candidates(leaf, dual):
        for node in np.unique(leaf[leaf < 2**max_depth]):
            rows = np.flatnonzero(leaf == node)
            for name, values in columns.items():
                for cut, left in cuts_of(values[rows], dual[rows], model.weights[rows]):
                    if min(left.sum(), (~left).sum()) >= min_samples_leaf:
                        after = leaf.copy()
                        after[rows] = 2 * node + ~left
                        yield name, cut, after

    leaf, steps = np.ones(model.n, dtype=int), []
    losses = losses_at(leaf)
    lowest = losses(criterion, model.design(leaf))
    while len(steps) + 1 != max_leaves:
        design, best = model.design(leaf), None
        residual = model.y - design @ gls_matrix(design, losses.precision) @ model.y
        for name, cut, after in candidates(leaf, losses.precision @ residual):
            design = model.design(after)
            if np.linalg.eigvalsh(design.T @ design)[0] < 1e-9:
                continue
            value = (losses_at(after) if refit == "candidate" else losses)(criterion, design)
            # Of equal cuts the first wins, whatever the rounding.
            if value < lowest - 1e-11:
                lowest, best = value, (name, cut, after)
        if best is None:
            break
        leaf = best[2]
        losses = losses_at(leaf)
        lowest = losses(criterion, model.design(leaf))
        steps.append(Step(*best, lowest))
    return steps


def same_partition(one, other):
    return np.array_equal(pd.factorize(np.asarray(one))[0], pd.factorize(np.asarray(other))[0])
