"""Boosting's rounds and held-out losses, with explicit matrices."""

import numpy as np
import pytest
from panels import panel

import mixedtrees as mt
from mixedtrees.ensembles import boosting
from mixedtrees.mixed.fitting import fit_mixed

RATE = 0.1


def test_each_round_is_a_shrunk_ridge_fit_and_the_loss_a_conditional_density():
    data = panel(0, 12, 6)
    model = mt.boost("y ~ tree(a + b + level) + z + (1 | g)", data)
    problem, held = model._problem, np.arange(len(data)) % 5 == 0
    search = model._search(problem, model._rules(True, stop=True), ridge=1.0)
    start = fit_mixed(problem, reml=True).estimate
    booster = boosting.Plan(problem, search, RATE, True, print).booster(
        held, np.random.default_rng(0)
    )
    booster.use(start)

    whole = problem.structure.at(start.params)
    V, y = whole.multiply(np.eye(len(data))), problem.response
    W, X = np.linalg.inv(V[~held][:, ~held]), np.column_stack([np.ones(len(y)), data["z"]])
    hat = np.linalg.solve(X[~held].T @ W @ X[~held], X[~held].T @ W)
    P, explained = W - W @ X[~held] @ hat, np.zeros(len(y))
    for tree, values in booster.advance(6):
        U = np.eye(tree.n_leaves)[tree.apply(problem.features)]
        gram = U[~held].T @ P @ U[~held] + np.diag(W).mean() * np.eye(tree.n_leaves)
        best = np.linalg.solve(gram, U[~held].T @ P @ (y - explained)[~held])
        np.testing.assert_allclose(values, RATE * (best - (U[~held] @ best).mean()), atol=1e-6)
        explained += U @ values

    residual = y - explained - X @ hat @ (y - explained)[~held]
    pull = V[held][:, ~held] @ W
    error, spread = (
        residual[held] - pull @ residual[~held],
        V[held][:, held] - pull @ V[~held][:, held],
    )
    assert booster.loss(whole, booster.fixed()) == pytest.approx(
        error @ np.linalg.solve(spread, error)
    )
