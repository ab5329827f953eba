"""Saving an encoder as JSON, and refusing what a file should not be able to do."""

import copy
import datetime
import json
import uuid
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from formula_cases import assert_same_design, sample_frame, through_json

from mixedtrees.errors import MixedTreesError, ModelFileError
from mixedtrees.formula import build_design
from mixedtrees.storage.formula import read_state, write_state

DATA = sample_frame()
FORMULA = (
    "log(z) ~ tree(f + flag + day + C(k)) + bs(x, df=4) + C(f, Sum) + offset(scale(k))"
    " + (center(x) | g:h) + ar1(day)"
)


@pytest.mark.parametrize(
    "right",
    [
        "bs(x, df=size) + cr(z, df=3, constraints='center') + poly(k, 2)",
        "center(scale(x) ** 2) + standardize(np.sqrt(z)) + exp10(x) + I(2 ** -3 * k ** 0.5)",
        "C(f, Treatment(reference='b')) * h + C(g, contr.poly) + C(flag, levels=[True, False])",
        "tree(I(f == 'a') + np.where(x > 0, 'up', 'down')) + np.sin(2 * np.pi * z) + root(k)",
        "(x || g/h) + gp(x, z | f, distance='great_circle') + ar1(day)",
    ],
)
def test_round_trip_is_exact(right):
    design, encoder = build_design(f"y ~ {right}", DATA, context={"size": 5, "root": np.sqrt})
    restored = through_json(encoder)
    assert write_state(restored) == write_state(encoder)
    assert restored.linear_names == encoder.linear_names
    np.testing.assert_array_equal(restored.encode(DATA[:9]).linear, encoder.encode(DATA[:9]).linear)
    assert_same_design(restored.encode(DATA, response=True), design)


LABELS = {
    "int": lambda i: 2**62 + i,
    "float": lambda i: i / 3,
    "bool": lambda i: i < 3,
    "mixed": lambda i: i if i % 2 else f"s{i}",
    "date": lambda i: datetime.date(2020, 1, i + 1),
    "time": lambda i: datetime.time(i),
    "timestamp": lambda i: pd.Timestamp("2020-01-01") + pd.Timedelta(i, "ns"),
    "zoned": lambda i: pd.Timestamp(2020, 2 * i + 1, 1, tz="Europe/Paris"),
    "timedelta": lambda i: pd.Timedelta(hours=7 * i - 9, nanoseconds=i),
    "period": lambda i: pd.Period("2020Q1") + i,
    "interval": lambda i: pd.Interval(i, i + 1 if i < 5 else np.inf),
    "decimal": lambda i: Decimal(i) / 10,
    "uuid": lambda i: uuid.UUID(int=i),
    "bytes": lambda i: bytes([255, i]),
    "tuple": lambda i: (i // 2, f"s{i}"),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_round_trip(kind):
    data = DATA.assign(g=[LABELS[kind](i) for i in DATA.g.tolist()])
    design, encoder = build_design("y ~ tree(C(g)) + C(g) + (1 | g/h)", data)
    restored = through_json(encoder)
    for before, after in zip(encoder.terms, restored.terms, strict=True):
        assert after.levels.tolist() == before.levels.tolist()
    assert encoder.terms[0].levels[design.terms[0].codes].tolist() == data.g.tolist()
    assert_same_design(restored.encode(data, response=True, new_groups="raise"), design)


def test_other_labels_are_refused():
    _, encoder = build_design("y ~ (1 | g)", DATA.assign(g=[Fraction(i, 7) for i in DATA.g]))
    with pytest.raises(ModelFileError, match="Fraction"):
        write_state(encoder)


def test_the_users_functions_need_trust_and_a_context():
    context = {"double": lambda x: 2 * x, "pd": pd}
    design, encoder = build_design("y ~ double(x) + pd.cut(z, [0, 2, 9])", DATA, context=context)
    with pytest.raises(ModelFileError, match="trusted=True"):
        through_json(encoder, context=context)
    with pytest.raises(ModelFileError, match="Define or import double"):
        through_json(encoder, trusted=True)
    restored = through_json(encoder, trusted=True, context={"double": context["double"]})
    assert_same_design(restored.encode(DATA, response=True), design)


@pytest.mark.parametrize(
    "code",
    [
        "__import__('math').pi * _0",
        "_0.__class__",
        "_0.abs()",
        "np.ones(3)",
        "np.linalg.norm(_0)",
        "np.log(_0, out=_0)",
        "(lambda: _0)()",
        "[x for x in _0]",
        "_0[0]",
        "_states",
        "f'{_0}'",
        "_0 + 9 ** 9 ** 9",
        "_0 + ((9 ** 64) ** 64) ** 64",
        "_0 + (9 + (_0 is _0)) ** 999999999",
        "np.where(_0, 2 ** 64, 2 ** 64) ** 999999999",
        "_0 + I(9) ** I(999999999)",
        "_0 + (1 << 999999999)",
        "'a' * 999999999",
        "[0] * 999999999",
        "_1 * 999999999",
        "np.where(_0 > 0, 'a', 'b') * 999999999",
        "poly(_0, 1) * _0",
        "scale(_0, center=[[1], [2]])",
        "bs(_0, _state={})",
        "_0 +",
    ],
)
def test_code_off_the_allow_list_is_refused(code):
    state = write_state(build_design("y ~ I(x * (f == 'a'))", DATA)[1])
    state["variables"][1]["code"] = code
    with pytest.raises(ModelFileError, match="trusted=True"):
        read_state(state)


def test_a_newer_format_is_named():
    with pytest.raises(ModelFileError, match="Upgrade"):
        read_state({"version": 99})


def places(node, path=()):
    yield path
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(min(len(node), 9)):
            yield from places(node[key], (*path, key))


def test_damage_anywhere_gives_one_of_our_errors():
    sound = write_state(build_design(FORMULA, DATA)[1])
    spoilers = [None, -1, 10**6, "text", [], {}, [[1]], 1.5, True]
    for number, (*path, last) in enumerate(list(places(sound))[1::2]):
        state = node = copy.deepcopy(sound)
        for key in path:
            node = node[key]
        node[last] = spoilers[number % len(spoilers)]
        try:
            encoder = read_state(state)
        except ModelFileError:
            continue
        try:
            encoder.encode(DATA[:3], response=True)
        except MixedTreesError:
            continue


def test_format_one_stays_readable():
    saved = """{
      "version": 1, "formula": "y ~ center(x):h + (1 | g)", "columns": ["y", "x", "h", "g"],
      "variables": [
        {"text": "y", "code": "_0", "columns": ["y"], "reads": ["label"], "context": {},
         "transforms": [], "kind": "number", "levels": null, "suffixes": []},
        {"text": "center(x)", "code": "center(_0)", "columns": ["x"], "reads": ["number"],
         "context": {}, "transforms": [{"ddof": 1, "center": 2.5, "scale": null}],
         "kind": "number", "levels": null, "suffixes": []},
        {"text": "h", "code": "_0", "columns": ["h"], "reads": ["label"], "context": {},
         "transforms": [], "kind": "label", "levels": ["u", "v"], "suffixes": []},
        {"text": "g", "code": "_0", "columns": ["g"], "reads": ["label"], "context": {},
         "transforms": [], "kind": "label", "suffixes": [],
         "levels": [{"type": "date", "value": "2020-01-01"},
                    {"type": "date", "value": "2021-01-01"}]}
      ],
      "groupings": [{"variables": [3], "combinations": null}],
      "response": 0, "offsets": [], "features": [],
      "linear": [{"name": "center(x):h[v]", "parts": [
        {"variable": 1, "position": null, "contrast": null},
        {"variable": 2, "position": 1, "contrast": null}]}],
      "terms": [{"name": "g", "text": "(1 | g)", "grouping": 0, "kernel": null,
        "values": [{"name": "Intercept", "parts": []}],
        "great_circle": false, "anisotropic": false}],
      "weighted": false, "weights_name": null, "notes": [], "n_dropped": 0
    }"""
    new = {"x": [3, 4], "h": ["u", "v"], "g": pd.to_datetime(["2021-01-01", "2020-01-01"])}
    design = read_state(json.loads(saved)).encode(new)
    assert design.linear.tolist() == [[0], [1.5]]
    assert design.terms[0].codes.tolist() == [1, 0]
