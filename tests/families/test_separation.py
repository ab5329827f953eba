"""Where a finite maximum exists it is reported, and where none does that is said."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special

import mixedtrees as mt
from mixedtrees.covariance.columns import Columns
from mixedtrees.mixed.separation import separated_directions


def by_linear_programmes(matrix, sides):
    """The rows that some direction moves their own way, and no row the wrong way."""
    signed, fixed = (matrix * sides[:, None])[sides != 0], matrix[sides == 0]
    limits = {"A_ub": -signed, "b_ub": np.zeros(len(signed)), "bounds": (-1, 1)}
    limits |= {"A_eq": fixed, "b_eq": np.zeros(len(fixed))}
    return [
        -optimize.linprog(-s * row, **limits).fun > 1e-7
        for row, s in zip(matrix, sides, strict=True)
    ]


@pytest.mark.parametrize("seed", range(24))
def test_the_separated_rows_are_those_of_linear_programmes(seed):
    rng = np.random.default_rng(seed)
    matrix = np.c_[np.ones(16), rng.random((16, 2)) < 0.2, rng.integers(3, size=16)]
    sides = rng.choice([-1, 0, 1] if seed % 2 else [-1, 1], 16)
    moves = matrix @ separated_directions(Columns.of(matrix), sides)
    assert (abs(moves).sum(axis=1) > 1e-7).tolist() == by_linear_programmes(matrix, sides)


def skewed(family, spread, n=800):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.lognormal(0, spread, n), "g": np.arange(n) % 20})
    mean = special.expit(1 - data.x) if family == "binomial" else np.exp(1 - data.x)
    return data.assign(y=rng.binomial(1, mean) if family == "binomial" else rng.poisson(mean))


@pytest.mark.parametrize("spread", [1, 3, 4])
@pytest.mark.parametrize(
    ("family", "link"), [("binomial", "logit"), ("binomial", "cloglog"), ("poisson", "log")]
)
def test_a_skewed_predictor_has_its_whole_slope(family, link, spread):
    data = skewed(family, spread)
    links = {"logit": sm.families.links.Logit, "cloglog": sm.families.links.CLogLog}
    theirs = sm.families.Binomial(links[link]()) if link in links else sm.families.Poisson()
    # Rows beyond this add nothing to the likelihood, and would overflow in statsmodels.
    near = data[data.x < 25]
    exact = sm.GLM(near.y, sm.add_constant(near.x), theirs).fit(method="newton")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Separation")
        warnings.filterwarnings("ignore", ".*far from all others")
        result = mt.glmer("y ~ x", data, family=family, link=link).fit()
        mixed = result.update(". ~ . + (1 | g)")
        tree = mt.retco("y ~ tree(g) + x + (1 | g)", data, family=family, link=link).fit()
    np.testing.assert_allclose(result.fe_params, exact.params, rtol=1e-3)
    np.testing.assert_allclose(result.bse_fe, exact.bse, rtol=1e-2)
    for each in mixed, tree:
        assert each.converged
        assert each.fe_params["x"] == pytest.approx(exact.params["x"], rel=0.05)
        assert "Separation" not in str(each.summary())


def test_a_separated_level_leaves_the_other_estimates_alone():
    data = skewed("poisson", 3).assign(rare=lambda d: d.index < 10)
    data.loc[data.rare, "y"] = 0
    with pytest.warns(mt.DataWarning, match=r"Separation.* through rare\[T.True\],"):
        result = mt.glmer("y ~ x + rare + (1 | g)", data, family="poisson").fit()
    without = mt.glmer("y ~ x + (1 | g)", data[~data.rare], family="poisson").fit()
    assert result.fe_params["x"] == pytest.approx(without.fe_params["x"], rel=0.01)


@pytest.mark.filterwarnings("ignore::mixedtrees.DataWarning")
def test_a_predictor_beyond_the_arithmetic_is_refused_in_words():
    data = skewed("poisson", 1)
    data.loc[0, ["x", "y"]] = 3e10, 0
    with pytest.raises(mt.DataError, match="take its logarithm"):
        mt.glmer("y ~ x + (1 | g)", data, family="poisson").fit()
