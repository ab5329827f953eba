"""The search against explicit matrices, the estimates against lmer, the charge against noise."""

import numpy as np
import pytest
import subgroup_cases as cases

import mixedtrees as mt
from mixedtrees.trees.search import search_charges

RANDOM = [
    "(1 | g)",
    "(1 + time | g)",
    "(1 | region) + (1 | g)",
    "(1 | g) + (1 | rater)",
    "ar1(time | g)",
    "gp(u + v)",
]
LEAST = 15


def covariance_of(result, data):
    """V written out, from the printed variances."""

    def same(name):
        return np.equal.outer(*[data[name].to_numpy()] * 2)

    def apart(*names):
        points = data[list(names)].to_numpy()
        return np.linalg.norm(points[:, None] - points, axis=2)

    matrix = np.diag(result.scale / data.w)
    for factor, block in result.cov_re.items():
        z = data.assign(Intercept=1.0)[block.columns].to_numpy()
        matrix += same(factor) * (z @ block.to_numpy() @ z.T)
    first = result.variance_components.iloc[0]
    if "rho" in first:
        matrix += first["variance"] * same("g") * first["rho"] ** apart("time")
    elif "range" in first:
        matrix += first["variance"] * np.exp(-apart("u", "v") / first["range"])
    return matrix


def literal_splits(data, terms, random, n_splits):
    """Refit by lmer, then solve generalised least squares afresh for every cut of every leaf."""
    own, leaf = data.assign(one=1.0)[["one", *terms]].to_numpy(), np.zeros(len(data), dtype=int)

    def design(labels):
        return np.column_stack([*(own * (labels == k)[:, None] for k in set(labels)), data.age])

    for made in range(1, n_splits + 1):
        columns = {f"c{j}": column for j, column in enumerate(design(leaf).T)}
        formula = f"y ~ 0 + {' + '.join(columns)} + {random}"
        fit = mt.lmer(formula, data.assign(**columns), weights="w").fit()
        whiten = np.linalg.inv(np.linalg.cholesky(covariance_of(fit, data)))

        def squares(labels, whiten=whiten):
            x, y = whiten @ design(labels), whiten @ data.y
            coefficients, _, rank, _ = np.linalg.lstsq(x, y, rcond=None)
            return np.sum((y - x @ coefficients) ** 2) if rank == x.shape[1] else np.inf

        cuts = []
        for k in range(made):
            for name in "ab":
                for value in np.sort(data[name][leaf == k])[LEAST - 1 : -LEAST]:
                    labels = np.where((leaf == k) & (data[name] > value), made, leaf)
                    cuts.append((squares(labels), name, labels))
        lowest, name, labels = min(cuts, key=lambda cut: cut[0])
        yield name, squares(leaf) - lowest, labels
        leaf = labels


@pytest.mark.parametrize("random", RANDOM)
@pytest.mark.parametrize("terms", [["trt"], ["trt", "time"]])
def test_a_dense_twin_makes_the_same_splits(terms, random):
    data = cases.trial(16, 9)
    formula = f"y ~ ({' + '.join(terms)}) * tree(a + b) + age + {random}"
    options = {"weights": "w", "prune": None, "min_samples_leaf": LEAST, "max_leaves": 4}
    result = mt.retco(formula, data, **options).fit()
    names, gains, labels = zip(*literal_splits(data, terms, random, len(result.path)), strict=True)
    assert len(names) >= 2
    assert result.path.variable.tolist() == list(names)
    assert len(set(zip(result.apply(), labels[-1], strict=True))) == len(result.leaves)
    # Between splits, the variances are found to a Newton step of 1e-3.
    np.testing.assert_allclose(result.path.gain, gains, rtol=1e-3)


@pytest.mark.parametrize(
    ("terms", "random"),
    [*(("trt", random) for random in RANDOM), ("arm", RANDOM[0]), ("(trt * time)", RANDOM[1])],
)
def test_on_a_given_partition_everything_equals_lmer(terms, random):
    data, rest = cases.trial(24, 10), f"age + offset(0.1 * b) + {random}"
    data["y"] += np.sin(2 * data.u) * np.cos(2 * data.v)  # for the process to find
    tree = mt.retco(f"y ~ {terms} * tree(a + kind) + {rest}", data, weights="w").fit()
    count, data = len(tree.leaves), data.assign(leaf=tree.apply())
    line = mt.lmer(f"y ~ C(leaf) * {terms} + {rest}", data, weights="w").fit()
    assert count > 1
    # lmer has the first leaf and the others' differences from it.
    rows = np.zeros((len(tree.fe_params), len(line.fe_params)))
    for row, name in zip(rows, tree.fe_params.index, strict=True):
        leaf, _, term = name.removeprefix("leaf_").partition(":")
        parts = [term or "Intercept", f"C(leaf)[T.{leaf}]" + f":{term}" * bool(term)]
        row[:] = line.fe_params.index.isin([name] if name == "age" else parts)
    test = line.t_test(rows)
    np.testing.assert_allclose(tree.fe_params, test.effect, atol=1e-5)
    np.testing.assert_allclose(tree.bse_fe, test.sd, rtol=1e-4)
    np.testing.assert_allclose(tree.df_fe, test.df_denom, rtol=1e-3)
    assert tree.llf == pytest.approx(line.llf, abs=1e-6)
    assert tree.aic == pytest.approx(line.aic, abs=1e-5)
    ours, theirs = (each.get_prediction().summary_frame() for each in (tree, line))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
    names = [f"leaf_{leaf}:{term}" for leaf, term in tree.leaf_effects.index]
    np.testing.assert_allclose(tree.leaf_effects.estimate, tree.fe_params[names])


def test_the_final_fit_leaves_a_boundary_that_growth_was_stuck_on():
    # With nothing spatial to find, the process takes the noise's place at the root.
    data, rest = cases.trial(24, 10), "age + offset(0.1 * b) + gp(u + v)"
    tree = mt.retco(f"y ~ trt * tree(a + kind) + {rest}", data, weights="w").fit()
    line = mt.lmer(f"y ~ C(leaf) * trt + {rest}", data.assign(leaf=tree.apply()), weights="w").fit()
    assert tree.llf == pytest.approx(line.llf, abs=1e-6)


@pytest.mark.parametrize(("response", "family"), [("event", "binomial"), ("count", "poisson")])
def test_with_a_family_the_estimates_equal_glmer(response, family):
    tree = cases.fitted(f"{response} ~ trt * tree(a) + age + (1 | g)", family=family)
    formula = f"{response} ~ 0 + C(leaf) + C(leaf):trt + age + (1 | g)"
    line = mt.glmer(formula, cases.trial().assign(leaf=tree.apply()), family=family).fit()
    order = [name for name in line.fe_params.index if name != "age"] + ["age"]
    np.testing.assert_allclose(tree.fe_params, line.fe_params[order], atol=1e-3)
    np.testing.assert_allclose(tree.bse_fe, line.bse_fe[order], rtol=1e-3)
    assert tree.llf == pytest.approx(line.llf, abs=1e-3)


@pytest.mark.parametrize("degrees", [2, 3, 6])
@pytest.mark.parametrize("n_rows", [10, 200])
def test_noise_exceeds_the_threshold_charge_at_most_at_the_level(degrees, n_rows):
    runs, level = 4_000, 0.05
    sums = np.random.default_rng(0).normal(size=(runs, degrees, n_rows)).cumsum(axis=2)
    left = np.arange(1, n_rows)
    bridge = sums[..., :-1] - sums[..., -1:] * left / n_rows
    gains = (bridge**2).sum(axis=1) / (left * (1 - left / n_rows))
    _, charge = search_charges(np.array([n_rows - 1.0]), np.array([False]), level, degrees)
    # It is a bound, but must not be a useless one.
    assert level / 4 < np.mean(gains.max(axis=1) > charge) < level + 2 * np.sqrt(level / runs)


def test_noise_is_seldom_split():
    data, rng, runs = cases.trial(20, 10), np.random.default_rng(0), 100
    noises = (rng.normal(size=20)[data.g] + rng.normal(size=200) for _ in range(runs))
    fits = (mt.retco(cases.FORMULA, data.assign(y=y), max_leaves=4).fit() for y in noises)
    assert sum(len(fit.leaves) > 1 for fit in fits) <= 0.05 * runs + 2 * np.sqrt(0.05 * runs)
