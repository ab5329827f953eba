"""A process at its sites, its map and its variogram; and partial dependence by level."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from report_cases import fitted, reloaded
from scipy.spatial.distance import cdist, pdist

import mixedtrees as mt
from mixedtrees.results import spatial


@cache
def field():
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 10, (60, 2)).round(3)
    surface = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 3)) @ rng.normal(size=60)
    site, g = np.arange(120) % 60, rng.integers(8, size=120)
    y = surface[site] + rng.normal(size=8)[g] + 0.4 * rng.normal(size=120)
    return pd.DataFrame({"a": sites[site, 0], "b": sites[site, 1], "g": g, "y": y})


@cache
def mapped(terms="gp(a, b)"):
    return mt.lmer(f"y ~ {terms}", field()).fit()


def test_the_sites_values_are_dense_kriging(tmp_path):
    result, data = mapped("gp(a, b) + (1 | g)"), field()
    process, groups, _ = result.variance_components.itertuples()
    sites, points = result.random_effects["gp"].index.to_frame(), data[["a", "b"]]
    assert (len(sites), list(sites), list(result.random_effects)) == (60, ["a", "b"], ["g", "gp"])
    cross, own = (
        process.variance * np.exp(-cdist(x, points) / process.range) for x in (sites, points)
    )
    same = data["g"].to_numpy()[:, None] == data["g"].to_numpy()
    weights = cross @ np.linalg.inv(own + groups.variance * same + result.scale * np.eye(120))
    for each in result, reloaded(result, tmp_path):
        means, sds = each.random_effects["gp"], each.random_effects_se["gp"]
        np.testing.assert_allclose(means["Intercept"], weights @ (data["y"] - result.params.item()))
        np.testing.assert_allclose(
            sds["Intercept"] ** 2, process.variance - (weights * cross).sum(1)
        )


def test_sites_keep_the_users_labels():
    data = field().assign(a=lambda d: (d["a"] + 175).round(3))
    result = mt.lmer("y ~ gp(a, b, distance='great_circle')", data).fit()
    found = result.random_effects["gp"].loc[pd.MultiIndex.from_frame(data[["a", "b"]])]
    np.testing.assert_allclose(found["Intercept"] + result.params.item(), result.fittedvalues)

    days = pd.Timestamp("2021-03-01") + pd.to_timedelta(np.arange(120) % 30, "D")
    data = field().assign(day=days, who=np.repeat(list("pqrs"), 30), y=lambda d: d["y"].cumsum())
    result = mt.lmer("y ~ ar1(day | who)", data).fit()
    found = result.random_effects["ar1"]["Intercept"]
    assert found.index.tolist() == list(zip(data["who"], data["day"], strict=True))
    np.testing.assert_allclose(result.plot_surface(block="q").lines[1].get_ydata(), found["q"])
    with pytest.raises(mt.OptionError, match="group of 'who'"):
        result.plot_surface(block="t")


def test_the_map_is_the_prediction_less_the_fixed_part():
    result, data = mapped(), field()
    left, right = result.plot_surface(grid=4).figure.axes
    a, b = np.meshgrid(*(np.linspace(data[name].min(), data[name].max(), 4) for name in "ab"))
    expected = result.predict({"a": a.ravel(), "b": b.ravel()}) - result.params.item()
    np.testing.assert_allclose(left.collections[0].get_array().ravel(), expected)
    assert 0 < right.collections[0].get_array().max() < result.variance_components["sd"][0]


def test_the_variogram_is_matherons_and_sampling_agrees(monkeypatch):
    result, data = mapped(), field()
    ax = result.plot_variogram(n_bins=3, max_distance=6)
    distances, halves = pdist(data[["a", "b"]]), pdist(data[["y"]]) ** 2 / 2
    bins = pd.cut(distances, [-1, 2, 4, 6])
    expected = pd.DataFrame({"d": distances, "h": halves}).groupby(bins, observed=True).mean()
    np.testing.assert_allclose(ax.collections[0].get_offsets(), expected)
    (lags, curve), process = ax.lines[0].get_data(), result.variance_components.iloc[0]
    rise = process["variance"] * (1 - np.exp(-np.asarray(lags) / process["range"]))
    np.testing.assert_allclose(curve, result.scale + rise)

    monkeypatch.setattr(spatial, "_BATCH", 5_000)
    sampled = result.plot_variogram(n_bins=3, max_distance=6)
    np.testing.assert_allclose(sampled.collections[0].get_offsets(), expected, rtol=0.05)
    assert "sample of" in sampled.texts[0].get_text().replace("\n", " ")


def test_mistakes_are_named_and_leave_no_figure():
    with pytest.raises(mt.UnavailableError, match="needs a gp"):
        fitted("slopes").plot_variogram()
    with pytest.raises(mt.UnavailableError, match="plot_surface"):
        mapped().plot_random_effects()
    with pytest.raises(mt.OptionError, match="no blocks"):
        mapped().plot_surface(block=1)
    with pytest.raises(mt.OptionError, match="positive number"):
        mapped().plot_variogram(max_distance=-1)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(("second", "levels"), [("arm", ["A", "B", "C"]), ("smoker", ["0", "1"])])
def test_partial_dependence_has_a_line_for_each_level(second, levels):
    result = fitted("two factors")
    ax = result.plot_partial_dependence(["age", second], grid=3)
    means = result.partial_dependence(["age", second], grid=3).unstack()
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], means.T)
    assert [text.get_text() for text in ax.get_legend().texts] == levels
