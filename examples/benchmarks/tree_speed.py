"""A depth-5 tree beside scikit-learn's, and lmer beside statsmodels' MixedLM, on one thread."""

import resource
import subprocess
import sys

import statsmodels.formula.api as smf
from sklearn.tree import DecisionTreeRegressor
from threadpoolctl import threadpool_limits
from timing import TREE, VARIABLES, panel, print_header, print_row, seconds

import mixedtrees as mt

SIZES = (100_000, 1_000_000)
CASES = {
    "default": ("(1 | g)", {}),
    "slopes": ("(t | g)", {}),
    "target same": ("(1 | g)", {"target": "same"}),
    "Cp": ("(1 | g)", {"criterion": "cp"}),
    "CVc": ("(1 | g)", {"criterion": "cvc"}),
}


def fit(data, case):
    terms, options = CASES[case]
    return mt.retco(f"{TREE} + {terms}", data, max_depth=5, **options).fit()


def trees():
    frames = [panel(n) for n in SIZES]
    cart = DecisionTreeRegressor(max_depth=5, min_samples_leaf=5)
    repeats = (3, 2)
    peer = [
        seconds(lambda d=d: cart.fit(d[VARIABLES], d["y"]), r)[0]
        for d, r in zip(frames, repeats, strict=True)
    ]
    print_header(
        "Model", *(f"{n:,} rows: {what}" for n in SIZES for what in ("s", "ratio")), "Growth"
    )
    print_row("scikit-learn", peer[0], 1, peer[1], 1, peer[1] / peer[0])
    for case in CASES:
        fit(frames[0].head(4_000), case)
        small, large = (
            seconds(lambda d=d, case=case: fit(d, case), r)[0]
            for d, r in zip(frames, repeats, strict=True)
        )
        print_row(case, small, small / peer[0], large, large / peer[1], large / small)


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
    fit(panel(SIZES[-1]), "default").summary()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"Peak memory at {SIZES[-1]:,} rows: {megabytes:.0f} MB", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        if sys.argv[1:] == ["memory"]:
            peak_memory()
        else:
            subprocess.run([sys.executable, __file__, "memory"], check=True)
            trees()
            linear_models()
