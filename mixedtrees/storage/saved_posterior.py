"""The posterior of a loaded model.

Whether a covariance can be factorised shows only in the attempt. That can take minutes, and plain
prediction never needs it, so this one check of a file waits until the factor is wanted.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from mixedtrees._arrays import Floats
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.posterior import NewTerms, Posterior
from mixedtrees.covariance.terms import RandomTerm
from mixedtrees.errors import ModelFileError


class SavedPosterior(Posterior):
    """A `Posterior` that is summarised already, and whose numbers come from a file."""

    def summarised(self) -> Self:
        # Summarising twice would round twice, and a model saved again would drift.
        return self

    def error_variance(self, terms: NewTerms, columns: Columns, covariance: Floats) -> Floats:
        with _blaming_the_file():
            return super().error_variance(terms, columns, covariance)

    def blup_variances(self, index: int) -> Floats:
        with _blaming_the_file():
            return super().blup_variances(index)

    def joined(
        self, terms: Sequence[RandomTerm], weights: Floats, columns: Columns, residual: Floats
    ) -> Any:
        # The added rows are real ones, which the next save must summarise.
        plain = Posterior(self.covariance, self.columns, self.residual, self.tables)
        with _blaming_the_file():
            return plain.joined(terms, weights, columns, residual)


@contextmanager
def _blaming_the_file() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise ModelFileError(
            f"The loaded model's covariance cannot be factorised ({error}); its file may have "
            "been altered."
        ) from error
