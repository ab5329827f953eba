"""A trial with known subgroups, and fits of it that are each made once."""

from functools import cache

import numpy as np
import pandas as pd

import mixedtrees as mt

FORMULA = "y ~ trt * tree(a + b + kind) + age + (1 | g)"


def trial(n_groups=40, size=12, seed=0):
    """`trt` helps where a > 0 and harms elsewhere; the arm "high" helps two of the kinds."""
    rng, n = np.random.default_rng(seed), n_groups * size
    g, time = np.divmod(np.arange(n), size)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["a", "b", "u", "v"]).assign(
        g=g,
        region=g // 4,
        rater=rng.integers(8, size=n),
        time=time * 1.0,
        age=rng.normal(50, 10, n),
        trt=rng.integers(2, size=n),
        arm=rng.choice(["control", "high", "low"], n),
        kind=rng.choice(list("pqrst"), n),
        w=rng.uniform(0.5, 2, n),
    )
    eta = 2 * np.sign(data.a) * (data.trt - 0.5) + 0.02 * (data.age - 50)
    eta += 2 * (data.arm == "high") * data.kind.isin(["p", "s"])
    eta += rng.normal(0, 0.6, n_groups)[g] + rng.normal(0, 0.4, 8)[data.rater]
    eta += rng.normal(0, 0.5, n_groups)[g // 4] + rng.normal(0, 0.1, n_groups)[g] * (time - 5)
    return data.assign(
        y=eta + rng.normal(0, 0.7, n),
        event=(rng.logistic(size=n) < 1.5 * eta) * 1,
        count=rng.poisson(np.exp(0.5 * eta)),
    )


@cache
def fitted(formula=FORMULA, **options):
    return mt.retco(formula, trial(), random_state=0, **options).fit()
