"""An encoder that also knows the groups of further data."""

from dataclasses import replace
from typing import Any

import numpy as np

from mixedtrees.formula.encoder import Encoder
from mixedtrees.formula.frames import Table
from mixedtrees.formula.grouping import Grouping
from mixedtrees.formula.rows import Rows


def with_groups_of(encoder: Encoder, data: Any) -> Encoder:
    """Append the unseen groups of `data` to every factor; known groups keep their codes."""
    rows = Rows(Table(data))
    terms = tuple(
        replace(info, grouping=_extended(info.grouping, rows)) if info.grouping else info
        for info in encoder.terms
    )
    return replace(encoder, terms=terms)


def _extended(grouping: Grouping, rows: Rows) -> Grouping:
    codes, labels = zip(*(each.labels(rows) for each in grouping.variables), strict=True)
    parts = np.array(codes)
    if len(parts) == 1:
        # A lone variable's codes are the factor's own, so its levels must stay in their order.
        parts = np.arange(len(labels[0]))[None]
    parts = np.hstack([grouping.combinations, parts[:, (parts >= 0).all(axis=0)]])
    first = np.sort(np.unique(parts, axis=1, return_index=True)[1])
    variables = (
        replace(each, levels=levels)
        for each, levels in zip(grouping.variables, labels, strict=True)
    )
    return Grouping(tuple(variables), parts[:, first])
