"""Messy frames get a warning and a note that quote the cell; tidy ones stay quiet."""

import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from panels import panel

import mixedtrees as mt

pytestmark = pytest.mark.filterwarnings("error")

DATA = panel(0, 30, 6).assign(y=lambda d: d["y"] + 50, g=lambda d: "Site" + d["g"].astype(str))
ROW = np.arange(len(DATA))
MONTHS = pd.Series(pd.date_range("2020-01-01", periods=30, freq="MS")[ROW % 30])


def notes(data, formula="y ~ tree(a) + b + (1 | g)"):
    return " ".join(
        mt.retco(formula, data).fit().summary().as_text().partition("\nNotes\n")[2].split()
    )


def some(column, value, rows=slice(None, None, 20)):
    changed = DATA[column].astype(object if isinstance(value, str) else DATA[column].dtype).copy()
    changed.iloc[rows] = value
    return DATA.assign(**{column: changed})


MESSY = {
    **{
        MONTHS[0].strftime(f): DATA.assign(a=MONTHS.dt.strftime(f))
        for f in ("%Y-%m", "%b-%y", "%d%b%Y")
    },
    "20 years": DATA.assign(a=[f"{20 + i % 40} years" for i in ROW]),
    "-999": some("y", -999),
    "-9 where": some("y", -9),
    "9999": some("b", 9999),
    "g Total": pd.concat([DATA, DATA.sum(numeric_only=True).to_frame().T.assign(g="Total", b=0)]),
    **{
        repr(marker): some("g", marker)
        for marker in (".", "?", "Unknown", "not known", "#REF!", "-999", "n/a")
    },
    "-99 in 9 rows": DATA.assign(g=np.where(ROW % 20, ROW // 6, -99)),
    **{repr(near): some("g", near, [9]) for near in ("Site1.", "site 1", "Site-01")},
    "'1.0'": DATA.assign(g=["1.0" if i == 9 else str(i // 6) for i in ROW]),
}
TIDY = {
    "serial numbers": DATA.assign(a=[f"S{i % 30:02}" for i in ROW]),
    "blood groups": DATA.assign(a=np.array(["A+", "A-", "A", "AB+"])[ROW % 4]),
    "age bands": DATA.assign(a=[f"{i % 8}0-{i % 8}9" for i in ROW]),
    "dotted ids": DATA.assign(g=np.array(["1-11", "11-1", "111", "1.11"])[ROW % 4]),
    "countries": DATA.assign(g=np.array(["NA", "ZA", "BW", "ZM"])[ROW % 4]),
    "ninety-nine groups": DATA.assign(g=ROW // 6 + 70),
    "a skewed response": DATA.assign(y=np.exp(DATA["y"] / 2 - 25)),
    "mostly zeros": DATA.assign(b=np.where(ROW % 10, 0, ROW)),
    "a code that only the tree sees": some("a", -999),
}


@pytest.mark.parametrize("cell", MESSY)
def test_a_messy_frame_is_named_in_a_warning_and_a_note(cell):
    with pytest.warns(mt.DataWarning) as caught:
        said = notes(MESSY[cell])
    assert len(caught) == 1
    assert " ".join(str(caught[0].message).split()) in said
    assert cell in said or "largely digits" in said


@pytest.mark.parametrize("name", TIDY)
def test_a_tidy_frame_is_quiet(name):
    assert "taken as" not in notes(TIDY[name])


def test_an_ordered_categorical_is_noted():
    data = DATA.assign(a=pd.Categorical(np.array(list("wxyz"))[ROW % 4], ordered=True))
    assert "write C(a)" in notes(data)
    assert "write C(a)" not in notes(data, "y ~ tree(C(a)) + (1 | g)")


@pytest.mark.parametrize(
    ("column", "cell"),
    [(["(kg)", *DATA["y"][1:].astype(str)], "(kg)"), ([*MONTHS[1:], "unknown"], "unknown")],
)
def test_an_error_quotes_the_offending_cell(column, cell):
    with pytest.raises(mt.DataError) as caught:
        notes(DATA.assign(a=column))
    assert repr(cell) in str(caught.value)


@pytest.mark.parametrize(
    "convert",
    [
        dict,
        pl.DataFrame,
        pa.table,
        lambda columns: {name: pl.Series(values) for name, values in columns.items()},
        lambda columns: {name: pa.array(values) for name, values in columns.items()},
        lambda columns: pl.DataFrame(columns, {"y": pl.Float64, "g": pl.Int128}),
    ],
)
def test_long_ids_stay_apart_beside_a_null(convert):
    ids = (2**60 + ROW // 6).tolist()
    result = mt.lmer("y ~ (1 | g)", convert({"y": DATA["y"].tolist(), "g": [None, *ids[1:]]})).fit()
    assert result.random_effects["g"].index.tolist() == ids[::6]
    predicted = result.predict(convert({"y": [0.0, 0.0], "g": [ids[7], None]}))
    assert predicted.tolist() == [result.fittedvalues[7], result.fe_params["Intercept"]]


def test_long_ids_that_pass_through_floats_are_not_trusted():
    data = DATA.assign(g=2**60 + 2**12 * (ROW // 6))
    with pytest.raises(mt.DataError, match="too long"):
        mt.lmer("y ~ (1 | g)", data).fit().predict(data.astype({"g": float}))
    with pytest.raises(mt.DataError, match="too long"):
        mt.lmer("y ~ (1 | I(g // 2))", data)
    with pytest.raises(mt.DataError, match="too long"):
        mt.lmer(f"y ~ I(g == {2**60})", data)
    with pytest.warns(mt.DataWarning, match="too long"):
        mt.lmer("y ~ (1 | g)", data.astype({"g": float}))


def test_polars_needs_no_pyarrow(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.delattr(pl.DataFrame, "to_pandas")
    letters = pl.Series(np.array(list("pqrs"))[ROW % 4].tolist(), dtype=pl.Enum(list("srqp")))
    frame = pl.DataFrame({"y": DATA["y"].tolist(), "f": letters})
    (info,) = mt.retco("y ~ tree(f)", frame)._encoder.features
    assert (info.kind, info.levels) == ("ordered", tuple("srqp"))
