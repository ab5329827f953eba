"""Learning the random terms, and refusing those that the data cannot support."""

import itertools
from collections.abc import Sequence

import numpy as np

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.terms import RandomTerm
from mixedtrees.errors import DataError, LimitError
from mixedtrees.formula.algebra import Term
from mixedtrees.formula.coding import block_width, code_blocks, plan_blocks
from mixedtrees.formula.grouping import Grouping, learn_grouping
from mixedtrees.formula.limits import MAX_RANDOM_COLUMNS
from mixedtrees.formula.matrices import Column, Part, multiply_out, spreads_without_origins
from mixedtrees.formula.parser import GroupedSyntax, KernelSyntax
from mixedtrees.formula.rank import independent_columns
from mixedtrees.formula.scanner import Span
from mixedtrees.formula.terms import TermInfo
from mixedtrees.formula.training import Training


def learn_random(
    written: Sequence[GroupedSyntax | KernelSyntax], training: Training
) -> tuple[tuple[TermInfo, ...], tuple[RandomTerm, ...]]:
    """The description and the arrays of each random term, in the order written."""
    part = _RandomPart(training)
    grouped = [term for term in written if isinstance(term, GroupedSyntax)]
    part.names = {part.factor(term.factor)[0].name for term in grouped}
    for term in written:
        if isinstance(term, GroupedSyntax):
            part.add_grouped(term)
        else:
            part.add_kernel(term)
    return tuple(part.infos), tuple(part.terms)


class _RandomPart:
    def __init__(self, training: Training) -> None:
        self.training = training
        self.n_rows = len(training.rows)
        self.infos: list[TermInfo] = []
        self.terms: list[RandomTerm] = []
        self.names: set[str] = set()
        self._factors: dict[frozenset[str], tuple[Grouping, Ints]] = {}
        self._kernels: set[object] = set()

    def factor(self, atoms: Term) -> tuple[Grouping, Ints]:
        """One grouping for all spellings of a factor: ``a:b`` and ``b:a``, ``g`` and ``C(g)``."""
        by_name = {self.training.expression(atom).name: atom for atom in atoms}
        key = frozenset(by_name)
        if key not in self._factors:
            learned = [self.training.learn(atom, "labels") for atom in by_name.values()]
            self._factors[key] = learn_grouping(learned)
        return self._factors[key]

    def add_grouped(self, term: GroupedSyntax) -> None:
        grouping, codes = self.factor(term.factor)
        columns = self._effects(term)
        self._check_counts(term.span, grouping, len(columns) if term.correlated else 1)
        for effects in [columns] if term.correlated else [(column,) for column in columns]:
            info = TermInfo(grouping.name, term.span.text, grouping, effects)
            self._add(info, codes, multiply_out(effects, self.training.data, self.n_rows))
        self._check_distinct(term.span, grouping)

    def add_kernel(self, term: KernelSyntax) -> None:
        _check_width(term.span, len(term.coordinates), "coordinates", "Use fewer, or tree().")
        grouping, codes = self.factor(term.factor) if term.factor else (None, None)
        identity = (frozenset(term.coordinates), grouping, term.kernel, term.great_circle)
        if identity in self._kernels:
            raise term.span.error("This term repeats an earlier one.")
        self._kernels.add(identity)
        columns = tuple(
            Column(atom.text, (Part(self.training.learn(atom, "number").variable),))
            for atom in term.coordinates
        )
        values = multiply_out(columns, self.training.data, self.n_rows)
        _check_coordinates_vary(term, codes, values)
        stem = "ar1" if term.kernel == "ar1" else "gp"
        candidates = itertools.chain([stem], (f"{stem}{number}" for number in itertools.count(2)))
        name = next(name for name in candidates if name not in self.names)
        self.names.add(name)
        options = term.kernel, term.great_circle, term.anisotropic
        self._add(TermInfo(name, term.span.text, grouping, columns, *options), codes, values)

    def _add(self, info: TermInfo, codes: Ints | None, values: Floats) -> None:
        self.infos.append(info)
        self.terms.append(info.assemble(codes, values))

    def _effects(self, term: GroupedSyntax) -> tuple[Column, ...]:
        effects = term.effects
        advice = "Use fewer slopes; for a factor f with many levels, write (1 | g) + (1 | g:f)."
        _check_width(term.span, len(effects.terms), "random-effect columns", advice)
        learned = {atom: self.training.learn(atom, "either") for atom in effects.atoms}
        blocks = plan_blocks(effects.terms, learned, intercept=effects.intercept)
        widths = [block_width(block) for block in blocks]
        _check_width(term.span, effects.intercept + sum(widths), "random-effect columns", advice)
        if 0 in widths:
            raise term.span.error("A factor before the bar has only one level.", DataError)
        return code_blocks(blocks, intercept=effects.intercept)

    def _check_counts(self, span: Span, grouping: Grouping, n_effects: int) -> None:
        if grouping.n_levels < 2:
            raise span.error(
                f"{grouping.name!r} has only one group, {grouping.levels.tolist()[0]!r}, so the "
                "variance between groups cannot be estimated. Remove the term.",
                DataError,
            )
        if grouping.n_levels * n_effects >= self.n_rows:
            advice = (
                "Remove a slope." if n_effects > 1 else "Group by a column whose labels repeat."
            )
            raise span.error(
                f"This term has {grouping.n_levels * n_effects:,} random effects "
                f"({grouping.n_levels:,} groups of {grouping.name!r}) for {self.n_rows:,} rows, "
                f"so it cannot be told apart from the residual. {advice}",
                DataError,
            )

    def _check_distinct(self, span: Span, grouping: Grouping) -> None:
        """The effects of one factor, over all its terms, must not repeat one another."""
        columns = tuple(
            column
            for info in self.infos
            if info.grouping is grouping and not info.is_kernel
            for column in info.values
        )
        if any(column.parts and column.name == "Intercept" for column in columns):
            raise span.error(
                "A column named 'Intercept' would be taken for the random intercept, which is "
                "written 1; rename it, or write I(Intercept)."
            )
        names = [column.name for column in columns]
        for position, name in enumerate(names):
            if name in names[:position]:
                raise span.error(
                    f"The random effect {name} of {grouping.name!r} appears twice. A term has an "
                    "intercept unless it starts with 0, as in (1 | g) + (0 + x | g)."
                )
        slopes = tuple(column for column in columns if column.parts)
        kept = independent_columns(
            multiply_out(slopes, self.training.data, self.n_rows),
            spreads_without_origins(slopes, self.training.data),
            beside_intercept=len(slopes) < len(columns),
        )
        if not kept.all():
            raise span.error(
                f"The random effect {slopes[int(np.argmin(kept))].name} of {grouping.name!r} is "
                "constant, or collinear with its other effects. Remove it.",
                DataError,
            )


def _check_width(span: Span, width: int, what: str, advice: str) -> None:
    if width > MAX_RANDOM_COLUMNS:
        raise span.error(
            f"This term has {width:,} {what}; the limit is {MAX_RANDOM_COLUMNS}. {advice}",
            LimitError,
        )


def _check_coordinates_vary(term: KernelSyntax, codes: Ints | None, values: Floats) -> None:
    if codes is None:
        varies = (values != values[0]).any(axis=0)
    else:
        member = np.empty(codes.max() + 1, dtype=np.int64)
        member[codes] = np.arange(len(codes))
        varies = (values != values[member[codes]]).any(axis=0)
    where = "" if codes is None else " within any block"
    if not varies.any():
        raise term.span.error(
            f"The coordinates never differ{where}, so there is no distance to estimate a "
            "correlation from. For a shared effect, write (1 | g).",
            DataError,
        )
    if term.anisotropic and not varies.all():
        constant = term.coordinates[int(np.argmin(varies))]
        raise constant.span.error(
            f"{constant.text!r} never differs{where}, so it has no range to estimate. Remove it.",
            DataError,
        )
