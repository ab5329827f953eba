"""Sums and products of atoms, expanded into terms by formulaic."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from mixedtrees.errors import LimitError
from mixedtrees.formula.atoms import ATOM_KINDS, Atom, read_atom
from mixedtrees.formula.limits import MAX_EXPANDED_TERMS, MAX_INTERACTION_ORDER
from mixedtrees.formula.scanner import Span, Token, cover, summands, tokenize

Term: TypeAlias = tuple[Atom, ...]

_POWERS = ("**", "^")
_OPERATORS = ("+", "-", "*", "/", ":", "%in%", *_POWERS)
_MISPLACED = {
    "|": "A random effect goes in its own brackets, added with +, as in y ~ x + (1 | g).",
    "||": "A random effect goes in its own brackets, added with +, as in y ~ x + (x || g).",
    ",": "Terms are joined with +, not with commas.",
    "~": "A formula has only one ~.",
    ".": "The dot must stand alone in a sum, as in tree(. - id).",
}


@dataclass
class TermSum:
    """The terms of a sum, in the order written.

    Attributes
    ----------
    intercept : bool
    dot : Span or None
        Where the sum has a ``.``, which only the data can expand.
    removed : list of Term
        Terms taken away, which also count against the dot.
    """

    intercept: bool = True
    dot: Span | None = None
    removed: list[Term] = field(default_factory=list)
    _terms: dict[frozenset[Atom], Term] = field(default_factory=dict)

    @property
    def terms(self) -> list[Term]:
        return list(self._terms.values())

    @property
    def atoms(self) -> list[Atom]:
        return list(dict.fromkeys(atom for term in self._terms.values() for atom in term))

    def include(self, added: bool, piece: Sequence[Token]) -> None:
        """Add one piece of a sum, or take it away."""
        if len(piece) == 1 and piece[0].text in ("0", "1"):
            self.intercept = added == (piece[0].text == "1")
        elif len(piece) == 1 and piece[0].kind == "dot" and added:
            self.dot = piece[0].span
        elif added:
            self.add(expand(piece))
            if len(self._terms) > 4 * MAX_EXPANDED_TERMS:
                raise _too_many_terms(cover(piece))
        else:
            for term in expand(piece):
                self._terms.pop(frozenset(term), None)
                self.removed.append(term)

    def add(self, terms: Iterable[Term]) -> None:
        for term in terms:
            self._terms.setdefault(frozenset(term), term)


def read_sum(tokens: Sequence[Token]) -> TermSum:
    """The terms of a sum that holds only linear pieces."""
    total = TermSum()
    for added, piece in summands(tokens):
        total.include(added, piece)
    return total


def expand(piece: Sequence[Token]) -> list[Term]:
    """The terms of one product, such as ``a * (b + c)``."""
    if len(piece) == 1 and piece[0].kind in ATOM_KINDS:
        return [(read_atom(piece[0]),)]
    span = cover(piece)
    numbers: dict[Atom, int] = {}
    skeleton = _skeleton(piece, numbers)
    parser = DefaultFormulaParser(include_intercept=False)
    try:
        if _count_terms(parser.get_ast(skeleton)) > MAX_EXPANDED_TERMS:
            raise _too_many_terms(span)
        expanded = parser.get_terms(skeleton).root
    except LimitError:
        raise
    except RecursionError:
        raise _too_many_terms(span) from None
    except (FormulaicError, TypeError, ValueError):  # an empty operand gives a built-in error
        raise span.error("These operators do not combine into terms.") from None
    atoms = {f"v{number}": atom for atom, number in numbers.items()}
    terms = [tuple(atoms[factor.expr] for factor in term.factors) for term in expanded]
    if any(len(term) > MAX_INTERACTION_ORDER for term in terms):
        raise span.error(
            f"An interaction may join at most {MAX_INTERACTION_ORDER} variables. "
            "Put them in tree(), which finds interactions by itself.",
            LimitError,
        )
    return sorted(terms, key=len)


def _skeleton(tokens: Sequence[Token], numbers: dict[Atom, int]) -> str:
    """The piece with ``v0``, ``v1``, ... for its atoms, so that formulaic sees only operators."""
    for token in tokens:
        if token.text in _MISPLACED:
            raise token.span.error(_MISPLACED[token.text])
    words: list[str] = []
    wants_operand = True
    for token in tokens:
        if token.kind == "operator":
            if token.text not in _OPERATORS:
                raise token.span.error(
                    f"{token.text} is not a formula operator. Arithmetic goes inside I(), "
                    "and a column name with symbols goes in backticks."
                )
            if wants_operand:
                raise token.span.error(f"A term must come before this {token.text}.")
            words.append(token.text)
        elif not wants_operand:
            raise token.span.error(
                "An operator such as + is missing before this. "
                "A column name with spaces goes in backticks."
            )
        else:
            words.append(_operand(token, bool(words) and words[-1] in _POWERS, numbers))
        wants_operand = token.kind == "operator"
    if wants_operand:
        raise tokens[-1].span.error(f"A term must follow this {tokens[-1].text}.")
    return " ".join(words)


def _operand(token: Token, is_power: bool, numbers: dict[Atom, int]) -> str:
    if is_power:
        if token.text not in map(str, range(1, MAX_INTERACTION_ORDER + 1)):
            raise token.span.error(
                f"The order of interactions must be a whole number from 1 to "
                f"{MAX_INTERACTION_ORDER}. For a power of a variable, write I(x ** 2)."
            )
        return token.text
    if token.kind in ATOM_KINDS:
        return f"v{numbers.setdefault(read_atom(token), len(numbers))}"
    if token.kind == "group":
        inner = tokenize(token.span.inside())
        if not inner:
            raise token.span.error("These brackets are empty.")
        for bar in inner:
            if bar.is_operator("|", "||"):
                raise token.span.error(_MISPLACED[bar.text])
        return f"({_skeleton(inner, numbers)})"
    if token.kind == "string":
        raise token.span.error("A column name is quoted with backticks, not quotation marks.")
    raise token.span.error(
        "The only numbers in a formula are 1 and 0, added to keep or remove the intercept. "
        "Arithmetic goes inside I(), and a column named by a number goes in backticks."
    )


def _count_terms(node: Any) -> int:
    """An upper bound on the terms formulaic would build, duplicates included."""
    if not hasattr(node, "operator"):
        return 1
    symbol, left = node.operator.symbol, _count_terms(node.args[0])
    if symbol in _POWERS:
        if hasattr(node.args[1], "operator"):
            raise ValueError("a power of a power")
        count = left ** int(node.args[1].token)
    else:
        right = _count_terms(node.args[1])
        count = {":": left * right, "*": left * right + left + right}.get(symbol, left + right)
    return min(count, MAX_EXPANDED_TERMS + 1)


def _too_many_terms(span: Span) -> Exception:
    return span.error(
        f"This expands to too many terms; the limit is {MAX_EXPANDED_TERMS:,} for one product. "
        "Put the variables in tree(), which finds interactions by itself.",
        LimitError,
    )
