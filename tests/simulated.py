"""Simulated data for every kind of covariance structure, each with its formula and dense terms."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from dense_twin import Bar, DenseModel, Process, Variances

import mixedtrees as mt

SPLIT_VARIABLES = ("x1", "x2", "x3")
WITH_SLOPE = ("Intercept", "t")
PLANE = ("east", "north")


@dataclass(frozen=True)
class Scenario:
    """All of a model but its tree. `partial` is a target that shares only some of the terms."""

    text: str
    terms: tuple = ()
    partial: tuple[str, ...] = ()
    linear: tuple[str, ...] = ()
    weights: str | None = None
    offset: str | None = None
    n_rows: int = 60

    @property
    def targets(self):
        return ["new"] + ["same"] * bool(self.terms) + [list(self.partial)] * bool(self.partial)

    def formula(self, variables=SPLIT_VARIABLES):
        return f"y ~ tree({' + '.join(variables)})" + (f" + {self.text}" if self.text else "")

    def twin(self, data):
        return DenseModel(data, self.terms, self.linear, self.weights, self.offset)

    def data(self, n_rows=None, seed=0):
        """Covariates, and a response drawn from this structure around a tree of four leaves."""
        rng = np.random.default_rng(seed)
        data = covariates(n_rows or self.n_rows, rng).assign(y=0.0)
        twin = self.twin(data)
        truth = Variances(0.4, [_true_value(term, data) for term in self.terms])
        noise = np.linalg.cholesky(twin.variance(truth)) @ rng.normal(size=len(data))
        return data.assign(y=tree_signal(data) + twin.linear.sum(axis=1) - twin.y + noise)


def _true_value(term, data):
    start, value = term.chart(data)
    return value(start, 1.0)


def tree_signal(data):
    return 2.0 * (data.x1 > 2) + 1.5 * (data.x1 > 2) * (data.x2 > 1) - 1.0 * (data.x3 > 0)


def covariates(n_rows, rng, n_groups=8):
    """Unbalanced rows in no order: h is nested in g and g in top; c and d are crossed with them.

    x3 is constant within g. Sites and times repeat, which tells the noise from a process.
    """
    g = rng.integers(n_groups, size=n_rows)
    sites = rng.uniform(size=(n_rows // 3, 2))[rng.integers(n_rows // 3, size=n_rows)]
    columns = {
        "x1": rng.integers(6, size=n_rows).astype(float),
        "x2": rng.integers(4, size=n_rows).astype(float),
        "x3": rng.normal(size=n_groups)[g],
        "top": g // 2,
        "g": g,
        "h": rng.integers(2, size=n_rows),
        "c": rng.integers(5, size=n_rows),
        "d": rng.integers(4, size=n_rows),
        "half": rng.integers(2, size=n_rows),
        "t": rng.normal(0.5, 1.0, size=n_rows),
        "z": rng.normal(3.0, 2.0, size=n_rows),
        "time": rng.choice([0.0, 1.0, 2.0, 4.0, 7.0], size=n_rows),
        "east": 10 * sites[:, 0],
        "north": 3 * sites[:, 1],
        "lon": (150 + 70 * sites[:, 0] + 180) % 360 - 180,
        "lat": 20 + 55 * sites[:, 1],
        "w": np.exp(rng.normal(0.5, 0.6, size=n_rows)),
        "known": rng.normal(size=n_rows),
    }
    return pd.DataFrame(columns)


SCENARIOS = {
    "none": Scenario(""),
    "weights alone": Scenario("z", linear=("z",), weights="w"),
    "intercept": Scenario("(1 | g)", (Bar("g"),)),
    "slopes": Scenario("(t | g)", (Bar("g", WITH_SLOPE),)),
    "uncorrelated slopes": Scenario("(t || g)", (Bar("g"), Bar("g", ("t",)))),
    "weights, linear, offset": Scenario(
        "t + z + offset(known) + (1 | g)", (Bar("g"),), (), ("t", "z"), "w", "known"
    ),
    "nested": Scenario("(1 | g/h)", (Bar("g"), Bar("g:h")), ("g",)),
    "three levels with slopes": Scenario(
        "t + (1 | top) + (t | g) + (1 | g:h)",
        (Bar("top"), Bar("g", WITH_SLOPE), Bar("g:h")),
        ("top", "g"),
        ("t",),
        "w",
    ),
    "crossed": Scenario("(1 | g) + (1 | c)", (Bar("g"), Bar("c")), ("c",)),
    "crossed slopes and nested": Scenario(
        "z + (1 | g/h) + (t | c)",
        (Bar("g"), Bar("g:h"), Bar("c", WITH_SLOPE)),
        ("g",),
        ("z",),
        "w",
    ),
    **{
        kernel: Scenario(f"gp(east + north, kernel='{kernel}')", (Process(PLANE, (), kernel),))
        for kernel in ("exponential", "gaussian", "matern32", "matern52")
    },
    "gp with bar": Scenario(
        "z + gp(east + north | half)", (Process(PLANE, ("half",)),), (), ("z",), "w"
    ),
    "anisotropic": Scenario(
        "gp(east + north, anisotropic=True)", (Process(PLANE, anisotropic=True),)
    ),
    "great circle": Scenario(
        "gp(lon + lat, distance='great_circle')", (Process(("lon", "lat"), great_circle=True),)
    ),
    "great circle, smooth": Scenario(
        "gp(lon + lat, distance='great_circle', kernel='matern32')",
        (Process(("lon", "lat"), kernel="matern32", great_circle=True),),
    ),
    "ar1": Scenario("ar1(time | g)", (Process(("time",), ("g",), name="ar1"),)),
    "ar1 and nested": Scenario(
        "ar1(time | g) + (1 | top)", (Process(("time",), ("g",), name="ar1"), Bar("top")), ("top",)
    ),
    "gp and crossed": Scenario(
        "gp(east + north | half) + (1 | g)", (Process(PLANE, ("half",)), Bar("g")), ("gp",)
    ),
    # Too many rows for the crossed factor to be merged into the process's blocks.
    "large blocks and crossed": Scenario(
        "gp(east + north | half) + (1 | g)",
        (Process(PLANE, ("half",)), Bar("g")),
        ("g",),
        weights="w",
        n_rows=132,
    ),
}


@cache
def scenario_twin(name):
    """A scenario's dense model, which remembers its estimates from one test to the next."""
    return SCENARIOS[name].twin(SCENARIOS[name].data())


@cache
def scenario_fit(name):
    """A tree of four leaves on the rows of `scenario_twin`."""
    scenario = SCENARIOS[name]
    options = {"weights": scenario.weights, "prune": None, "max_leaves": 4}
    return mt.retco(scenario.formula(), scenario_twin(name).data, **options).fit()
