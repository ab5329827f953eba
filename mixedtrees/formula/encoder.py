"""Encoding new data as the training data were encoded."""

from collections.abc import Collection, Mapping
from typing import Any, Self

import numpy as np

from mixedtrees._options import check_choice
from mixedtrees.formula.design import Design
from mixedtrees.formula.features import encode_features
from mixedtrees.formula.frames import Table
from mixedtrees.formula.matrices import encode_matrix
from mixedtrees.formula.recipe import Recipe
from mixedtrees.formula.rows import Rows, read_weights
from mixedtrees.formula.state_reader import read_state
from mixedtrees.formula.state_writer import write_state
from mixedtrees.formula.terms import TermInfo
from mixedtrees.trees.features import Features


class Encoder(Recipe):
    """What training learned about a formula's variables. It pickles, and holds no data rows.

    Attributes
    ----------
    formula, response_name : str
    has_tree, weighted : bool
    weights_name : str or None
        The column of weights, if they were given by name.
    linear_names : tuple of str
    linear_columns : tuple of tuple
        The data columns behind each linear column.
    columns : tuple
        Every data column that the model reads.
    features : tuple of FeatureInfo
    terms : tuple of TermInfo
        Parallel to ``Design.terms``.
    notes : tuple of str
        Sentences for the summary.
    n_dropped : int
        Rows left out of training, for a missing value or a zero weight.
    """

    def encode(
        self,
        data: Any,
        *,
        terms: Collection[str] | None = None,
        new_groups: str = "zero",
        response: bool = False,
        weights: Any = None,
    ) -> Design:
        """Encode data for prediction.

        Parameters
        ----------
        data : frame
        terms : collection of str, optional
            The random terms wanted, by default all. The others' columns may be absent.
        new_groups : {"zero", "raise"}
            Whether an unseen or missing group gets a new code, or is refused.
        response : bool
            Whether to read the response, and leave out the rows that cannot be scored: those
            with no response, or with a missing or zero weight.
        weights : str or array, optional
            By default, ones.

        Returns
        -------
        Design
            Without the rows that lack a linear, offset, slope or coordinate value.
        """
        refuse_new = check_choice("new_groups", new_groups, ("zero", "raise")) == "raise"
        wanted = self._select(terms)
        rows = Rows(Table(data))
        row_weights, _ = read_weights(weights, rows.table)
        groupings = dict.fromkeys(info.grouping for info in wanted if info.grouping)
        codes = {grouping: grouping.codes(rows, refuse_new=refuse_new) for grouping in groupings}
        design = Design(
            response=self.response.numbers(rows).copy() if response else np.full(len(rows), np.nan),
            offset=sum((each.numbers(rows) for each in self.offsets), np.zeros(len(rows))),
            weights=row_weights,
            linear=encode_matrix(self.linear, rows),
            features=encode_features(self.features, rows),
            terms=tuple(
                info.assemble(
                    codes[info.grouping] if info.grouping else None,
                    encode_matrix(info.values, rows),
                )
                for info in wanted
            ),
            rows=rows.positions,
            index=rows.table.frame.index.copy(deep=True),
        )
        usable = ~np.isnan(design.offset)
        for matrix in (design.linear, *(term.values for term in design.terms)):
            usable &= ~np.isnan(matrix).any(axis=1)
        if response:
            usable &= ~np.isnan(design.response) & (row_weights > 0)
        return design if usable.all() else design.take(np.flatnonzero(usable))

    def encode_features(self, data: Any) -> Features:
        """The tree's variables alone, for every row of `data`."""
        return encode_features(self.features, Rows(Table(data)))

    def to_state(self) -> dict[str, Any]:
        """The encoder as strict JSON data, for `from_state`."""
        return write_state(self)

    @classmethod
    def from_state(
        cls, state: Any, *, trusted: bool = False, context: Mapping[str, Any] | None = None
    ) -> Self:
        """Rebuild an encoder from `to_state`.

        Parameters
        ----------
        state : dict
        trusted : bool
            Whether expressions may run any code. Otherwise each must be on an allow-list.
        context : Mapping, optional
            Where a trusted state finds the user's own functions.

        Raises
        ------
        ModelFileError
            If the state is malformed, too new, or needs trust that it was not given.
        """
        return cls(**vars(read_state(state, trusted=trusted, context=context or {})))

    def _select(self, names: Collection[str] | None) -> list[TermInfo]:
        if names is None:
            return list(self.terms)
        names = [names] if isinstance(names, str) else list(names)
        for name in names:
            check_choice("A random term", name, dict.fromkeys(info.name for info in self.terms))
        return [info for info in self.terms if info.name in names]
