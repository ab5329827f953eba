"""RETCO boosting."""

from functools import partial

import numpy as np
import pytest
from panels import FORMULA, as_new_groups, panel

import mixedtrees as mt
from mixedtrees.ensembles.ensemble import tempered_share
from mixedtrees.mixed import gls


def test_variances_do_not_collapse():
    held, in_sample = [], []
    for seed in range(4):
        data = panel(seed, 100)
        truth = [data["effect"].var(), 1.0]
        result = mt.boost(FORMULA, data, learning_rate=0.2, random_state=0).fit()
        held.append(result.variance_components["variance"] / truth)
        overdone = result.update(early_stopping=False, n_trees=200)
        in_sample.append(overdone.variance_components["variance"] / truth)
    np.testing.assert_allclose(np.mean(held, axis=0), 1, atol=0.12)
    assert (np.mean(in_sample, axis=0) < 0.9 * np.mean(held, axis=0)).all()
    assert "in-sample" in overdone.summary().as_text()
    assert np.isnan(overdone.oob_error)


def test_it_learns_the_signal_and_stops():
    data, new = panel(0, 150), as_new_groups(panel(1, 150))
    result = mt.boost(FORMULA, data, learning_rate=0.1, random_state=0).fit()
    assert 10 < result.n_trees < 200
    assert np.var(result.predict(new) - new["truth"]) < 0.1
    assert result.oob_target == "new groups"
    assert result.oob_error == pytest.approx(data["effect"].var() + 1, rel=0.1)
    # Both variances are 1, and a BLUP from the eight rows in the other folds has variance 1 / 9.
    assert result.update(target="same").oob_error == pytest.approx(1 + 1 / 9, rel=0.1)


def test_it_stops_at_once_on_noise():
    data = panel(0)
    result = mt.boost(FORMULA, data.assign(y=data["y"] - data["truth"]), random_state=0).fit()
    assert result.predict(random="none").std() < 0.1


def test_reaching_the_most_trees_is_reported():
    result = mt.boost(FORMULA, panel(0), n_trees=5, random_state=0).fit()
    assert result.n_trees == 5
    assert "n_trees=5" in result.summary().as_text()


def test_one_whole_exact_round_is_the_retco_tree():
    data = panel(0, 20)
    options = {"criterion": "cp", "max_depth": 2, "min_samples_leaf": 5}
    whole = {"n_trees": 1, "learning_rate": 1, "early_stopping": False, "max_features": None}
    boosted = mt.boost(FORMULA, data, **whole, **options).fit()
    tree = mt.retco(FORMULA, data, prune=None, **options).fit()
    np.testing.assert_allclose(
        boosted.predict(random="none"), tree.predict(random="none"), atol=1e-4
    )


@pytest.mark.parametrize(
    ("function", "options"),
    [(mt.boost, {"learning_rate": 0.2}), (mt.forest, {"n_trees": 40}), (mt.mrf, {"n_trees": 15})],
)
def test_a_linear_term_that_correlates_with_a_split_variable(function, options):
    data = panel(0, 150)
    data["y"] += 0.5 * data["z"]
    result = function(f"{FORMULA} + z", data, random_state=0, **options).fit()
    assert result.fe_params["z"] == pytest.approx(0.5, abs=0.1)
    assert mt.lmer("y ~ z + (1 | g)", data).fit().fe_params["z"] > 0.9


@pytest.mark.parametrize("best", [-0.5, 0.5, 0.9, 1.5])
def test_the_tempered_share_is_the_squared_slope_less_its_clustered_variance(best):
    import statsmodels.api as sm

    rng, groups = np.random.default_rng(0), np.arange(400) % 40
    gap, weights = rng.normal(size=40)[groups] + rng.normal(size=400), rng.uniform(1, 3, 400)
    plain = best * gap + rng.normal(size=40)[groups]
    fit = sm.WLS(plain, gap, weights).fit(cov_type="cluster", cov_kwds={"groups": groups})
    expected = np.clip(max(fit.params[0], 0) ** 2 - fit.bse[0] ** 2, 0, 1)
    assert tempered_share(plain, plain - gap, weights, groups) == pytest.approx(expected)


@pytest.mark.parametrize("function", [mt.boost, mt.forest])
def test_leaf_values_that_do_not_converge_are_reported(function, monkeypatch):
    model = function(f"{FORMULA} + (1 | c)", panel(0, 20).eval("c = index % 7"), n_trees=3)
    monkeypatch.setattr(gls, "cg", partial(gls.cg, maxiter=1))
    with pytest.warns(mt.ConvergenceWarning, match="leaf values"):
        result = model.fit()
    assert "leaf values of some trees did not converge" in result.summary().as_text()


def test_the_order_of_the_random_terms_changes_no_fold():
    data = panel(0, 30).eval("c = index % 7")
    one, other = (
        mt.boost(f"y ~ tree(a + b) + {terms}", data, n_trees=5, learning_rate=0.5, random_state=0)
        for terms in ("(1 | g) + (1 | c)", "(1 | c) + (1 | g)")
    )
    np.testing.assert_array_equal(
        *(model._folds(model._problem, np.random.default_rng(0)) for model in (one, other))
    )
    np.testing.assert_allclose(one.fit().predict(), other.fit().predict(), atol=1e-3)
