"""Variance components and BLUPs as labelled tables."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from mixedtrees._arrays import Floats
from mixedtrees.covariance.components import Component
from mixedtrees.covariance.kernel import KernelEffect
from mixedtrees.covariance.likelihood import Likelihood
from mixedtrees.fitted.record import Record
from mixedtrees.formula import TermInfo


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
                more["rho"] = math.exp(-1 / ranges[0])
            add(info.name, process_label(info), variances[0], **more)
        else:
            for name, variance in zip(info.effects, variances, strict=True):
                add(info.name, name, variance)
    add("Residual", "", record.scale)
    return pd.DataFrame(rows)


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


def profile_table(record: Record, likelihood: Likelihood, alpha: float) -> pd.DataFrame:
    from mixedtrees.covariance.profile import profile_intervals

    fit = likelihood.maximise(record.predictor.posterior.covariance.params)
    terms = list(labelled_components(record))
    rows = []
    for interval in profile_intervals(likelihood, fit, special.chdtri(1, alpha)):
        values: tuple[float, ...] = interval[3:]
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
            name, values = "rho", tuple(math.exp(-1 / r) if r else 0.0 for r in values)
        rows.append((info.name, process_label(info), name, *values))
    columns = ["group", "term", "parameter", "estimate", "ci_lower", "ci_upper"]
    return pd.DataFrame(rows, columns=columns)
