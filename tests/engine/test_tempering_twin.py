"""Tempered growth, values and errors against their definitions, written out with dense matrices."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from dense_twin import Bar, Variances, cuts_of, gls_matrix, same_partition
from simulated import SCENARIOS, SPLIT_VARIABLES

import mixedtrees as mt
from mixedtrees.mixed import tempering
from mixedtrees.mixed.fitting import fit_mixed
from mixedtrees.trees.growth import Grower

CAP, SPLIT_PRICE = 2.0, 6.0

CASES = [
    ("intercept", "new"),
    ("slopes", "new"),
    ("weights, linear, offset", "new"),
    ("nested", ("g",)),
    ("crossed", "new"),
    ("crossed", ("c",)),
    ("ar1", "new"),
    ("gp with bar", "new"),
]
every_case = pytest.mark.parametrize(("name", "target"), CASES, ids=str)


@cache
def grown(name, target):
    """The dense model, and a tempered path of three steps on its rows."""
    scenario = SCENARIOS[name]
    data = scenario.data(90)
    options = {"weights": scenario.weights, "target": target, "min_groups_leaf": 2}
    model = mt.retco(scenario.formula(), data, max_leaves=4, **options)
    problem = model._problem
    rules = replace(model._rules(problem, True), tempered=problem.structure.names - model._shared)
    return scenario.twin(data), Grower(problem, rules).path()


def capped(twin, variances, names):
    values = []
    for term, value in zip(twin.terms, variances.values, strict=True):
        weights, most = twin.weights, CAP * variances.scale
        if term.name in names and isinstance(term, Bar):
            columns = np.column_stack([twin.data.get(e, np.ones(twin.n)) for e in term.effects])
            n_groups = len(twin.data.groupby(term.name.split(":")))
            # The information in a typical group; its inverse is the squared standard error.
            root = np.linalg.cholesky(columns.T * weights @ columns / n_groups)
            sizes, axes = np.linalg.eigh(root.T @ value @ root)
            back = np.linalg.solve(root.T, axes)
            value = back * sizes.clip(0, most) @ back.T
        elif term.name in names:
            correlation = term.covariance(twin.data, twin.data)((1.0, value[1]))
            value = (
                min(value[0], most * weights.sum() / (weights @ correlation @ weights)),
                value[1],
            )
        values.append(value)
    return Variances(variances.scale, values)


def dense_variances(twin, structure, params, scale):
    values = []
    for term, part in zip(twin.terms, structure.components, strict=True):
        value = scale * part.effect.relative_covariance(params[part.span])
        is_bar = isinstance(term, Bar)
        values.append(value if is_bar else (value[0, 0], part.effect.ranges(params[part.span])))
    return Variances(scale, values)


def hat_to_coefficients(twin, variances, names, design):
    return gls_matrix(design, np.linalg.inv(twin.variance(capped(twin, variances, names))))


@every_case
def test_each_step_has_the_best_net_gain_and_its_true_z_statistic(name, target):
    twin, path = grown(name, target)
    structure, names = path.problem.structure, path.rules.tempered
    groups = max(structure.only(names).components, key=lambda p: p.term.n_levels).term.codes
    after = [dense_variances(twin, structure, v.params, v.scale) for v in (path.root, *path.steps)]
    steering = twin.estimate(np.zeros(twin.n, dtype=int), "REML")
    assert len(path.steps) == 3
    for made, step in enumerate(path.steps):
        leaf = path.columns(made).leaf
        design, working = twin.design(leaf), capped(twin, steering, names)
        precision = np.linalg.inv(twin.variance(working)) * working.scale
        projection = precision - precision @ design @ gls_matrix(design, precision)
        dual, truths = projection @ twin.y, [twin.variance(v) for v in after[made : made + 2]]
        candidates = []
        for number in range(made + 1):
            rows = np.flatnonzero(leaf == number)
            for variable in SPLIT_VARIABLES:
                own = []
                for _, left in cuts_of(twin.data[variable].to_numpy()[rows], None, None):
                    sides = rows[left], rows[~left]
                    u = np.isin(np.arange(twin.n), sides[0]).astype(float)
                    if all(len(s) >= 5 and len(set(groups[s])) >= 2 for s in sides):
                        own.append(((u @ dual) ** 2 / (u @ projection @ u), u))
                candidates += [max(own, key=lambda each: each[0])] if own else []

        def variance(u, truth, projection=projection):
            return u @ projection @ truth @ projection @ u

        nets = [
            g - SPLIT_PRICE * variance(u, truths[0]) / (u @ projection @ u) for g, u in candidates
        ]
        worthy = [g > 2 * after[made].scale for g, _ in candidates]
        u = candidates[np.argmax(np.where(worthy, nets, -np.inf))][1]
        assert same_partition(2 * leaf + u, path.columns(made + 1).leaf)
        one, other = (variance(u, truth) for truth in truths)
        mean = (one - other) / math.log(one / other)
        assert step.gain == pytest.approx((u @ dual) ** 2 / mean, rel=2e-3)
        steering = after[made]


@every_case
def test_values_sandwich_and_cp_are_those_of_the_hat_matrix(name, target):
    twin, path = grown(name, target)
    problem, names, shared = path.problem, path.rules.tempered, path.rules.criterion.shared
    structure, columns = problem.structure, path.columns(3)
    mixed = fit_mixed(problem, columns, reml=True).estimate
    fit = tempering.working_fit(problem, columns, mixed.params, names)
    design = columns.matrix()
    to_values = hat_to_coefficients(
        twin, dense_variances(twin, structure, mixed.params, mixed.scale), names, design
    )
    np.testing.assert_allclose(fit.estimate.coefficients, to_values @ twin.y)

    estimate = tempering.WorkingEstimate.of(fit, fit.estimate.coefficients, mixed.params, True)
    truth = estimate.truth
    variances = dense_variances(twin, structure, truth.params, truth.scale)
    variance = twin.variance(variances)
    precision, residual = np.linalg.inv(variance), twin.y - design @ to_values @ twin.y
    assert residual @ precision @ residual == pytest.approx(twin.n - columns.width)
    np.testing.assert_allclose(
        truth.scale * estimate.sandwich(truth.params),
        to_values @ variance @ to_values.T,
        atol=1e-10,
    )

    known = twin.random_part(variances, shared)
    rest = np.eye(twin.n) - known @ precision
    optimism = twin.weights @ np.diag(rest @ design @ to_values @ (variance - known))
    expected = twin.weights @ (rest @ residual) ** 2 + 2 * optimism
    assert tempering.estimated_error(fit, truth, shared, 2.0) == pytest.approx(expected)


def test_shrinkage_scales_each_steps_change_to_the_fit():
    twin, path = grown("weights, linear, offset", "new")
    fits = [path.columns(size).dot(path.values(size)) for size in range(4)]
    for size, (fit, steering) in enumerate(
        zip(fits[1:], (path.root, *path.steps), strict=False), 1
    ):
        variances = dense_variances(twin, path.problem.structure, steering.params, steering.scale)
        design = path.columns(size).matrix()
        np.testing.assert_allclose(
            fit, design @ hat_to_coefficients(twin, variances, {"g"}, design) @ twin.y
        )
    trust = [step.gain / (step.gain + 0.5 * step.charge) for step in path.steps]
    expected = fits[0] + trust @ np.diff(fits, axis=0)
    np.testing.assert_allclose(path.columns(3).dot(path.values(3, 0.5)), expected)
