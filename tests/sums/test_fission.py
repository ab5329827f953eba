"""Honest fits of data that have no independent halves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sum_cases import TREE, additive, as_linear_model

import mixedtrees as mt
from mixedtrees.trees.honesty import twin_noise

DATA = additive(n=300).assign(place=lambda d: d["z"].rank())
CROSSED = "(1 | g) + (1 | item)"


def honest(data, rest=CROSSED, seed=0, **options):
    options = {"n_trees": "auto", "max_leaves": 4, "honest": True, "random_state": seed, **options}
    return mt.retco(f"y ~ {TREE} + {rest}", data, **options).fit()


@pytest.mark.parametrize("rest", [CROSSED, "ar1(place)", "gp(a + z) + (1 | g)"])
def test_the_noise_has_the_covariance_of_the_response(rest):
    model = mt.lmer(f"y ~ {rest}", DATA[:60], weights=np.linspace(0.5, 2, 60))
    structure, rng = model._problem.structure, np.random.default_rng(0)
    params = np.full(structure.n_params, 0.8)
    draws = np.array([twin_noise(model._problem, params, 3.0, rng) for _ in range(300)])
    root = np.linalg.cholesky(structure.at(params).factor.solve(np.eye(60)))
    white = draws @ root / np.sqrt(3.0)
    assert_allclose(white.T @ white / len(white), np.eye(60), atol=0.3)
    assert white.var() == pytest.approx(1, abs=0.04)


def test_the_tests_are_of_the_response_less_noise_and_the_variances_of_the_response():
    result = honest(DATA)
    tested = result._statistics.outcome.tested.response
    plain, noisy = (as_linear_model(result, DATA.assign(y=y), CROSSED) for y in (DATA.y, tested))
    assert result.n_trees > 1
    assert_allclose(result.variance_components.sd, plain.variance_components.sd, atol=1e-4)
    assert result.llf == pytest.approx(plain.llf)
    pairs = result.compare_leaves()
    assert_allclose(-pairs["estimate"], noisy.fe_params[1:], atol=1e-4)
    assert_allclose(pairs[["se", "df"]].T, [noisy.bse_fe[1:], noisy.df_fe[1:]], rtol=1e-3)
    assert_allclose(result.bse_fe[:-1], result.leaves["se"])
    assert (result.leaves.groupby("tree")["n"].sum() == len(DATA)).all()
    assert "data fission; approximate intervals" in " ".join(str(result.summary()).split())
    assert "fission" in mt.anova(result, plain)["note"].iloc[1]


def test_the_division_ignores_row_order_and_labels():
    shuffled = DATA.sample(frac=1, random_state=0).eval("g = 100 - g")
    assert_allclose(honest(DATA).fe_params, honest(shuffled).fe_params, atol=1e-4)


def test_a_saved_fit_keeps_its_intervals(tmp_path):
    result = honest(DATA, "ar1(place)", n_trees=1)
    result.save(tmp_path / "fit")
    assert str(mt.load(tmp_path / "fit").summary(full=True)) == str(result.summary(full=True))


def test_forced_splits_of_noise_are_significant_at_the_nominal_rate():
    z = []
    for seed in range(60):
        data = additive(seed, 210).eval("y = y - truth")
        z += honest(data, prune=None, max_leaves=2).compare_leaves()["t"].tolist()
    # These are the 0.5% points of their mean square. Without the division it is about 7.
    assert 0.6 < np.mean(np.square(z)) < 1.6
