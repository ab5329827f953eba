"""The variance estimates reach the dense likelihood's highest peak on awkward models."""

import numpy as np
import pytest
from hard_models import KERNEL_KINDS, KINDS, hard_model
from simulated import SCENARIOS, scenario_twin

import mixedtrees as mt
from mixedtrees.covariance.columns import Columns
from mixedtrees.mixed.likelihood import Likelihood

pytestmark = pytest.mark.filterwarnings("error")

# The process variance is kept within this multiple of the residual variance.
LARGEST_RATIO = 9e6
# A single climb ends where the process has no variance, or on the lower of two peaks.
SINGLE_CLIMB_FAILS = [
    ("kernel", 4),
    ("kernel", 24),
    ("kernel", 38),
    ("no signal", 5),
    ("no signal", 21),
    ("no signal", 26),
    ("anisotropic", 17),
    ("anisotropic", 32),
    ("kernel and bar", 26),
]


def fitted(model):
    return mt.lmer(model.formula, model.data, weights="w").fit(reml=model.reml)


@pytest.mark.parametrize(("kind", "seed"), [(kind, 0) for kind in KINDS] + SINGLE_CLIMB_FAILS)
def test_no_dense_search_finds_a_higher_likelihood(kind, seed):
    model = hard_model(kind, seed)
    result, twin = fitted(model), model.twin
    highest, _ = twin.maximise(twin.linear, model.reml, 6 if kind in KERNEL_KINDS else 2)
    assert result.converged
    assert result.llf > highest - 1e-4
    if kind != "badly scaled":
        at_estimate, _ = twin.profiled(twin.linear, twin.reported(result), model.reml)
        assert result.llf == pytest.approx(at_estimate, abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "seed", "llf"), [("zero variance", 0, -112.248455), ("wild weights", 6, -133.639526)]
)
def test_slopes_on_a_handful_of_groups_reach_the_higher_of_two_peaks(kind, seed, llf):
    # logLik(lmer(formula, data, weights = w, REML = FALSE))
    assert fitted(hard_model(kind, seed)).llf > llf - 1e-4


def test_a_smooth_process_without_noise_stops_at_the_stated_boundary():
    # The likelihood keeps rising as the noise vanishes, until V cannot be factorised.
    result = fitted(hard_model("no nugget", 12))
    process, noise = result.variance_components["variance"]
    assert result.converged
    assert process / noise == pytest.approx(LARGEST_RATIO, rel=1e-3)
    assert "numerically zero" in " ".join(result.summary().as_text().split())


@pytest.mark.parametrize("name", [name for name, each in SCENARIOS.items() if each.terms])
def test_a_refit_leaves_zero_variances_and_useless_ranges(name):
    # Each split of a tree starts from the last estimate, which may lie where all is flat.
    scenario, twin = SCENARIOS[name], scenario_twin(name)
    model = mt.retco(scenario.formula(), twin.data, weights=scenario.weights, prune=None)
    problem = model._problem
    steps = twin.data[["x1", "x3"]].to_numpy() > [2, 0]
    design = np.column_stack([steps, steps[:, 0] * (twin.data["x2"] > 1), problem.linear])
    columns = Columns.with_intercept(design)
    likelihood = Likelihood(problem.structure, columns, problem.response, reml=True)
    start = np.zeros(problem.structure.n_params)
    for part in problem.structure.components:
        if hasattr(part.effect, "extent"):
            start[part.span] = part.effect.params_for(0.0, 1e-3 * part.effect.extent)
    refit = likelihood.maximise(start)
    assert refit.converged
    assert refit.deviance == pytest.approx(likelihood.maximise().deviance, abs=2e-4)


@pytest.mark.parametrize("kernel", ["exponential", "matern32"])
@pytest.mark.parametrize("seed", range(6))
def test_a_rough_refit_leaves_the_ridge_of_very_long_ranges(kernel, seed):
    # A trend makes the range unbounded, until a split takes the trend away.
    rng = np.random.default_rng(seed)
    points = rng.uniform(size=(80, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    y = np.linalg.cholesky(2 * np.exp(-distances / 0.8) + 0.5 * np.eye(80)) @ rng.normal(size=80)
    data = {"y": y, "east": points[:, 0], "north": points[:, 1]}
    problem = mt.lmer(f"y ~ gp(east + north, kernel='{kernel}')", data)._problem
    columns = Columns.with_intercept(np.zeros((80, 0)))
    likelihood = Likelihood(problem.structure, columns, problem.response, reml=True)
    effect = problem.structure.components[0].effect
    refit = likelihood.maximise(effect.params_for(80.0, 2950 * effect.extent), tolerance=1e-3)
    assert refit.deviance == pytest.approx(likelihood.maximise().deviance, abs=2e-3)
