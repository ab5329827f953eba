"""What the plots draw, and where."""

import os
import subprocess
import sys
from dataclasses import fields
from itertools import combinations
from pathlib import Path

import matplotlib as mpl
import numpy as np
import presentation_cases as cases
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

import mixedtrees as mt
from mixedtrees.fitted import SavedStatistics

PLOTS = ["tree", "path", "random_effects", "residuals", "qq", "importances"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def words(ax):
    return " ".join(text.get_text().replace("\n", " ") for text in ax.figure.findobj(Text))


def row_labels(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def intervals(ax):
    return np.array(ax.collections[0].get_segments())[:, :, 0]


@pytest.mark.parametrize("name", PLOTS)
def test_plots_use_the_given_axes_and_no_global_state(name):
    ax, settings = Figure().add_subplot(), mpl.rcParams.copy()
    assert getattr(cases.plain(), f"plot_{name}")(ax=ax) is ax
    assert ax.has_data()
    assert not pyplot.get_fignums()
    assert mpl.rcParams.copy() == settings


@pytest.mark.parametrize("size", [None, (12, 8)])
def test_no_labels_meet_or_leave_the_figure_at_32_leaves(size):
    assert len(cases.wide().leaves) == 32
    ax = cases.wide().plot_tree(ax=pyplot.subplots(figsize=size)[1] if size else None)
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(ax.figure.bbox.count_contains(box.corners()) == 4 for box in boxes)
    assert min(text.get_fontsize() for text in ax.texts) >= (5 if size else 8)


def test_tree_shows_the_leaves_in_order_with_their_intervals():
    result = cases.wide()
    ax = result.plot_tree(alpha=0.2)
    (chart,) = ax.child_axes
    np.testing.assert_allclose(chart.lines[0].get_xdata(), result.leaves.estimate)
    np.testing.assert_allclose(intervals(chart), result.conf_int(0.2))
    assert (np.diff(chart.lines[0].get_ydata()) > 0).all()
    assert "80% interval" in words(ax)
    assert "age ≤ 25.5" in words(ax)


def test_tree_says_that_intervals_ignore_the_search_unless_honest():
    assert "ignore the search" in words(cases.plain().plot_tree())
    assert "ignore the search" not in words(cases.plain(honest=True, random_state=0).plot_tree())
    assert "ignore the search" not in words(cases.single_leaf().plot_tree())


def test_path_parts_kept_from_pruned_steps():
    path = cases.plain().path
    kept, pruned = cases.plain().plot_path().lines
    np.testing.assert_allclose(kept.get_ydata()[1:], path.criterion[path.kept])
    np.testing.assert_allclose(pruned.get_ydata()[1:], path.criterion[~path.kept])


def test_caterpillar_names_each_group_beside_its_interval():
    result = cases.plain()
    ax = result.plot_random_effects("g", "t", alpha=0.1)
    blups = result.random_effects["g"]["t"].sort_values(ascending=False)
    half = 1.644854 * result.random_effects_se["g"]["t"][blups.index]
    assert row_labels(ax) == list(map(str, blups.index))
    np.testing.assert_allclose(intervals(ax).T, [blups - half, blups + half], atol=1e-6)
    assert "Approximate 90%" in words(ax)


def test_caterpillar_of_5000_groups_shows_all_by_rank():
    ax = mt.lmer("y ~ x + (1 | g)", cases.grouped(5000, 2)[0]).fit().plot_random_effects()
    assert len(intervals(ax)) == 5000
    assert len(ax.get_yticks()) < 12
    assert ax.figure.get_figheight() < 6


def test_diagnostics_scale_residuals_by_their_weights():
    data, rng = cases.grouped()
    weights = rng.uniform(0.5, 4, len(data))
    result = mt.lmer("y ~ x + (1 | g)", data, weights=weights).fit()
    scaled = result.resid * np.sqrt(weights)
    points = result.plot_residuals().lines[0].get_data()
    np.testing.assert_allclose(points, [result.fittedvalues, scaled])
    np.testing.assert_allclose(result.plot_qq().lines[0].get_ydata(), np.sort(scaled))
    blups = np.sort(result.random_effects["g"]["Intercept"])
    np.testing.assert_allclose(result.plot_qq("g").lines[0].get_ydata(), blups)


def test_importance_bars_match_the_table():
    result, options = cases.plain(), {"data": cases.grouped(seed=1)[0], "random_state": 0}
    ax, table = result.plot_importances(**options), result.feature_importances(**options)
    assert row_labels(ax) == list(table.index)
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], table)


def test_partial_dependence_on_a_number_labels_and_a_pair():
    result, _ = cases.kinds()
    curve = result.plot_partial_dependence("x", grid=[9, 1, 5]).lines[0]
    np.testing.assert_allclose(curve.get_ydata(), result.partial_dependence("x", grid=[1, 5, 9]))
    assert row_labels(result.plot_partial_dependence("grade")) == ["low", "mid", "high", "top"]
    mesh = result.plot_partial_dependence(["grade", "day"], grid=3).collections[0]
    means = result.partial_dependence(["grade", "day"], grid=3)
    np.testing.assert_allclose(mesh.get_array(), means.to_numpy().reshape(4, 3).T)


def test_numbers_used_as_labels_are_not_joined_by_a_line():
    data, _ = cases.grouped()
    result = mt.lmer("y ~ C(code) + (1 | g)", data.assign(code=10 ** (data.index % 3))).fit()
    assert row_labels(result.plot_partial_dependence("code")) == ["1", "10", "100"]


def test_hostile_labels_stay_text():
    result = cases.hostile()
    axes = [getattr(result, f"plot_{name}")() for name in PLOTS]
    axes += [result.plot_qq("<i>$g_$"), result.plot_partial_dependence(["_$k^$%", "$x_$"], grid=2)]
    for ax in axes:
        # Read as mathematics, these labels would not parse.
        ax.figure.draw_without_rendering()
    for ax in axes[0], axes[2], axes[-1]:
        assert all(label.replace("\n", " ") in words(ax) for label in cases.HOSTILE)


def test_a_model_without_its_rows_draws_what_needs_none():
    fitted = cases.plain()
    known = fitted._statistics
    saved = SavedStatistics(*(getattr(known, field.name) for field in fields(SavedStatistics)))
    loaded = type(fitted)(fitted._record, saved)
    for name in ("tree", "path", "random_effects", "importances"):
        method = f"plot_{name}"
        assert words(getattr(loaded, method)()) == words(getattr(fitted, method)())
    assert loaded.plot_qq("g").has_data()
    assert loaded.plot_partial_dependence("x", cases.grouped()[0], grid=3).has_data()
    with pytest.raises(mt.UnavailableError, match="plot_residuals.*training data"):
        loaded.plot_residuals()


def test_mistakes_are_named_and_leave_no_figure():
    result = cases.plain()
    with pytest.raises(mt.OptionError, match="factor must be one of 'g'"):
        result.plot_random_effects("h")
    with pytest.raises(mt.OptionError, match="Did you mean 'Intercept'"):
        result.plot_qq("g", "intercept")
    with pytest.raises(mt.OptionError, match="no option 'axes'"):
        result.plot_tree(axes=None)
    with pytest.raises(mt.OptionError, match="one matplotlib Axes"):
        result.plot_path(ax=Figure())
    with pytest.raises(mt.OptionError, match="two different"):
        result.plot_partial_dependence(["x", "x"])
    with pytest.raises(mt.UnavailableError, match="no BLUPs"):
        cases.ungrouped().plot_random_effects()
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("name", PLOTS)
def test_without_matplotlib_the_error_names_the_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="extra 'plot'") as caught:
        getattr(cases.plain(), f"plot_{name}")()
    assert isinstance(caught.value, mt.MixedTreesError)


def test_importing_the_package_does_not_import_matplotlib():
    code = "import sys, mixedtrees; sys.exit('matplotlib' in sys.modules)"
    environment = {**os.environ, "PYTHONPATH": str(Path(mt.__file__).parents[1])}
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0
