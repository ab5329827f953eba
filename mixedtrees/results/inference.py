"""Coefficients, variance components and BLUPs in the user's units, with their tests."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from mixedtrees._options import check_choice, check_fraction
from mixedtrees._runtime import warn
from mixedtrees._typing import Floats
from mixedtrees.covariance.components import Component
from mixedtrees.covariance.kernels import KernelEffect
from mixedtrees.errors import ApproximationWarning, OptionError
from mixedtrees.fitted import Record, Statistics
from mixedtrees.formula import TermInfo
from mixedtrees.mixed.likelihood import Likelihood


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
        if self.record.family:
            unscaled = self.statistics.satterthwaite.slopes[-1]
        return self.record.scale * (self._to_user @ unscaled @ self._to_user.T)

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        return self.contrasts(np.eye(len(self.names)), alpha=alpha).set_axis(self.names)

    def leaf_means(self, alpha: float = 0.05) -> pd.DataFrame:
        """Like `table`, for each leaf's mean response at the average of the linear terms."""
        count, family = self.record.predictor.n_leaves, self.record.family
        matrix = np.hstack([np.eye(count), np.tile(self.record.basis.centre, (count, 1))])
        table = self.contrasts(matrix, alpha=alpha)[["estimate", "se", "ci_lower", "ci_upper"]]
        if family is None:
            return table
        se = table["se"] * family.slope(table["estimate"].to_numpy())
        return table.apply(lambda column: family.mean(column.to_numpy())).assign(se=se)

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


def labelled_components(record: Record) -> Iterator[tuple[TermInfo, Component, Floats]]:
    """Each random term's labels, its component, and its own parameters."""
    covariance = record.predictor.posterior.covariance
    for info, part in zip(record.encoder.terms, covariance.structure.components, strict=True):
        yield info, part, covariance.params[part.span]


def process_label(info: TermInfo) -> str:
    return " + ".join(info.effects) + (f" | {info.factor}" if info.factor else "")


def range_names(info: TermInfo, effect: KernelEffect) -> list[str]:
    return ["range"] if len(effect.extent) == 1 else [f"range[{name}]" for name in info.effects]


def variance_table(record: Record) -> pd.DataFrame:
    rows: list[dict[str, object]] = []

    def add(group: str, term: str, variance: float, **more: float) -> None:
        rows.append(dict(group=group, term=term, variance=variance, sd=math.sqrt(variance), **more))

    for info, part, params in labelled_components(record):
        variances = record.scale * np.diag(part.effect.relative_covariance(params))
        if isinstance(part.effect, KernelEffect):
            ranges = part.effect.ranges(params)
            more = dict(zip(range_names(info, part.effect), ranges, strict=True))
            if part.effect.kernel == "ar1":
                more["rho"] = part.effect.sign(params) * math.exp(-1 / ranges[0])
            add(info.name, process_label(info), variances[0], **more)
        else:
            for name, variance in zip(info.effects, variances, strict=True):
                add(info.name, name, variance)
    if not record.family:
        add("Residual", "", record.scale)
    return pd.DataFrame(rows, columns=None if rows else ["group", "term", "variance", "sd"])


def _by_factor(record: Record) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for index, info in enumerate(record.encoder.terms):
        if not info.is_kernel:
            places.setdefault(info.name, []).append(index)
    return places


def _effect_names(record: Record, places: list[int]) -> list[str]:
    return [name for index in places for name in record.encoder.terms[index].effects]


def covariance_tables(record: Record) -> dict[str, pd.DataFrame]:
    blocks = [part.effect.relative_covariance(own) for _, part, own in labelled_components(record)]
    tables = {}
    for factor, places in _by_factor(record).items():
        names = _effect_names(record, places)
        matrix = record.scale * block_diag(*(blocks[index] for index in places))
        tables[factor] = pd.DataFrame(matrix, index=names, columns=names)
    return tables


def group_tables(record: Record, values: Callable[[int], Floats]) -> dict[str, pd.DataFrame]:
    """Tables with a row for each group, from each term's array of shape (levels, k)."""
    return {
        factor: pd.DataFrame(
            np.hstack([values(index) for index in places]),
            index=record.encoder.terms[places[0]].levels.copy(),
            columns=_effect_names(record, places),
        )
        for factor, places in _by_factor(record).items()
    }


def _rho_interval(effect: KernelEffect, params: Floats, *ranges: float) -> tuple[float, ...]:
    estimate, *ends = (effect.sign(params) * math.exp(-1 / r) if r else 0.0 for r in ranges)
    # At zero the process is noise. If that fits, so does any rho with too little variance to show.
    return (estimate, -1.0, 1.0) if effect.signed and not ends[0] else (estimate, *sorted(ends))


def profile_table(record: Record, likelihood: Likelihood, alpha: float) -> pd.DataFrame:
    from mixedtrees.mixed.profile import profile_intervals

    fit = likelihood.maximise(record.predictor.posterior.covariance.params)
    terms = list(labelled_components(record))
    rows = []
    for interval in profile_intervals(likelihood, fit, special.chdtri(1, alpha)):
        values: tuple[float, ...] = interval.estimate, interval.lower, interval.upper
        if interval.component is None:
            rows.append(("Residual", "", "sd", *values))
            continue
        info, part, _ = terms[interval.component]
        if not isinstance(part.effect, KernelEffect):
            term = ", ".join(info.effects[a] for a in interval.which)
            rows.append((info.name, term, interval.kind, *values))
            continue
        name = range_names(info, part.effect)[interval.which[0]] if interval.kind != "sd" else "sd"
        if name == "range" and part.effect.kernel == "ar1":
            name, values = "rho", _rho_interval(part.effect, fit.params[part.span], *values)
        rows.append((info.name, process_label(info), name, *values))
    columns = ["group", "term", "parameter", "estimate", "ci_lower", "ci_upper"]
    return pd.DataFrame(rows, columns=columns)
