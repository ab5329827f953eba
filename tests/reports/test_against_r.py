"""emmeans' and lmerTest's numbers, which reference.R made."""

import numpy as np
import pytest
from report_cases import CASES, fitted

import mixedtrees as mt

pytestmark = pytest.mark.filterwarnings("ignore::mixedtrees.ApproximationWarning")

QUESTIONS = [
    pytest.param(name, question, id=f"{name}: {' '.join(question['by'])} {question['method']}")
    for name, case in CASES.items()
    for question in case["questions"]
]


def assert_agrees(table, expected):
    for name in table.columns.intersection(list(expected)):
        wanted = [np.nan if value == "NA" else float(value) for value in expected[name]]
        # An end of an interval may be near zero, so it is held to 1e-3 of the standard error.
        floor = 1e-3 * table["se"].min() if name.startswith("ci_") else 1e-6
        np.testing.assert_allclose(table[name], wanted, rtol=1e-3, atol=floor, err_msg=name)


@pytest.mark.parametrize(("name", "question"), QUESTIONS)
def test_means_and_contrasts_are_emmeans(name, question):
    result, by, within, at = fitted(name), question["by"], question["within"], question["at"]
    means = result.marginal_means([*by, within] if within else by, at=at)
    assert list(means) == ["mean", "se", "df", "ci_lower", "ci_upper"]
    assert_agrees(means, question["means"])
    pairs = result.contrasts(by, question["method"], within=within, at=at)
    assert list(pairs) == ["estimate", "se", "df", "t", "pvalue", "ci_lower", "ci_upper"]
    assert_agrees(pairs, question["pairs"])


@pytest.mark.parametrize("name", [name for name in CASES if "type3" in CASES[name]])
def test_the_type_three_table_is_lmertests(name):
    table, expected = mt.anova(fitted(name)), CASES[name]["type3"]
    if name != "sum coding":
        assert [term.replace(" ", "") for term in table.index] == [
            term.replace(" ", "") for term in expected["term"]
        ]
    assert_agrees(table, expected)


def test_group_coefficients_are_lme4s():
    table, expected = fitted("slopes").group_coefficients["site"], CASES["slopes"]["coef"]
    assert list(table)[:2] == ["years", "Intercept"]
    np.testing.assert_allclose(table.T, list(expected.values()), rtol=1e-3, atol=1e-4)


def test_the_f_test_is_contestmd():
    test = fitted("slopes").f_test("arm[T.B] = 0.5, arm[T.C] = 1, age = 0")
    expected = [CASES["slopes"]["joint"][name] for name in ("F value", "NumDF", "DenDF", "Pr(>F)")]
    found = [test.fvalue, test.df_num, test.df_denom, test.pvalue]
    np.testing.assert_allclose(found, expected, rtol=1e-3)
