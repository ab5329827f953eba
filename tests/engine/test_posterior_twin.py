"""BLUPs, kriging, their variances and simulation against the dense formulas."""

import numpy as np
import pandas as pd
import pytest
from dense_twin import Bar, gls_matrix, matrix_of, same_level
from simulated import SCENARIOS, scenario_fit, scenario_twin

from mixedtrees.covariance import layout

WITH_BARS = [name for name, s in SCENARIOS.items() if any(isinstance(t, Bar) for t in s.terms)]


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-7)


def new_rows(name, seed):
    """Rows at new and old sites, whose groups are known, new, or new within a known one."""
    scenario, training = SCENARIOS[name], scenario_twin(name).data
    data = pd.concat([training[:4], scenario.data(24, seed)], ignore_index=True)
    data.loc[4:8, "h"] = 5
    data.loc[8:12, "g"] += 100
    data.loc[11:14, ["c", "half"]] = 9
    data.loc[12, "top"] = 50
    return data


class Conditioned:
    """The fit's coefficients and variances, with the random terms conditioned on `seen`."""

    def __init__(self, name, seen):
        self.scenario, self.result, training = (
            SCENARIOS[name],
            scenario_fit(name),
            scenario_twin(name),
        )
        self.variances = training.reported(self.result)
        design = self.design(training.data)
        precision = np.linalg.inv(training.variance(self.variances))
        self.coefficients = gls_matrix(design, precision) @ training.y
        self.coefficient_covariance = np.linalg.inv(design.T @ precision @ design)
        self.seen, self.twin = seen, self.scenario.twin(seen)
        self.precision = np.linalg.inv(self.twin.variance(self.variances))
        self.dual = self.precision @ (self.twin.y - self.design(seen) @ self.coefficients)

    def design(self, data):
        leaves = np.eye(len(self.result.leaves))[self.result.apply(data)]
        return np.column_stack([leaves, matrix_of(data, self.scenario.linear)])

    def between(self, names, left, right):
        return self.twin.between(self.variances, names, left, right)

    def mean(self, data, names):
        offset = data[self.scenario.offset] if self.scenario.offset else 0.0
        kriged = self.between(names, data, self.seen) @ self.dual
        return offset + self.design(data) @ self.coefficients + kriged

    def error_variance(self, data, names):
        cross = self.between(names, data, self.seen)
        contrast = self.design(data) - cross @ self.precision @ self.design(self.seen)
        unknown = self.between(names, data, data) - cross @ self.precision @ cross.T
        return np.diag(unknown + contrast @ self.coefficient_covariance @ contrast.T)

    def noise(self, data):
        return self.variances.scale / self.scenario.twin(data).weights

    def assert_predicts_as(self, result, data):
        for target in self.scenario.targets:
            names = self.twin.shared_names(target)
            mean, variance = self.mean(data, names), self.error_variance(data, names)
            assert_close(result.predict(data, random=list(names)), mean)
            prediction = result.get_prediction(data, random=list(names))
            assert_close(prediction.summary_frame()[["mean", "mean_se"]].T, [mean, variance**0.5])
            # The observation's variance shows in public only times a t quantile.
            left_out = np.diag(self.between(self.twin.names - names, data, data))
            assert_close(prediction._moments.obs_variance, variance + left_out + self.noise(data))

    def assert_has_blups_of(self, result):
        for term, value in zip(self.twin.terms, self.variances.values, strict=True):
            if not isinstance(term, Bar):
                continue
            factors, effects = term.name.split(":"), list(term.effects)
            blups = result.random_effects[term.name][effects]
            groups = pd.DataFrame(blups.index.to_frame().to_numpy(), columns=factors)
            assert len(groups) == len(self.seen[factors].drop_duplicates())
            # Cov(b, y), of shape (groups, effects, rows).
            member = same_level(groups, self.seen, factors)
            cross = member[:, None] * (value @ matrix_of(self.seen, effects).T)
            assert_close(blups, cross @ self.dual)
            variances = np.diag(value) - np.sum(cross @ self.precision * cross, axis=2)
            assert_close(result.random_effects_se[term.name][effects] ** 2, variances)


@pytest.mark.parametrize("name", SCENARIOS)
def test_estimates_are_gls_at_the_reported_variances(name):
    twin, result = scenario_twin(name), scenario_fit(name)
    dense = Conditioned(name, twin.data)
    assert_close(result.fe_params, dense.coefficients)
    assert_close(result.cov_params(), dense.coefficient_covariance)
    assert_close(result.fittedvalues, dense.mean(twin.data, twin.names))
    assert_close((result.llf, 1.0), twin.profiled(dense.design(twin.data), dense.variances, True))


@pytest.mark.parametrize("name", WITH_BARS)
def test_blups_and_their_errors(name):
    Conditioned(name, scenario_twin(name).data).assert_has_blups_of(scenario_fit(name))


@pytest.mark.parametrize("name", SCENARIOS)
def test_predictions_and_their_variances(name, monkeypatch):
    dense = Conditioned(name, scenario_twin(name).data)
    # Small chunks, so that even these few rows are taken in several.
    monkeypatch.setattr(layout, "CHUNK_ENTRIES", 400)
    dense.assert_predicts_as(scenario_fit(name), new_rows(name, seed=1))


@pytest.mark.parametrize("name", SCENARIOS)
def test_condition_on_adds_rows_to_the_random_terms_alone(name):
    added = new_rows(name, seed=2)
    dense = Conditioned(name, pd.concat([scenario_twin(name).data, added], ignore_index=True))
    result = scenario_fit(name).condition_on(added[:10]).condition_on(added[10:])
    assert_close(result.fe_params, dense.coefficients)
    dense.assert_has_blups_of(result)
    dense.assert_predicts_as(result, new_rows(name, seed=1))


def test_a_new_class_in_a_known_school_keeps_the_schools_effect():
    result, rows = scenario_fit("nested"), scenario_twin("nested").data.assign(h=7)
    school = result.random_effects["g"].loc[rows["g"], "Intercept"]
    assert school.abs().min() > 1e-3
    assert_close(result.predict(rows) - result.predict(rows, random="none"), school)


@pytest.mark.parametrize("name", SCENARIOS)
def test_simulated_responses_have_the_models_mean_and_covariance(name):
    twin, n_draws = scenario_twin(name), 10_000
    dense, data = Conditioned(name, twin.data), new_rows(name, seed=1)
    for target in SCENARIOS[name].targets:
        shared = twin.shared_names(target)
        draws = scenario_fit(name).simulate(n_draws, data=data, target=target, random_state=0)
        covariance = dense.between(twin.names - shared, data, data) + np.diag(dense.noise(data))
        centred = draws.sub(dense.mean(data, shared), axis=0).to_numpy()
        white = np.linalg.solve(np.linalg.cholesky(covariance), centred)
        # Five and a half standard errors, for the tens of thousands of entries that are tested.
        bound = 5.5 / np.sqrt(n_draws)
        identity = np.eye(len(data))
        assert np.abs(white.mean(axis=1)).max() < bound
        assert (np.abs(white @ white.T / n_draws - identity) < bound * np.sqrt(1 + identity)).all()
