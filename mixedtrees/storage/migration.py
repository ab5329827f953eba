"""What a file of an earlier format does not store, worked out from what it does."""

import numpy as np

from mixedtrees.fitted.record import Record
from mixedtrees.fitted.slopes import CLEARLY, slope_note, unmatched_slopes


def slope_notes_of_version_1(record: Record) -> tuple[str, ...]:
    """Without the rows to refit, only the BLUPs can show a missing fixed slope."""
    notes = []
    for index, place in unmatched_slopes(record.encoder):
        slopes = record.predictor.posterior.blups(index)[:, place]
        with np.errstate(all="ignore"):
            if abs(slopes.mean()) > CLEARLY * slopes.std(ddof=1) / np.sqrt(len(slopes)):
                notes.append(slope_note(record.encoder.terms[index], place, slopes.mean()))
    return tuple(notes)
