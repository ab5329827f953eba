"""Type III tables beyond R's cases, statsmodels' members, and the groups' coefficients."""

import numpy as np
import pytest
from report_cases import GAPS, TRIAL, fitted
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import mixedtrees as mt

pytestmark = pytest.mark.filterwarnings("ignore::mixedtrees.DataWarning")


def figures(result):
    return mt.anova(result).drop(columns="note").to_numpy()


@pytest.mark.parametrize("data", [TRIAL, GAPS], ids=["full", "gaps"])
@pytest.mark.parametrize("terms", ["{0}", "{0} * region + {0} * age"])
def test_the_coding_changes_nothing(terms, data):
    plain, *others = (
        figures(mt.lmer(f"y ~ {terms.format(arm)} + (1 | site)", data).fit())
        for arm in ("arm", "C(arm, Sum)", "C(arm, Poly)", "C(arm, Treatment('C'))")
    )
    for other in others:
        np.testing.assert_allclose(other, plain, rtol=1e-4)


def test_a_tree_is_tested_as_a_factor_even_with_an_empty_cell():
    data = GAPS.query("not (arm == 'B' and sex == 'm')").assign(leaf=lambda d: d["score"] > 0)
    tree = mt.retco("z ~ (arm * sex) * tree(I(score > 0)) + (1 | site)", data).fit()
    linear = mt.lmer("z ~ leaf * (arm * sex) + (1 | site)", data).fit()
    ours, theirs = mt.anova(tree), mt.anova(linear)
    assert sorted(ours.index) == sorted(theirs.index)
    np.testing.assert_allclose(figures(tree), theirs.loc[ours.index].iloc[:, :4], rtol=1e-4)


def test_searched_leaves_are_flagged_and_honest_ones_are_not():
    result = fitted("subgroups")
    flagged = mt.anova(result)["note"].str.contains("searched")
    assert flagged.index[flagged].tolist() == ["leaf", "leaf:arm"]
    assert not mt.anova(result.update(honest=True, random_state=0))["note"].any()
    stump = mt.anova(result.update(max_depth=0))
    assert stump["F"].isna().tolist() == [True, False, False, True]


def test_a_family_gets_wald_tests():
    result, hypothesis = fitted("binomial"), "arm[T.B] = 0, arm[T.C] = 0"
    estimates, covariance = result.params.iloc[1:3], result.cov_params().iloc[1:3, 1:3]
    chisq = estimates @ np.linalg.solve(covariance, estimates)
    assert result.wald_test(hypothesis).statistic == pytest.approx(chisq)
    row = mt.anova(result).loc["arm"]
    assert (row["df_den"], row["note"]) == (np.inf, "approximate: a Wald test")
    for found in (
        row["pvalue"],
        result.f_test(hypothesis).pvalue,
        result.wald_test(hypothesis).pvalue,
    ):
        assert found == pytest.approx(stats.chi2.sf(chisq, 2), rel=1e-5)


def test_joint_tests_survive_units_and_repeated_rows():
    result = mt.lmer("y ~ age + years + (1 | site)", TRIAL).fit()
    scaled = result.update(data=TRIAL.assign(age=TRIAL["age"] * 1e9, years=TRIAL["years"] / 1e6))
    expected = result.f_test("age = 0, years = 0").fvalue
    assert scaled.f_test("age = 0, years = 0").fvalue == pytest.approx(expected, rel=1e-5)
    repeated = result.f_test("age = 0, years = 0, age + years = 0")
    assert (repeated.fvalue, repeated.df_num) == (pytest.approx(expected), 2)
    assert result.f_test("age = 0.1").pvalue == pytest.approx(result.t_test("age = 0.1").pvalue)
    assert "F test" in str(repeated)
    with pytest.raises(mt.OptionError, match="contradict"):
        result.f_test("age = 0, age = 1")
    with pytest.raises(mt.OptionError, match="some coefficient"):
        result.f_test([0, 0, 0])


def test_what_has_no_type_three_table_says_so():
    with pytest.raises(mt.UnavailableError, match="no linear term"):
        mt.anova(mt.lmer("y ~ 1 + (1 | site)", TRIAL).fit())
    with pytest.raises(mt.UnavailableError, match="span all"):
        mt.anova(mt.lmer("y ~ C(arm, [[-1], [0], [1]]) + (1 | site)", TRIAL).fit())


def test_statsmodels_tabulates_several_fits():
    results = [fitted("two factors"), fitted("subgroups"), fitted("binomial")]
    table = summary_col(results, stars=True, info_dict={"df": lambda r: r.df_resid}).tables[0]
    assert list(table) == ["y", "z", "ill"]
    assert table.loc["leaf_1:arm[T.C]", "z"] == f"{results[1].params['leaf_1:arm[T.C]']:.4f}***"
    assert table.loc["df", "y"] == len(TRIAL) - 8


def test_a_groups_coefficients_predict_its_rows():
    result = mt.retco("z ~ years * tree(score) + age + (years | site)", TRIAL, max_depth=1).fit()
    own = result.group_coefficients["site"].loc[TRIAL["site"]].to_numpy()
    rows, leaf = np.arange(len(TRIAL)), result.apply().to_numpy()
    rebuilt = own[rows, leaf] + own[rows, 2 + leaf] * TRIAL["years"] + own[:, 4] * TRIAL["age"]
    np.testing.assert_allclose(rebuilt, result.fittedvalues)
