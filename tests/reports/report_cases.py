"""The trial, R's numbers for it, and its fits, each made once."""

import json
import warnings
from functools import cache
from pathlib import Path

import pandas as pd

import mixedtrees as mt

HERE = Path(__file__).parent
VERSION_1 = HERE.parent / "storage" / "version_1"
CASES = {case["name"]: case for case in json.loads((HERE / "reference.json").read_text())}
TRIAL = pd.read_csv(HERE / "trial.csv")
GAPS = TRIAL.query("not (arm == 'C' and region == 'W')")


@cache
def fitted(name):
    case = CASES[name]
    formula, data = case["formula"], TRIAL if case["rows"] == "trial" else GAPS
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mt.DataWarning)
        if "tree(" in formula:
            result = mt.retco(formula, data, max_depth=1).fit()
            assert result.apply().eq(data["score"] > 0).all()
            return result
        if case["family"] != "gaussian":
            return mt.glmer(formula, data, family=case["family"]).fit()
        return mt.lmer(formula, data, weights=case["weights"]).fit()


def reloaded(result, folder):
    result.save(folder / "model")
    return mt.load(folder / "model")
