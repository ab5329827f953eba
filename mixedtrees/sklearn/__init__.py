"""scikit-learn regressors and classifiers around `retco`, `forest` and `boost`.

``X`` is a frame that holds the grouping columns too, and ``y`` comes apart from it. The formula's
left side is a plain name for ``y``, or is left out.
"""

from mixedtrees.sklearn.classifiers import (
    MixedBoostClassifier,
    MixedForestClassifier,
    MixedTreeClassifier,
)
from mixedtrees.sklearn.regressors import (
    MixedBoostRegressor,
    MixedForestRegressor,
    MixedTreeRegressor,
)

__all__ = [
    "MixedBoostClassifier",
    "MixedBoostRegressor",
    "MixedForestClassifier",
    "MixedForestRegressor",
    "MixedTreeClassifier",
    "MixedTreeRegressor",
]
