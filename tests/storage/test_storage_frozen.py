"""Files of each released format open, whole, in every release."""

import json

import numpy as np
import pytest
from frozen_files import MODELS, figures, path_of
from storage_cases import stored_rows

import mixedtrees as mt


@pytest.mark.parametrize(("version", "name"), [(v, name) for v in MODELS for name in MODELS[v]])
def test_a_file_gives_the_figures_it_gave_when_written(version, name):
    path = path_of(version, name)
    result = mt.load(path)
    found = figures(result, stored_rows(), version)
    for key, expected in json.loads(path.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(found[key], expected, rtol=1e-8, atol=1e-10, err_msg=key)
    chosen = "y ~ tree(x + t) + t + (1 | g)"
    assert result.formula == (chosen if name == "auto" else MODELS[version][name][1])
    assert "Variance components" in result.summary().as_text()
