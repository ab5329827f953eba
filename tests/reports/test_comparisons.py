"""Ratios, comparisons with a control, the reference grid's special cases, and their plots."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from statsmodels.stats.multitest import multipletests

import mixedtrees as mt


@cache
def trial():
    rng, n = np.random.default_rng(0), 306
    data = pd.DataFrame({"g": np.arange(n) // 6, "x": rng.normal(size=n)})
    data["arm"] = rng.choice(["high", "low", "placebo", "top"], n, p=[0.2, 0.3, 0.4, 0.1])
    data["e"], data["dose"] = rng.lognormal(0, 1, n), rng.choice([0, 1, 10], n)
    eta = 0.3 * (data.arm == "high") + rng.normal(0, 0.5, 51)[data.g]
    return data.assign(y=rng.normal(eta), count=rng.poisson(data.e * np.exp(eta)))


@cache
def counts(terms="arm + offset(log(e))"):
    return mt.glmer(f"count ~ {terms} + (1 | g)", trial(), family="poisson").fit()


def test_dunnetts_method_is_scipys():
    samples = dict(list(trial().groupby("arm").y))
    control = samples.pop("placebo")
    exact = stats.dunnett(*samples.values(), control=control, random_state=0)
    table = mt.lmer("y ~ arm", trial()).fit().contrasts("arm", control="placebo")
    assert table.index.tolist() == ["high - placebo", "low - placebo", "top - placebo"]
    np.testing.assert_allclose(table.pvalue, exact.pvalue, atol=1e-3)
    np.testing.assert_allclose(table.ci_lower, exact.confidence_interval().low, atol=3e-3)


def test_ratios_are_those_of_the_means():
    table = counts().contrasts("arm", "dunnett", ratios=True)
    means, logs = counts().marginal_means("arm")["mean"], counts().contrasts("arm", control="high")
    assert table.index[0] == "low / high"
    np.testing.assert_allclose(table.estimate, means.iloc[1:] / means.iloc[0])
    np.testing.assert_allclose(table[["ci_lower", "ci_upper"]], np.exp(logs.iloc[:, -2:]))
    np.testing.assert_allclose(
        table[["se", "pvalue"]], logs[["se", "pvalue"]] * np.c_[table.estimate, [1] * 3]
    )
    with pytest.raises(mt.OptionError, match="identity"):
        mt.lmer("y ~ arm", trial()).fit().contrasts("arm", ratios=True)
    with pytest.raises(mt.OptionError, match="control must be one of"):
        counts().contrasts("arm", control="sham")


@pytest.mark.parametrize(
    ("ours", "theirs"), [("holm", "holm"), ("fdr", "fdr_bh"), ("BY", "fdr_by")]
)
def test_corrections_are_those_of_statsmodels(ours, theirs):
    plain = counts().contrasts("arm", "none").pvalue
    expected = multipletests(plain, method=theirs)[1]
    np.testing.assert_allclose(counts().contrasts("arm", ours).pvalue, expected)


def test_an_exposure_has_one_value_in_the_grid():
    fits = counts("arm + log(e) + offset(log(e))"), counts("arm + log(e)")
    np.testing.assert_allclose(*(each.marginal_means("arm") for each in fits), rtol=1e-3)


def test_a_score_for_levels_is_averaged_over_them():
    result = mt.lmer("y ~ arm + as.numeric(factor(dose))", trial()).fit()
    at_middle = result.marginal_means("arm", at={"dose": 1})
    pd.testing.assert_frame_equal(result.marginal_means("arm"), at_middle)
    with pytest.warns(mt.DataWarning, match="undefined"):
        result.marginal_means("arm", at={"dose": 5})


def test_leaves_are_compared_at_the_average_of_their_slopes_variable():
    data = trial().assign(year=2000 + np.arange(306) % 6, big=lambda d: d.g % 2)
    data["y"] += data.big * (5 + data.year - 2000)
    result = mt.retco("y ~ year * tree(big) + (1 | g)", data, honest=True, random_state=0).fit()
    assert result.compare_leaves().estimate.item() == pytest.approx(
        -np.diff(result.leaves["mean"]).item()
    )


@pytest.mark.parametrize("level", [0, 3, 9])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_the_interval_for_a_count_has_the_quantiles_of_its_mixture(family, level):
    rng, data = np.random.default_rng(0), trial()
    mean = np.exp(level + rng.normal(size=51)[data.g]) * rng.gamma(50, 1 / 50, len(data))
    result = mt.glmer("k ~ (1 | g)", data.assign(k=rng.poisson(mean)), family=family).fit()
    row = result.get_prediction({"g": [-1]}).summary_frame(0.2).iloc[0]
    eta = result.get_prediction({"g": [-1]}, which="linear").summary_frame().iloc[0]
    z = np.linspace(-8, 8, 40_001)
    means, size = np.exp(eta["mean"] + z * eta.mean_se), getattr(result, "theta", None)
    given = stats.nbinom(size, size / (size + means)) if size else stats.poisson(means)
    for count, share in (row.obs_ci_lower, 0.1), (row.obs_ci_upper, 0.9):
        below, at = (
            integrate.trapezoid(given.cdf(count - k) * stats.norm.pdf(z), z) for k in (1, 0)
        )
        assert below - 1e-5 < share < at + 1e-5


def test_the_plot_of_means_has_their_intervals():
    result = counts("arm * x + offset(log(e))")
    table = result.marginal_means(["arm", "x"], at={"x": [0, 1]})
    ax = result.plot_marginal_means(["arm", "x"], at={"x": [0, 1]})
    np.testing.assert_allclose(np.ravel([line.get_ydata() for line in ax.lines]), table["mean"])
    ends = [segment[:, 1] for bars in ax.collections for segment in bars.get_segments()]
    np.testing.assert_allclose(ends, table[["ci_lower", "ci_upper"]])
    curves = result.plot_marginal_means(["x", "arm"], at={"x": np.linspace(-2, 2, 9)})
    assert [text.get_text() for text in curves.get_legend().texts] == sorted(set(trial().arm))


def test_the_plot_of_shap_values_has_every_row_and_the_largest_first():
    values, ax = counts().shap_values(), counts().plot_shap()
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == ["e", "g", "arm"]
    for name, dots in zip(names, ax.collections, strict=True):
        np.testing.assert_allclose(dots.get_offsets()[:, 0], values[name])


def test_a_caterpillar_of_51_groups_names_them_all():
    labels = counts().plot_random_effects().get_yticklabels()
    assert sorted(int(label.get_text()) for label in labels) == list(range(51))
