"""Laplace's approximation and a tree's growth with explicit matrices and a general optimiser."""

from typing import NamedTuple

import numpy as np
import pytest
from family_cases import panel
from scipy import optimize, special, stats

import mixedtrees as mt

BARTLETT, LEAST_EVIDENCE = 2.5, 1.25

VARIABLES, MIN_LEAF = ["a", "b", "level"], 12


class Fit(NamedTuple):
    deviance: float
    sds: np.ndarray
    fixed: np.ndarray


class Twin:
    """A logit or Poisson model, whose random effects are `sd * Z @ u` for each Z in `blocks`."""

    def __init__(self, y, blocks, trials=None, offset=0.0):
        self.y, self.blocks, self.trials, self.offset = np.asarray(y), blocks, trials, offset

    def loadings(self, sds):
        return np.hstack([sd * block for sd, block in zip(sds, self.blocks, strict=True)])

    def moments(self, eta):
        if self.trials is None:
            return np.exp(eta), np.exp(eta)
        return self.trials * special.expit(eta), self.trials * special.expit(eta) * special.expit(
            -eta
        )

    def mode(self, sds, fixed):
        Z = self.loadings(sds)
        u = np.zeros(Z.shape[1])
        for _ in range(100):
            mean, weight = self.moments(fixed + Z @ u)
            hessian = Z.T @ (weight[:, None] * Z) + np.eye(len(u))
            step = np.linalg.solve(hessian, Z.T @ (self.y - mean) - u)
            if np.abs(step).max() < 1e-11:
                break
            u += step / max(np.abs(step).max(), 1)
        return u, mean, weight, hessian

    def deviance(self, sds, fixed):
        u, mean, _, hessian = self.mode(sds, fixed)
        if self.trials is None:
            logs = stats.poisson.logpmf(self.y, mean)
        else:
            logs = stats.binom.logpmf(self.y, self.trials, mean / self.trials)
        return -2 * logs.sum() + u @ u + np.linalg.slogdet(hessian)[1]

    def fit(self, X):
        k = len(self.blocks)
        found = optimize.minimize(
            lambda at: self.deviance(at[:k], self.offset + X @ at[k:]),
            np.r_[np.ones(k), np.zeros(X.shape[1])],
            method="L-BFGS-B",
            options={"ftol": 1e-12},
        )
        return Fit(found.fun, found.x[:k], self.offset + X @ found.x[k:])

    def scores(self, fit):
        """The log-likelihood's derivative by each row's fixed part, by differences."""
        up, down = (
            np.array([self.deviance(fit.sds, row) for row in fit.fixed + h * np.eye(len(self.y))])
            for h in (1e-4, -1e-4)
        )
        return (down - up) / 4e-4

    def covariance(self, sds, weight):
        return self.loadings(sds) @ self.loadings(sds).T + np.diag(1 / weight)

    def grow(self, data, n_splits):
        """Each split's variable and gain, and at the end each row's leaf."""
        leaf, steps = np.zeros(len(data), dtype=int), []
        X = np.column_stack([np.ones(len(data)), data["x"]])
        fit = self.fit(X)
        for number in range(1, n_splits + 1):
            _, mean, weight, _ = self.mode(fit.sds, fit.fixed)
            W = np.linalg.inv(self.covariance(fit.sds, weight))
            P = W - W @ X @ np.linalg.solve(X.T @ W @ X, X.T @ W)
            scores, trials = self.scores(fit), 1 if self.trials is None else self.trials
            evidence = (weight + (self.y - mean) ** 2 / trials) / 2
            score, variable, right = max(
                ((scores @ right) ** 2 / (right @ P @ right), variable, tuple(right))
                for variable, left, right in cuts(data, leaf)
                if min(left.sum(), right.sum()) >= MIN_LEAF
                and min(evidence @ left, evidence @ right) >= LEAST_EVIDENCE
            )
            if score <= 2:  # AIC's price for one more coefficient
                break
            leaf, X = np.where(right, number, leaf), np.column_stack([X, right])
            after, contrast = self.fit(X), P @ right
            one, other = (
                contrast @ self.covariance(f.sds, weight) @ contrast for f in (fit, after)
            )
            steps.append((variable, fit.deviance - after.deviance - BARTLETT * np.log(one / other)))
            fit = after
        return steps, leaf, fit


def cuts(data, leaf):
    for number in np.unique(leaf):
        for variable in VARIABLES:
            values, inside = data[variable].to_numpy(), leaf == number
            for threshold in np.unique(values[inside])[:-1]:
                yield variable, inside & (values <= threshold), inside & (values > threshold)


def indicators(labels):
    return np.eye(labels.max() + 1)[labels]


def blocks_of(terms, data):
    g = indicators(data["g"])
    return {
        "(1 | g)": [g],
        "(1 + x || g)": [g, g * data[["x"]].to_numpy()],
        "(1 | site/g)": [indicators(data["site"]), g],
        "(1 | g) + (1 | rater)": [g, indicators(data["rater"])],
    }[terms]


@pytest.mark.parametrize(
    ("left", "terms"),
    [
        ("y ~", "(1 | g)"),
        ("cbind(hits, tries - hits) ~", "(1 | g) + (1 | rater)"),
        ("cbind(hits, tries - hits) ~", "(1 | site/g)"),
        ("events ~ offset(log(years)) +", "(1 | g)"),
        ("events ~ offset(log(years)) +", "(1 + x || g)"),
    ],
)
def test_the_tree_makes_the_twins_splits(left, terms):
    data = panel(12, 10)
    blocks = blocks_of(terms, data)
    twin = {
        "y": Twin(data["y"], blocks, np.ones(len(data))),
        "c": Twin(data["hits"], blocks, data["tries"].to_numpy()),
        "e": Twin(data["events"], blocks, offset=np.log(data["years"].to_numpy())),
    }[left[0]]
    steps, leaf, fit = twin.grow(data, 3)
    result = mt.retco(
        f"{left} tree({' + '.join(VARIABLES)}) + x + {terms}",
        data,
        family="poisson" if twin.trials is None else "binomial",
        min_samples_leaf=MIN_LEAF,
        max_leaves=4,
        prune=None,
    ).fit()
    ours = result.apply(data).to_numpy()
    np.testing.assert_array_equal(ours[:, None] == ours, leaf[:, None] == leaf)
    splits = result.path
    assert splits["variable"].tolist() == [variable for variable, _ in steps]
    np.testing.assert_allclose(splits["gain"], [gain for _, gain in steps], atol=0.05)
    assert -2 * result.llf == pytest.approx(fit.deviance, abs=1e-3)


@pytest.mark.parametrize("term", ["ar1(t | g)", "gp(t | g)"])
def test_a_process_has_the_twins_optimum(term):
    data, rng = panel(8, 12), np.random.default_rng(0)
    lag, same = (np.abs(np.subtract.outer(*[data[name].to_numpy()] * 2)) for name in "tg")

    def root(rho):
        return np.linalg.cholesky(rho**lag * (same == 0))

    data["events"] = rng.poisson(np.exp(1 + root(0.7) @ rng.normal(size=len(data))))
    result = mt.glmer(f"events ~ 1 + {term}", data, family="poisson").fit()
    found = optimize.minimize(
        lambda at: Twin(data["events"], [root(at[0])]).deviance([at[1]], at[2]),
        [0.5, 1.0, 1.0],
        bounds=[(0.01, 0.99), (0.1, 3), (-3, 3)],
    )
    assert -2 * result.llf == pytest.approx(found.fun, abs=1e-3)
    assert result.variance_components["variance"][0] == pytest.approx(found.x[1] ** 2, rel=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_rare_events_in_small_groups_reach_an_optimum(seed):
    """Here the working linear model lacks most of the deviance's curvature."""
    rng, g = np.random.default_rng(seed), np.arange(160) // 4
    x = rng.normal(size=len(g))
    y = rng.binomial(1, special.expit(-3.5 + x / 2 + 2.5 * rng.normal(size=40)[g]))
    result = mt.glmer("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, family="binomial").fit()
    twin = Twin(y, [indicators(g)], np.ones(len(g)))
    ours = np.r_[np.sqrt(result.variance_components["variance"]), result.fe_params]
    found = optimize.minimize(lambda at: twin.deviance(at[:1], at[1] + at[2] * x), ours)
    assert result.converged
    assert np.isfinite(result.bse_fe).all()
    assert -2 * result.llf == pytest.approx(found.fun, abs=4e-3)
