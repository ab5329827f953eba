"""Choosing random terms by name."""

from typing import Any

from mixedtrees._options import suggest
from mixedtrees.errors import OptionError
from mixedtrees.formula import Encoder


def select_terms(
    encoder: Encoder, option: str, value: Any, every: str, none: str, also: str | None = None
) -> frozenset[str]:
    """The names of the terms that an option picks: `every` term, `none`, or a list of them.

    `also` is a further word, which the caller handles; an error lists it.
    """
    names = list(dict.fromkeys(info.name for info in encoder.terms))
    if isinstance(value, str) and value in (every, none):
        return frozenset(names if value == every else ())
    if not isinstance(value, list | tuple | set | frozenset):
        hint = f" Did you mean {[value]}?" if isinstance(value, str) and value in names else ""
        words = [none, every, *filter(None, [also])]
        raise OptionError(
            f"{option} must be {', '.join(map(repr, words))} or a list of random terms out of "
            f"{names}; got {value!r}.{hint or suggest(value, words)}"
        )
    spellings = {"".join(info.text.split()): info.name for info in encoder.terms}
    chosen = set()
    for item in value:
        name = item if item in names else spellings.get("".join(str(item).split()))
        if name is None:
            raise OptionError(
                f"{option} names {item!r}, which is not a random term of this model; its terms "
                f"are {names}.{suggest(item, names)}"
            )
        chosen.add(name)
    return frozenset(chosen)


def shared_terms(encoder: Encoder, target: Any) -> frozenset[str]:
    """The terms that stay the same under `target`."""
    return select_terms(encoder, "target", target, "same", "new")


def describe_target(encoder: Encoder, target: Any) -> str:
    shared = shared_terms(encoder, target)
    if not encoder.terms:
        return "new rows"
    if not shared:
        return "new groups"
    if len(shared) == len({info.name for info in encoder.terms}):
        return "the same groups"
    return f"the same {', '.join(sorted(shared))}, other terms new"
