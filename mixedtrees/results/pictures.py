"""What the pictures of a tree say: its branches, its columns of figures, and the small print."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mixedtrees._options import check_choice
from mixedtrees.errors import OptionError
from mixedtrees.fitted import Record
from mixedtrees.plots.canvas import shortened
from mixedtrees.plots.intervals import Intervals
from mixedtrees.plots.sheet import Panel, Text
from mixedtrees.plots.tree import Branches
from mixedtrees.report.document import p_value, wrap
from mixedtrees.results.inference import Coefficients
from mixedtrees.results.notes import (
    baseline_notes,
    leaf_heading,
    new_group_label,
    new_group_notes,
    ratio_name,
    response_label,
)
from mixedtrees.results.rules import abridged, branch_text, leaf_rules, splits_of
from mixedtrees.results.summary import LEVELS_SHOWN

# More charts side by side than this no longer fit a page.
_MOST_TERMS = 3
_FEW_LEVELS = 2
_HEADING_CHARACTERS = 24


def branches(record: Record, max_depth: int | None, short: bool) -> tuple[Branches, list[range]]:
    """The nodes down to `max_depth`, and the leaves under each of the tips."""
    tree, features = record.predictor.tree, record.encoder.features
    assert tree is not None
    splits = splits_of(tree, features)
    labels, most = (abridged(features), _FEW_LEVELS) if short else (features, LEVELS_SHOWN)
    position, parents, rules = {0: 0}, [-1], ["all rows"]
    firsts, n_passed = [], 0
    for node, way in tree.walk():
        if max_depth is None or len(way) <= max_depth:
            if way:
                parent, left = way[-1]
                position[node] = len(parents)
                parents.append(position[parent])
                rules.append(branch_text(splits[parent], left, labels, most))
            if tree.is_leaf(node) or len(way) == max_depth:
                firsts.append(n_passed)
        n_passed += tree.is_leaf(node)
    return Branches(parents, rules), list(map(range, firsts, [*firsts[1:], n_passed]))


def subgroup_rules(record: Record, short: bool) -> list[str]:
    tree, features = record.predictor.tree, record.encoder.features
    assert tree is not None
    if short:
        return leaf_rules(tree, abridged(features), _FEW_LEVELS)
    return leaf_rules(tree, features, LEVELS_SHOWN)


def count_columns(record: Record, members: Sequence[range]) -> list[Panel]:
    names = [f"{own[0]}–{own[-1]}" if own[1:] else str(own[0]) for own in members]
    sizes = [f"{record.leaf_counts[own, 0].sum():,}" for own in members]
    return [Text("Leaf", names), Text("Rows", sizes)]


def group_column(record: Record) -> list[Panel]:
    if not any(info.factor for info in record.encoder.terms):
        return []
    return [Text("Groups", [f"{count:,}" for count in record.leaf_counts[:, 1]])]


def _sources(coefficients: Coefficients, name: str) -> list[tuple[str, Coefficients]]:
    record = coefficients.record
    second = [(new_group_label(record), coefficients.new_group)] if record.new_group else []
    return [(name, coefficients), *second]


def _heading(text: str) -> str:
    return "\n".join(wrap(shortened(text, 2 * _HEADING_CHARACTERS), _HEADING_CHARACTERS))


def means(coefficients: Coefficients, members: Sequence[range], alpha: float) -> Intervals:
    record = coefficients.record
    sources = _sources(coefficients, leaf_heading(record))
    series = [(name, source.leaf_means(alpha)) for name, source in sources]
    return Intervals(_heading(str(response_label(record))), series, members, 1 - alpha)


def effects(
    coefficients: Coefficients, term: str, members: Sequence[range], alpha: float
) -> Intervals:
    ratio = ratio_name(coefficients.record)
    series = [
        (name, source.leaf_effects(alpha).xs(term, level="term"))
        for name, source in _sources(coefficients, _heading(term))
    ]
    return Intervals(ratio or "Effect", series, members, 1 - alpha, True, bool(ratio))


def chosen_terms(record: Record, terms: Any) -> tuple[list[str], list[str]]:
    """The leaves' columns to draw, and a sentence if some were left out unasked."""
    own = record.encoder.linear[: record.encoder.n_slopes]
    if terms is None:
        note = f"The first {_MOST_TERMS} of {len(own)} effects are shown."
        return [column.name for column in own[:_MOST_TERMS]], [note] * (len(own) > _MOST_TERMS)
    if not own:
        raise OptionError("terms needs a regression in each leaf, as in y ~ trt * tree(a + b).")
    known = list(dict.fromkeys(name for column in own for name in (column.term, column.name)))
    asked = [check_choice("terms", term, known) for term in np.ravel([terms]).tolist()]
    if not asked:
        raise OptionError(f"terms must name at least one of {known}.")
    names = (column.name for term in asked for column in own if term in (column.term, column.name))
    return list(dict.fromkeys(names)), []


def inference_notes(record: Record) -> list[str]:
    sentences = list(new_group_notes(record))[:1] if record.new_group else []
    if record.searched:
        sentences.append("Intervals ignore the search that chose the splits, so are too narrow.")
    elif record.options.get("honest"):
        sentences.append(
            "Honest fit: one half of the data grew the tree; these figures are of the other."
        )
    return sentences


def tree_notes(record: Record, members: Sequence[range]) -> list[str]:
    folded = ["A row of several leaves gives the range of their estimates."]
    has_folds = len(members) < record.predictor.n_leaves
    return [*inference_notes(record), *baseline_notes(record), *folded * has_folds]


def effect_notes(coefficients: Coefficients, names: Sequence[str]) -> list[str]:
    record = coefficients.record
    sentences = inference_notes(record)
    if record.predictor.n_leaves > 1 and not record.searched:
        shown = {column.term for column in record.encoder.linear if column.name in names}
        for term, p in coefficients.effect_tests()["pvalue"].items():
            text = p_value(p).replace("<", "< ") if p < 1e-4 else f"= {p_value(p)}"
            sentences += [f"Test that all leaves share the effect of {term}: p {text}."] * (
                term in shown
            )
    return sentences


def scale_notes(record: Record, charts: Sequence[Intervals]) -> list[str]:
    if charts and record.family and not ratio_name(record):
        return [f"Effects are on the {record.family.link} scale."]
    arrows = (
        "An arrow marks an interval that runs off the axis, as when an arm has no events; the "
        "size of that effect is unknown."
    )
    return [arrows] * any(chart.runs_off for chart in charts)
