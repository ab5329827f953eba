"""The signatures and table columns that programs rely on.

At a release, run this file to freeze them in a new JSON file beside the earlier ones.
"""

import inspect
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mixedtrees as mt
import mixedtrees.sklearn

FOLDER = Path(__file__).with_name("released")


def parameters(function):
    """Those that can be given by position, in order, and the others."""
    own = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    return {
        "positional": [each.name for each in own if each.kind < each.VAR_POSITIONAL],
        "keyword": [each.name for each in own if each.kind == each.KEYWORD_ONLY],
        "required": [e.name for e in own if e.default is e.empty and "VAR" not in e.kind.name],
    }


def examples():
    rng, row = np.random.default_rng(0), np.arange(240)
    data = pd.DataFrame({"g": row // 8, "t": row % 8, "arm": row % 2, "x": rng.normal(size=240)})
    data["y"] = 3 * (data.x > 0) + rng.normal(size=30)[data.g] + rng.normal(size=240)
    line = mt.lmer("y ~ C(arm) + (1 | g)", data).fit()
    tree = mt.retco("y ~ arm * tree(x) + (1 | g)", data, honest=True, random_state=0).fit()
    return data, line, tree, tree.bootstrap(2, random_state=0)


def tables(data, line, tree, stability):
    binary = mt.glmer("y > 1 ~ x + (1 | g)", data, family="binomial")
    return {
        "leaves": tree.leaves,
        "path": tree.path,
        "leaf_effects": tree.leaf_effects,
        "compare_leaves": tree.compare_leaves(),
        "compare_effects": tree.compare_effects(),
        "bootstrap variables": stability.variables,
        "bootstrap splits": stability.splits,
        "variance_components": line.update(". ~ . + ar1(t | g)").variance_components,
        "random_effects": line.random_effects["g"],
        "conf_int": line.conf_int(),
        "profile_intervals": line.profile_intervals(),
        "summary_frame": line.get_prediction(data).summary_frame(),
        "marginal_means": line.marginal_means("arm"),
        "contrasts": line.contrasts("arm"),
        "shap_values": tree.shap_values(),
        "anova of one": mt.anova(line),
        "anova of two": mt.anova(line, line.update(". ~ . + x")),
        "cross_validate": mt.cross_validate(line, folds=2),
        "cross_validate, binary": mt.cross_validate(binary, folds=2),
    }


def interface():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data, line, _, stability = made = examples()
        columns = {
            name: [[*map(str, table.index.names)], [*map(str, table.columns)]]
            for name, table in tables(*made).items()
        }
    public = {name: getattr(mt, name) for name in mt.__all__}
    public |= {f"sklearn.{name}": getattr(mt.sklearn, name) for name in mt.sklearn.__all__}
    public |= {
        type(x).__name__: type(x) for x in (line.summary(), line.get_prediction(data), stability)
    }
    names = {}
    for name, thing in public.items():
        is_made_by_users = inspect.isfunction(thing) or name.startswith("sklearn.")
        names[name] = parameters(thing) if is_made_by_users else None
        for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            function = value.fget if isinstance(value, property) else value
            if member[0] != "_" and getattr(function, "__module__", "").startswith("mixedtrees"):
                names[f"{name}.{member}"] = parameters(value) if callable(value) else None
    return {"names": names, "tables": columns}


if __name__ == "__main__":
    parts = [
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in own.items())
        + "\n}"
        for part, own in interface().items()
    ]
    (FOLDER / f"{mt.__version__}.json").write_text("{" + ",\n".join(parts) + "}\n")
