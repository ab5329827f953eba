"""Time and peak memory on data of extreme shapes, and just past each stated limit.

    python examples/benchmarks/extremes.py [shapes] [limits] [gp]

Each case runs in a process of its own, so that its peak memory is its own. Linux only.
"""

import json
import resource
import subprocess
import sys

import numpy as np
import pandas as pd
from timing import print_header, print_row, seconds

import mixedtrees as mt
from mixedtrees.covariance import layout
from mixedtrees.ensembles.binning import MAX_LEVELS
from mixedtrees.formula import limits as written

# What a refusal may take beyond what the process already holds, and for reading each row.
HEADROOM = 200 * 2**20
BYTES_A_ROW = 300
MODELS = {
    "retco": (mt.retco, {}),
    "forest": (mt.forest, {"n_trees": 10, "random_state": 0}),
    "boost": (mt.boost, {"n_trees": 20, "random_state": 0}),
}
# Rows, groups, numeric variables, and levels of one more variable.
SHAPES = {
    "100,000 groups of two": (200_000, 100_000, 5, 0),
    "3 groups of 100,000": (300_000, 3, 5, 0),
    "2,000 levels": (20_000, 1_000, 5, 2_000),
    "500 variables": (10_000, 500, 500, 0),
}


def grouped(n_rows, n_groups, n_variables, n_levels):
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=(n_rows, n_variables)), np.arange(n_rows) % n_groups
    y = (x[:, :3] > 0).sum(axis=1) + rng.normal(size=n_groups)[g] + rng.normal(size=n_rows)
    data = pd.DataFrame(x).add_prefix("x").assign(g=g, y=y)
    if not n_levels:
        return data
    level = rng.integers(n_levels, size=n_rows)
    return data.assign(level=pd.Categorical(level), y=y + rng.normal(size=n_levels)[level])


def fit_and_report(build, data):
    fitting, result = seconds(lambda: build(data).fit())
    reporting, _ = seconds(lambda: result.summary().as_text())
    return [fitting, reporting, seconds(lambda: result.predict(data))[0]]


def shape(name, model):
    function, options = MODELS[model]

    def build(data):
        return function("y ~ tree(.) + (1 | g)", data, **options)

    # Loading the compiled loops is no part of the time.
    fit_and_report(build, grouped(3_000, 30, 5, 3))
    return fit_and_report(build, grouped(*SHAPES[name]))


def one_block():
    rng = np.random.default_rng(0)
    east, north = rng.uniform(size=(2, 5_000))
    y = np.sin(9 * east) * np.cos(7 * north) + 0.5 * rng.normal(size=len(east))
    data = pd.DataFrame({"east": east, "north": north, "y": y})
    return fit_and_report(lambda data: mt.lmer("y ~ gp(east + north)", data), data)


def columns(count, joint=" + "):
    return joint.join(f"x{j}" for j in range(count))


def past_limits():
    """For each limit, the right side of a formula, the number of rows, and the levels of f."""
    depth, nesting = written.MAX_EXPRESSION_DEPTH + 1, written.MAX_NESTING + 1
    block, crossed = layout.MAX_BLOCK_ROWS, layout.MAX_CROSSED_EFFECTS + 1
    n_blocks, near = layout.MAX_BLOCK_ENTRIES // block**2 + 1, layout.MAX_NEIGHBOURS
    n_sites = layout.MAX_NEIGHBOUR_PAIRS // (near * (near + 1) // 2) + 1
    linear = written.MAX_LINEAR_COLUMNS
    return {
        "formula length": ("x0" + " + x0" * (written.MAX_FORMULA_LENGTH // 5), 100, 2),
        "expression length": (f"I(x0 + 0.{'1' * written.MAX_EXPRESSION_LENGTH})", 100, 2),
        "expression depth": (f"I(x0{' + x0' * depth})", 100, 2),
        "nested brackets": ("(" * nesting + "x0" + ")" * nesting, 100, 2),
        "interaction order": (columns(written.MAX_INTERACTION_ORDER + 1, ":"), 100, 2),
        "terms of a product": (f"({columns(71)}):({columns(71)})", 100, 2),
        "spline columns": (f"bs(x0, df={written.MAX_BASIS_COLUMNS + 1})", 1_000, 2),
        "polynomial degree": (f"poly(x0, {written.MAX_DEGREE + 1})", 1_000, 2),
        "random columns": (f"({columns(written.MAX_RANDOM_COLUMNS)} | f)", 1_000, 2),
        "linear columns": ("C(f)", 50_000, linear + 2),
        "linear cells": ("C(f)", written.MAX_LINEAR_CELLS // linear + 1, linear + 1),
        "rows in a block of two processes": ("gp(x0 + x1) + ar1(x2)", block + 1, 2),
        "pairs in their blocks": ("gp(x0 + x1 | f) + ar1(x2 | f)", n_blocks * block, n_blocks),
        "neighbours": (f"gp(x0 + x1, neighbors={near + 1})", 1_000, 2),
        "pairs of neighbours": (f"gp(x0 + x1, neighbors={near})", n_sites, 2),
        "crossed effects": ("(1 | f) + (1 | g)", 2 * crossed, crossed),
        "levels in an ensemble": ("tree(C(f))", 2 * MAX_LEVELS, MAX_LEVELS + 1),
    }


def limit(name):
    right, n_rows, n_levels = past_limits()[name]
    data = grouped(n_rows, n_levels + 1, 71 if n_rows <= 1_000 else 3, 0)
    data["f"] = np.arange(n_rows) % n_levels
    with open("/proc/self/statm") as pages:
        cap = int(pages.read().split()[0]) * resource.getpagesize() + HEADROOM
    cap += BYTES_A_ROW * n_rows
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))

    def attempt():
        try:
            (mt.forest if "tree" in right else mt.lmer)(f"y ~ {right}", data).fit()
        except (mt.MixedTreesError, MemoryError) as error:
            return type(error).__name__
        return "not refused"

    return list(seconds(attempt))


def in_subprocess(job, *arguments):
    command = [sys.executable, __file__, "--case", job.__name__, *arguments]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main(parts):
    timings = "fit, s", "summary, s", "predict, s", "peak MB"
    if "shapes" in parts:
        print_header("Data", "Model", *timings)
        for name in SHAPES:
            for model in MODELS:
                print_row(name, model, *in_subprocess(shape, name, model))
    if "limits" in parts:
        print_header("Just past the limit on", "s", "Outcome", "peak MB")
        for name in past_limits():
            print_row(name, *in_subprocess(limit, name))
    if "gp" in parts:
        print_header("Data", "Model", *timings)
        print_row("one gp block of 5,000 rows", "lmer", *in_subprocess(one_block))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        jobs = {job.__name__: job for job in (shape, limit, one_block)}
        figures = jobs[sys.argv[2]](*sys.argv[3:])
        print(json.dumps([*figures, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024]))
    else:
        main(sys.argv[1:] or ["shapes", "limits", "gp"])
