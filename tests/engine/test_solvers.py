"""Each solver and the projection against V written out, and the limits on their size."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from simulated import SCENARIOS, scenario_fit, scenario_twin

import mixedtrees as mt
from mixedtrees.covariance import blocks, layout, nested
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.solvers.blocks import BlockSolver
from mixedtrees.covariance.solvers.crossed import CrossedSolver
from mixedtrees.covariance.solvers.nested import NestedSolver


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-7, atol=1e-9)


def fit_of(name):
    result, twin = scenario_fit(name), scenario_twin(name)
    return result._statistics.outcome.fit, twin.variance(twin.reported(result)) / result.scale


@pytest.mark.parametrize("as_if_large", [False, True])
@pytest.mark.parametrize("name", SCENARIOS)
def test_solver_equals_dense_algebra(name, as_if_large, monkeypatch):
    fit, variance = fit_of(name)
    if as_if_large:
        monkeypatch.setattr(layout, "CHUNK_ENTRIES", 150)
        monkeypatch.setattr(blocks, "_MOST_CACHED_ENTRIES", 0)
        monkeypatch.setattr(nested, "_MOST_SIZE_CLASSES", 0)
    fresh = replace(fit.covariance.structure)
    fit = replace(fit, covariance=fresh.at(fit.covariance.params))
    precision, logdet = np.linalg.inv(variance), np.linalg.slogdet(variance)[1]
    covariance, rng, n = fit.covariance, np.random.default_rng(0), len(variance)
    factor, structure, matrix = covariance.factor, covariance.structure, rng.normal(size=(n, 3))

    assert_close(factor.logdet, logdet)
    assert_close(factor.solve(matrix), precision @ matrix)
    assert_close(covariance.solve(matrix[:, 0]), precision @ matrix[:, 0])
    assert_close(covariance.factor.diagonal, np.diag(precision))
    for density in (0.02, 0.7):
        thin = rng.normal(size=(n, 9)) * (rng.uniform(size=(n, 9)) < density)
        assert_close(factor.quadratic(sparse.csc_array(thin)), np.diag(thin.T @ precision @ thin))
    for columns in (Columns.of(matrix), Columns(rng.integers(4, size=n), 4, matrix)):
        own_logdet, gram = structure.solver.cross_products(columns)(covariance.params)
        assert_close(own_logdet, logdet)
        assert_close(gram, columns.matrix().T @ precision @ columns.matrix())
    random_part = variance - np.diag(1 / structure.weights)
    assert_close(covariance.multiply_terms(matrix, structure.names), random_part @ matrix)
    assert_close(covariance.term_variances(structure.names), np.diag(random_part))

    solved = precision @ fit.columns.matrix()
    projection = precision - solved @ np.linalg.solve(solved.T @ fit.columns.matrix(), solved.T)
    assert_close(fit.apply(matrix), projection @ matrix)
    assert_close(fit.dual, projection @ fit.response)
    assert_close(fit.diagonal, np.diag(projection))


@pytest.mark.parametrize(
    ("name", "outer", "inner"),
    [
        ("three levels with slopes", NestedSolver, None),
        ("crossed slopes and nested", CrossedSolver, NestedSolver),
        ("gp and crossed", BlockSolver, None),
        ("large blocks and crossed", CrossedSolver, BlockSolver),
    ],
)
def test_the_scenarios_reach_every_solver(name, outer, inner):
    solver = fit_of(name)[0].covariance.structure.solver
    assert isinstance(solver, outer)
    assert inner is None or isinstance(solver._inner, inner)


@pytest.mark.parametrize(
    ("term", "n_rows", "limit"),
    [
        ("gp(x)", layout.MAX_BLOCK_ROWS + 1, layout.MAX_BLOCK_ROWS),
        ("ar1(x)", layout.MAX_BLOCK_ROWS + 1, layout.MAX_BLOCK_ROWS),
        ("gp(x | a) + ar1(x | b)", layout.MAX_BLOCK_ROWS + 2, layout.MAX_BLOCK_ROWS),
        ("gp(x | region)", 85_000, layout.MAX_BLOCK_ENTRIES),
        ("(1 | a) + (1 | b)", 2 * layout.MAX_CROSSED_EFFECTS + 4, layout.MAX_CROSSED_EFFECTS),
    ],
)
def test_a_job_past_a_limit_is_refused_before_its_memory_is_taken(term, n_rows, limit):
    row, rng = np.arange(n_rows), np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n_rows, 2)), columns=["x", "y"])
    data = data.assign(a=row // 2, b=(row + 1) // 2, region=row // 5000)
    tracemalloc.start()
    try:
        with pytest.raises(mt.LimitError, match=f"the limit is {limit:,}"):
            mt.lmer(f"y ~ {term}", data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6
