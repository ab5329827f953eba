"""The estimates that every result has."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixedtrees._options import check_fraction, strict_keywords
from mixedtrees.errors import UnavailableError
from mixedtrees.fitted.record import Record, Statistics
from mixedtrees.results import components
from mixedtrees.results.coefficients import Coefficients
from mixedtrees.results.notes import is_singular
from mixedtrees.results.training import Training


class Estimates:
    """Coefficients, variances and measures of fit. Each table is the caller's to change."""

    def __init__(self, record: Record, statistics: Statistics) -> None:
        self._record = record
        self._statistics = statistics

    def _training(self, purpose: str) -> Training:
        if not isinstance(self._statistics, Training):
            raise UnavailableError(
                f"{purpose} needs the training data, which a saved model does not hold. "
                + ("Pass data." if purpose.endswith("without data") else "Fit the model again.")
            )
        return self._statistics

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self._record, self._statistics)

    def _labelled(self, values: Any) -> pd.Series:
        return pd.Series(values, index=self._coefficients.names.copy())

    @property
    def formula(self) -> str:
        """The formula as it was written."""
        return self._record.encoder.formula

    @property
    def method(self) -> str:
        """``"REML"`` or ``"ML"``."""
        return "REML" if self._record.reml else "ML"

    @property
    def nobs(self) -> int:
        """The number of rows used; in an honest fit, by both halves together."""
        return self._record.n_rows

    @property
    def scale(self) -> float:
        """The residual variance of a row of weight one."""
        return self._record.scale

    @property
    def llf(self) -> float:
        """The log-likelihood, restricted under REML, as lme4's ``logLik``."""
        return self._record.llf

    @property
    def converged(self) -> bool:
        """Whether the variance estimates converged."""
        return self._record.converged

    @property
    def singular(self) -> bool:
        """Whether any variance is estimated at zero, or a correlation at -1 or 1."""
        return is_singular(self._record)

    @property
    def _n_parameters(self) -> float:
        predictor = self._record.predictor
        count = len(predictor.coefficients) + len(predictor.posterior.covariance.params) + 1
        return math.nan if predictor.ensemble else count

    @property
    def aic(self) -> float:
        """As in lme4, with one parameter for each leaf; NaN for an ensemble."""
        return -2 * self.llf + 2 * self._n_parameters

    @property
    def bic(self) -> float:
        """As in lme4, with one parameter for each leaf; NaN for an ensemble."""
        return -2 * self.llf + math.log(self._record.n_estimation) * self._n_parameters

    @property
    def icc(self) -> float:
        """The random terms' share of the variance around the fixed part, averaged over the rows."""
        _, random, noise = self._statistics.variance_parts
        return float(random / (random + noise))

    @property
    def rsquared_marginal(self) -> float:
        """The fixed part's share of the variance (Nakagawa and Schielzeth's R²)."""
        parts = self._statistics.variance_parts
        return float(parts[0] / parts.sum())

    @property
    def rsquared_conditional(self) -> float:
        """The share of the variance that the fixed part and the random terms have together."""
        parts = self._statistics.variance_parts
        return float(parts[:2].sum() / parts.sum())

    @property
    def fe_params(self) -> pd.Series:
        """The leaves (``leaf_0``, ``leaf_1``, ...), then the linear terms; shape (p,)."""
        return self._labelled(self._coefficients.estimates)

    @property
    def bse_fe(self) -> pd.Series:
        """The standard errors of `fe_params`, shape (p,)."""
        return self._labelled(np.sqrt(np.diag(self._coefficients.covariance)))

    @property
    def tvalues(self) -> pd.Series:
        """`fe_params` over `bse_fe`, shape (p,)."""
        return self.fe_params / self.bse_fe

    @property
    def df_fe(self) -> pd.Series:
        """Satterthwaite's degrees of freedom for `fe_params`, shape (p,)."""
        return self._coefficients.table()["df"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided t tests against zero, shape (p,). They ignore the search for a tree."""
        return self._coefficients.table()["pvalue"].rename(None)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `fe_params`, shape (p, p)."""
        names = self._coefficients.names
        return pd.DataFrame(self._coefficients.covariance, index=names.copy(), columns=names.copy())

    @strict_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for `fe_params`.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame, shape (p, 2)
            The ends in columns 0 and 1, as in statsmodels.
        """
        return self._coefficients.table(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    @strict_keywords
    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses on `fe_params`, each on its own degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array of shape (r, p), tuple or DataFrame
            Text such as ``"leaf_1 - leaf_0 = 0, Days = 10"``, a matrix R for Rβ = 0, or (R, q).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._coefficients.t_test(r_matrix)

    @property
    def variance_components(self) -> pd.DataFrame:
        """A row for each variance, the residual last: ``group``, ``term``, ``variance``, ``sd``.

        Kernel terms add the columns ``range`` (or ``range[x]`` for each coordinate) and ``rho``.
        """
        return components.variance_table(self._record)

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the covariance of its effects; shape (k, k)."""
        return components.covariance_tables(self._record)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, its BLUPs by group label; shape (groups, k)."""
        return components.group_tables(self._record, self._record.predictor.posterior.blups)

    @property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """The conditional SDs of `random_effects` at known coefficients, as lme4's ``condsd``."""
        variances = self._record.predictor.posterior.blup_variances
        return components.group_tables(self._record, lambda i: np.sqrt(self.scale * variances(i)))

    @strict_keywords
    def profile_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """Profile-likelihood intervals for every SD, correlation, range and rho.

        As in lme4's ``confint``, the ML likelihood is profiled, also after a REML fit. A tree's
        splits are held fixed.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            ``group``, ``term``, ``parameter``, the ML ``estimate``, ``ci_lower`` and ``ci_upper``.
        """
        likelihood = self._training("profile_intervals()").likelihood(reml=False)
        return components.profile_table(self._record, likelihood, check_fraction("alpha", alpha))
