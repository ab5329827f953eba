"""Timing and tables for the benchmarks."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd


def seconds(job, repeats=1, clock=time.perf_counter):
    """The shortest time of `job` over some runs, and what it last returned."""
    times = []
    for _ in range(repeats):
        start = clock()
        result = job()
        times.append(clock() - start)
    return min(times), result


def seconds_in_r(code, data, *arguments):
    """The time that R `code` prints, given a CSV file of `data` and then the `arguments`."""
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder) / "data.csv", Path(folder) / "fit.R"
        data.to_csv(table, index=False)
        script.write_text(code)
        command = ["Rscript", script, table, *map(str, arguments)]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)


def print_row(*cells):
    """One row of a Markdown table."""
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def print_header(*names):
    print()
    print_row(*names)
    print_row(*["---"] * len(names))


def panel(n_rows, seed=0, mostly_between=False):
    """Groups of 20 with random intercepts and slopes, and ten variables that partly follow them.

    The signal is rich enough for a tree of depth 5 to make all its 31 splits. With
    `mostly_between`, the variables are as in the paper: normal between groups, and uniform on
    (-1, 1) within.
    """
    rng = np.random.default_rng(seed)
    n_groups, (group, visit) = n_rows // 20, np.divmod(np.arange(n_rows), 20)
    x = rng.normal(size=(10, n_rows)) + 0.5 * rng.normal(size=(10, n_groups))[:, group]
    if mostly_between:
        x = rng.uniform(-1, 1, (10, n_rows)) + rng.normal(size=(10, n_groups))[:, group]
    signal = (x[:3] > 0).sum(axis=0) + np.sin(x[3]) + 0.5 * x[4] * x[5]
    effects = rng.normal(size=n_groups)[group] + 0.05 * rng.normal(size=n_groups)[group] * visit
    frame = pd.DataFrame(x.T).add_prefix("x")
    return frame.assign(g=group, t=visit, y=signal + effects + rng.normal(size=n_rows))


VARIABLES = [f"x{j}" for j in range(10)]
TREE = f"y ~ tree({' + '.join(VARIABLES)})"
