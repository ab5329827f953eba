"""Other packages' predictions, from the same training and test frames.

Each function returns the predictions and, for a single tree, its number of leaves.
"""

import logging

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.tree import DecisionTreeRegressor


def matrices(train, test, variables):
    """Both frames' variables, with dummies for text."""
    both = pd.get_dummies(pd.concat([train[variables], test[variables]]), dtype=float).astype(float)
    return both.to_numpy()[: len(train)], both.to_numpy()[len(train) :]


def tuned_cart(train, test, variables, group, seed):
    """CART with its depth and leaf size chosen by grouped cross-validation."""
    x, new = matrices(train, test, variables)
    grid = {"max_depth": [1, 2, 3, 4, 5, 6, 8], "min_samples_leaf": [5, 20, 50]}
    search = GridSearchCV(
        DecisionTreeRegressor(random_state=seed),
        grid,
        scoring="neg_mean_squared_error",
        cv=GroupKFold(5),
    ).fit(x, train["y"], groups=train[group])
    return search.predict(new), search.best_estimator_.get_n_leaves()


def sklearn_forest(train, test, variables, group, seed):
    """scikit-learn's forest with the usual settings for regression, which beat its defaults."""
    x, new = matrices(train, test, variables)
    forest = RandomForestRegressor(200, min_samples_leaf=5, max_features=0.5, random_state=seed)
    return forest.fit(x, train["y"]).predict(new), np.nan


def merf_package(train, test, variables, group, seed):
    """The `merf` package, with 100 trees and 10 iterations to save time (it has 300 and 20)."""
    from merf import MERF

    logging.disable(logging.INFO)
    x, new = matrices(train, test, variables)
    model = MERF(RandomForestRegressor(random_state=seed), max_iterations=10)
    groups = [frame[group].astype(str).reset_index(drop=True) for frame in (train, test)]
    model.fit(x, np.ones((len(x), 1)), groups[0], train["y"].to_numpy(dtype=float))
    return model.predict(new, np.ones((len(new), 1)), groups[1]), np.nan
