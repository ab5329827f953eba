"""Each kind of input in docs/data.md, through every model."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hardening_cases import MODELS, TREE_MODELS, assert_close, assert_sound, build, fit, sample

import mixedtrees as mt

DATA = sample()
ROW = np.arange(len(DATA))
REST, VARIABLES = "t + (t | g)", "x1 + x2 + f"

every_model = pytest.mark.parametrize("name", MODELS)
every_tree = pytest.mark.parametrize("name", TREE_MODELS)


@cache
def plain(name):
    return fit(name, DATA, REST, VARIABLES)


SAME_DATA = {
    "index with repeats": DATA.set_axis(ROW // 3 * 7),
    "multi-level index": DATA.set_index(["g", "h"], drop=False),
    "nullable": DATA.convert_dtypes(),
    "arrow": DATA.convert_dtypes(dtype_backend="pyarrow"),
    "small integers": DATA.astype({"x1": "uint8", "x2": "int8", "g": "uint8"}),
    "objects": DATA.astype(object),
    "polars": pl.from_pandas(DATA),
    "pyarrow": pa.Table.from_pandas(DATA),
    "dict": DATA.to_dict("list"),
    "unused levels": DATA.assign(
        g=pd.Categorical(DATA.g, range(30, -1, -1)), f=pd.Categorical(DATA.f, list("apqrsz"))
    ),
    "tuple labels": DATA.assign(g=[(g % 2, str(g)) for g in DATA.g]),
    "date labels": DATA.assign(g=pd.to_datetime(DATA.g, unit="D")),
    "dates in the tree": DATA.assign(x1=pd.to_datetime(DATA.x1, unit="D")),
    "ordered levels": DATA.assign(x1=pd.Categorical(5 - DATA.x1, np.arange(5.0, -1, -1), True)),
    "slope in other units": DATA.assign(t=1e6 * DATA.t + 1e9),
}


@every_model
@pytest.mark.parametrize("form", SAME_DATA)
def test_the_same_model(name, form):
    data = SAME_DATA[form]
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    result = fit(name, data, REST, VARIABLES)
    predicted = result.predict(data)
    assert_close(predicted, plain(name).fittedvalues, 1e-4)
    if before is not None:
        pd.testing.assert_frame_equal(data, before)
        assert predicted.index.equals(data.index)
    if name == "retco":
        dependence = (each.partial_dependence("x2") for each in (result, plain(name)))
        assert_close(*dependence, 1e-4)


@every_model
def test_groups_are_matched_by_label(name):
    result = plain(name)
    assert_close(result.predict(DATA.astype({"g": float})), result.fittedvalues, 0)
    with pytest.raises(mt.DataError, match="'g'"):
        result.predict(DATA.astype({"g": str}))
    for label in 99, None:
        unseen = DATA.assign(g=label)
        assert_close(result.predict(unseen), result.predict(random="new"), 0)
        assert_close(result.predict(unseen, new_groups="zero"), result.predict(random="none"), 0)
        with pytest.raises(mt.DataError, match="'g'"):
            result.predict(DATA.assign(g=label), new_groups="raise")


@every_model
def test_incomplete_rows_are_dropped_everywhere(name):
    gaps = {column: DATA[column].mask(row == ROW) for row, column in enumerate("ygt")}
    data = DATA.assign(**gaps)
    result = fit(name, data, REST, VARIABLES)
    assert_close(result.fittedvalues, fit(name, DATA[3:], REST, VARIABLES).fittedvalues)
    assert "3 rows" in result.summary().as_text()
    assert result.predict(data).isna().tolist() == (ROW == 2).tolist()
    with pytest.raises(mt.DataError, match="missing"):
        build(name, data, REST, VARIABLES, missing="raise")


@every_tree
@pytest.mark.parametrize("column", ["x1", "f"])
def test_a_split_learns_where_missing_values_go(name, column):
    gap = ROW % 3 == 0
    data = DATA.assign(y=DATA.y + 30 * gap, **{column: DATA[column].mask(gap)})
    result = fit(name, data, variables=column)
    assert result.nobs == len(data)
    fixed = result.predict(random="none")
    assert fixed[gap].min() > fixed[~gap].max() + 10


@every_tree
def test_an_unseen_level_in_the_tree_is_missing(name):
    unseen, missing = (plain(name).predict(DATA.assign(f=level)) for level in ("new", None))
    assert unseen.notna().all()
    assert_close(unseen, missing, 0)


@every_tree
@pytest.mark.parametrize("labels", [list("pqpq"), [True, False] * 2, list("pqrs")])
def test_levels_are_split_into_subsets(name, labels):
    data = DATA.assign(f=np.array(labels)[ROW % 4], y=DATA.y + 30 * (ROW % 2))
    fixed = fit(name, data, variables="f", max_depth=1).predict(random="none")
    assert fixed[1::2].min() > fixed[::2].max() + 10


@every_model
def test_an_unseen_level_in_a_linear_term_is_an_error(name):
    with pytest.raises(mt.DataError, match="'new'"):
        fit(name, DATA, "f + (1 | g)").predict(DATA.assign(f="new"))


@every_model
def test_no_variance_between_groups(name):
    pairs = np.repeat(DATA.x1[:36], 2).to_numpy()
    data = DATA.assign(g=ROW // 2, x1=pairs, y=(-1.0) ** ROW * (3 + np.sin(ROW // 2)))
    result = fit(name, data, variables="x1", **({} if name == "lmer" else {"max_depth": 0}))
    assert result.singular
    assert "zero" in result.summary().as_text()
    assert_sound(result, data)


@every_model
def test_an_aliased_term_is_named_and_dropped(name):
    with pytest.warns(mt.DataWarning, match="twice"):
        result = fit(name, DATA.assign(twice=2 * DATA.t), f"t + twice + {REST}", VARIABLES)
    assert_close(result.fittedvalues, plain(name).fittedvalues)


@pytest.mark.parametrize("name", ["retco", "reem", "forest", "boost", "mrf"])
def test_a_cut_that_repeats_a_linear_term_is_skipped(name):
    data = DATA.assign(y=DATA.y + 5 * DATA.half)
    result = fit(name, data, "half + (1 | g)", "half")
    assert result.feature_importances().sum() == 0
    assert_close(
        result.fe_params["half"], fit("lmer", data, "half + (1 | g)").fe_params["half"], 0.05
    )


DOUBTFUL = {
    "labels that differ by case": (DATA.assign(g=np.array(list("aAbcd"))[ROW % 5]), "'A'"),
    "a few numbers as text": (DATA.assign(t=np.array(["1,5", " 3", "4"])[ROW % 3]), "'t'"),
}


@every_model
@pytest.mark.parametrize("case", DOUBTFUL)
def test_doubtful_text_is_named(name, case):
    data, words = DOUBTFUL[case]
    with pytest.warns(mt.DataWarning, match=words):
        build(name, data, "t + (1 | g)")


REFUSED = {
    "unknown column": (DATA, {"rest": "tiem + (1 | g)"}, "Did you mean 'time'"),
    "bad syntax": (DATA, {"rest": "(1 | g"}, r"\^"),
    "infinity": (DATA.assign(y=DATA.y.mask(ROW == 4, np.inf)), {}, "infinit"),
    "constant response": (DATA.assign(y=1.0), {}, "constant"),
    "text response": (DATA.assign(y=DATA.f), {}, "'y'"),
    "numbers as text": (DATA.assign(t=DATA.t.astype(str)), {"rest": "t"}, "'t'"),
    "negative weights": (DATA, {"weights": -DATA.w}, "negative"),
    "no rows": (DATA[:0], {}, "no rows"),
    "one group": (DATA.assign(g=1), {}, "'g'"),
    "an effect for each row": (DATA.assign(g=ROW), {}, "72"),
    "too many effects": (DATA.assign(k=ROW % 21), {"rest": "(C(k) | half)"}, "limit is 20"),
}


@every_model
@pytest.mark.parametrize("case", REFUSED)
def test_refusals_name_the_cause(name, case):
    data, arguments, words = REFUSED[case]
    with pytest.raises(mt.MixedTreesError, match=words):
        build(name, data, **arguments)


@every_model
def test_markup_in_names_stays_text(name):
    data = DATA.rename(columns={"x1": "<b>x", "t": "a_%$", "g": "<b>g"})
    summary = fit(name, data, "`a_%$` + (1 | `<b>g`)", "`<b>x`").summary()
    assert "&lt;b&gt;g" in summary.as_html()
    assert "<b>" not in summary.as_html()
    assert r"a\_\%\$" in summary.as_latex().replace(r"\allowbreak{}", "")
    assert "a_%$" not in summary.as_latex()
