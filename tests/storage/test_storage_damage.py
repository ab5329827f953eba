"""A damaged or newer file gets a clear error."""

import math
import pickle

import numpy as np
import pytest
from storage_cases import VERSION_1, framed, put_together, stored_rows, take_apart
from storage_fuzzer import damaged_file, opens

import mixedtrees as mt

WHOLE = (VERSION_1 / "tree.mixedtrees").read_bytes()


@pytest.fixture
def load(tmp_path):
    def load_bytes(data):
        (tmp_path / "model").write_bytes(data)
        return mt.load(tmp_path / "model")

    return load_bytes


def parts(name):
    return take_apart(VERSION_1 / f"{name}.mixedtrees")


def declaring(shape, dtype="float64"):
    return put_together({"arrays": [{"name": "a", "dtype": dtype, "shape": shape}]}, {})


BROKEN = {
    "empty": (b"", "empty"),
    "signature only": (WHOLE[:10], "cut short"),
    "cut": (WHOLE[:-100], "cut short or altered"),
    "longer": (WHOLE + b"\n", "checksum"),
    "one bit": (WHOLE[:-40] + bytes([WHOLE[-40] ^ 1]) + WHOLE[-39:], "checksum"),
    "text": (b"y,x\n1,2\n", "not a model file"),
    "pickle": (pickle.dumps([1]), "pickle"),
    "newer": (framed(b"anything", version=4), "format 4.*Upgrade"),
    "not JSON": (framed(b"{"), "not JSON"),
    "not an object": (framed(b"[]"), "missing"),
    "deep": (framed(b"[" * 100_000), "not JSON"),
    "infinite": (framed(b"[1e999]"), "strict JSON"),
    "surrogate": (framed(b'["\\ud800"]'), "strict JSON"),
    "huge": (declaring([2**25, 2**25]), "past the end"),
    "huge and empty": (declaring([0, 2**31 - 1, 2**31 - 1]), "impossible shape"),
    "negative": (declaring([-1]), "impossible shape"),
    "objects": (declaring([0], "object"), "unknown type"),
    "spare bytes": (framed(b'{"arrays":[]}', b"\0"), "no array"),
}


@pytest.mark.parametrize("case", BROKEN)
def test_broken_bytes(load, case):
    data, message = BROKEN[case]
    with pytest.raises(mt.ModelFileError, match=message):
        load(data)


@pytest.mark.parametrize(
    ("model", "array", "value", "message"),
    [
        ("tree", "tree/child", 0, "do not form trees"),
        ("tree", "tree/child", 10**6, "do not form trees"),
        ("tree", "tree/is_split", 1, "do not form trees"),
        ("tree", "tree/variable", 4, "out of range"),
        ("tree", "tree/variable", -1, "out of range"),
        ("tree", "tree/sides", 3, "out of range"),
        ("tree", "tree/by_level", 1, "levels that it does not have"),
        ("tree", "tree/missing_left", 2, "out of range"),
        ("tree", "tree/threshold", math.nan, "no threshold"),
        ("tree", "tree/threshold", 1e300, "date out of range"),
        ("tree", "path/variable", 4, "out of range"),
        ("tree", "coefficients", math.inf, "not finite"),
        ("tree", "scale", -1, "out of range"),
        ("linear", "terms/0/codes", 12, "out of range"),
        ("linear", "rows/weights", 0, "out of range"),
        ("crossed", "terms/1/codes", 0, "differ in their groups"),
        ("kernel", "rows/leaf", 99, "out of range"),
        ("kernel", "terms/0/unit", 1e200, "out of range"),
        ("forest", "ensemble/child", 1, "do not form trees"),
        ("forest", "ensemble/n_leaves", 2**30, "shape"),
        ("boost", "ensemble/values", math.nan, "not finite"),
    ],
)
def test_impossible_arrays(load, model, array, value, message):
    header, arrays = parts(model)
    arrays[array][...] = value
    with pytest.raises(mt.ModelFileError, match=message):
        load(put_together(header, arrays))


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("kind", "bagging", "Upgrade"),
        ("kind", "lmer", "does not suit"),
        ("n_estimation", 0, "out of range"),
        ("n_rows", True, "not of type int"),
        ("notes", [1], "not text"),
        ("options", {}, "pruning"),
        ("options", {"prune": None, "criterion": "aic", "target": ["h"]}, "target"),
        ("details", {"held_out_error": 1.0}, "held_out_target"),
        ("details", {"a": [[[[[[[[[1]]]]]]]]]}, "too deeply"),
    ],
)
def test_impossible_fields(load, field, value, message):
    header, arrays = parts("tree")
    with pytest.raises(mt.ModelFileError, match=message):
        load(put_together({**header, field: value}, arrays))


def test_a_flood_of_groupings_is_refused_before_it_takes_memory(load):
    header, arrays = parts("tree")
    header["formula"]["groupings"] *= 5000
    with pytest.raises(mt.ModelFileError, match="too many grouping factors"):
        load(put_together(header, arrays))


def test_a_covariance_that_cannot_be_factorised_blames_the_file(load):
    header, arrays = parts("kernel")
    arrays["rows/weights"][...] = 1e300
    arrays["terms/0/values"][...] = arrays["terms/1/values"][...] = 0
    with pytest.raises(mt.ModelFileError, match="cannot be factorised"):
        load(put_together(header, arrays)).get_prediction(stored_rows())


def test_an_ensemble_may_have_no_trees(load, tmp_path):
    header, arrays = parts("boost")
    arrays |= {name: values[:0] for name, values in arrays.items() if name.startswith("ensemble/")}
    load(put_together(header, arrays)).save(tmp_path / "again")
    result = mt.load(tmp_path / "again")
    assert result.n_trees == 0
    assert np.ptp(result.predict(stored_rows(), random="none").to_numpy()) == 0
    assert result.summary().as_text()


def test_random_damage_gives_a_result_or_our_own_error(tmp_path):
    opened = [opens(damaged_file(seed), tmp_path / "model") for seed in range(60)]
    assert 0 < sum(opened) < len(opened)
