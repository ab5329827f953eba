"""The scikit-learn regressors."""

import inspect
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import mixedtrees as mt
from mixedtrees.sklearn import MixedBoostRegressor, MixedForestRegressor, MixedTreeRegressor

FORMULA = "y ~ tree(a + b) + (1 | g)"
KINDS = [
    (MixedTreeRegressor, mt.retco, {}),
    (MixedForestRegressor, mt.forest, {"n_trees": 10, "random_state": 0}),
    (MixedBoostRegressor, mt.boost, {"n_trees": 20, "learning_rate": 0.3, "random_state": 0}),
]
each_kind = pytest.mark.parametrize(("regressor", "function", "options"), KINDS)


@pytest.fixture(scope="module")
def xy():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"a": rng.normal(size=300), "b": rng.normal(size=300), "g": np.arange(300) % 20}
    )
    y = 4.0 * (frame["a"] > 0) + rng.normal(size=20)[frame["g"]] + rng.normal(size=300)
    return frame.set_axis(rng.permutation(300)), y.to_numpy()


@each_kind
def test_options_and_defaults_are_the_functions(regressor, function, options):
    ours, theirs = (
        {name: parameter.default for name, parameter in inspect.signature(f).parameters.items()}
        for f in (regressor, function)
    )
    del ours["reml"], theirs["data"]
    assert ours == theirs


@each_kind
def test_predicts_as_the_function_does(xy, regressor, function, options):
    X, y = xy
    before = X.copy()
    fitted = pickle.loads(pickle.dumps(clone(regressor(FORMULA, **options)).fit(X, y)))
    expected = function(FORMULA, X.assign(y=y), **options).fit().predict(X)
    np.testing.assert_array_equal(fitted.predict(X), expected)
    assert fitted.feature_importances_.argmax() == 0
    pd.testing.assert_frame_equal(X, before)


@each_kind
def test_pipeline_under_group_k_fold(xy, regressor, function, options):
    X, y = xy
    scale = ColumnTransformer(
        [("scale", StandardScaler(), ["a"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    pipeline = make_pipeline(scale, regressor(FORMULA, **options))
    assert cross_val_score(pipeline, X, y, groups=X["g"], cv=GroupKFold(3)).min() > 0.4


@each_kind
def test_grid_search(xy, regressor, function, options):
    X, y = xy
    search = GridSearchCV(regressor(FORMULA, **options), {"max_depth": [0, 2]}, cv=GroupKFold(3))
    assert search.fit(X, y, groups=X["g"]).best_params_ == {"max_depth": 2}


@pytest.mark.parametrize(
    "formula", ["tree(.) + (1 | g)", "~ tree(.) + (1 | g)", "z ~ tree(.) + (1 | g)"]
)
def test_left_side_is_optional(xy, formula):
    X, y = xy
    expected = MixedTreeRegressor(FORMULA).fit(X, y).predict(X)
    np.testing.assert_array_equal(MixedTreeRegressor(formula).fit(X, y).predict(X), expected)


def test_a_response_left_in_the_frame_is_never_read(xy):
    X, y = xy
    fitted = MixedTreeRegressor("y ~ tree(.) + (1 | g)").fit(X.assign(y=-y), y)
    np.testing.assert_array_equal(
        fitted.predict(X), MixedTreeRegressor(FORMULA).fit(X, y).predict(X)
    )


def test_arrays_and_sample_weights(xy):
    X, y = xy
    weights = np.linspace(0.5, 2, len(y))
    fitted = MixedTreeRegressor("tree(x0 + x1) + (1 | x2)").fit(X.to_numpy(), y, weights)
    assert fitted.result_.llf == pytest.approx(
        mt.retco(FORMULA, X.assign(y=y), weights=weights).fit().llf
    )


def test_mistakes(xy):
    X, y = xy
    with pytest.raises(NotFittedError):
        MixedTreeRegressor(FORMULA).predict(X)
    with pytest.raises(mt.OptionError, match="max_depth"):
        MixedTreeRegressor(FORMULA, maxdepth=2)
    with pytest.raises(mt.FormulaError, match="TransformedTargetRegressor"):
        MixedTreeRegressor("log(y) ~ tree(a)").fit(X, y)
    with pytest.raises(mt.DataError, match="300 rows"):
        MixedTreeRegressor(FORMULA).fit(X, y[:5])


@each_kind
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks(regressor, function, options):
    reasons = {
        "check_sample_weight_equivalence_on_dense_data": "weights are precisions, not repeat counts"
    }
    checks = check_estimator(
        regressor("tree(.)", **options), expected_failed_checks=reasons, on_fail=None
    )
    assert len(checks) > 40
    assert [check["check_name"] for check in checks if check["status"] == "failed"] == []


@pytest.mark.parametrize("backend", ["sequential", "threading"])
def test_a_formula_sees_the_users_names_and_not_scikit_learns(xy, backend):
    def hinge(x, at):
        return np.maximum(x - at, 0)

    start_time, (X, y), rows = 0.5, xy, np.arange(300)
    regressor = MixedTreeRegressor("tree(a) + hinge(b, start_time) + (1 | g)")
    expected = mt.retco("y ~ tree(a) + hinge(b, 0.5) + (1 | g)", X.assign(y=y)).fit().llf
    with joblib.parallel_config(backend, n_jobs=2):
        scores = cross_validate(
            make_pipeline(regressor), X, y, cv=[(rows, rows)] * 6, return_estimator=True
        )
    assert [each[-1].result_.llf for each in scores["estimator"]] == [expected] * 6
    assert regressor._names.inner == {"hinge": hinge, "start_time": start_time}


def test_a_subclass_may_have_parameters_of_its_own(xy):
    class Stump(MixedTreeRegressor):
        def __init__(self, formula, extra=1):
            super().__init__(formula, max_depth=1)
            self.extra = extra

    assert len(clone(Stump(FORMULA)).fit(*xy).result_.leaves) == 2


knot = -2.0


def test_a_constant_is_that_of_the_function_that_made_the_estimator(xy):
    def make(knot):
        return MixedTreeRegressor("tree(a) + pmax(b, knot) + (1 | g)")

    expected = MixedTreeRegressor("tree(a) + pmax(b, 0.5) + (1 | g)").fit(*xy).result_.llf
    assert clone(make(0.5)).fit(*xy).result_.llf == expected


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_classifier_refuses_a_missing_class(xy, dtype):
    frame, y = xy
    classes = pd.Series(np.where(y > 2, "high", "low"), dtype=dtype)
    classes[3] = None
    with pytest.raises(mt.DataError, match=r"y is missing .* first at position 3"):
        mt.sklearn.MixedTreeClassifier(FORMULA).fit(frame, classes)


def test_masked_responses_are_missing(xy):
    frame, y = xy
    masked = np.ma.masked_array(y, mask=np.arange(len(y)) < 7)
    assert MixedTreeRegressor(FORMULA, max_depth=1).fit(frame, masked).result_.nobs == len(y) - 7
