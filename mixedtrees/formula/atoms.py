"""The smallest pieces of a formula: a column's name, or a Python expression."""

import ast
import keyword
import re
import warnings
from dataclasses import dataclass, field

from mixedtrees.errors import LimitError
from mixedtrees.formula.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH
from mixedtrees.formula.scanner import NAME, QUOTED, Span, Token

ATOM_KINDS = ("name", "quoted", "call", "code")
SPECIAL_FUNCTIONS = ("tree", "gp", "ar1", "offset")

_PIECE = re.compile(rf"{QUOTED}|{NAME}|[\^#\s]", re.DOTALL)
_EXPRESSION_KEYWORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda"}
_STATEMENT_KEYWORDS = set(keyword.kwlist) - _EXPRESSION_KEYWORDS - {"True", "False", "None"}


@dataclass(frozen=True)
class Atom:
    """One variable of a formula. Atoms that differ only in spacing or quoting are equal.

    Attributes
    ----------
    text : str
        The column's name, or the expression in a standard spelling.
    is_column : bool
    span : Span
    """

    text: str
    is_column: bool
    span: Span = field(compare=False)


def read_atom(token: Token) -> Atom:
    """The atom that a name, call or ``{...}`` token stands for."""
    if token.kind == "name":
        return Atom(token.text, True, token.span)
    if token.kind == "quoted":
        return Atom(token.text[1:-1], True, token.span)
    return read_expression(token.span)


def read_expression(span: Span) -> Atom:
    """The atom for a stretch of Python."""
    tree = parse_python(span)
    for node in ast.walk(tree):
        match node:
            case ast.Call(func=ast.Name(id=name)) if name in SPECIAL_FUNCTIONS:
                raise span.error(f"{name}() must be a term of its own, added with +.")
    if (column := quoted_name(tree)) is not None:
        return Atom(column, True, span)
    if isinstance(tree, ast.Name):
        return Atom(tree.id, True, span)
    return Atom(ast.unparse(_Backticks().visit(tree)), False, span)


def parse_python(span: Span) -> ast.expr:
    """Parse an expression, with ``Q("name")`` for each name that Python could not read."""
    text = span.text.strip()
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise span.error(
            f"This expression has {len(text):,} characters; the limit is "
            f"{MAX_EXPRESSION_LENGTH:,}. Compute it as a column first.",
            LimitError,
        )
    if text.startswith("{") and text.endswith("}"):
        text = f"I({text[1:-1]})"
    try:
        tree = parse_code(_PIECE.sub(_as_python, text).strip())
    except (SyntaxError, ValueError) as error:
        raise span.error(
            f"This is not a valid expression: {getattr(error, 'msg', error)}. "
            "A column name with spaces or symbols goes in backticks."
        ) from None
    except RecursionError:
        raise span.error(
            f"This expression is more than {MAX_EXPRESSION_DEPTH} operations deep, which is the "
            "limit. Compute it as a column first.",
            LimitError,
        ) from None
    return tree


def parse_code(code: str) -> ast.expr:
    """Parse plain Python; RecursionError if it is too deep to walk safely."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            tree = ast.parse(code, mode="eval").body
        except MemoryError:  # how the parser reports its own stack running out
            raise RecursionError from None
    layer: list[ast.AST] = [tree]
    for _ in range(MAX_EXPRESSION_DEPTH):
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
        if not layer:
            return tree
    raise RecursionError


def quoted_name(node: ast.AST) -> str | None:
    """The name in ``Q("name")``, or None for any other node."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return name
    return None


def _as_python(match: re.Match[str]) -> str:
    piece = match.group()
    if piece[0] in "\"'":
        return piece
    if piece[0] == "`":
        return f"Q({piece[1:-1]!r})"
    if piece.isspace():
        return " "
    if piece == "#":
        raise SyntaxError("# has no meaning here")
    if piece == "^":  # R's power; exclusive or has no use on measurements
        return "**"
    # Python would normalise a name such as "µg" into another, and cannot read "yield" at all.
    is_called = match.string[match.end() :].lstrip().startswith("(")
    if piece in _STATEMENT_KEYWORDS or not (piece.isascii() or is_called):
        return f"Q({piece!r})"
    return piece


class _Backticks(ast.NodeTransformer):
    """Spell quoted names as a reader would write them."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = quoted_name(node)
        if name is None:
            return self.generic_visit(node)
        return ast.Name(name if name.isidentifier() else f"`{name}`")
