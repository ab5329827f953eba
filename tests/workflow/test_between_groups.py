"""Effects between groups, which a greedy search would leave to the random terms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedtrees as mt

RESPONSES = {
    "gaussian": lambda eta, rng: rng.normal(eta),
    "binomial": lambda eta, rng: rng.logistic(eta) > 0,
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda eta, rng: rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
}


def sites(n_sites, effect, within=0.0, family="gaussian", seed=0, n_arms=2):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), 30)
    data = pd.DataFrame({"site": site, "arm": site % n_arms, "x": rng.normal(size=len(site))})
    data["trt"] = np.arange(len(site)) % 2
    eta = effect * (data.arm - 0.5) + within * np.sign(data.x) + rng.normal(0, 0.4, n_sites)[site]
    return data.assign(y=RESPONSES[family](eta, rng))


def variables(result):
    return set(result.path.variable[result.path.kept])


@pytest.mark.parametrize("family", RESPONSES)
def test_the_sites_treatment_is_found_beside_a_stronger_effect_within_them(family):
    data = sites(20, 2.0, 1.2, family)
    result = mt.retco("y ~ tree(arm + x) + (1 | site)", data, family=family).fit()
    assert variables(result) == {"arm", "x"}
    assert result.variance_components["sd"].iloc[0] < 0.6


@pytest.mark.parametrize(
    ("fixed", "options"),
    [
        ("tree(arm + x)", {}),
        ("tree(arm + x)", {"max_leaves": 6}),
        ("tree(arm + x)", {"prune": "predict", "random_state": 0}),
        ("trt * tree(arm + x)", {}),
    ],
)
@pytest.mark.parametrize(("n_sites", "n_arms"), [(6, 2), (6, 3), (8, 2)])
def test_a_huge_effect_is_found_among_few_groups(fixed, options, n_sites, n_arms):
    data = sites(n_sites, 20.0, n_arms=n_arms)
    assert "arm" in variables(mt.retco(f"y ~ {fixed} + (1 | site)", data, **options).fit())


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(("n_sites", "effect"), [(6, 5.0), (8, 2.5)])
def test_the_gain_is_nearly_the_z_of_a_t_test_on_the_groups_means(n_sites, effect, reml):
    data = sites(n_sites, effect)
    means = data.groupby("site").y.mean()
    exact = stats.chi2.isf(stats.ttest_ind(means[::2], means[1::2]).pvalue, 1)
    gain = mt.retco("y ~ tree(arm + x) + (1 | site)", data).fit(reml).path.gain.iloc[0]
    assert 0.9 * exact < gain < 1.02 * exact


def test_a_note_names_what_the_search_could_hardly_show():
    def text(data, **options):
        result = mt.retco("y ~ tree(arm + x) + (1 | site)", data, **options).fit()
        return " ".join(str(result.summary()).split())

    assert "(arm), but this target" in text(sites(24, 2.0), target="same")
    assert "(arm), but 6 groups" in text(sites(6, 0.5))
    assert "(arm)" not in text(sites(24, 0.0)) + text(sites(6, 20.0))


def test_noise_among_few_groups_is_seldom_split():
    fits = (mt.retco("y ~ tree(arm + x) + (1 | site)", sites(6, 0, seed=s)) for s in range(150))
    assert np.mean([len(each.fit().leaves) > 1 for each in fits]) < 0.08


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("kind", [mt.boost, mt.forest])
def test_an_ensemble_finds_a_small_subgroup_when_events_are_rare(kind, family):
    rng, data = np.random.default_rng(0), sites(60, 0).assign(exposed=lambda d: d.index % 71 == 0)
    data["y"] = (rng.random(len(data)) < np.where(data.exposed, 0.8, 0.01)).astype(int)
    formula, options = "y ~ tree(exposed + x + trt) + (1 | site)", {"n_trees": 60, "temper": False}
    risk = kind(formula, data, family=family, random_state=0, **options).fit().fittedvalues
    assert risk[data.exposed].mean() == pytest.approx(data.y[data.exposed].mean(), abs=0.3)
    assert risk[~data.exposed].mean() < 0.02
