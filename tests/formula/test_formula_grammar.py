"""What each piece of the formula language means, and what each mistake is told."""

import numpy as np
import pytest
from formula_cases import sample_frame
from formulaic import model_matrix

from mixedtrees.errors import FormulaError, LimitError
from mixedtrees.formula import build_design, parse_formula, update_formula

DATA = sample_frame()


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("1", "Intercept"),
        ("(1 | g)", "Intercept"),
        ("0 + (1 | g)", ""),
        ("x - 1", "x"),
        ("-1 + x", "x"),
        ("x + -1", "x"),
        ("x*z", "Intercept x z x:z"),
        ("x:z + x", "Intercept x x:z"),
        ("x*z - z:x", "Intercept x z"),
        ("(x + z + k)^2 - x:k", "Intercept x z k x:z z:k"),
        ("h/x", "Intercept h[T.v] h[u]:x h[v]:x"),
        ("0 + f", "f[a] f[b] f[c]"),
        ("flag", "Intercept flag[T.True]"),
        ("`x` + Q('z') + x", "Intercept x z"),
        ("log( z ) +\n log(z)", "Intercept log(z)"),
        ("tree(z)", ""),
        ("tree(z) + f", "f[T.b] f[T.c]"),
        ("0 + tree(z) + f", "f[T.b] f[T.c]"),
        (". - day - f - h - flag - k + (1 | g)", "Intercept x z"),
    ],
)
def test_linear_columns(right, names):
    design, encoder = build_design(f"y ~ {right}", DATA)
    assert encoder.linear_names == tuple(names.split())
    assert design.linear.shape == (len(DATA), len(names.split()))


@pytest.mark.parametrize(
    "right",
    [
        "f*h*x",
        "f:h",
        "0 + f:h + f:x",
        "x + f:h:z",
        "C(f, Sum) * z",
        "C(f, Treatment(reference='b'))",
        "C(f, levels=['c', 'a', 'b'])",
        "C(g, Poly) + C(f, Helmert()) + C(h, contr.diff)",
        "C(f, {'ab': [1, -1, 0], 'bc': [0, 1, -1]})",
        "bs(x, df=5):h + poly(z, 3) + cc(k, df=3, constraints='center')",
        "center(x) + scale(np.log(z)) + standardize(k) + I(x ** 2)",
    ],
)
def test_linear_matrix_is_formulaics(right):
    design, encoder = build_design(f"y ~ {right}", DATA)
    expected = model_matrix(right, DATA)
    assert encoder.linear_names == tuple(expected.columns)
    np.testing.assert_allclose(design.linear, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("(1|g)", ["g: Intercept"]),
        ("(x | g)", ["g: Intercept x"]),
        ("(0 + x | g)", ["g: x"]),
        ("(x - 1 | g) + (1 | g)", ["g: x", "g: Intercept"]),
        ("(x || g)", ["g: Intercept", "g: x"]),
        ("(f | g)", ["g: Intercept f[T.b] f[T.c]"]),
        ("(0 + h || g)", ["g: h[u]", "g: h[v]"]),
        ("(1 | g/h)", ["g: Intercept", "g:h: Intercept"]),
        ("(1 | g/h/flag)", ["g: Intercept", "g:h: Intercept", "g:h:flag: Intercept"]),
        ("(1 | g:h) + (0 + x | h:g)", ["g:h: Intercept", "g:h: x"]),
        ("(1 | C(g))", ["g: Intercept"]),
        ("(1 | I(g // 2))", ["I(g // 2): Intercept"]),
        ("gp(x + z) + gp(x, z | g:h) + ar1(day | g)", ["gp: x z", "gp2: x z", "ar1: day"]),
        ("ar1(k)", ["ar1: k"]),
    ],
)
def test_random_terms(right, terms):
    design, encoder = build_design(f"y ~ {right}", DATA)
    assert [f"{term.name}: {' '.join(term.effects)}" for term in encoder.terms] == terms
    for term, info in zip(design.terms, encoder.terms, strict=True):
        assert (term.name, term.n_levels) == (info.name, len(info.levels))
        assert term.values.shape == (len(DATA), len(info.effects))


def test_gp_options():
    formula = 'y ~ gp(x + z | g, kernel="matern32", anisotropic=True)'
    formula += " + gp(x, z, distance='great_circle')"
    first, second = build_design(formula, DATA)[0].terms
    assert (first.kernel, first.anisotropic, first.great_circle) == ("matern32", True, False)
    assert (second.kernel, second.great_circle, second.n_levels) == ("exponential", True, 1)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("tree(z + log(z) + C(k))", "z log(z) k"),
        ("tree(.) + (x | g) + offset(z)", "f flag h day"),
        ("tree(. - day - (f + h))", "x z flag g"),
        ("tree(C(g) + . - day)", "g x z f flag h"),
    ],
)
def test_tree_variables(right, names):
    _, encoder = build_design(f"y ~ {right}", DATA, weights="k")
    assert [feature.name for feature in encoder.features] == names.split()


def test_response_and_offsets_are_python():
    design, encoder = build_design("log(z) / 2 ~ offset(x^2 + 1) + offset(k)", DATA)
    assert encoder.response_name == "log(z) / 2"
    np.testing.assert_allclose(design.response, np.log(DATA.z) / 2)
    np.testing.assert_allclose(design.offset, DATA.x**2 + 1 + DATA.k)


@pytest.mark.parametrize(
    "name", ["a b", "a.b", "yield", "µg", "आयु", "a~(b|c", "it's", "C", "scale", "np", "_0", "<b>%$"]
)
def test_any_column_name(name):
    data = DATA.rename(columns={"z": name})
    formula = f"y ~ tree(`{name}`) + np.log(`{name}`) + scale(Q({name!r})) + C(f) + (`{name}` | g)"
    design, encoder = build_design(formula, data)
    assert encoder.features[0].name == encoder.terms[0].effects[1] == name
    np.testing.assert_allclose(design.linear[:, 0], np.log(DATA.z))


@pytest.mark.parametrize("name", ["Sepal.Length", "yield", "µg", "आयु"])
def test_names_that_need_no_quotes(name):
    _, encoder = build_design(f"y ~ {name} + log({name})", DATA.rename(columns={"z": name}))
    assert encoder.linear_columns == ((), (name,), (name,))


@pytest.mark.parametrize(
    ("formula", "message", "marked"),
    [
        ("y + x", "needs a ~", "y + x"),
        ("~ x", "response is missing", "~"),
        ("y ~", "Nothing follows", "~"),
        ("y ~ x ~ z", "only one ~", "~"),
        ("y ~ x +", "must follow", "+"),
        ("y ~ x * * z", "must come before", "*"),
        ("y ~ (1 | g", "never closed", "("),
        ("y ~ x)", "no opening", ")"),
        ("y ~ `x", "never closed", "`"),
        ("y ~ x z", "backticks", "z"),
        ("y ~ 2 * x", "inside I", "2"),
        ("y ~ 'x'", "backticks", "'x'"),
        ("y ~ x | g", "own brackets", "|"),
        ("y ~ x:(1 | g)", "own brackets", "(1 | g)"),
        ("y ~ (1 | )", "must follow the bar", "|"),
        ("y ~ (0 | g)", "no effects", "0"),
        ("y ~ (1 | g + h)", "separate terms", "+"),
        ("y ~ (1 | g | h)", "only one bar", "|"),
        ("y ~ (. | g)", "name the columns", "."),
        ("y ~ tree()", "needs a variable", "tree()"),
        ("y ~ tree(x * z)", "finds interactions", "x * z"),
        ("y ~ tree(x, max_depth=2)", "go to the model", ","),
        ("y ~ tree(x) * tree(z)", "cannot be multiplied", "tree(z)"),
        ("y ~ t * tree(x) + u * tree(z)", "the same terms", "u"),
        ("y ~ f:tree(x)", "multiplied with", ":"),
        ("y ~ tree(bs(x, df=4))", "matrix", "bs(x, df=4)"),
        ("y ~ tree(.) + .", "not both", "."),
        ("y ~ tree(y + x)", "predict itself", "y"),
        ("y ~ tree(. - dya)", "Did you mean 'day'", "dya"),
        ("y ~ tre(x)", "Did you mean 'tree'", "tre(x)"),
        ("y ~ s(x)", "Write gp", "s(x)"),
        ("y ~ x (1 | g)", "missing after it", "x (1 | g)"),
        ("y ~ log(Z)", "Did you mean 'z'", "Z"),
        ("y ~ log(x +)", "not a valid expression", "log(x +)"),
        ("y ~ log(2)", "no column", "log(2)"),
        ("y ~ C(f, Treatment('q'))", "contrasts", "C(f, Treatment('q'))"),
        ("y ~ I(x - x.mean())", r"center\(x\)", "I(x - x.mean())"),
        ("y ~ tree(I(x > x.median()))", "other rows", "I(x > x.median())"),
        ("y ~ np.cumsum(x)", "other rows", "np.cumsum(x)"),
        ("y ~ (1 | g) + (x | g)", "appears twice", "(x | g)"),
        ("y ~ gp(x) + gp(x)", "repeats", "gp(x)"),
        ("y ~ gp(x, kernel='matern')", "'matern32', 'matern52'", "kernel='matern'"),
        ("y ~ gp(x, kernal='gaussian')", "Did you mean 'kernel'", "kernal='gaussian'"),
        ("y ~ gp(x | g/h)", "one factor", "g/h"),
        ("y ~ gp(x, distance='great_circle')", "two coord", "gp(x, distance='great_circle')"),
        ("y ~ ar1(x + z)", "one time variable", "ar1(x + z)"),
    ],
)
def test_errors_point_into_the_formula(formula, message, marked):
    with pytest.raises(FormulaError, match=message) as caught:
        build_design(formula, DATA)
    *_, line, carets = str(caught.value).splitlines()
    assert line[carets.index("^") : len(carets)] == marked


@pytest.mark.parametrize(
    "right",
    [
        pytest.param("x + " * 20_000 + "x", id="length"),
        pytest.param("(" * 50 + "x" + ")" * 50, id="nesting"),
        pytest.param("I(" + "-" * 1500 + "x)", id="deep expression"),
        pytest.param("*".join(f"x{i}" for i in range(40)), id="product"),
        pytest.param("(" + "+".join(f"x{i}" for i in range(40)) + ")^8", id="power"),
        pytest.param(":".join(f"x{i}" for i in range(3000)), id="order"),
    ],
)
def test_limits_on_the_text(right):
    with pytest.raises(LimitError):
        parse_formula(f"y ~ {right}")


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("y ~ a + (1 | g)", ". ~ . + x - (1|g)", "y ~ a + x"),
        ("y ~ a + (1 + a | g)", "~ . - (a | g) + (a || g)", "y ~ a + (a || g)"),
        ("y ~ a * b", ". ~ . - b:a", "y ~ a + b"),
        ("y ~ a", ". ~ . - a", "y ~ 1"),
        ("y ~ a", ". - 1", "y ~ 0 + a"),
        ("y ~ 0 + a", ". ~ . + b", "y ~ 0 + a + b"),
        ("y ~ 0 + a", ". ~ . + 1", "y ~ a"),
        ("y ~ a + b + (1 | g)", ". ~ (.)^2", "y ~ a + b + a:b + (1 | g)"),
        ("y ~ `a b`", "log(.) ~ . * c", "log(y) ~ `a b` + c + `a b`:c"),
        ("y - b ~ a", ". / 2.5 ~ .", "(y - b) / 2.5 ~ a"),
        ("y ~ tree(. - id) + a", "z ~ . - a", "z ~ tree(. - id)"),
        ("y ~ tree(a)", ". ~ . - tree(a) + tree(a + b)", "y ~ tree(a + b)"),
        ("y ~ . - id", ". ~ . - a + (1 | g)", "y ~ . - id - a + (1 | g)"),
        ("y ~ a", ". ~ b", "y ~ b"),
        ("y ~ a", "z~tree(.)", "z~tree(.)"),
    ],
)
def test_update(old, new, expected):
    assert update_formula(old, new) == expected


def test_update_refuses_to_remove_an_absent_random_term():
    with pytest.raises(FormulaError, match=r"it has \(x \| g\)"):
        update_formula("y ~ (x | g)", ". ~ . - (1 | g)")
