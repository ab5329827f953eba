"""A loaded model is the model that was saved."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from storage_cases import new_rows, simulate, take_apart

import mixedtrees as mt

TREE = "y ~ tree(x + colour + day + grade)"
FEW = {"n_trees": 5, "random_state": 0}
CASES = {
    "spline": ("lmer", "y ~ bs(z, df=4) + center(t) + C(room) + offset(lat) + (1 | g)", {}),
    "slopes": ("lmer", "y ~ z + t + (t | g)", {"weights": "w"}),
    "uncorrelated": ("lmer", "y ~ t + (t || g)", {}),
    "factor slopes": ("lmer", "y ~ z + (0 + grade | item)", {}),
    "nested": ("lmer", "y ~ z + (1 | g/room)", {}),
    "crossed": ("retco", f"{TREE} + z + (t | g) + (1 | item)", {"target": ["g"], "max_depth": 2}),
    "no fixed part": ("lmer", "y ~ 0 + (1 | g)", {}),
    "no random part": ("retco", f"{TREE} + z", {}),
    "plain regression": ("lmer", "y ~ z", {}),
    "single leaf": ("retco", f"{TREE} + (1 | g)", {"max_depth": 0}),
    "perfect": ("retco", "step ~ tree(z) + (1 | g)", {}),
    "honest": ("retco", f"{TREE} + z + (1 | g)", {"honest": True, "random_state": 0}),
    "gp": ("retco", f"{TREE} + z + gp(lon + lat | room) + (1 | item)", {"max_depth": 1}),
    "anisotropic": ("lmer", "y ~ z + gp(lon + lat | g, anisotropic=True)", {}),
    "globe": ("lmer", 'y ~ z + gp(lon + lat | g, distance="great_circle")', {}),
    "ar1": ("lmer", "y ~ z + ar1(t | g) + (1 | g)", {"weights": "w"}),
    "reem": ("reem", f"{TREE} + (1 | g)", {"max_iter": 2}),
    "forest": ("forest", f"{TREE} + z + (1 | g)", FEW),
    "boost": ("boost", f"{TREE} + (1 | g)", FEW),
    "merf": ("merf", f"{TREE} + (1 | g)", {**FEW, "max_iter": 2}),
    "mrf": ("mrf", f"{TREE} + (1 | g)", FEW),
}
FIGURES = (
    "formula",
    "method",
    "nobs",
    "scale",
    "llf",
    "aic",
    "bic",
    "icc",
    "converged",
    "singular",
)

pytestmark = pytest.mark.filterwarnings("ignore::mixedtrees.MixedTreesWarning")


@cache
def fitted(case):
    kind, formula, options = CASES[case]
    data = simulate().assign(step=lambda d: 1.0 * (d["z"] > 0.5))
    return getattr(mt, kind)(formula, data, **options).fit()


def reloaded(result, folder):
    result.save(folder / "model.mixedtrees")
    return mt.load(folder / "model.mixedtrees")


def assert_same_tables(left, right, **tolerance):
    assert left.keys() == right.keys()
    for name in left:
        assert_frame_equal(left[name], right[name], **tolerance)


def assert_same_errors(loaded, result, rows):
    """Standard errors are computed from the summarised rows, so they agree only to rounding."""
    assert_same_tables(loaded.random_effects_se, result.random_effects_se, rtol=1e-8, atol=1e-10)
    frames = (each.get_prediction(rows).summary_frame() for each in (loaded, result))
    assert_frame_equal(*frames, rtol=1e-8, atol=1e-10)


def assert_same_model(loaded, result):
    rows = new_rows()
    assert type(loaded) is type(result)
    assert loaded.summary().as_text() == result.summary().as_text()
    np.testing.assert_equal(*([getattr(r, name) for name in FIGURES] for r in (loaded, result)))
    assert_series_equal(loaded.predict(rows), result.predict(rows), check_exact=True)
    for name in ("fe_params", "bse_fe", "df_fe", "pvalues"):
        assert_series_equal(getattr(loaded, name), getattr(result, name), check_exact=True)
    for name in ("variance_components", "leaves", "path"):
        if hasattr(type(result), name):
            assert_frame_equal(getattr(loaded, name), getattr(result, name), check_exact=True)
    for name in ("cov_re", "random_effects"):
        assert_same_tables(getattr(loaded, name), getattr(result, name), check_exact=True)
    assert_same_errors(loaded, result, rows)


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_model_is_the_same_and_saves_to_the_same_bytes(case, tmp_path):
    loaded = reloaded(fitted(case), tmp_path)
    assert_same_model(loaded, fitted(case))
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "model.mixedtrees").read_bytes()


@pytest.mark.parametrize(
    "case", ["slopes", "uncorrelated", "nested", "crossed", "no random part", "honest", "gp"]
)
def test_conditioning_commutes_with_saving(case, tmp_path):
    added, rows = simulate(20, seed=2, n_groups=14), new_rows()
    expected = fitted(case).condition_on(added)
    saved_last = reloaded(expected, tmp_path)
    saved_twice = reloaded(reloaded(fitted(case), tmp_path).condition_on(added), tmp_path)
    assert_series_equal(saved_last.predict(rows), expected.predict(rows), check_exact=True)
    assert_series_equal(saved_twice.predict(rows), expected.predict(rows), rtol=1e-9)
    assert_same_tables(saved_last.random_effects, expected.random_effects, check_exact=True)
    assert_same_errors(saved_twice, expected, rows)


def test_what_needs_the_training_rows_says_so(tmp_path):
    loaded = reloaded(fitted("honest"), tmp_path)
    for name in ("fittedvalues", "resid", "model"):
        with pytest.raises(mt.UnavailableError, match="training data"):
            getattr(loaded, name)
    for name in ("predict", "apply", "prediction_error", "profile_intervals", "update"):
        with pytest.raises(mt.UnavailableError, match="training data"):
            getattr(loaded, name)()


def test_a_loaded_model_pickles(tmp_path):
    assert_same_model(pickle.loads(pickle.dumps(reloaded(fitted("gp"), tmp_path))), fitted("gp"))


def test_arrays_keep_the_types_that_the_compiled_loops_were_built_for(tmp_path):
    def arrays(result):
        predictor = result._record.predictor
        posterior = predictor.posterior.summarised()
        structure = posterior.covariance.structure
        yield from (structure.weights, posterior.columns.leaf, posterior.columns.dense)
        for part in structure.components:
            yield from (part.term.codes, part.term.values)
        for tree in predictor.trees:
            yield from (tree.nodes, tree.sides)

    for case in ("gp", "forest"):
        loaded = reloaded(fitted(case), tmp_path)
        for ours, theirs in zip(arrays(loaded), arrays(fitted(case)), strict=True):
            assert ours.dtype == theirs.dtype
            assert ours.flags.c_contiguous
            assert ours.flags.writeable
            assert ours.flags.aligned == theirs.flags.aligned


@pytest.mark.parametrize(("random", "n_rows"), [("", 0), ("+ (1 | g)", 12), ("+ (t | g)", 24)])
def test_the_file_grows_with_the_groups_and_not_the_rows(random, n_rows, tmp_path):
    data = simulate(1000)
    mt.lmer(f"y ~ z {random}", data).fit().save(tmp_path / "model")
    _, arrays = take_apart(tmp_path / "model")
    assert len(arrays["rows/weights"]) == n_rows
    assert not any(np.isin(data["y"], values).any() for values in arrays.values())
    assert (tmp_path / "model").stat().st_size < 6000


def test_labels_keep_their_types(tmp_path):
    data = simulate().assign(
        g=lambda d: pd.Timestamp("2021-03-04") + pd.to_timedelta(d["item"], "D")
    )
    result = mt.lmer("y ~ z + (1 | g)", data).fit()
    loaded = reloaded(result, tmp_path)
    assert list(loaded.random_effects["g"].index) == list(result.random_effects["g"].index)
    assert_series_equal(loaded.predict(data), result.predict(data), check_exact=True)
