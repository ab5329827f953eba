"""The saved formula, and what the rest of a fit takes for granted about it."""

from collections.abc import Mapping
from typing import Any

from mixedtrees.formula import Encoder, TermInfo
from mixedtrees.storage.contents import Contents, require, typed


def read_encoder(contents: Contents, trusted: bool, context: Mapping[str, Any]) -> Encoder:
    state = typed(contents.fields, "formula", dict)
    _check_level_budget(state, sum(values.nbytes for values in contents.arrays.values()))
    encoder = Encoder.from_state(state, trusted=trusted, context=context)
    check_encoder(encoder)
    return encoder


def check_encoder(encoder: Encoder) -> None:
    variables = [info.variable for info in encoder.features]
    require(len(set(variables)) == len(variables), "a tree variable is listed twice")
    by_name: dict[str, list[TermInfo]] = {}
    for info in encoder.terms:
        by_name.setdefault(info.name, []).append(info)
    for first, *others in by_name.values():
        for info in others:
            bars = not (first.is_kernel or info.is_kernel)
            require(bars and _same_groups(first, info), "unlike random terms share a name")
        effects = [name for info in (first, *others) for name in info.effects]
        require(len(set(effects)) == len(effects), "a random effect is listed twice")


def _same_groups(first: TermInfo, second: TermInfo) -> bool:
    return first.grouping is second.grouping or (
        first.factor_columns == second.factor_columns and first.levels.equals(second.levels)
    )


def _check_level_budget(state: dict[str, Any], array_bytes: int) -> None:
    """Refuse a flood of groupings, each a few bytes in the file but a code a level when read."""
    lengths = [
        len(each["levels"]) if type(each) is dict and type(each.get("levels")) is list else 0
        for each in typed(state, "variables", list)
    ]
    needed = 0
    for grouping in typed(state, "groupings", list):
        match typed(grouping, "variables", list):
            case [int(number)] if 0 <= number < len(lengths):
                needed += lengths[number]
    # A real grouping has a BLUP or a row of at least eight bytes to show for nearly every level.
    require(needed <= array_bytes + 8 * sum(lengths), "it lists too many grouping factors")
