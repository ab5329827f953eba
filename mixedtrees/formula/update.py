"""Changing a formula as R's ``update`` does."""

import re
from collections.abc import Sequence

from mixedtrees.formula.dialect import NAME, QUOTED
from mixedtrees.formula.parser import Term, TermSum, is_special, parse_formula, split_sides
from mixedtrees.formula.scanner import Token, cover, scan, split, summands, tokenize

_WORD = re.compile(f"{QUOTED}|{NAME}", re.DOTALL)


def update_formula(old: str, new: str) -> str:
    """Apply `new` to `old`, a dot standing for the same side of `old`.

    Parameters
    ----------
    old : str
    new : str
        Such as ``". ~ . + x - (1 | g)"`` or ``"log(.) ~ ."``. The left side may be left out.
        With no dot outside ``tree()``, it replaces `old`.

    Returns
    -------
    str
    """
    parse_formula(old)
    old_left, _, old_right = split_sides(scan(old))
    tokens = tokenize(scan(new))
    if not split(tokens, "~")[1] and _has_dot(tokens):
        new = f"~ {new}"
    new_left, _, new_right = split_sides(scan(new))
    written = cover(new_left).text if new_left else "."
    response = cover(old_left).text
    if len(old_left) > 1 and written != ".":
        response = f"({response})"
    left = _fill_dots(written, response)
    if _has_dot(new_right):
        updated = f"{left} ~ {_update_right(old_right, new_right)}"
    else:
        updated = new if new_left and left == written else f"{left} ~ {cover(new_right).text}"
    parse_formula(updated)
    return updated


class _RightSide:
    """A right side under construction: linear terms, and the other pieces as written."""

    def __init__(self) -> None:
        self.linear = TermSum()
        self.special: dict[tuple[str, ...], str] = {}

    def include(self, added: bool, piece: Sequence[Token]) -> None:
        if not is_special(piece):
            self.linear.include(added, piece)
        elif added:
            self.special.setdefault(_identity(piece), cover(piece).text)
        elif self.special.pop(_identity(piece), None) is None:
            present = ", ".join(self.special.values()) or "only linear terms"
            raise cover(piece).error(f"The formula has no such term to remove; it has {present}.")

    def linear_text(self) -> list[str]:
        pieces = [_spell(term) for term in self.linear.terms]
        if self.linear.dot:
            pieces.insert(0, " - ".join([".", *map(_spell, self.linear.removed)]))
        return pieces

    def text(self) -> str:
        trees = [text for key, text in self.special.items() if "tree" in key]
        others = [text for key, text in self.special.items() if "tree" not in key]
        start = [] if self.linear.intercept else ["0"]
        return " + ".join([*start, *trees, *self.linear_text(), *others]) or "1"


def _update_right(old: Sequence[Token], new: Sequence[Token]) -> str:
    before, after = _RightSide(), _RightSide()
    for added, piece in summands(old):
        before.include(added, piece)
    for added, piece in summands(new):
        if not _has_dot(piece):
            after.include(added, piece)
            continue
        if added:
            after.special.update(before.special)
            after.linear.intercept &= before.linear.intercept
        linear = " + ".join(before.linear_text())
        if len(piece) > 1 or piece[0].kind != "dot":
            if not linear:
                raise cover(piece).error("The old formula has no linear terms for this dot.")
            linear = _fill_dots(cover(piece).text, f"({linear})")
        for kept, part in summands(tokenize(scan(linear))):
            after.include(kept == added, part)
    return after.text()


def _has_dot(tokens: Sequence[Token]) -> bool:
    return any(
        token.kind == "dot"
        or (
            token.kind == "group"
            and not is_special([token])
            and _has_dot(tokenize(token.span.inside()))
        )
        for token in tokens
    )


def _fill_dots(text: str, filling: str) -> str:
    return _WORD.sub(lambda word: filling if word.group() == "." else word.group(), text)


def _identity(piece: Sequence[Token]) -> tuple[str, ...]:
    """What two spellings of one term share: ``(x|g)`` is ``(1 + x | g)``."""
    words = re.findall(rf"{QUOTED}|{NAME}|\S", cover(piece).text, re.DOTALL)
    if words[:3] == ["(", "1", "+"]:
        del words[1:3]
    return tuple(word.strip("`").replace('"', "'") for word in words)


def _spell(term: Term) -> str:
    return ":".join(atom.span.text for atom in term)
