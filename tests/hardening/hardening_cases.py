"""Every model at a small size, data for every structure, and a call of every result method."""

import pickle
import warnings

import numpy as np
import pandas as pd
from simulated import covariates, tree_signal

import mixedtrees as mt

MODELS = {
    "lmer": (mt.lmer, {}),
    "retco": (mt.retco, {"max_depth": 2, "prune": None}),
    "forest": (mt.forest, {"n_trees": 6, "random_state": 1}),
    "boost": (mt.boost, {"n_trees": 4, "learning_rate": 0.3, "random_state": 1}),
    "reem": (mt.reem, {"max_depth": 2}),
    "merf": (mt.merf, {"n_trees": 4, "max_iter": 2, "random_state": 1}),
    "mrf": (mt.mrf, {"n_trees": 3, "max_depth": 2, "random_state": 1}),
}
VARIANTS = MODELS | {
    "honest": (mt.retco, {"max_depth": 2, "prune": None, "honest": True, "random_state": 1}),
    "sum": (mt.retco, {"max_leaves": 4, "prune": None, "n_trees": "auto"}),
    "pruned by cv": (mt.retco, {"max_depth": 2, "prune": "cv", "random_state": 1}),
    "exact forest": (
        mt.forest,
        {"n_trees": 3, "max_depth": 2, "criterion": "cp", "random_state": 1},
    ),
}
TREE_MODELS = [name for name in MODELS if name != "lmer"]
STRUCTURES = {
    "none": "",
    "intercept": "(1 | g)",
    "slopes": "t + (t | g)",
    "nested": "(1 | g/h)",
    "crossed": "(1 | g) + (1 | c)",
    "gp": "gp(east + north | g)",
    "ar1": "ar1(time | g)",
}


def sample(n_rows=72, seed=0, n_groups=12):
    rng = np.random.default_rng(seed)
    data = covariates(n_rows, rng, n_groups)
    effect = rng.normal(size=(3, 2 * n_groups + 5))
    random = effect[0, data.g] + 0.5 * effect[1, data.c] + 0.5 * effect[2, 2 * data.g + data.h]
    return data.assign(
        y=tree_signal(data) + random + 0.6 * rng.normal(size=n_rows),
        f=rng.choice(list("pqrs"), n_rows),
    )


def build(name, data, rest="(1 | g)", variables="x1 + x2 + x3", **options):
    """The model y ~ tree(variables) + rest; `lmer` leaves the tree out."""
    function, small = VARIANTS[name]
    terms = ["1" if name == "lmer" else f"tree({variables})", rest]
    return function(f"y ~ {' + '.join(filter(None, terms))}", data, **small | options)


def fit(*arguments, **options):
    return build(*arguments, **options).fit()


def assert_close(actual, expected, tolerance=1e-5):
    np.testing.assert_allclose(np.asarray(actual), np.asarray(expected), rtol=0, atol=tolerance)


def assert_finite(*tables):
    for table in tables:
        numbers = pd.DataFrame(table).select_dtypes("number")
        assert np.isfinite(numbers.to_numpy()).all(), table


def assert_sound(result, data):
    """The estimates, reports and predictions of a fit to `data` are finite and agree."""
    summary = result.summary()
    assert "nan" not in summary.as_text().lower().split()
    assert summary.as_html()
    assert summary.as_latex()
    assert_finite([result.scale, result.llf, result.icc, result.rsquared_conditional])
    assert_finite(result.fe_params, result.bse_fe, result.pvalues, result.conf_int())
    assert_finite(result.variance_components.variance, result.resid)
    assert_finite(*result.random_effects.values(), *result.random_effects_se.values())
    pd.testing.assert_series_equal(result.predict(data), result.fittedvalues)
    assert_finite(result.get_prediction(data).summary_frame(), result.simulate(2, random_state=0))
    assert_finite(result.condition_on(data.iloc[:3]).predict(data), result.feature_importances())
    copy = pickle.loads(pickle.dumps(result))
    pd.testing.assert_series_equal(copy.predict(data), result.fittedvalues)
    if isinstance(result, mt.TreeResults):
        assert_finite(result.leaves, result.path, result.compare_leaves())
        leaves = result.apply(data)
        labels = leaves if leaves.ndim == 1 else leaves.stack().droplevel(0).items()
        assert set(labels) <= set(result.leaves.index)


def assert_refits_are_sound(result, data):
    """The methods that fit again give finite numbers."""
    jobs = [
        lambda: result.feature_importances(data=data, n_repeats=1, random_state=0),
        lambda: mt.cross_validate(result, folds=2),
    ]
    if "x1" in result.formula:
        jobs.append(lambda: result.partial_dependence("x1", grid=3))
    if not isinstance(result, mt.EnsembleResults):
        jobs.append(lambda: [result.prediction_error(name) for name in ("aic", "cp", "cvc")])
    # One series has no independent parts to resample.
    if isinstance(result, mt.TreeResults) and "ar1(time)" not in result.formula:
        jobs.append(lambda: result.bootstrap(2, random_state=0).variables)
    for job in jobs:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mt.MixedTreesWarning)
            assert_finite(job())
