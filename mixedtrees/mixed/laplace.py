"""Maximum likelihood for a generalized mixed model, by Laplace's approximation or quadrature.

At any point, a weighted linear mixed model has the same gradient as Laplace's deviance, in the
variances and the coefficients alike, if its response is shifted to allow for the weights' own
movement. Each step goes to that model's optimum, which costs no further search for the modes.

That model lacks the curvature of the log-determinant, which dominates if variances are large and
groups hold few events. Once one of its steps fails, Newton's method on the deviance takes over.

An approximate solver's error changes with the weights, which gives the deviance a false slope. Then
the estimate is the point that the linear model reproduces, and the deviance has no say.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_solve, lapack

from mixedtrees._tuning import COEFFICIENT_PRECISION, FINAL_TOLERANCE, PURE_LEAF_EVENTS
from mixedtrees._typing import Bools, Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.layout import cells
from mixedtrees.errors import DataError
from mixedtrees.mixed.families import Family
from mixedtrees.mixed.gls import Projection
from mixedtrees.mixed.likelihood import Estimate, Likelihood
from mixedtrees.mixed.modes import Mode, find_mode, quadrature_deviance, weighted_derivatives
from mixedtrees.mixed.optimise import DIFFERENCE_STEP, derivatives, minimise, newton_step
from mixedtrees.mixed.problem import Problem
from mixedtrees.mixed.separation import separated_directions

_MOST_STEPS = 100
_MOST_HALVINGS = 12
# How many earlier steps Anderson's extrapolation looks back on.
_MEMORY = 4
# The linear model is trusted this far, on the scale of the link.
_LONGEST_STEP = 4.0
# At this distance from zero on that scale, an outcome is all but certain.
_CERTAIN = 10.0
# Deviances closer than this differ by the error in their modes.
_NOISE = 1e-7
# Differences of deviances need the modes to this tolerance.
_EXACT_MODES = 1e-7
# At a size this large, a negative binomial is a Poisson.
LARGEST_SIZE = 1e8


def _cells(columns: Columns) -> tuple[Ints, int]:
    """The sets of rows that have a level of their own, and how many a leaf has.

    Those are the leaves or, where each has a coefficient for each arm of a trial, their arms.
    """
    if columns.slopes:
        arms = cells([np.unique(slope, return_inverse=True)[1] for slope in columns.slopes])
        if arms.max() < columns.per_leaf:
            return columns.leaf * columns.per_leaf + arms, columns.per_leaf
    return columns.leaf, 1


def _pure_cells(problem: Problem, cell: Ints, count: int) -> Bools:
    assert problem.family is not None
    events, others = (np.bincount(cell, y, count) for y in (problem.response, 1 - problem.response))
    return (events == 0) | (problem.family.is_binomial & (others == 0))


def pure_leaves(problem: Problem, tree: Columns) -> Bools:
    """The leaves that have no events or nothing else, or an arm of which that is so."""
    cell, each = _cells(tree)
    return _pure_cells(problem, cell, tree.n_leaves * each).reshape(-1, each).sum(axis=1) > 0


def _with_half_events(problem: Problem, columns: Columns) -> Floats:
    """A pure cell has no finite estimate, so it gets Firth's: as if half an event were added."""
    shift: Floats | float = 0.0
    for cell, _ in map(_cells, columns.trees):
        if (pure := _pure_cells(problem, cell, 0)).any():
            share = PURE_LEAF_EVENTS / (np.bincount(cell, problem.structure.weights) + 1)
            shift = np.maximum(shift, (pure * share)[cell])
    return np.abs(problem.response - shift)


def separated(problem: Problem, columns: Columns) -> Floats:
    """The directions of the coefficients that only their prior keeps finite, shape (p, r)."""
    assert problem.family is not None
    return separated_directions(columns, problem.family.sides(_with_half_events(problem, columns)))


class _Point(NamedTuple):
    """`position` holds the free variance parameters, any 1/√size, and the coefficients."""

    position: Floats
    mode: Mode
    objective: float


class _Step(NamedTuple):
    change: Floats
    promised: float


class _LinearModel:
    """The weighted linear model whose deviance has the gradient of Laplace's at `mode`."""

    def __init__(self, mode: Mode, columns: Columns, prior: Floats, away: Floats) -> None:
        """`away` is how far the coefficients are from the centre of their `prior` precision."""
        own, self._width, self._prior, self._away = mode.derivatives, columns.width, prior, away
        shift = mode.pull / (2 * own.curvature)
        self.residual = mode.random + own.score / own.curvature - shift
        solver = mode.curved.structure.solver
        self._products = solver.cross_products(columns.beside(self.residual).beside(shift))
        self._logdet = None
        if mode.covariance is not mode.curved:
            solver = mode.covariance.structure.solver
            self._logdet = solver.cross_products(Columns.of(shift[:, None]))

    def solve(self, params: Floats, moves: bool = True) -> tuple[float, Floats]:
        """The least deviance at `params`, up to a constant, and the change of the coefficients."""
        p = self._width
        logdet, gram = self._products(params)
        logdet = self._logdet(params)[0] if self._logdet else logdet
        value = logdet + gram[p, p] - gram[p + 1, p + 1]
        if not (p and moves):
            return value, np.zeros(p)
        slope = gram[:p, p] - self._prior @ self._away
        _, change, failed = lapack.dposv(gram[:p, :p] + self._prior, slope)
        if failed:
            raise np.linalg.LinAlgError("X'WX is not positive definite")
        return value - slope @ change, change


@dataclass
class Laplace:
    """The likelihood for fixed rows and columns, and the search for its maximum.

    Attributes
    ----------
    known : ndarray, shape (n,)
        The offset, and any other known part of the linear predictor.
    held : ndarray or None
        Variance parameters that are not to be estimated.
    held_family : Family or None
        The family, if its size is not to be estimated.
    """

    problem: Problem
    columns: Columns
    known: Floats
    held: Floats | None = None
    held_family: Family | None = None
    on_evaluation: Callable[[], object] | None = None
    mode_tolerance: float = _EXACT_MODES

    def __post_init__(self) -> None:
        problem, columns = self.problem, self.columns
        assert problem.family is not None
        self._family, structure = self.held_family or problem.family, problem.structure
        self._is_exact = not structure.solver.approximations
        self._y = _with_half_events(problem, columns)
        self._sides = self._family.sides(self._y)
        loose = separated_directions(columns, self._sides)
        self._precision = COEFFICIENT_PRECISION * loose @ loose.T
        self._free = structure.free if self.held is None else structure.free[:0]
        self._fits_size = self._family.has_size and not self.held_family
        self._n_outer = len(self._free) + self._fits_size
        weights = structure.weights
        self._gram = columns.gram(weights)
        mean = (weights @ self._y + 0.5) / (weights.sum() + 1)
        level = self._family.linear(mean) - np.average(self._telling_known, weights=weights)
        self._centre = self._nearest(np.full(len(weights), level))

    @cached_property
    def _telling_known(self) -> Floats:
        """`known`, but no further out than where it makes an outcome all but certain."""
        low = self.known.min(where=self._sides > -1, initial=self.known.max())
        high = self.known.max(where=self._sides < 1, initial=self.known.min())
        return self.known.clip(min(low, high) - _CERTAIN / 2, max(low, high) + _CERTAIN / 2)

    def _nearest(self, eta: Floats) -> Floats:
        """The coefficients that come closest to a linear predictor."""
        totals = self.columns.transpose_dot((self.problem.structure.weights * eta)[:, None])
        return np.linalg.solve(self._gram, totals[:, 0])

    def _params(self, position: Floats) -> Floats:
        params = (
            np.zeros(self.problem.structure.n_params) if self.held is None else self.held.copy()
        )
        params[self._free] = position[: len(self._free)]
        return params

    def position(self, params: Floats, family: Family, coefficients: Floats) -> Floats:
        spread = [math.sqrt(max(1 / family.size - 1 / LARGEST_SIZE, 0.0))] * self._fits_size
        return np.r_[params[self._free], spread, coefficients]

    def at(self, position: Floats, random: Floats | None, n_quad: int = 1) -> _Point:
        """`random` is a guess at the random part."""
        if self.on_evaluation:
            self.on_evaluation()
        family, coefficients = self._family, position[self._n_outer :]
        if self._fits_size:
            # As with a variance, the Poisson limit is then an ordinary point.
            family = replace(family, size=1 / (position[len(self._free)] ** 2 + 1 / LARGEST_SIZE))
        structure, fixed = self.problem.structure, self.known + self.columns.dot(coefficients)
        params = self._params(position)
        mode = find_mode(structure, params, family, self._y, fixed, random, self.mode_tolerance)
        if n_quad > 1:
            deviance = quadrature_deviance(mode, self._y, structure.weights, n_quad)
        else:
            deviance = mode.deviance
        return _Point(position, mode, deviance + self._prior(coefficients))

    def _prior(self, coefficients: Floats) -> float:
        away = coefficients - self._centre
        return float(away @ self._precision @ away)

    def near(self, point: _Point, position: Floats, n_quad: int = 1) -> _Point:
        """Move from a point; its working model says how the modes will follow the coefficients."""
        mode, moved = point.mode, self.columns.dot((position - point.position)[self._n_outer :])
        absorbed = moved - mode.curved.solve(moved) / mode.derivatives.curvature
        return self.at(position, mode.random - absorbed, n_quad)

    def first(self, params: Floats | None, near: Mode | None) -> _Point:
        """A start from an earlier fit to these rows or, failing that, from the responses."""
        family, y, structure = self._family, self._y, self.problem.structure
        params = params if self.held is None else self.held
        if near is not None:
            params = near.curved.params if params is None else params
            coefficients = self._nearest(near.fixed - self.known)
            return self.at(self.position(params, near.family, coefficients), near.random)
        if self._fits_size:
            family = replace(family, size=4.0)
        weights = structure.weights / (1.0 if family.is_binomial else structure.weights)
        mean = np.average(y, weights=weights)
        eta = family.linear(
            (weights * y + mean) / (weights + 1) if family.is_binomial else y + min(mean, 0.5)
        )
        own = weighted_derivatives(family, y, eta, structure.weights)
        response = eta + own.score / own.information - self._telling_known
        working = structure.reweighted(own.information)
        linear = Likelihood(working, self.columns, response, reml=False, scale=1.0)
        estimate = linear.maximise(tolerance=0.1) if params is None else linear.at(params)
        residual = response - self.columns.dot(estimate.coefficients)
        random = residual - working.at(estimate.params).solve(residual) / own.information
        return self.at(self.position(estimate.params, family, estimate.coefficients), random)

    def _linear_model(self, point: _Point) -> _LinearModel:
        return _LinearModel(
            point.mode,
            self.columns,
            self._precision,
            point.position[self._n_outer :] - self._centre,
        )

    def _step(self, point: _Point) -> _Step:
        model, start = self._linear_model(point), point.position[: len(self._free)]

        def deviance(free: Floats) -> float:
            try:
                return model.solve(self._params(free))[0]
            except np.linalg.LinAlgError:
                return math.inf

        free = minimise(deviance, start, tolerance=0.3).point
        lowest, change = model.solve(self._params(free))
        promised = model.solve(self._params(start), moves=False)[0] - lowest
        spread = self._size_step(point) if self._fits_size else _Step(np.zeros(0), 0.0)
        # A row whose outcome is all but certain may move any distance, so long as it stays so.
        mode, moves = point.mode, self.columns.dot(change)
        is_safe = self._sides * moves > 0
        is_safe |= self._sides * (mode.fixed + mode.random + moves) > _CERTAIN
        change = np.r_[free - start, spread.change, change]
        moved = np.abs(np.r_[change[: self._n_outer], moves[~is_safe]]).max(initial=0)
        return _Step(change * _LONGEST_STEP / max(moved, _LONGEST_STEP), promised + spread.promised)

    def _length(self, change: Floats) -> float:
        """The most that a step moves a parameter or a row's linear predictor."""
        outer, coefficients = np.split(change, [self._n_outer])
        return float(np.abs(np.r_[outer, self.columns.dot(coefficients)]).max(initial=0))

    def _axes(self, point: _Point) -> Floats:
        """Directions along which a unit step moves the informative rows by about one.

        With a skewed predictor, those rows may cover a tiny part of its spread.
        """
        information = point.mode.derivatives.information
        gram = (self.columns.gram(information) + self._precision) / information.sum()
        return block_diag(np.eye(self._n_outer), np.linalg.inv(np.linalg.cholesky(gram)).T)

    def _size_step(self, point: _Point) -> _Step:
        place = np.arange(len(point.position)) == len(self._free)

        def deviance(spread: Floats) -> float:
            return self.at(np.where(place, spread, point.position), point.mode.random).objective

        slope, bend = derivatives(deviance, point.position[place], point.objective)
        change = (-slope / max(abs(bend.item()), 1e-6)).clip(-0.5, 0.5)
        if bend.item() < 0:  # zero is a stationary point, and may be the highest
            change = np.copysign(np.maximum(abs(change), 0.1), change)
        return _Step(change, abs(float(slope @ change)) / 2)

    def climb(self, point: _Point, tolerance: float) -> tuple[_Point, bool]:
        """The optimum, and whether the steps came to be shorter than `tolerance`."""
        positions: list[Floats] = []
        changes: list[Floats] = []
        for _ in range(_MOST_STEPS):
            change, promised = self._step(point)
            if self._length(change) < tolerance or promised < _NOISE / 100:
                return point, True
            positions, changes = (
                [*positions[-_MEMORY:], point.position],
                [*changes[-_MEMORY:], change],
            )
            trials = [change]
            if len(changes) > 1 and np.abs(change).max() < 1:
                # Where the linear model is a poor one the steps shrink steadily, and can be summed.
                moves, turns = np.diff(positions, axis=0), np.diff(changes, axis=0)
                mixture = np.linalg.lstsq(turns.T, change, rcond=1e-6)[0]
                trials.insert(0, (change - mixture @ (moves + turns)).clip(-1, 1))
            for trial in trials:
                rival = self.near(point, point.position + trial)
                if not self._is_exact or rival.objective < point.objective + _NOISE:
                    break
                positions, changes = positions[-1:], changes[-1:]
            else:
                break
            point = rival
        return self._newton(point, tolerance) if self._is_exact else (point, False)

    def _newton(self, point: _Point, tolerance: float) -> tuple[_Point, bool]:
        self.mode_tolerance = min(self.mode_tolerance, _EXACT_MODES)
        point = self.at(point.position, point.mode.random)
        for _ in range(_MOST_STEPS):
            axes = self._axes(point)
            gradient, hessian = self._derivatives(point, axes)
            change, convex = newton_step(gradient, hessian)
            promised = -float(gradient @ change) / 2
            change = axes @ change
            if convex and (self._length(change) < tolerance or promised < _NOISE):
                return point, True
            for halvings in range(_MOST_HALVINGS):
                rival = self.near(point, point.position + change / 2**halvings)
                if rival.objective < point.objective:
                    break
            else:
                return point, promised < 1e-3
            point = rival
        return point, False

    def refine(self, point: _Point, n_quad: int) -> tuple[_Point, bool]:
        """The optimum by quadrature, from that of Laplace's approximation."""
        axes = self._axes(point)

        def moved(step: Floats) -> _Point:
            return self.near(point, point.position + axes @ step, n_quad)

        found = minimise(lambda step: moved(step).objective, np.zeros(len(axes)))
        return moved(found.point), found.converged

    def snapped(self, point: _Point, n_quad: int) -> _Point:
        params = self.problem.structure.snapped(self._params(point.position))
        position = np.r_[params[self._free], point.position[len(self._free) :]]
        same = np.array_equal(position, point.position)
        return point if same else self.at(position, point.mode.random, n_quad)

    def _scores(self, point: _Point) -> Floats:
        """Each row's derivative of Laplace's log-likelihood by its fixed part."""
        mode = point.mode
        return mode.derivatives.score - mode.curved.solve(
            mode.pull / (2 * mode.derivatives.curvature)
        )

    def projection(self, point: _Point, converged: bool, is_final: bool) -> Projection:
        """The working model whose Py holds the rows' scores, so a split's gain is a score test."""
        mode, columns, p = point.mode, self.columns, self.columns.width
        covariance, scores = mode.covariance, self._scores(point)
        coefficients = point.position[self._n_outer :]
        if covariance is mode.curved:
            residual = mode.residual - mode.pull / (2 * mode.derivatives.curvature)
        else:
            residual = covariance.multiply(scores[:, None])[:, 0]
        response = columns.dot(coefficients) + residual
        gram = covariance.structure.solver.cross_products(columns.beside(residual))(
            covariance.params
        )[1]
        root = np.linalg.cholesky(gram[:p, :p] + self._precision)
        deviance = point.objective - self._prior(coefficients)
        if self._y is not self.problem.response:
            eta, weights = mode.fixed + mode.random, self.problem.structure.weights
            deviance += weights @ mode.family.loss(self.problem.response, eta) - mode.loss
        if p and not is_final:
            # A search takes the scores to be orthogonal to X, so the last, short step is made.
            slope = gram[:p, p] - self._precision @ (coefficients - self._centre)
            change = cho_solve((root, True), slope)
            coefficients, deviance = coefficients + change, deviance - slope @ change
        estimate = Estimate(
            covariance.params, 1.0, converged, coefficients, root, deviance, False, mode
        )
        return Projection(covariance, columns, response, estimate)

    def _derivatives(self, point: _Point, axes: Floats, n_quad: int = 1) -> tuple[Floats, Floats]:
        """The objective's gradient and Hessian along the `axes`.

        Laplace's gradient is known exactly in the coefficients.
        """
        position, outer = point.position, self._n_outer
        if n_quad > 1:
            return derivatives(
                lambda step: self.near(point, position + axes @ step, n_quad).objective,
                np.zeros(len(axes)),
                point.objective,
            )

        def deviance(first: Floats) -> float:
            return self.near(point, np.r_[first, position[outer:]]).objective

        def slopes(at: _Point) -> Floats:
            away = self._precision @ (at.position[outer:] - self._centre)
            scores = self.columns.transpose_dot(self._scores(at)[:, None])[:, 0]
            return 2 * (away - scores) @ axes[outer:, outer:]

        hessian = np.zeros((len(position), len(position)))
        for j, step in enumerate(DIFFERENCE_STEP * axes.T):
            up, down = (slopes(self.near(point, position + sign * step)) for sign in (1, -1))
            hessian[outer:, j] = hessian[j, outer:] = (up - down) / (2 * DIFFERENCE_STEP)
        gradient, hessian[:outer, :outer] = derivatives(deviance, position[:outer], point.objective)
        return np.r_[gradient, slopes(point)], hessian

    def covariance(self, estimate: Estimate, n_quad: int) -> Floats | None:
        """That of the coefficients, from the Hessian over them and the variances, as in lme4.

        It is None where the deviance is not exact, or does not curve upwards in every coefficient.
        """
        if not self._is_exact:
            return None
        assert estimate.mode is not None
        position = self.position(estimate.params, estimate.mode.family, estimate.coefficients)
        point, outer = self.at(position, estimate.mode.random, n_quad), self._n_outer
        frame = self._axes(point)
        hessian = self._derivatives(point, frame, n_quad)[1]
        curvature, axes = np.linalg.eigh(hessian[:outer, :outer])
        # A flat direction is a parameter that nothing depends on.
        shared = (
            hessian[outer:, :outer] @ (axes / np.sqrt(curvature.clip(1e-3)))[:, curvature > 1e-3]
        )
        profiled = hessian[outer:, outer:] - shared @ shared.T
        if not (np.linalg.eigvalsh(profiled) > 0).all():
            return None
        return 2 * frame[outer:, outer:] @ np.linalg.solve(profiled, frame[outer:, outer:].T)


def fit_generalized(
    likelihood: Laplace, start: Floats | None, near: Mode | None, tolerance: float
) -> Projection:
    """Fit from the variance parameters `start` or an earlier fit's mode, if there is either."""
    is_final = tolerance <= FINAL_TOLERANCE
    n_quad = likelihood.problem.n_quad if is_final else 1
    family = likelihood.problem.family
    # The size's step is a difference of deviances.
    if not (family and family.has_size and not likelihood.held_family):
        likelihood.mode_tolerance = min(max(tolerance**2, _EXACT_MODES), 0.01)
    try:
        point, converged = likelihood.climb(likelihood.first(start, near), tolerance)
        if n_quad > 1:
            point, converged = likelihood.refine(point, n_quad)
        return likelihood.projection(likelihood.snapped(point, n_quad), converged, is_final)
    except np.linalg.LinAlgError as error:
        raise DataError(
            "The coefficients cannot be told apart in floating-point arithmetic. That happens if a "
            "linear term has values a billion times its usual spread; remove those, or take its "
            "logarithm."
        ) from error
