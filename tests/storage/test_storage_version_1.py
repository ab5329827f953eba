"""Files of format 1 open, whole, in every release."""

import json

import numpy as np
import pytest
from make_version_1 import MODELS, figures
from storage_cases import VERSION_1, stored_rows

import mixedtrees as mt


@pytest.mark.parametrize("name", MODELS)
def test_a_version_1_file_gives_the_figures_it_gave_when_written(name):
    result = mt.load(VERSION_1 / f"{name}.mixedtrees")
    found = figures(result, stored_rows())
    for key, expected in json.loads((VERSION_1 / f"{name}.json").read_text()).items():
        np.testing.assert_allclose(found[key], expected, rtol=1e-8, atol=1e-10, err_msg=key)
    assert result.formula == MODELS[name][1]
    assert "Variance components" in result.summary().as_text()
