"""Changing a formula as R's ``update`` does."""

import re
from collections.abc import Sequence

from mixedtrees.formula.dialect import NAME, QUOTED
from mixedtrees.formula.parser import Term, TermSum, is_special, parse_formula, split_sides
from mixedtrees.formula.scanner import Atom, Token, cover, scan, split, summands, tokenize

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


def with_trees(formula: str, trees: Sequence[str]) -> str:
    """The formula with these in the place of its one ``tree()``, each times the same terms."""
    pieces = (piece for _, piece in summands(split_sides(scan(formula))[2]))
    piece, old = next((cover(p), t.span) for p in pieces for t in p if t.function == "tree")
    before, after = formula[piece.start : old.start], formula[old.end : piece.end]
    new = " + ".join(before + tree + after for tree in trees)
    return formula[: piece.start] + new + formula[piece.end :]


class _RightSide:
    """A right side under construction: linear terms, and the other pieces as written.

    The terms that multiply ``tree()`` are kept apart from it, so that either can change alone.
    Only the old formula `may_repeat` a tree; adding one that is there changes nothing.
    """

    def __init__(self, may_repeat: bool = False) -> None:
        self._may_repeat = may_repeat
        self.sloped: set[tuple[str, ...]] = set()
        self.linear = TermSum()
        self.in_leaves: dict[frozenset[Atom], Term] = {}
        self.special: dict[tuple[str, ...], str] = {}

    def include(self, added: bool, piece: Sequence[Token]) -> None:
        if not is_special(piece):
            known = len(self.linear.removed)
            self.linear.include(added, piece)
            for term in self.linear.removed[known:]:
                self.in_leaves.pop(frozenset(term), None)
        elif len(piece) > 1:
            self._include_product(added, piece)
        elif added:
            self.special.setdefault(self._key(piece), cover(piece).text)
        elif self.special.pop(self._key(piece), None) is None:
            present = ", ".join(self.special.values()) or "only linear terms"
            raise cover(piece).error(f"The formula has no such term to remove; it has {present}.")

    def _key(self, piece: Sequence[Token], sloped: bool = False) -> tuple[str, ...]:
        """A term's identity and its number among its like, of which a `sloped` one is preferred."""
        alike = [key for key in self.special if key[:-1] == _identity(piece)]
        if not alike or (self._may_repeat and piece[0].function == "tree"):
            return *_identity(piece), str(len(alike))
        return max(alike, key=lambda key: (key in self.sloped) == sloped)

    def _include_product(self, added: bool, piece: Sequence[Token]) -> None:
        """``terms * tree(...)``; or ``terms:tree(...)`` taken away, which makes them global."""
        place = next(i for i, token in enumerate(piece) if token.function == "tree")
        tree, words = piece[place], [token.text for token in piece]
        colons = [i for i in (place - 1, place + 1) if i >= 0 and words[i : i + 1] == [":"]]
        for i in () if added else colons:
            words[i] = "*"
        words[place] = "tree(x)"
        terms = {
            frozenset(term): term for term in parse_formula(f"y ~ {' '.join(words)}").in_leaves
        }
        key = self._key([tree], sloped=True)
        if added:
            self.in_leaves |= terms
            self.special.setdefault(key, tree.span.text)
            self.sloped.add(key)
            return
        if terms.keys() - self.in_leaves.keys() or key not in self.special:
            raise cover(piece).error(
                f"The formula has no such term to remove; it has {self.text()}."
            )
        if self.sloped - {key}:
            self.sloped.discard(key)
        else:
            self.in_leaves = {own: term for own, term in self.in_leaves.items() if own not in terms}
        if colons:
            self.linear.add(terms.values())
        else:
            del self.special[key]

    def linear_text(self) -> list[str]:
        terms = (term for term in self.linear.terms if frozenset(term) not in self.in_leaves)
        pieces = list(map(_spell, terms))
        if self.linear.dot:
            pieces.insert(0, " - ".join([".", *map(_spell, self.linear.removed)]))
        return pieces

    def text(self) -> str:
        trees = {key: text for key, text in self.special.items() if key[0] == "tree"}
        others = [text for key, text in self.special.items() if key[0] != "tree"]
        own = list(map(_spell, self.in_leaves.values()))
        factor = f"({' + '.join(own)})" if own[1:] else "".join(own)
        # Terms whose tree was replaced go to the newest one.
        for key in (self.sloped & trees.keys() or list(trees)[-1:]) if own else ():
            trees[key] = f"{factor} * {trees[key]}"
        first = list(trees.values()) or own
        start = [] if self.linear.intercept else ["0"]
        return " + ".join([*start, *first, *self.linear_text(), *others]) or "1"


def _update_right(old: Sequence[Token], new: Sequence[Token]) -> str:
    before, after = _RightSide(may_repeat=True), _RightSide()
    for added, piece in summands(old):
        before.include(added, piece)
    for added, piece in summands(new):
        if is_special(piece) and _has_dot(piece):
            raise cover(piece).error("Name the terms that have a coefficient in each leaf.")
        if not _has_dot(piece):
            after.include(added, piece)
            continue
        if added:
            after.special.update(before.special)
            after.in_leaves |= before.in_leaves
            after.sloped |= before.sloped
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
