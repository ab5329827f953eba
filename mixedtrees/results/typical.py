"""What reports need to know of the training rows, and the error if a model's file lacked it."""

from mixedtrees._typing import Ints
from mixedtrees.ensembles.ensemble import Ensemble
from mixedtrees.errors import UnavailableError
from mixedtrees.formula import Encoder
from mixedtrees.formula.reference import Reference


def reference_of(encoder: Encoder, purpose: str) -> Reference:
    if encoder.reference:
        return encoder.reference
    if encoder.linear or encoder.offsets:
        raise _not_saved(purpose, "the linear terms' training means and levels")
    return Reference({}, (), ())


def counts_of(ensemble: Ensemble, purpose: str) -> tuple[Ints, ...]:
    if ensemble.counts is None:
        raise _not_saved(purpose, "the number of training rows in each leaf")
    return ensemble.counts


def _not_saved(purpose: str, what: str) -> UnavailableError:
    return UnavailableError(
        f"{purpose} needs {what}, which a model saved in format 1 does not hold. "
        "Fit the model again."
    )
