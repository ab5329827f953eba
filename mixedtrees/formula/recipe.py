"""Everything that training learned, as plain parts, and the names derived from them."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

from mixedtrees.formula.features import FeatureInfo
from mixedtrees.formula.matrices import Column
from mixedtrees.formula.terms import TermInfo
from mixedtrees.formula.variables import Variable


@dataclass(frozen=True, eq=False, repr=False)
class Recipe:
    """The parts of an `Encoder`, which documents them."""

    formula: str
    columns: tuple[Hashable, ...]
    response: Variable
    offsets: tuple[Variable, ...]
    linear: tuple[Column, ...]
    features: tuple[FeatureInfo, ...]
    terms: tuple[TermInfo, ...]
    weighted: bool
    weights_name: str | None
    notes: tuple[str, ...]
    n_dropped: int

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for {self.formula!r}>"

    @property
    def response_name(self) -> str:
        return self.response.expression.text

    @property
    def has_tree(self) -> bool:
        return bool(self.features)

    @property
    def linear_names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.linear)

    @property
    def linear_columns(self) -> tuple[tuple[Hashable, ...], ...]:
        return tuple(column.sources for column in self.linear)

    def variables(self) -> Iterator[Variable]:
        """Every variable in use, some more than once."""
        yield self.response
        yield from (feature.variable for feature in self.features)
        yield from (part.variable for column in self.linear for part in column.parts)
        yield from self.offsets
        for term in self.terms:
            yield from (part.variable for column in term.values for part in column.parts)
            yield from term.grouping.variables if term.grouping else ()
