"""Each family's derivatives, density, distribution and draws agree with one another."""

import numpy as np
import pytest
from family_cases import panel

import mixedtrees as mt
from mixedtrees.mixed.families import LINKS, Family

FAMILIES = [
    Family(name, link, 1.7 if name == "negative_binomial" else np.inf)
    for name, links in LINKS.items()
    for link in links
]
each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda f: f"{f.name}-{f.link}")


@each_family
def test_derivatives_are_those_of_the_loss(family):
    eta, step = np.linspace(-3, 1.5, 10), 1e-4
    y = np.arange(10) % 4 / (3 if family.is_binomial else 1)
    down, here, up = (-family.loss(y, eta + k * step) / 2 for k in (-1, 0, 1))
    own = family.derivatives(y, eta)
    np.testing.assert_allclose(own.score, (up - down) / (2 * step), atol=1e-6)
    np.testing.assert_allclose(own.curvature, (2 * here - up - down) / step**2, atol=1e-5)
    logs = [np.log(family.derivatives(y, eta + k * step).information) for k in (-1, 1)]
    np.testing.assert_allclose(own.skew, (logs[1] - logs[0]) / (2 * step), atol=1e-6)


@each_family
def test_the_density_sums_to_the_distribution_that_is_drawn_from(family):
    size = 6.0 if family.is_binomial else 1.0
    counts = np.arange(7.0 if family.is_binomial else 80.0)
    trials, eta = np.full(len(counts), size), np.full(len(counts), 0.4)
    constants = [family.constant(y[None], trials[:1], trials[:1]) for y in counts / size]
    density, mean = np.exp(constants - size * family.loss(counts / size, eta) / 2), family.mean(eta)
    assert density.sum() == pytest.approx(1)
    assert density @ (counts / size - mean) ** 2 == pytest.approx(family.variance(mean)[0] / size)
    np.testing.assert_allclose(family.cdf(counts, mean, trials), density.cumsum())
    draws = family.draw(np.full(40_000, mean[0]), np.full(40_000, size), np.random.default_rng(0))
    np.testing.assert_allclose((draws[:, None] <= counts).mean(axis=0), density.cumsum(), atol=0.01)


@pytest.mark.parametrize("kind", [mt.forest, mt.boost])
@pytest.mark.parametrize(("response", "family"), [("y", "binomial"), ("events", "poisson")])
def test_an_ensemble_recovers_the_linear_predictor(kind, response, family):
    data = panel(120)
    offset = " + offset(log(years))" * (family == "poisson")
    formula = f"{response} ~ tree(a + b + x) + (1 | g){offset}"
    result = kind(formula, data, family=family, n_trees=80, temper=False, random_state=0).fit()
    new = panel(40, seed=1).assign(years=1.0)
    truth = -0.8 + 1.6 * (new.a > 0) + 0.3 * new.x
    error = result.predict(new, "none", which="linear") - truth
    assert np.mean(error**2) < 0.2 * truth.var()
    assert result.variance_components["sd"].iloc[0] == pytest.approx(0.7, abs=0.2)
