"""What must not change a model: row order, labels, units, dtypes and increasing transforms."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hardening_cases import MODELS, STRUCTURES, VARIANTS, assert_close, fit, sample
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import mixedtrees as mt

VARIABLES = "x1 + x2 + x3 + z + f"
# Two fits stop within the optimiser's tolerance of each other; another split would differ by 0.1.
SAME_FIT = 1e-3
SLOW = ("crossed", "gp", "ar1")
QUICK = [structure for structure in STRUCTURES if structure not in SLOW]


def examples(count):
    return settings(max_examples=count, derandomize=True, deadline=None, phases=[Phase.generate])


def reordered(data, rng):
    return data.iloc[rng.permutation(len(data))]


def relabelled(data, rng):
    names = np.array([f"no. {number}" for number in rng.permutation(50)])
    return data.assign(g=names[data.g], h=1.5 - data.h, c=pd.Categorical(names[data.c]))


def in_other_units(data, rng):
    factor = 10 ** rng.uniform(-3, 3)
    return data.assign(
        t=factor * data.t + 40 * factor,
        east=factor * data.east - 7,
        north=factor * data.north,
        time=3 * data.time + 2000,
    )


def in_other_dtypes(data, _):
    return data.astype({"x2": "int8", "t": "Float64", "y": "double[pyarrow]", "f": "category"})


def transformed(data, _):
    return data.assign(x1=np.exp(3 * data.x1), x3=data.x3**3, z=np.arctan(data.z) - 5)


def rescaled(data, _):
    return data.assign(x1=300 * data.x1 - 7, x3=data.x3 / 50, z=data.z + 5)


def disguised(data, rng, name=""):
    # Boosting's curves use the values of a variable, and not only their order.
    increasing = rescaled if name == "boost" else transformed
    for change in relabelled, in_other_units, increasing, in_other_dtypes, reordered:
        data = change(data, rng)
    return data


def assert_same_model(name, data, rest, variables, rng, **options):
    factor = 10 ** rng.uniform(-6, 6)
    other = disguised(data.assign(y=factor * (data.y + 100)), rng, name)
    first, second = (fit(name, each, rest, variables, **options) for each in (data, other))
    for random in "none", "all":
        predicted = second.predict(other, random=random).sort_index() / factor - 100
        assert_close(predicted, first.predict(data, random=random), SAME_FIT)
    return first


@pytest.mark.parametrize(
    ("name", "structure"),
    [*product(MODELS, QUICK), *((name, "nested") for name in VARIANTS if name not in MODELS)],
)
@examples(2)
@given(seed=st.integers(0, 2**32))
def test_disguises_and_subsets(name, structure, seed):
    check_disguises_and_subsets(name, structure, seed)


@pytest.mark.parametrize(("name", "structure"), list(product(MODELS, SLOW)))
@examples(1)
@given(seed=st.integers(0, 2**32))
def test_disguises_and_subsets_under_slow_structures(name, structure, seed):
    check_disguises_and_subsets(name, structure, seed)


def check_disguises_and_subsets(name, structure, seed):
    data, rng = sample(48, seed, n_groups=10), np.random.default_rng(seed)
    data.loc[::9, "z"] = np.nan
    data = data.assign(y=data.y.round()) if seed % 3 == 0 else data
    result = assert_same_model(name, data, STRUCTURES[structure], VARIABLES, rng)

    rows = rng.choice(len(data), rng.integers(1, 20))
    assert_close(result.predict(data.iloc[rows]), result.predict(data).iloc[rows], 1e-12)
    part, whole = (result.get_prediction(d).summary_frame() for d in (data.iloc[rows], data))
    assert_close(part, whole.iloc[rows], 1e-8)


@pytest.mark.parametrize(
    ("name", "rest", "weights"),
    [
        (name, *others)
        for name in VARIANTS
        for others in [("(1 | g)", None), ("t", None), ("", "w"), ("", None)]
        # Honest halves may not look at the response, and nothing else tells these rows apart.
        if (name, *others) != ("honest", "", None)
    ],
)
@examples(1)
@given(seed=st.integers(0, 2**32))
def test_rows_alike_in_response_and_split_variables(name, rest, weights, seed):
    data = sample(seed=seed).assign(g=np.arange(72) // 4)
    data = data.assign(y=1.0 * (data.y > data.y.median()))
    rng = np.random.default_rng(seed)
    assert_same_model(name, data, rest, "x1 + f", rng, weights=weights)


@pytest.mark.parametrize("target", ["new", "same"])
def test_resampling_is_free_of_order_and_labels(target):
    data = sample()
    other = disguised(data, np.random.default_rng(0))
    first, second = (fit("retco", each, target=target) for each in (data, other))
    assert_close(mt.cross_validate(first), mt.cross_validate(second))
    errors = (each.prediction_error("cvc", folds=4) for each in (first, second))
    assert_close(*errors)
    assert_close(*(each.bootstrap(4, random_state=0).variables for each in (first, second)))
