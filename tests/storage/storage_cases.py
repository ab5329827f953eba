"""Simulated data, and ways to take a model file apart and put it together again."""

import hashlib
import json
import math
import struct
from pathlib import Path

import numpy as np
import pandas as pd

VERSION_1 = Path(__file__).parent / "version_1"
SIGNATURE = b"\x89mixedtrees\r\n\x1a\n\0"
DTYPES = {"float64": "<f8", "int64": "<i8", "int32": "<i4", "int8": "i1"}


def simulate(n=120, seed=0, n_groups=12):
    rng = np.random.default_rng(seed)
    group, item, room = (rng.integers(size, size=n) for size in (n_groups, 5, 3))
    x, z, t, lon, lat = rng.uniform(size=(5, n)).round(4)
    colour = rng.choice(["red", "green", "blue", "grey"], n)
    days, grade = rng.integers(400, size=n), rng.integers(3, size=n)
    effects = np.random.default_rng(99).normal(size=(3, 50))
    y = 4 * (x > 0.5) + 3 * np.isin(colour, ["red", "blue"]) + 2 * (days > 200) + z**2 + grade
    y += effects[0, group] + 2 * effects[1, group] * t + effects[2, item] + np.sin(5 * lon + lat)
    return pd.DataFrame(
        {
            "y": y + 0.3 * rng.normal(size=n),
            "x": np.where(rng.uniform(size=n) < 0.1, np.nan, x),
            "colour": np.where(rng.uniform(size=n) < 0.05, None, colour),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, unit="D"),
            "grade": pd.Categorical.from_codes(grade, ["low", "mid", "top"], ordered=True),
            "g": [f"g{code}" for code in group],
            "w": rng.uniform(0.5, 2, n).round(2),
            **{"z": z, "t": t, "lon": lon, "lat": lat, "item": item, "room": room},
        }
    )


def new_rows():
    """Known and unseen groups, within the range of the splines."""
    rows = simulate(30, seed=1, n_groups=15)
    return rows.assign(z=rows["z"].clip(0.1, 0.9))


def stored_rows():
    """The rows behind the expected predictions, safe from changes to NumPy's generators."""
    return pd.read_csv(VERSION_1 / "rows.csv", parse_dates=["day"])


def take_apart(path):
    return parts_of(Path(path).read_bytes())


def parts_of(data):
    """The header and the arrays, read by the format's description alone."""
    start = 32 + int.from_bytes(data[24:32], "little")
    header, arrays = json.loads(data[32:start]), {}
    for entry in header.pop("arrays"):
        values = np.frombuffer(data, DTYPES[entry["dtype"]], math.prod(entry["shape"]), start)
        arrays[entry["name"]] = values.reshape(entry["shape"]).copy()
        start += values.nbytes
    return header, arrays


def array_table(arrays):
    return [{"name": k, "dtype": v.dtype.name, "shape": list(v.shape)} for k, v in arrays.items()]


def put_together(header, arrays, version=1):
    """A file with a valid checksum. An ``arrays`` field in `header` overrides the true table."""
    text = json.dumps({"arrays": array_table(arrays), **header}).encode()
    return framed(text, b"".join(values.tobytes() for values in arrays.values()), version)


def framed(text, data=b"", version=1):
    return sealed(SIGNATURE + struct.pack("<QQ", version, len(text)) + text + data)


def sealed(body):
    return body + hashlib.sha256(body).digest()
