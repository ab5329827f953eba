"""A tree's splits in words."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mixedtrees.formula import FeatureInfo
from mixedtrees.formula.labels import as_text
from mixedtrees.report.document import abbreviated
from mixedtrees.trees.grove import Grove
from mixedtrees.trees.tree import LEFT, RIGHT, Split, Tree


@dataclass(frozen=True)
class _Region:
    """What the splits above a node leave of one variable."""

    above: Split | None = None
    up_to: Split | None = None
    levels: frozenset[int] | None = None
    present: bool = True
    missing: bool | None = None

    def within(self, split: Split, left: bool, info: FeatureInfo) -> "_Region":
        # A split that saw no missing value has none to pass on.
        missing = split.saw_missing and split.missing_left == left and self.missing is not False
        region = replace(self, missing=missing)
        if split.sides is not None:
            levels = frozenset(np.flatnonzero(split.sides == (LEFT if left else RIGHT)).tolist())
        elif split.threshold == math.inf:
            return replace(region, present=left)
        elif info.kind == "ordered":
            codes = range(len(info.levels))
            levels = frozenset(code for code in codes if (code <= split.threshold) == left)
        else:
            return replace(region, up_to=split) if left else replace(region, above=split)
        levels = levels if self.levels is None else levels & self.levels
        return replace(region, levels=levels, present=bool(levels))

    def text(self, info: FeatureInfo, most_levels: int | None, alone: bool) -> str:
        if not self.present:
            return f"{info.name} is missing"
        if self.levels is not None:
            text = _level_text(info, sorted(self.levels), most_levels)
        elif (
            info.is_indicator
            and (split := self.up_to or self.above)
            and math.isfinite(split.threshold)
        ):
            text = f"{info.name} = {math.floor(split.threshold) + (not self.up_to)}"
        elif self.above and self.up_to:
            text = f"{cut_text(self.above, info)} < {info.name} <= {cut_text(self.up_to, info)}"
        elif self.up_to:
            text = f"{info.name} <= {cut_text(self.up_to, info)}"
        elif self.above:
            text = f"{info.name} > {cut_text(self.above, info)}"
        else:
            return f"{info.name} is not missing"
        if not self.missing:
            return text
        return f"{text} or missing" if alone else f"({text} or missing)"


@dataclass(frozen=True)
class _Abridged(FeatureInfo):
    short_name: str = ""
    short_levels: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.short_name

    @property
    def levels(self) -> tuple[str, ...]:
        return self.short_levels


def abridged(features: Sequence[FeatureInfo]) -> list[FeatureInfo]:
    """The same variables with short names and labels."""
    short: list[FeatureInfo] = []
    for info, name in zip(features, abbreviated([info.name for info in features]), strict=True):
        levels = tuple(abbreviated([_level_name(level) for level in info.levels]))
        short.append(
            _Abridged(
                info.variable, info.has_missing, info.ordered, info.is_indicator, name, levels
            )
        )
    return short


def cut_text(split: Split, info: FeatureInfo) -> str:
    """The threshold, with enough digits to part the training rows as the split does."""
    if info.kind != "numeric":
        # A whole day parts the rows as well, if no training value lies between.
        day = np.floor(split.threshold)
        is_whole = info.kind != "ordered" and day >= split.threshold - split.margin
        return info.format_value(day if is_whole else split.threshold)
    return number_within(split.threshold, split.margin)


def number_within(value: float, margin: float) -> str:
    for digits in range(4, 18):
        rounded = float(f"{value:.{digits}g}")
        if rounded == value or abs(rounded - value) < 0.99 * margin:
            break
    plain = repr(rounded).removesuffix(".0")
    return plain if abs(rounded) < 1e9 else min(plain, f"{rounded:.{digits}g}", key=len)


def _level_name(level: object) -> str:
    return str(level) if isinstance(level, float) else as_text(level)


def _level_text(info: FeatureInfo, codes: list[int], most: int | None) -> str:
    labels = [_level_name(info.levels[code]) for code in codes]
    if len(labels) == 1:
        return f"{info.name} = {labels[0]}"
    if info.kind == "ordered":
        lower = f"{labels[0]} <= " if codes[0] else ""
        if codes[-1] == len(info.levels) - 1:
            return f"{info.name} >= {labels[0]}"
        return f"{lower}{info.name} <= {labels[-1]}"
    if most is not None and len(labels) > most + 1:
        labels = [*labels[:most], f"and {len(labels) - most:,} more"]
    return f"{info.name} in {{{', '.join(labels)}}}"


def branch_text(
    split: Split, left: bool, features: Sequence[FeatureInfo], most_levels: int | None = None
) -> str:
    """The condition on one branch of a split."""
    info = features[split.variable]
    return _Region().within(split, left, info).text(info, most_levels, alone=True)


def splits_of(tree: Tree, features: Sequence[FeatureInfo]) -> dict[int, Split]:
    n_levels = [len(info.levels) for info in features]
    inner = np.flatnonzero(tree.nodes["variable"] >= 0).tolist()
    return {node: tree.split_at(node, n_levels) for node in inner}


def node_rules(
    tree: Tree, features: Sequence[FeatureInfo], most_levels: int | None = None
) -> Iterator[tuple[int, str]]:
    """Each node, from left to right, with its conditions merged into one for each variable."""
    splits = splits_of(tree, features)
    for node, way in tree.walk():
        regions: dict[int, _Region] = {}
        for ancestor, left in way:
            split = splits[ancestor]
            region = regions.get(split.variable, _Region())
            regions[split.variable] = region.within(split, left, features[split.variable])
        alone = len(regions) == 1
        parts = [region.text(features[j], most_levels, alone) for j, region in regions.items()]
        yield node, " and ".join(parts) or "all rows"


def leaf_rules(
    grove: Grove, features: Sequence[FeatureInfo], most_levels: int | None = None
) -> list[str]:
    return [
        rule
        for tree in grove.trees
        for node, rule in node_rules(tree, features, most_levels)
        if tree.is_leaf(node)
    ]
