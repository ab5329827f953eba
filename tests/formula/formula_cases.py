"""A small frame with a column of each kind, and comparisons shared by the formula tests."""

import json

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal

from mixedtrees.storage.formula import read_state, write_state

N_ROWS = 72


def sample_frame():
    rng = np.random.default_rng(0)
    row = np.arange(N_ROWS)
    return pd.DataFrame(
        {
            "y": rng.normal(size=N_ROWS),
            "x": rng.normal(size=N_ROWS),
            "z": rng.uniform(1, 5, N_ROWS),
            "k": rng.integers(90, 110, N_ROWS),
            "f": rng.choice(["a", "b", "c"], N_ROWS),
            "flag": rng.random(N_ROWS) < 0.5,
            "g": row % 6,
            "h": np.where(row % 4 < 2, "u", "v"),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(row // 6, unit="D"),
        }
    )


def assert_same_design(left, right):
    for name in ("response", "offset", "weights", "linear"):
        assert_allclose(getattr(left, name), getattr(right, name), rtol=1e-11, atol=1e-12)
    assert_allclose(left.features.values, right.features.values, rtol=1e-12)
    assert_array_equal(left.features.n_levels, right.features.n_levels)
    for one, other in zip(left.terms, right.terms, strict=True):
        assert (type(one), one.name, one.n_levels) == (type(other), other.name, other.n_levels)
        assert_array_equal(one.codes, other.codes)
        assert_allclose(one.values, other.values, rtol=1e-11, atol=1e-12)


def through_json(encoder, **options):
    text = json.dumps(write_state(encoder), allow_nan=False)
    return read_state(json.loads(text), **options)
