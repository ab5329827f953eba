"""Histograms are the same whether they are filled by row or, when large, by variable."""

import numpy as np
import pytest
from hardening_cases import assert_close

from mixedtrees.ensembles.binning import (
    CACHED_BINS,
    COUNT,
    DUAL,
    WEIGHT,
    bin_features,
    fill_histogram,
)
from mixedtrees.mixed.problem import Features


@pytest.mark.parametrize(("n_variables", "is_large"), [(4, False), (90, True)])
def test_histogram_holds_the_sums_by_bin(n_variables, is_large):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(n_variables, 600))
    values[:, ::7] = np.nan
    bins = bin_features(Features(values, np.zeros(n_variables, dtype=np.int64)))
    assert (bins.first[-1] > CACHED_BINS) == is_large
    rows, drawn = np.arange(0, 600, 2), np.array([n_variables - 1, 0])
    dual, weights = rng.uniform(size=(2, len(rows)))
    histogram = np.ones((bins.first[-1], 4))
    fill_histogram(bins, rows, dual, weights, drawn, histogram)
    for variable in drawn:
        own = histogram[bins.first[variable] : bins.first[variable + 1]]
        for column, terms in (DUAL, dual), (WEIGHT, weights), (COUNT, None):
            expected = np.bincount(bins.codes[variable, rows], terms, len(own))
            assert_close(own[:, column], expected, 1e-10)
