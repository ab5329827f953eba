"""Leaves and linear terms in the user's units, and tests of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mixedtrees._arrays import Floats
from mixedtrees._options import check_choice, check_fraction
from mixedtrees._warn import warn
from mixedtrees.errors import ApproximationWarning, OptionError
from mixedtrees.fitted.record import Record, Statistics


def t_quantile(degrees: Floats, alpha: float) -> Floats:
    """The multiple of a standard error that makes a two-sided interval."""
    return -special.stdtrit(np.minimum(degrees, 1e9), check_fraction("alpha", alpha) / 2)


@dataclass(frozen=True)
class Coefficients:
    record: Record
    statistics: Statistics
    is_forecast: bool = False

    @cached_property
    def forecast(self) -> "Coefficients":
        """The values that new groups get."""
        return Coefficients(self.record.forecasting, self.statistics, is_forecast=True)

    @cached_property
    def names(self) -> pd.Index:
        predictor = self.record.predictor
        leaves = [f"leaf_{number}" for number in range(predictor.n_leaves)]
        first = ["Intercept"] if predictor.ensemble else leaves
        return pd.Index([*first, *self.record.encoder.linear_names])

    @cached_property
    def _to_user(self) -> Floats:
        return self.record.basis.to_user(self.record.predictor.n_leaves)

    @property
    def estimates(self) -> Floats:
        return self._to_user @ self.record.predictor.coefficients

    @property
    def covariance(self) -> Floats:
        unscaled = self.record.predictor.unscaled_covariance
        return self.record.scale * (self._to_user @ unscaled @ self._to_user.T)

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        return self.contrasts(np.eye(len(self.names)), alpha=alpha).set_axis(self.names)

    def contrasts(self, matrix: Floats, null: Any = 0.0, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate and test each row of `matrix` times the coefficients."""
        known, internal = self.statistics, matrix @ self._to_user
        satterthwaite = known.forecast_satterthwaite if self.is_forecast else known.satterthwaite
        gradients = satterthwaite.gradients(internal)
        estimate, se = internal @ self.record.predictor.coefficients, np.sqrt(gradients[:, -1])
        degrees = satterthwaite.degrees(gradients)
        with np.errstate(divide="ignore", invalid="ignore"):
            t = (estimate - null) / se
        reach = t_quantile(degrees, alpha) * se
        return pd.DataFrame(
            {
                "estimate": estimate,
                "se": se,
                "df": degrees,
                "t": t,
                "pvalue": 2 * special.stdtr(np.minimum(degrees, 1e9), -np.abs(t)),
                "ci_lower": estimate - reach,
                "ci_upper": estimate + reach,
            }
        )

    def t_test(self, hypotheses: Any) -> Any:
        from patsy import DesignInfo, PatsyError
        from statsmodels.stats.contrast import ContrastResults

        if isinstance(hypotheses, pd.Series | pd.DataFrame):
            hypotheses = self._aligned(hypotheses)
        try:
            constraint = DesignInfo(list(self.names)).linear_constraint(hypotheses)
        except (PatsyError, ValueError, TypeError) as error:
            raise OptionError(
                f"The hypothesis cannot be read: {error}\nThe coefficients are {list(self.names)}."
            ) from error
        if constraint.coefs[:, : self.record.predictor.n_leaves].any():
            self._warn_if_searched()
        table = self.contrasts(constraint.coefs, constraint.constants[:, 0])
        effect, sd, t, df = (table[name].to_numpy() for name in ("estimate", "se", "t", "df"))
        return ContrastResults(effect=effect, sd=sd, t=t, df_denom=df[0] if len(df) == 1 else df)

    def leaf_pairs(self, method: str, alpha: float) -> pd.DataFrame:
        from statsmodels.stats.multitest import multipletests, multitest_alias

        check_choice("method", method, sorted(multitest_alias))
        self._warn_if_searched()
        pairs = np.array(list(combinations(range(self.record.predictor.n_leaves), 2)), dtype=int)
        pairs = pairs.reshape(-1, 2)
        unit = np.eye(len(self.names))
        table = self.contrasts(unit[pairs[:, 0]] - unit[pairs[:, 1]], alpha=alpha)
        adjusted: Sequence[Any] = np.zeros(0, dtype=bool), np.zeros(0)
        if len(table):
            with np.errstate(divide="ignore"):
                adjusted = multipletests(table["pvalue"].to_numpy(), alpha, method)
        table = table.assign(pvalue_adjusted=adjusted[1], reject=adjusted[0])
        return table.set_axis(pd.MultiIndex.from_arrays(list(pairs.T), names=["leaf", "minus"]))

    def _aligned(self, labelled: pd.Series | pd.DataFrame) -> Floats:
        frame = labelled.to_frame().T if isinstance(labelled, pd.Series) else labelled
        for name in frame.columns:
            check_choice("A coefficient", name, self.names)
        return frame.reindex(columns=self.names, fill_value=0.0).to_numpy(dtype=float)

    def _warn_if_searched(self) -> None:
        if self.record.searched:
            warn(
                "These leaves were chosen on the rows that test them, so the p-values are too "
                "small. Fit mixedtrees.retco(..., honest=True) for valid tests.",
                ApproximationWarning,
            )
