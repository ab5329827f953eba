"""Damage model files at random. Each must work, or give one of our own errors.

For a longer run: python tests/storage/storage_fuzzer.py SECONDS [FIRST_SEED]
"""

import copy
import itertools
import math
import random
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
from storage_cases import (
    VERSION_1,
    array_table,
    parts_of,
    put_together,
    sealed,
    simulate,
    stored_rows,
)

import mixedtrees as mt

VALUES = [
    *(None, True, False, 0, 1, 2, 3, -1, 2**31, 2**63, 10**400, 0.5, -1e308, math.nan),
    *("", " ", "x", "g", "gp", "_0", "_1", "log(_0)", "C(_0)", "_0 > 1", "center(_0)", "\ud800"),
    *("label", "number", "date", "instant", "duration", "boolean", "ar1", "matern32", "same"),
    *("lmer", "retco", "reem", "forest", "Intercept", "Residual"),
    *([], [0], [[]], ["g"], [0, 0], {}, {"x": None}),
    *({"type": kind, "value": []} for kind in ("list", "tuple", "dict")),
    *({"type": "float", "value": text} for text in ("nan", "inf")),
    {"type": "decimal", "value": "sNaN"},
    {"type": "date", "value": "2020-01-01"},
    {"type": "timestamp", "value": ["2020-01-01", None]},
]
FLOATS = [0.0, -1.0, 1.0, 1e-320, 1e-200, 1e12, 1e155, 1e308, -1e308, math.inf, -math.inf, math.nan]


def places(node):
    """Every (container, key) in some JSON data."""
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def mutate_json(rng, header):
    everywhere = list(places(header))
    node, key = rng.choice(everywhere)
    alike = [other[k] for other, k in everywhere if type(other[k]) is type(node[key])]
    match rng.randrange(8):
        case 0:
            del node[key]
        case 1 if isinstance(node, list):
            node.append(copy.deepcopy(node[key]))
        case 2 | 3 if isinstance(node[key], bool):
            node[key] = not node[key]
        case 2 | 3 | 4:
            node[key] = copy.deepcopy(rng.choice(alike))
        case _:
            node[key] = copy.deepcopy(rng.choice(VALUES))


def mutate_array(rng, arrays):
    name = rng.choice([name for name, values in arrays.items() if values.size])
    values = arrays[name]
    if values.dtype.kind == "f":
        odd = rng.choice(FLOATS)
    else:
        odd = rng.choice([-1, 0, 1, 2, 3, rng.randrange(20), np.iinfo(values.dtype).max])
    match rng.randrange(12):
        case 0:
            del arrays[name]
        case 1:
            arrays[name] = rng.choice(list(arrays.values())).copy()
        case 2 if values.ndim:
            arrays[name] = rng.choice([values[1:], values[:0], values.T, values[::-1]]).copy()
        case 3 | 4 | 5:
            values[...] = odd
        case _:
            values.flat[rng.randrange(values.size)] = odd


def mutate_bytes(rng, data):
    body = bytearray(data[:-32])
    start = rng.randrange(rng.choice([40, len(body), len(body)]))
    match rng.randrange(5):
        case 0:
            del body[start : start + rng.choice([1, 8, len(body)])]
        case 1:
            body[start:start] = rng.randbytes(rng.choice([1, 8]))
        case _:
            body[start] ^= 1 << rng.randrange(8)
    # Without a fresh checksum, nothing past the first check is ever reached.
    return sealed(bytes(body)) if rng.random() < 0.9 else bytes(body) + data[-32:]


@cache
def sound_files():
    """The files of format 1, and new ones with what that format lacks."""
    files = [path.read_bytes() for path in sorted(VERSION_1.glob("*.mixedtrees"))]
    data, formula = simulate(), "y ~ tree(x + colour) + z + (t | g)"
    models = [
        mt.retco(formula, data, prune="predict", random_state=0),
        mt.forest(formula, data, n_trees=25, max_depth=2, random_state=0),
        mt.lmer("y ~ ns(z, 2) + cut(x, 2) + dummy(colour) + I(t - mean(t)) + t + (1 | g)", data),
    ]
    with tempfile.TemporaryDirectory() as folder:
        for model in models:
            model.fit().save(path := Path(folder, "model"))
            files.append(path.read_bytes())
    return files


def damaged_file(seed):
    rng = random.Random(seed)
    return damaged(rng, rng.choice(sound_files()))


def damaged(rng, data):
    if rng.random() < 0.2:
        return mutate_bytes(rng, data)
    header, arrays = parts_of(data)
    for _ in range(rng.choice([1, 1, 1, 2, 3])):
        if rng.random() < 0.6:
            mutate_json(rng, header)
        else:
            mutate_array(rng, arrays)
    if rng.random() < 0.05:
        header["arrays"] = array_table(arrays)
        mutate_json(rng, header["arrays"])
    return put_together(header, arrays, version=data[16])


@cache
def rows():
    return stored_rows().head(12).assign(y=1.0)


USES = (
    lambda result: result.summary().as_text(),
    lambda result: result.predict(rows()),
    lambda result: result.get_prediction(rows()).summary_frame(),
    lambda result: result.random_effects_se,
    lambda result: result.path if isinstance(result, mt.TreeResults) else result.cov_params(),
    lambda result: result.condition_on(rows()),
    lambda result: result.simulate(data=rows(), random_state=0),
)


def opens(data, path):
    """Whether the file is accepted; if so it is put to every use. Stray exceptions escape."""
    path.write_bytes(data)
    with warnings.catch_warnings():
        # Absurd numbers are allowed to overflow.
        warnings.simplefilter("ignore")
        try:
            result = mt.load(path)
        except mt.ModelFileError:
            return False
        for use in USES:
            with suppress(mt.MixedTreesError):
                use(result)
    return True


def run(seconds, first_seed=0):
    outcomes, slowest, stop = Counter(), 0.0, time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as folder:
        for seed in itertools.count(first_seed):
            if (start := time.monotonic()) > stop:
                break
            try:
                outcomes[
                    "opened" if opens(damaged_file(seed), Path(folder, "f")) else "refused"
                ] += 1
            except Exception as error:
                frames = traceback.extract_tb(error.__traceback__)
                ours = [frame for frame in frames if "mixedtrees" in frame.filename] or frames
                where = (
                    f"{type(error).__name__} at {Path(ours[-1].filename).name}:{ours[-1].lineno}"
                )
                if where not in outcomes:
                    print(f"seed {seed}: {where}: {str(error)[:120]!r}")
                outcomes[where] += 1
            slowest = max(slowest, time.monotonic() - start)
    print(dict(outcomes), f"slowest {slowest:.2f} s")


if __name__ == "__main__":
    run(*map(int, sys.argv[1:]))
