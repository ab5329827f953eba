"""How the files in version_1/ were made. They stand for users' files: never write them again.

A file that exists is left alone, so running this only adds the cases that are new.
"""

import json

from storage_cases import VERSION_1, new_rows, simulate, stored_rows

import mixedtrees as mt

TREE = "y ~ tree(x + colour + day + grade)"
FEW = {"n_trees": 5, "max_depth": 3, "random_state": 0}
MODELS = {
    "linear": ("lmer", "y ~ bs(z, df=4) + center(t) + C(room, Sum) + (t | g)", {"weights": "w"}),
    "tree": ("retco", f"{TREE} + (1 | g)", {"max_depth": 4}),
    "crossed": ("retco", f"{TREE} + offset(z) + (t || g) + (1 | item:room)", {"max_depth": 2}),
    "kernel": ("retco", f"{TREE} + z + gp(lon + lat | room) + ar1(t | g)", {"max_depth": 2}),
    "forest": ("forest", f"{TREE} + scale(z) + (1 | g)", FEW),
    "boost": ("boost", f"{TREE} + (1 | g)", FEW),
}


def figures(result, rows):
    """What a later release must still get from the file."""
    tables = {
        "prediction": result.get_prediction(rows).summary_frame(),
        "fixed_prediction": result.predict(rows, random="none"),
        "fe_params": result.fe_params,
        "bse_fe": result.bse_fe,
        "df_fe": result.df_fe,
        "variances": result.variance_components.select_dtypes("number").fillna(0),
        **{f"cov_re {name}": table for name, table in result.cov_re.items()},
        **{f"blups {name}": table for name, table in result.random_effects.items()},
        **{f"blups se {name}": table for name, table in result.random_effects_se.items()},
    }
    if isinstance(result, mt.TreeResults):
        tables["leaves"] = result.leaves[["n", "groups", "estimate"]]
        tables["path"] = result.path[["depth", "n", "criterion", "gain", "charge", "kept"]]
    numbers = {name: table.to_numpy(dtype=float).tolist() for name, table in tables.items()}
    return {**numbers, "fit": [result.nobs, result.scale, result.llf, result.icc]}


if __name__ == "__main__":
    VERSION_1.mkdir(exist_ok=True)
    if not (VERSION_1 / "rows.csv").exists():
        new_rows().drop(columns="y").to_csv(VERSION_1 / "rows.csv", index=False)
    for name, (kind, formula, options) in MODELS.items():
        path = VERSION_1 / f"{name}.mixedtrees"
        if not path.exists():
            result = getattr(mt, kind)(formula, simulate(), **options).fit()
            result.save(path)
            path.with_suffix(".json").write_text(json.dumps(figures(result, stored_rows())) + "\n")
