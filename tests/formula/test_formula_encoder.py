"""Encoding new data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from formula_cases import assert_same_design, sample_frame

from mixedtrees.errors import DataError, DataWarning, OptionError
from mixedtrees.formula import build_design
from mixedtrees.formula.encoder import with_groups_of

DATA = sample_frame()
NEW = DATA.head(5).drop(columns="y")


def encoder_for(right, data=DATA):
    return build_design(f"y ~ {right}", data, context={"pd": pd})[1]


@pytest.mark.parametrize("rows", [[], [7], [40, 3, 3, 19]])
def test_a_subset_encodes_as_it_did_in_training(rows):
    formula = (
        "scale(y) ~ tree(center(z) + f + day.dt.day + pd.cut(z, [0, 2, 9])) + bs(x, df=4)"
        " + poly(z, 2):h + C(f, Sum) + offset(center(k)) + (scale(x) | g:h) + ar1(day)"
    )
    design, encoder = build_design(formula, DATA, context={"pd": pd, "unused": lambda: 0})
    restored = pickle.loads(pickle.dumps(encoder))
    subset = restored.encode(DATA.iloc[rows], response=True)
    assert_same_design(subset, design.take(np.array(rows, dtype=int)))


def test_the_encoder_does_not_grow_with_the_rows():
    sizes = [
        len(pickle.dumps(encoder_for("tree(f + z) + center(x) + (1 | g/h)", data)))
        for data in (DATA, pd.concat([DATA] * 50))
    ]
    assert sizes[1] < sizes[0] + 100


def test_unseen_and_missing_groups_get_new_codes():
    encoder = encoder_for("(1 | g/h)")
    new = NEW.assign(g=[1.0, 9, np.nan, 9, np.nan], h=["v", "u", "u", "v", "u"])
    outer, inner = encoder.encode(new).terms
    assert outer.codes.tolist() == [1, 6, 7, 6, 8]
    assert inner.codes.tolist() == [3, 12, 14, 13, 15]
    assert with_groups_of(encoder, new).terms[1].levels[[3, 12, 13]].tolist() == [
        (1, "v"),
        (9, "u"),
        (9, "v"),
    ]
    with pytest.raises(DataError, match="its label is 9"):
        encoder.encode(new, new_groups="raise")


@pytest.mark.parametrize(
    ("trained", "given"),
    [
        (DATA.g, DATA.g.astype("Float32")),
        (DATA.g, pd.Categorical(DATA.g, [5, 4, 3, 2, 1, 0])),
        (DATA.flag, DATA.flag.astype(int)),
        (DATA.day, DATA.day.dt.date),
        (DATA.day.dt.tz_localize("UTC"), DATA.day.dt.tz_localize("UTC").dt.tz_convert("Etc/GMT-9")),
    ],
)
def test_groups_are_matched_by_label(trained, given):
    design, encoder = build_design("y ~ (1 | g)", DATA.assign(g=trained))
    assert_same_design(encoder.encode(DATA.assign(g=given), response=True), design)


@pytest.mark.parametrize(
    ("right", "columns", "message"),
    [
        ("(1 | g)", {"g": "1"}, "held numbers in training"),
        ("(1 | h)", {"h": 1}, "held text in training"),
        ("(1 | day)", {"day": "2024-01-01"}, "held dates in training"),
        ("tree(f)", {"f": 1}, "held text in training"),
        ("f", {"f": 1}, "held text in training"),
        ("f", {"f": "d"}, "level 'd'.*no coefficient"),
        ("(f | g)", {"f": "d"}, "level 'd'"),
        ("tree(x)", {"x": "1,5"}, "must hold numbers"),
        ("center(x)", {"x": "1,5"}, "must hold numbers"),
        ("ar1(day)", {"day": 3}, "must hold dates"),
        ("ar1(day)", {"day": NEW.day.dt.tz_localize("UTC")}, "dates with a time zone"),
        ("x", {"x": np.inf}, "infinite"),
        ("bs(x, df=4, extrapolation='raise')", {"x": 99}, "cannot be computed"),
    ],
)
def test_data_that_do_not_match(right, columns, message):
    with pytest.raises(DataError, match=message):
        encoder_for(right).encode(NEW.assign(**columns))


def test_a_label_that_nearly_matches_is_reported():
    with pytest.warns(DataWarning, match="'U ', which is taken as unseen"):
        encoder_for("(1 | h)").encode(NEW.assign(h="U "))


def test_rows_with_gaps_are_left_out_unless_the_gap_is_in_the_tree():
    encoder = encoder_for("tree(f + flag) + bs(x, df=4) + h + offset(k) + (z | g)")
    new = NEW.astype(object).assign(f="unseen", flag=None).set_axis(list("abcde"))
    for row, name in enumerate(["x", "h", "k", "z"]):
        new.loc[new.index[row], name] = None
    design = encoder.encode(new)
    assert (design.rows.tolist(), design.index.tolist()) == ([4], list("abcde"))
    assert np.isnan(design.features.values).all()
    assert encoder.encode_features(new[["f", "flag"]]).values.shape == (2, 5)
    assert encoder.encode(new.assign(x=None)).linear.shape == (0, 5)


def test_only_the_wanted_terms_need_their_columns():
    encoder = encoder_for("(x || g) + (1 | h) + gp(z)")
    assert [term.name for term in encoder.encode(NEW[["x", "g"]], terms=["g"]).terms] == ["g", "g"]
    assert len(encoder.encode(NEW[[]], terms=[]).rows) == 5
    with pytest.raises(DataError, match="no column 'h'"):
        encoder.encode(NEW[["x", "g"]])
    with pytest.raises(OptionError, match="'g', 'h', 'gp'"):
        encoder.encode(NEW, terms=["school"])


def test_response_and_weights_are_read_only_when_asked_for():
    _, encoder = build_design("y ~ x", DATA, weights="z")
    design = encoder.encode(NEW.assign(y="text", z=-1))
    assert np.isnan(design.response).all()
    assert design.weights.tolist() == [1] * 5
    scored = encoder.encode(
        NEW.assign(y=[1, np.nan, 3, 4, 5]), response=True, weights=[0, 1, 2, 3, 4]
    )
    assert scored.weights.tolist() == [2, 3, 4]


def test_splines_extend_past_the_training_range():
    with pytest.warns(DataWarning, match="outside"):
        design = encoder_for("bs(x, df=4)").encode({"x": 99})
    assert np.isfinite(design.linear).all()
