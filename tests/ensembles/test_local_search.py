"""The ensembles' fast search against dense algebra."""

from itertools import combinations

import numpy as np
import pytest
from panels import FORMULA, panel
from simulated import SCENARIOS, scenario_fit, scenario_twin

import mixedtrees as mt
from mixedtrees._tuning import MAX_BINS
from mixedtrees.ensembles import grower
from mixedtrees.ensembles.binning import bin_features, fill_histogram, threshold_gain
from mixedtrees.mixed import gls as solving
from mixedtrees.mixed.fitting import fit_mixed
from mixedtrees.mixed.problem import Features
from mixedtrees.trees.criteria import Criterion
from mixedtrees.trees.rules import Rules

UNCROSSED = [
    "none",
    "weights alone",
    "intercept",
    "slopes",
    "three levels with slopes",
    "ar1",
    "gp with bar",
]


def grown(
    name, depth, variables=("x1", "x2", "x3"), change=lambda data: data, n_rows=120, seed=None
):
    """A local tree on all rows, with the problem, its dense W and its residual variance.

    With a `seed`, its cuts are random.
    """
    scenario = SCENARIOS[name]
    data = change(scenario.data(n_rows))
    problem = mt.forest(scenario.formula(variables), data, weights=scenario.weights)._problem
    fit = fit_mixed(problem, reml=True)
    rules = Rules(Criterion("aic", frozenset()), depth, 4, stop=False)
    search = grower.LocalSearch(
        problem, bin_features(problem.features), rules, random_cuts=seed is not None
    )
    on_rows = search.on(np.arange(n_rows), fit.covariance, fit.estimate.scale)
    result = on_rows.grow(problem.response, np.random.default_rng(seed or 0))
    return result, problem, fit.covariance.factor.solve(np.eye(n_rows)), fit.estimate.scale


def gls(matrix, precision, response):
    return np.linalg.solve(matrix.T @ precision @ matrix, matrix.T @ precision @ response)


def local_gain(left, node, precision, dual):
    centred = left - node * (left @ precision @ node) / (node @ precision @ node)
    return (centred @ dual) ** 2 / (centred @ precision @ centred)


def best_gain(problem, node, precision, dual):
    """Over every threshold, with missing values on either side."""
    lefts = [
        node * ((x <= cut) | (np.isnan(x) & missing_left))
        for x in problem.features.values
        for cut in np.unique(x[~np.isnan(x)])
        for missing_left in (False, True)
    ]
    allowed = [left for left in lefts if 4 <= left.sum() <= node.sum() - 4]
    return max(local_gain(left, node, precision, dual) for left in allowed)


def root_dual(problem, precision):
    fixed = np.column_stack([np.ones(problem.n_rows), problem.linear])
    return precision @ (problem.response - fixed @ gls(fixed, precision, problem.response))


def with_holes(data):
    return data.assign(x1=data["x1"].mask(data["x1"] == 4), x2=data["x2"].mask(data["c"] == 0))


@pytest.mark.parametrize("change", [lambda data: data, with_holes])
@pytest.mark.parametrize("name", UNCROSSED)
def test_root_cut_has_the_best_local_gain(name, change):
    (tree, _, leaf, _), problem, precision, scale = grown(name, 1, change=change)
    dual, node = root_dual(problem, precision), np.ones(problem.n_rows)
    best = best_gain(problem, node, precision, dual)
    assert local_gain(leaf == 0, node, precision, dual) == pytest.approx(best)
    assert tree.nodes["gain"][0] == pytest.approx(best / scale)


@pytest.mark.parametrize("name", ["intercept", "slopes", "ar1"])
def test_second_level_cuts_are_best_given_the_first(name):
    (_, _, side, _), problem, precision, _ = grown(name, 1)
    (tree, _, _, _), _, _, scale = grown(name, 2)
    matrix = np.eye(2)[side]
    dual = precision @ (problem.response - matrix @ gls(matrix, precision, problem.response))
    expected = [best_gain(problem, node, precision, dual) / scale for node in matrix.T]
    np.testing.assert_allclose(tree.nodes["gain"][1:3], expected)


@pytest.mark.parametrize("few_leaves", [64, 0])
@pytest.mark.parametrize("name", [*UNCROSSED, "crossed"])
def test_leaf_values_are_gls(monkeypatch, name, few_leaves):
    monkeypatch.setattr(solving, "_FEW_LEAVES", few_leaves)
    (tree, values, leaf, _), problem, precision, scale = grown(name, 3, change=with_holes)
    np.testing.assert_array_equal(tree.apply(problem.features), leaf)
    matrix = np.column_stack([np.eye(len(values))[leaf], problem.linear])
    expected = gls(matrix, precision, problem.response)[: len(values)]
    assert np.ptp(values - expected) < 0.01 * np.sqrt(scale)


def test_subset_split_is_the_best_subset():
    def labelled(data):
        data = data.assign(kind=data["x1"].map(dict(enumerate("fbdace"))))
        return data.assign(kind=data["kind"].mask(data["x1"] == 5))

    (tree, _, leaf, _), problem, precision, _ = grown("none", 1, ("kind",), labelled)
    codes = np.nan_to_num(problem.features.values[0], nan=5)
    dual, node = root_dual(problem, precision), np.ones(len(codes))
    subsets = (subset for size in (1, 2, 3) for subset in combinations(range(6), size))
    best = max(local_gain(np.isin(codes, subset), node, precision, dual) for subset in subsets)
    assert local_gain(leaf == 0, node, precision, dual) == pytest.approx(best)
    np.testing.assert_array_equal(tree.apply(problem.features), leaf)


def test_histograms_choose_the_exact_winner_without_correlation(monkeypatch):
    variables = ("x1", "x2", "x3", "time", "c", "d")
    (screened, _, leaf, _), *_ = grown("weights alone", 2, variables, with_holes, 900)
    monkeypatch.setattr(grower, "HISTOGRAM_ROWS", 10**9)
    (exact, _, same, _), *_ = grown("weights alone", 2, variables, with_holes, 900)
    np.testing.assert_array_equal(leaf, same)
    np.testing.assert_allclose(screened.nodes["gain"], exact.nodes["gain"])


@pytest.mark.parametrize("name", ["intercept", "slopes", "ar1", "crossed"])
def test_the_histograms_corrections_equal_their_dense_definitions(name):
    twin, fit = scenario_twin(name), scenario_fit(name)._statistics.outcome.fit
    variances = twin.reported(scenario_fit(name))
    whole = twin.variance(variances)
    scanned = np.linalg.inv(whole - twin.random_part(variances, {"c"}))
    bins, diagonal = bin_features(scenario_fit(name)._statistics.problem.features), np.diag(scanned)
    between, crossing = grower._variable_profiles(bins, fit.covariance)

    def lost(x):
        return 1 - x @ scanned @ x / (diagonal @ x**2)

    for j, codes in enumerate(bins.codes):
        x = codes - np.average(codes, weights=diagonal)
        assert between[j] == pytest.approx(np.clip(lost(x) / lost(np.ones(len(x))), 0, 1), abs=1e-8)
        assert crossing[j] == pytest.approx(x @ scanned @ x / (x @ np.linalg.solve(whole, x)))


def test_corrected_histograms_pass_on_the_exact_winner_between_groups(monkeypatch):
    data = panel(0, 40, 10, group_sd=0.2)
    data["y"] += 3.0 * (data["level"] > 0) + 1.2 * (data["a"] > 0) - data["truth"]
    problem = mt.forest(FORMULA, data)._problem
    fit = fit_mixed(problem, reml=True)
    rules = Rules(Criterion("aic", frozenset()), 1, 4, stop=False)
    search = grower.LocalSearch(problem, bin_features(problem.features), rules, shortlist=1)
    # At this variance a group's mean keeps about a third of its weight.
    params = problem.structure.components[0].effect.params_for_root(np.array([[0.45]]))

    def root():
        on_rows = search.on(np.arange(len(data)), problem.structure.at(params), fit.estimate.scale)
        return on_rows.grow(problem.response, np.random.default_rng(0)).tree.nodes[0]

    screened = root()
    with monkeypatch.context() as patch:
        patch.setattr(grower, "_variable_profiles", lambda *_: (np.zeros(3), np.ones(3)))
        assert (screened["variable"], root()["variable"]) == (2, 0)
    monkeypatch.setattr(grower, "HISTOGRAM_ROWS", 10**9)
    assert screened == root()


def test_histogram_and_bins_against_counting():
    rng = np.random.default_rng(0)
    values = np.array([rng.normal(size=3000), rng.random(3000) < 0.1, rng.integers(7, size=3000)])
    values[2, ::9] = np.nan
    bins = bin_features(Features(values, np.zeros(3, dtype=int)))
    assert 0.9 * MAX_BINS < len(np.unique(bins.codes[0])) <= MAX_BINS
    rows, dual, weights = np.arange(0, 3000, 2), rng.normal(size=1500), rng.random(1500)
    histogram = np.zeros((bins.first[-1], 4))
    fill_histogram(bins, rows, dual - dual.mean(), weights, np.arange(3), histogram)
    for codes, own in zip(bins.codes, np.split(histogram, bins.first[1:-1]), strict=True):
        for column, summed in enumerate([dual - dual.mean(), weights, None]):
            expected = np.bincount(codes[rows], summed, len(own))
            np.testing.assert_allclose(own[:, column], expected, atol=1e-9)
    left, own = values[1, rows] == 0, histogram[bins.first[1] : bins.first[2]]
    spread = 1 / weights[left].sum() + 1 / weights[~left].sum()
    expected = (dual - dual.mean())[left].sum() ** 2 * spread
    assert threshold_gain(own, 1500, weights.sum(), 1, 0.0) == pytest.approx(expected)


def test_random_cuts_vary_and_have_their_own_local_gain():
    thresholds = set()
    for seed in range(20):
        (tree, _, leaf, _), problem, precision, scale = grown("slopes", 1, ("z",), seed=seed)
        gain = local_gain(leaf == 0, np.ones(len(leaf)), precision, root_dual(problem, precision))
        assert tree.nodes["gain"][0] == pytest.approx(gain / scale)
        assert 4 <= leaf.sum() <= len(leaf) - 4
        thresholds.add(tree.nodes["threshold"][0])
    assert len(thresholds) > 15
