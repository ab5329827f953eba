"""A depth-5 tree beside scikit-learn's, and lmer beside statsmodels' MixedLM, on one thread."""

import resource
import subprocess
import sys
from functools import partial

import numpy as np
import statsmodels.formula.api as smf
from scipy.signal import lfilter
from sklearn.tree import DecisionTreeRegressor
from threadpoolctl import threadpool_limits
from timing import TREE, VARIABLES, panel, print_header, print_row, seconds

import mixedtrees as mt

# The rows, and whether the variables differ mostly between groups.
FRAMES = {
    "1,000 rows": (1_000, False),
    "10,000": (10_000, False),
    "100,000": (100_000, False),
    "1,000,000": (1_000_000, False),
    "100,000, mostly between": (100_000, True),
}
CASES = {
    "default": ("(1 | g)", {}),
    "temper=False": ("(1 | g)", {"temper": False}),
    "slopes": ("(t | g)", {}),
    "target same": ("(1 | g)", {"target": "same"}),
    "Cp": ("(1 | g)", {"criterion": "cp"}),
    "CVc": ("(1 | g)", {"criterion": "cvc"}),
}


def fit(data, case):
    terms, options = CASES[case]
    return mt.retco(f"{TREE} + {terms}", data, max_depth=5, **options).fit()


def trees(n_turns=5):
    frames = [panel(n, mostly_between=between) for n, between in FRAMES.values()]
    cart = DecisionTreeRegressor(max_depth=5, min_samples_leaf=5)
    jobs = [lambda data: cart.fit(data[VARIABLES], data["y"])]
    jobs += [partial(fit, case=case) for case in CASES]

    def times(data):
        # The jobs take turns, so that a slow spell of the machine falls on all of them.
        turns = range(n_turns if len(data) < 500_000 else 2)
        return np.min([[seconds(partial(job, data))[0] for job in jobs] for _ in turns], axis=0)

    peer, *ours = np.transpose([times(data) for data in frames])
    print_header("Time over scikit-learn's", *FRAMES)
    print_row("scikit-learn, seconds", *peer)
    for case, row in zip(CASES, ours, strict=True):
        print_row(case, *(row / peer))


def with_series(n_rows):
    """The panel plus a process with a rho of 0.7, which runs through four long series."""
    data = panel(n_rows)
    series, step = np.divmod(np.arange(n_rows), n_rows // 4)
    process = lfilter([0.7], [1, -0.7], np.random.default_rng(1).normal(size=n_rows))
    return data.assign(series=series, step=step, y=data["y"] + process)


def serial_trees():
    frames = [with_series(n) for n in (160, 1_000, 10_000, 100_000, 1_000_000)]

    def times(terms, longest=np.inf):
        def job(data):
            return mt.retco(f"{TREE} + {terms}", data, max_depth=5).fit()

        job(frames[1]), job(frames[2])
        runs = ((data, 3 if len(data) < 50_000 else 1) for data in frames if len(data) <= longest)
        return [seconds(lambda d=data: job(d), repeats)[0] for data, repeats in runs]

    print_header("Seconds", *(f"{len(data):,} rows" for data in frames))
    for terms in ("(1 | g)", "ar1(t | g)", "ar1(step | series)"):
        print_row(terms.replace("|", "\\|"), *times(terms))
    for terms in ("(x0 | g)", "(x0 | g) + ar1(t | g)"):
        print_row(terms.replace("|", "\\|"), *times(terms, 100_000), "")


def linear_models():
    data = panel(100_000)
    print_header(
        "Random terms", "lmer: s", "MixedLM: s", "Times as fast", "Log-likelihood difference"
    )
    for slopes in ("1", "1 + t"):
        formula = "y ~ x0 + x1 + t"
        ours, result = seconds(lambda f=f"{formula} + ({slopes} | g)": mt.lmer(f, data).fit(), 3)
        theirs, peer = seconds(smf.mixedlm(formula, data, groups="g", re_formula=slopes).fit)
        print_row(f"({slopes} \\| g)", ours, theirs, round(theirs / ours), result.llf - peer.llf)


def peak_memory():
    """Of a process of its own, which also holds the data and the libraries."""
    fit(panel(1_000_000), "default").summary()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"Peak memory at a million rows: {megabytes:.0f} MB", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        if sys.argv[1:] == ["memory"]:
            peak_memory()
        else:
            subprocess.run([sys.executable, __file__, "memory"], check=True)
            trees()
            serial_trees()
            linear_models()
