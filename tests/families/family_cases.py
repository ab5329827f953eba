"""One simulated panel, with a response of every kind."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

# Each kind of response: the start of its formula, and the options that go with it.
RESPONSES = {
    "labels": ("answer ~", {"family": "binomial"}),
    "pairs": ("cbind(hits, tries - hits) ~", {"family": "binomial", "link": "cloglog"}),
    "proportion": ("share ~", {"family": "binomial", "link": "probit", "weights": "tries"}),
    "poisson": ("events ~ offset(log(years)) +", {"family": "poisson"}),
    "negative_binomial": ("visits ~ offset(log(years)) +", {"family": "negative_binomial"}),
}


@cache
def _panel(n_groups, size, seed):
    rng, n = np.random.default_rng(seed), n_groups * size
    g, t = np.divmod(np.arange(n), size)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "x"]).assign(
        g=g,
        t=t,
        site=g // 3,
        rater=rng.integers(6, size=n),
        level=rng.normal(size=n_groups)[g],
        years=rng.uniform(0.5, 2, n),
        tries=rng.integers(1, 9, n),
    )
    eta = -0.8 + 1.6 * (data["a"] > 0) + 0.3 * data["x"] + 0.7 * rng.normal(size=n_groups)[g]
    rate = data["years"] * np.exp(eta)
    return data.assign(
        eta=eta,
        y=(y := rng.binomial(1, expit(eta))),
        answer=np.where(y, "yes", "no"),
        hits=(hits := rng.binomial(data["tries"], expit(eta))),
        share=hits / data["tries"],
        events=rng.poisson(rate),
        visits=rng.poisson(rate * rng.gamma(2, 1 / 2, n)),
    )


def panel(n_groups=30, size=12, seed=0):
    return _panel(n_groups, size, seed).copy()


def made(function, response, right, data=None, **options):
    left, own = RESPONSES[response]
    return function(f"{left} {right}", panel() if data is None else data, **own, **options)


def said(result):
    """The summary on one line."""
    return " ".join(result.summary().as_text().split())
