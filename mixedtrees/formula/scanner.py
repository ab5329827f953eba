"""Cutting a formula into tokens, with brackets and quotes kept whole."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self

from mixedtrees.errors import FormulaError, LimitError, MixedTreesError
from mixedtrees.formula.limits import MAX_FORMULA_LENGTH, MAX_NESTING

# Wider than \w, which leaves out the combining marks of many scripts.
NAME = r"(?:[\w.]|[^\x00-\x7f\s])+"
QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""

_NAME = re.compile(NAME)
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")
_OPERATOR = re.compile(r"\|\||\*\*|%in%|.", re.DOTALL)
_SUFFIX = re.compile(rf"\s*\(|\[|\.{NAME}")
_CLOSER_OF = {"(": ")", "[": "]", "{": "}"}
_EXCERPT = 40

Kind = Literal["name", "quoted", "number", "string", "call", "code", "group", "dot", "operator"]


@dataclass(frozen=True)
class Span:
    """A stretch of a formula. `ends` maps each opening bracket or quote to the end of its pair."""

    formula: str
    start: int
    end: int
    ends: dict[int, int] = field(compare=False, repr=False)

    @property
    def text(self) -> str:
        return self.formula[self.start : self.end]

    def between(self, start: int, end: int) -> Self:
        return replace(self, start=start, end=end)

    def inside(self) -> Self:
        """What the first bracket encloses."""
        opening = self.formula.index("(", self.start)
        return self.between(opening + 1, self.ends[opening] - 1)

    def error(self, message: str, kind: type[MixedTreesError] = FormulaError) -> MixedTreesError:
        """An error whose message ends with the formula and carets under this stretch."""
        end = min(self.end, self.start + 2 * _EXCERPT)
        first, last = max(self.start - _EXCERPT, 0), end + _EXCERPT
        before = "... " * (first > 0) + self.formula[first : self.start]
        after = self.formula[self.start : last] + " ..." * (last < len(self.formula))
        line = re.sub(r"\s", " ", before + after)
        return kind(
            f"{message}\n    {line}\n    {' ' * len(before)}{'^' * max(end - self.start, 1)}"
        )


@dataclass(frozen=True)
class Token:
    """A name, an operator, or a whole call or bracket."""

    kind: Kind
    span: Span

    @property
    def text(self) -> str:
        return self.span.text

    @property
    def function(self) -> str | None:
        """The name called, if the token is a call."""
        return self.text.partition("(")[0].strip() if self.kind == "call" else None

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.text in symbols


def scan(formula: object) -> Span:
    """The whole of `formula`, once its length, brackets and quotes are known to be sound."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be a string such as 'y ~ x + (1 | g)'; got {type(formula).__name__}."
        )
    if len(formula) > MAX_FORMULA_LENGTH:
        raise LimitError(
            f"The formula has {len(formula):,} characters; the limit is {MAX_FORMULA_LENGTH:,}. "
            "Select the columns in the frame and write tree(.) for all of them."
        )
    whole = Span(formula, 0, len(formula), {})
    opened: list[int] = []
    for match in re.finditer(rf"""{QUOTED}|[][(){{}}`"']""", formula, re.DOTALL):
        symbol, start = match.group(), match.start()
        if len(symbol) > 1:
            whole.ends[start] = match.end()
        elif symbol in _CLOSER_OF:
            opened.append(start)
            if len(opened) > MAX_NESTING:
                raise whole.between(start, start + 1).error(
                    f"Brackets are nested more than {MAX_NESTING} deep, which is the limit. "
                    "Compute the inner part as a column first.",
                    LimitError,
                )
        elif symbol in "`\"'":
            raise whole.between(start, start + 1).error(f"This {symbol} is never closed.")
        elif opened and _CLOSER_OF[formula[opened[-1]]] == symbol:
            whole.ends[opened.pop()] = match.end()
        else:
            raise whole.between(start, start + 1).error(f"This {symbol} has no opening bracket.")
    if opened:
        start = opened[-1]
        raise whole.between(start, start + 1).error(f"This {formula[start]} is never closed.")
    return whole


def tokenize(span: Span) -> list[Token]:
    """The tokens at the top level of `span`."""
    tokens = []
    position = span.start
    while position < span.end:
        if span.formula[position].isspace():
            position += 1
            continue
        kind, end = _read_token(span, position)
        tokens.append(Token(kind, span.between(position, end)))
        position = end
    return tokens


def _read_token(span: Span, start: int) -> tuple[Kind, int]:
    formula, first = span.formula, span.formula[start]
    kind: Kind
    if name := _NAME.match(formula, start, span.end):
        end = name.end()
        if name.group() == ".":
            return "dot", end
        if _NUMBER.fullmatch(name.group()):
            return "number", end
        kind = "name"
    elif first == "`":
        kind, end = "quoted", span.ends[start]
    elif start in span.ends:
        enclosed: dict[str, Kind] = {"(": "group", "{": "code", "[": "operator"}
        return enclosed.get(first, "string"), span.ends[start]
    else:
        return "operator", start + len(_OPERATOR.findall(formula, start, start + 4)[0])
    while suffix := _SUFFIX.match(formula, end, span.end):
        kind = "call" if kind == "name" and suffix.group().endswith("(") else "code"
        end = span.ends.get(suffix.end() - 1, suffix.end())
    return kind, end


def cover(tokens: Sequence[Token]) -> Span:
    """The stretch from the first of `tokens` to the last."""
    return tokens[0].span.between(tokens[0].span.start, tokens[-1].span.end)


def split(tokens: Sequence[Token], *symbols: str) -> tuple[list[list[Token]], list[Token]]:
    """The runs of tokens between the given operators, and those operators."""
    runs: list[list[Token]] = [[]]
    separators = []
    for token in tokens:
        if token.is_operator(*symbols):
            separators.append(token)
            runs.append([])
        else:
            runs[-1].append(token)
    return runs, separators


def summands(tokens: Sequence[Token]) -> Iterator[tuple[bool, list[Token]]]:
    """Each piece of a sum, after whether it is added rather than taken away."""
    runs, signs = split(tokens, "+", "-")
    if runs[0]:
        yield True, runs[0]
    for position, (sign, run) in enumerate(zip(signs, runs[1:], strict=True)):
        following = signs[position + 1 : position + 2]
        if run:
            yield sign.text == "+", run
        elif not (sign.text == "+" and following and following[0].text == "-"):  # R allows "+ -1"
            raise sign.span.error(f"A term must follow this {sign.text}.")
