"""The state shared by the steps that learn an encoder: names, clean rows, and notes."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from mixedtrees._arrays import Floats
from mixedtrees.errors import DataError
from mixedtrees.formula.atoms import Atom
from mixedtrees.formula.binding import Expression, bind
from mixedtrees.formula.frames import Table
from mixedtrees.formula.rows import Rows
from mixedtrees.formula.variables import Learned, Role, Variable, learn


class Training:
    """One pass over the training data, in which each atom is bound and evaluated once."""

    def __init__(self, table: Table, context: Mapping[str, Any]) -> None:
        self.table = table
        self.rows = Rows(table)
        self.notes: list[str] = []
        self.data: dict[Variable, Any] = {}
        self._context = context
        self._expressions: dict[Atom, Expression] = {}
        self._learned: dict[tuple[Atom, Role], Learned] = {}

    def expression(self, atom: Atom) -> Expression:
        if atom not in self._expressions:
            self._expressions[atom] = bind(atom, self.table, self._context, self.notes)
        return self._expressions[atom]

    def columns(self, atoms: Iterable[Atom]) -> list[Hashable]:
        """The data columns behind the atoms."""
        labels = (label for atom in atoms for label in self.expression(atom).columns)
        return list(dict.fromkeys(labels))

    def learn(self, atom: Atom, role: Role, *, allow_missing: bool = False) -> Learned:
        """Evaluate an atom on the clean rows."""
        if (atom, role) not in self._learned:
            self._learned[atom, role] = learn(self.expression(atom), self.rows, role, atom.span)
        learned = self._learned[atom, role]
        self.data[learned.variable] = learned.data
        if not allow_missing and not atom.is_column:
            is_numeric = learned.variable.levels is None
            undefined = np.isnan(learned.data) if is_numeric else learned.data < 0
            if undefined.any():
                where = self.rows.locate(undefined)
                raise atom.span.error(
                    f"{atom.text} is undefined {where}, though its columns have values there.",
                    DataError,
                )
        return learned

    def drop_rows(self, needed: Iterable[Hashable], weights: Floats, missing: str) -> None:
        """Leave out the rows that lack a needed value or have no weight, and say so."""
        if not self.table.n_rows:
            raise DataError("The data have no rows.")
        gaps = {str(label): ~self.rows.complete([label]) for label in needed}
        gaps["the weights"] = np.isnan(weights)
        gaps = {name: absent for name, absent in gaps.items() if absent.any()}
        if gaps and missing == "raise":
            name, absent = next(iter(gaps.items()))
            raise DataError(
                f"A value of {name} is missing {self.rows.locate(absent)}. "
                'missing="drop" leaves such rows out.'
            )
        incomplete = np.zeros(self.table.n_rows, dtype=bool)
        for absent in gaps.values():
            incomplete |= absent
        weightless = (weights == 0) & ~incomplete
        reasons = []
        if gaps:
            counts = ", ".join(f"{name} ({absent.sum():,})" for name, absent in gaps.items())
            reasons.append(
                f"{_rows_were(incomplete.sum())} dropped for missing values in {counts}."
            )
        if weightless.any():
            reasons.append(f"{_rows_were(weightless.sum())} dropped for having zero weight.")
        self.rows = self.rows.where(~(incomplete | weightless))
        if not len(self.rows):
            raise DataError(f"No rows are left. {' '.join(reasons)}")
        self.notes += reasons


def _rows_were(count: int) -> str:
    return "1 row was" if count == 1 else f"{count:,} rows were"
