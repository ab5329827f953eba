"""A damped Newton method with finite differences, for a few smooth parameters.

scipy's minimisers fit badly here: a tree needs dozens of refits that start one or two Newton steps
from the answer, and a variance of zero is always a stationary point, which only curvature can tell
from a minimum.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from mixedtrees._typing import Floats

Objective: TypeAlias = Callable[[Floats], float]

DIFFERENCE_STEP = 1e-3
_MAX_ITERATIONS = 150
_LONGEST_STEP = 1.5
# Changes of a deviance below this are of no statistical interest.
_NEGLIGIBLE = 1e-8
# A Hessian costs the square of the dimension; beyond this one, quasi-Newton steps go first.
_MANY_PARAMETERS = 9


class Optimum(NamedTuple):
    point: Floats
    converged: bool


def derivatives(objective: Objective, point: Floats, value: float) -> tuple[Floats, Floats]:
    """The gradient and the Hessian by central differences; `value` is the objective at `point`."""
    steps = DIFFERENCE_STEP * np.eye(len(point))
    up = np.array([objective(point + step) for step in steps]) - value
    down = np.array([objective(point - step) for step in steps]) - value
    with np.errstate(invalid="ignore"):
        bend = up + down
        hessian = np.diag(bend)
        for i in range(len(point)):
            for j in range(i):
                step = steps[i] + steps[j]
                both = (objective(point + step) - value) + (objective(point - step) - value)
                hessian[i, j] = hessian[j, i] = (both - bend[i] - bend[j]) / 2
        return (up - down) / (2 * DIFFERENCE_STEP), hessian / DIFFERENCE_STEP**2


def minimise(objective: Objective, start: Floats, tolerance: float = 1e-4) -> Optimum:
    """Stop after a Newton step shorter than `tolerance`; the error is then about its square."""
    if not len(start):
        return Optimum(start, True)
    point = _approach(objective, start) if len(start) > _MANY_PARAMETERS else start
    value = objective(point)
    stalled = 0
    for _ in range(_MAX_ITERATIONS):
        gradient, hessian = derivatives(objective, point, value)
        if not np.isfinite(hessian).all():
            return Optimum(point, False)
        step, convex = newton_step(gradient, hessian)
        if convex and np.abs(step).max() < tolerance:
            return Optimum(point + step, True)
        promised = -float(gradient @ step) / 2
        point, gained = _backtrack(objective, point, value, step)
        value -= gained
        # On a flat ridge or at the limit of rounding, steps stay long but gain nothing.
        stalled = stalled + 1 if gained < _NEGLIGIBLE else 0
        if gained == 0 or stalled == 2:
            return Optimum(point, promised < 1e-3)
    return Optimum(point, gained < 1e-5)


def _approach(objective: Objective, start: Floats) -> Floats:
    from scipy.optimize import minimize

    with np.errstate(invalid="ignore"):
        found = minimize(objective, start, method="L-BFGS-B", options={"eps": 1e-6, "maxcor": 40})
    return found.x if np.isfinite(found.fun) else start


def newton_step(gradient: Floats, hessian: Floats) -> tuple[Floats, bool]:
    """A step downhill along every principal axis, and whether the surface is convex."""
    curvature, axes = np.linalg.eigh(hessian)
    slope = axes.T @ gradient
    flat = 1e-9 * np.abs(curvature).max() + 1e-7
    lengths = -slope / np.maximum(np.abs(curvature), flat)
    concave = curvature < -1e3 * flat
    # Leave a saddle even where the slope is zero.
    lengths[concave] = np.copysign(np.maximum(np.abs(lengths[concave]), 0.3), lengths[concave])
    return axes @ lengths.clip(-_LONGEST_STEP, _LONGEST_STEP), not concave.any()


def _backtrack(
    objective: Objective, point: Floats, value: float, step: Floats
) -> tuple[Floats, float]:
    for halvings in range(14):
        trial = point + step / 2**halvings
        gained = value - objective(trial)
        if gained > 0:
            return trial, gained
    return point, 0.0
