"""The result of fitting a forest or a boosted model."""

import math

from mixedtrees.results.base import Results


class EnsembleResults(Results):
    """A fitted ensemble: `Results`, with its error on rows that its trees had not seen."""

    @property
    def n_trees(self) -> int:
        """The number of trees; for boosting, after early stopping."""
        return len(self._record.predictor.trees)

    @property
    def oob_error(self) -> float:
        """The mean squared error out of bag or, for boosting, on the validation rows.

        `oob_target` says whom it speaks of. It is NaN if no row was held out.
        """
        error = self._record.details.get("held_out_error")
        return math.nan if error is None else error

    @property
    def oob_target(self) -> str:
        """Whom `oob_error` speaks of, such as ``"new groups"`` or ``"known groups"``."""
        return self._record.details.get("held_out_target", "nobody: no rows were held out")
