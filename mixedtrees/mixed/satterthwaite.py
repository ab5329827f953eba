"""Satterthwaite's degrees of freedom, computed as lmerTest does."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import cho_solve

from mixedtrees._typing import Floats
from mixedtrees.mixed.likelihood import Estimate, Likelihood
from mixedtrees.mixed.optimise import DIFFERENCE_STEP, derivatives


@dataclass(frozen=True)
class Satterthwaite:
    """The uncertainty of the variance parameters, then log(scale), and its effect on Cov(β).

    Attributes
    ----------
    uncertainty : ndarray, shape (d + 1, d + 1)
        Their asymptotic covariance.
    slopes : ndarray, shape (d + 1, p, p)
        The derivatives of Cov(β); the last is Cov(β) itself.
    """

    uncertainty: Floats
    slopes: Floats

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        estimate: Estimate,
        unscaled: Callable[[Floats], Floats] | None = None,
    ) -> Self:
        """`unscaled` gives Cov(β) / scale at any parameters, if β is not the GLS estimate."""

        def deviance(point: Floats) -> float:
            return likelihood.deviance(point[:-1], likelihood.known_scale or math.exp(point[-1]))

        def covariance(params: Floats) -> Floats:
            if unscaled:
                return estimate.scale * unscaled(params)
            root = likelihood.at(params).root
            return (
                estimate.scale * cho_solve((root, True), np.eye(len(root))) if len(root) else root
            )

        point = np.append(estimate.params, math.log(estimate.scale))
        hessian = np.nan_to_num(
            derivatives(deviance, point, deviance(point))[1], posinf=0, neginf=0
        )
        curvature, axes = np.linalg.eigh(hessian)
        # A flat direction is a parameter that nothing depends on, such as the range of a process
        # with no variance.
        bent = curvature > 1e-6 + 1e-9 * curvature.max()
        slopes = [
            covariance(estimate.params + step) - covariance(estimate.params - step)
            for step in DIFFERENCE_STEP * np.eye(len(estimate.params))
        ]
        slopes = [slope / (2 * DIFFERENCE_STEP) for slope in slopes] + [covariance(estimate.params)]
        return cls(2 * (axes[:, bent] / curvature[bent]) @ axes[:, bent].T, np.array(slopes))

    @classmethod
    def known(cls, covariance: Floats, n_params: int) -> Self:
        """For a covariance that is taken as known, which gives infinite degrees of freedom."""
        slopes = np.zeros((n_params + 1, *covariance.shape))
        slopes[-1] = covariance
        return cls(np.zeros((n_params + 1, n_params + 1)), slopes)

    def gradients(self, contrasts: Floats) -> Floats:
        """The derivatives of each contrast's variance, shape (r, d + 1)."""
        return np.column_stack([np.sum(contrasts @ s * contrasts, axis=1) for s in self.slopes])

    def degrees(self, gradients: Floats) -> Floats:
        """The degrees of freedom of variances, proportional to scale, with these derivatives."""
        with np.errstate(divide="ignore", invalid="ignore"):
            relative = gradients / gradients[:, -1:]
            degrees = 2 / np.sum(relative @ self.uncertainty * relative, axis=1)
        return np.where(np.isnan(degrees), np.inf, degrees)
