"""The scikit-learn classifiers, and the regressors' families."""

import numpy as np
import pytest
from family_cases import panel
from sklearn.utils.estimator_checks import check_estimator

import mixedtrees as mt
from mixedtrees.sklearn import (
    MixedBoostClassifier,
    MixedForestClassifier,
    MixedTreeClassifier,
    MixedTreeRegressor,
)

RIGHT = "tree(a + b) + x + (1 | g)"
each_kind = pytest.mark.parametrize(
    ("classifier", "function", "options"),
    [
        (MixedTreeClassifier, mt.retco, {"max_depth": 2}),
        (MixedForestClassifier, mt.forest, {"n_trees": 5, "random_state": 0}),
        (MixedBoostClassifier, mt.boost, {"n_trees": 5, "learning_rate": 0.5, "random_state": 0}),
    ],
)


@each_kind
def test_predicts_as_the_function_does(classifier, function, options):
    data = panel()
    fitted = classifier(RIGHT, link="probit", **options).fit(data, data["answer"])
    model = function(f"answer ~ {RIGHT}", data, family="binomial", link="probit", **options)
    chance = model.fit().predict(data)
    assert fitted.classes_.tolist() == ["no", "yes"]
    np.testing.assert_allclose(fitted.predict_proba(data), np.column_stack([1 - chance, chance]))
    np.testing.assert_array_equal(fitted.predict(data), np.where(chance > 0.5, "yes", "no"))


@each_kind
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks(classifier, function, options):
    reasons = {"check_sample_weight_equivalence_on_dense_data": "leaf sizes and draws count rows"}
    checks = check_estimator(
        classifier("tree(.)", **options), expected_failed_checks=reasons, on_fail=None
    )
    assert len(checks) > 40
    assert [(c["check_name"], c["exception"]) for c in checks if c["status"] == "failed"] == []


def test_mistakes():
    data, classifier = panel(), MixedTreeClassifier(RIGHT, max_depth=1)
    with pytest.raises(mt.DataError, match="6 classes"):
        classifier.fit(data, data["rater"])
    with pytest.raises(mt.DataError, match="one class, 'yes'"):
        classifier.fit(data, ["yes"] * len(data))
    rows = data.head(3).assign(x=[0, np.nan, 0])
    assert np.isnan(classifier.fit(data, data["y"]).predict_proba(rows)[1]).all()
    with pytest.raises(mt.DataError, match="position 1"):
        classifier.predict(rows)


def test_a_regressor_takes_a_family():
    data = panel()
    fitted = MixedTreeRegressor(RIGHT, family="poisson").fit(data, data["events"])
    expected = mt.retco(f"events ~ {RIGHT}", data, family="poisson").fit().predict(data)
    np.testing.assert_allclose(fitted.predict(data), expected)
