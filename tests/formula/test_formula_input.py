"""What each kind of training data gets."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formula_cases import N_ROWS, assert_same_design, sample_frame

from mixedtrees.errors import DataError, DataWarning, FormulaError, LimitError, OptionError
from mixedtrees.formula import build_design, caller_context

pytestmark = pytest.mark.filterwarnings("error::mixedtrees.errors.DataWarning")

DATA = sample_frame()
ROW = np.arange(N_ROWS)
FORMULA = "y ~ tree(z + f + flag + day) + h*x + I(k ** 2) + center(flag) + (1 | g/h) + ar1(day | g)"


def with_gaps(**rows):
    return DATA.assign(**{name: DATA[name].mask(np.isin(ROW, at)) for name, at in rows.items()})


def as_dictionary(column):
    return pd.arrays.ArrowExtensionArray(pa.array(column.tolist()).dictionary_encode())


FAMILIES = {
    "repeated index": lambda data: data.set_axis(ROW // 5 * 3),
    "multi-level index": lambda data: data.set_index(["g", "h"], drop=False),
    "nullable": lambda data: data.convert_dtypes(),
    "arrow": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda data: data.assign(f=as_dictionary(DATA.f)),
    "objects": lambda data: data.astype(object),
    "categorical": lambda data: data.astype(dict.fromkeys(["f", "g", "h"], "category")),
    "unused levels": lambda data: data.assign(h=pd.Categorical(data.h, ["t", "u", "v"])),
    "small integers": lambda data: data.astype({"k": "int8"}),
    "sparse": lambda data: data.astype({"x": "Sparse[float]"}),
    "python dates": lambda data: data.assign(day=data.day.dt.date),
    "seconds": lambda data: data.astype({"day": "datetime64[s]"}),
    "periods": lambda data: data.assign(day=data.day.dt.to_period("D")),
    "polars": pl.from_pandas,
    "lazy polars": lambda data: pl.from_pandas(data).lazy().cast({"f": pl.Categorical}),
    "pyarrow": pa.Table.from_pandas,
    "dict": lambda data: {name: column.tolist() for name, column in data.items()},
}


@pytest.mark.parametrize(
    "gaps", [{}, {"y": 1, "x": 2, "g": 3, "h": 4, "z": 5, "flag": 6, "day": 7}]
)
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_gives_the_same_design(family, gaps):
    data = with_gaps(**gaps)
    expected, encoder = build_design(FORMULA, data)
    converted = FAMILIES[family](data)
    assert_same_design(build_design(FORMULA, converted)[0], expected)
    assert_same_design(encoder.encode(converted), encoder.encode(data))


def test_row_order_does_not_matter():
    order = np.random.default_rng(1).permutation(N_ROWS)
    shuffled, _ = build_design(FORMULA, DATA.iloc[order])
    assert_same_design(shuffled, build_design(FORMULA, DATA)[0].take(order))


def test_the_frame_is_neither_changed_nor_shared():
    def spoil(column):
        column.iloc[:] = column.to_numpy() * 2
        return column

    data = sample_frame()
    formula = "y ~ tree(z) + spoil(x) + offset(x) + (0 + x | g)"
    design, _ = build_design(formula, data, weights="z", context={"spoil": spoil})
    pd.testing.assert_frame_equal(data, DATA)
    term = design.terms[0]
    for array in (design.response, design.offset, design.weights, term.values, term.codes):
        assert not any(np.shares_memory(array, data[name].to_numpy()) for name in "yxzg")


def test_missing_values_drop_a_row_everywhere_except_in_the_tree():
    data = with_gaps(y=0, x=[0, 1], g=2, z=3, f=4)
    design, encoder = build_design("y ~ tree(log(z) + f) + center(x) + (1 | g)", data)
    assert design.rows.tolist() == ROW[3:].tolist()
    assert encoder.notes == ("3 rows were dropped for missing values in y (1), x (2), g (1).",)
    assert np.argwhere(np.isnan(design.features.values)).tolist() == [[0, 0], [1, 1]]
    assert design.linear.mean() == pytest.approx(0)
    with pytest.raises(DataError, match="x is missing in 2 rows, first at index 0"):
        build_design("k ~ x", data, missing="raise")
    with pytest.raises(OptionError, match="'drop', 'raise'"):
        build_design("k ~ x", data, missing="omit")


def test_weights():
    weights = np.r_[0, np.nan, np.full(N_ROWS - 2, 2)]
    design, encoder = build_design("y ~ x", DATA, weights=weights)
    assert design.weights.tolist() == [2] * (N_ROWS - 2)
    assert (encoder.n_dropped, encoder.weighted, encoder.weights_name) == (2, True, None)
    assert "zero weight" in encoder.notes[1]
    assert build_design("y ~ x", DATA, weights="z")[1].columns == ("y", "x", "z")


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("x", "negative"),
        ("f", "must hold numbers"),
        ("Z", "Did you mean 'z'"),
        (np.full(N_ROWS, np.inf), "infinite"),
        ([1, 2], "one number for each"),
        (DATA.z[::-1], "index differs"),
        (np.zeros(N_ROWS), "No rows are left"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(DataError, match=message):
        build_design("y ~ x", DATA, weights=weights)


def test_kinds_of_tree_variable():
    data = DATA.assign(
        size=pd.Categorical(DATA.f, ["c", "unused", "b", "a"], ordered=True),
        wait=DATA.day - DATA.day[0],
        nothing=None,
    )
    with pytest.warns(UserWarning, match="nothing has no value"):
        design, encoder = build_design("y ~ tree(x + f + flag + size + day + wait + nothing)", data)
    x, f, flag, size, day, wait, nothing = encoder.features
    assert design.features.n_levels.tolist() == [0, 3, 2, 0, 0, 0, 0]
    assert (f.kind, flag.levels, size.levels) == ("categorical", (False, True), ("c", "b", "a"))
    assert (size.kind, size.format_value(1.5)) == ("ordered", "b")
    assert (day.kind, day.format_value(19723.5)) == ("datetime", "2024-01-01 12:00")
    assert day.format_value(design.features.values[4, 0]) == "2024-01-01"
    assert (wait.kind, wait.format_value(2.0)) == ("timedelta", "2 days")
    assert [x.format_value(cut) for cut in (0.1 + 0.2, 1234567.5)] == ["0.3", "1234567.5"]
    assert (x.has_missing, nothing.has_missing) == (False, True)
    assert np.isnan(encoder.encode_features(data.assign(nothing="text")).values[6]).all()


def test_columns_labelled_by_numbers():
    data = pd.DataFrame(DATA[["x", "z"]].to_numpy()).assign(y=DATA.y)
    _, encoder = build_design("y ~ tree(.) + `1`", data)
    assert (encoder.features[0].name, encoder.features[0].column) == ("0", 0)


def test_large_integer_labels_stay_distinct():
    _, encoder = build_design("y ~ (1 | g)", DATA.assign(g=DATA.g + 2**60))
    assert encoder.terms[0].levels.tolist() == [2**60 + level for level in range(6)]


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("y ~ x", {"x": np.where(ROW == 3, np.inf, ROW)}, "'x' is infinite at index 3"),
        ("y ~ tree(x)", {"x": np.where(ROW == 3, -np.inf, ROW)}, "infinite"),
        ("y ~ center(x)", {"x": np.where(ROW == 3, np.inf, ROW)}, "'x' is infinite at index 3"),
        ("log(g) ~ x", {}, r"'log\(g\)' is infinite"),
        ("y ~ log(x)", {}, "undefined"),
        ("y ~ x:z", {"x": DATA.x * 1e200, "z": DATA.z * 1e200}, "too large"),
        ("y ~ x", {"y": 3.0}, "constant"),
        ("f ~ x", {}, "'f' must hold numbers"),
        ("day ~ x", {}, "holds dates"),
        ("y ~ x", {"y": ["n/a", *map(str, ROW[1:])]}, "'n/a'"),
        ("y ~ x", {"y": np.nan}, "No rows are left"),
        ("y ~ tree(x)", {"x": [f"{i},5" for i in ROW]}, "'x' holds numbers as text.*'0,5'"),
        ("y ~ x", {"x": ["n/a", *ROW[1:]]}, "numbers as text.*'n/a'"),
        ("y ~ (x | g)", {"x": [f" {i}" for i in ROW]}, "numbers as text"),
        ("y ~ log(x)", {"x": [f"{i},5" for i in ROW]}, "'x' holds text"),
        ("y ~ tree(x)", {"x": pd.date_range("2020", periods=N_ROWS).astype(str)}, "dates as text"),
        ("y ~ tree(x)", {"x": [[i] for i in ROW]}, "cannot be labels"),
        ("y ~ (1 | g)", {"g": "only"}, "only one group"),
        ("y ~ (1 | g)", {"g": ROW}, "72 random effects"),
        ("y ~ (x | g)", {"g": ROW // 2}, "72 random effects"),
        ("y ~ (x + z | g)", {"z": 2 * DATA.x + 1}, "z of 'g' is constant, or collinear"),
        ("y ~ (x + I(2 * x) | g)", {}, "collinear"),
        ("y ~ ar1(g | g)", {}, "never differ within any block"),
        ("y ~ gp(x + g | g, anisotropic=True)", {}, "'g' never differs"),
        ("y ~ gp(x + k, distance='great_circle')", {}, "'k' is the latitude"),
        ("y ~ gp(f)", {}, "must hold numbers"),
    ],
)
def test_data_errors(formula, columns, message):
    with pytest.raises(DataError, match=message):
        build_design(formula, DATA.assign(**columns))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.iloc[:0], "no rows"),
        (DATA.to_numpy(), "must be a pandas"),
        (DATA.rename(columns={"z": "x"}), "more than one column"),
        ({"y": [1, 2], "x": [1]}, "does not make a table"),
        ({"y": DATA.y, "x": DATA.x[::-1]}, "different indexes"),
        (DATA.set_index("x"), "reset_index"),
        ({"y;x": ["1;2"]}, "separator"),
    ],
)
def test_unusable_frames(data, message):
    with pytest.raises((DataError, FormulaError), match=message):
        build_design("y ~ x", data)


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("y ~ (1 | h)", {"h": ["U ", *DATA.h[1:]]}, "'h' has labels.*'U ' and 'u'"),
        ("y ~ (1 | g)", {"g": ["0", *DATA.g[1:]]}, "0 and '0'"),
        ("y ~ tree(f)", {"f": ["", *DATA.f[1:]]}, "marks a missing value"),
        ("y ~ tree(g)", {"g": DATA.g.astype(str)}, "numbers as text"),
        ("y ~ tree(log(x))", {}, "takes it as missing"),
        ("y ~ tree(.)", {"Unnamed: 0": ROW}, "row numbers"),
    ],
)
def test_warnings_point_at_the_caller(formula, columns, message):
    with pytest.warns(DataWarning, match=message) as caught:
        build_design(formula, DATA.assign(**columns))
    assert caught[0].filename == __file__


def test_codes_are_accepted_once_marked():
    data = DATA.assign(code=(ROW // 2).astype(str))
    assert build_design("y ~ tree(C(code)) + (1 | code)", data)[0].features.n_levels == [36]


@pytest.mark.parametrize(("unit", "origin"), [(1, 1e9), (1e-2, 1e9), (1e-150, 0), (1e150, 0)])
@pytest.mark.parametrize("right", ["x * f + (x | g)", "tree(z) + x", "0 + f + x"])
def test_rank_ignores_units_and_origins(right, unit, origin):
    _, encoder = build_design(f"y ~ {right}", DATA.assign(x=origin + unit * DATA.x))
    assert encoder.linear_names == build_design(f"y ~ {right}", DATA)[1].linear_names


@pytest.mark.parametrize(
    ("right", "extra"),
    [
        ("x + z + w", DATA.x - 3 * DATA.z + 7),
        ("x + w", 1e12 + DATA.x),
        ("I(x + 1e12) + w", DATA.x),
        ("x + w", DATA.x.round(9)),
        ("tree(z) + x + w", 0.1),
        ("0 + f + w", 5.0),
        ("x + w", "one level"),
    ],
)
def test_aliased_terms_are_named_and_dropped(right, extra):
    data = DATA.assign(w=extra)
    with pytest.warns(DataWarning, match="aliased.*: w"):
        design, encoder = build_design(f"y ~ {right}", data)
    assert "w" not in encoder.linear_names
    assert "aliased" in encoder.notes[0]
    assert_same_design(encoder.encode(data, response=True), design)


@pytest.mark.parametrize(
    ("right", "advice"),
    [("C(id)", r"\(1 \| id\)"), ("(C(id) | g)", "limit is 20"), ("bs(y2, df=10**9)", "limited to")],
)
def test_limits_on_the_columns(right, advice):
    row = np.arange(200_000)
    with pytest.raises(LimitError, match=advice):
        build_design(f"y ~ {right}", {"y": row, "y2": row, "id": row // 2, "g": row % 2})


def test_five_hundred_tree_variables():
    names = [f"x{i}" for i in range(500)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 501)), columns=["y", *names])
    spelt, _ = build_design(f"y ~ tree({' + '.join(names)})", data)
    assert_same_design(spelt, build_design("y ~ tree(.)", data)[0])


def test_the_callers_functions_and_constants():
    n_columns, knots, C, scale = 4, np.array([2.0, 3.0]), 1, None  # noqa: F841

    def double(x):
        return 2 * x

    formula = "y ~ bs(x, df=n_columns) + bs(z, knots=knots) + C(h) + scale(double(k))"
    design, encoder = build_design(formula, DATA, context=caller_context())
    assert design.linear.shape[1] == 12
    assert "n_columns is 4" in encoder.notes[0]


@pytest.mark.parametrize("right", ["w", "log(w)", "I(x * w)", "I(x * frame.z)", "log(constant)"])
def test_a_callers_variable_is_not_a_column(right):
    context = {"w": DATA.z.to_numpy(), "frame": DATA, "constant": 2.0}
    with pytest.raises(FormulaError, match="does not stand in"):
        build_design(f"y ~ {right}", DATA, context=context)
