"""The growth path of a single tree."""

from collections.abc import Sequence

import numpy as np

from mixedtrees.formula import FeatureInfo
from mixedtrees.storage.contents import Contents
from mixedtrees.storage.splits import level_counts, read_splits, write_splits
from mixedtrees.trees.growth import Step
from mixedtrees.trees.tree import NODE, Split, Tree


def write_steps(
    contents: Contents, steps: Sequence[Step], features: Sequence[FeatureInfo], n_params: int
) -> None:
    splits = np.zeros(len(steps), dtype=NODE)
    for name in ("variable", "threshold", "margin", "missing_left", "saw_missing"):
        splits[name] = [getattr(step.split, name) for step in steps]
    splits["gain"] = [step.gain for step in steps]
    sides = [() if step.split.sides is None else step.split.sides for step in steps]
    counts = np.array([len(own) for own in sides], dtype=np.int64)
    splits["first_side"] = np.where(counts > 0, np.cumsum(counts) - counts, -1)
    write_splits(contents, "path", splits, np.concatenate([(), *sides]), features)
    contents.put("path/node", [step.node for step in steps], "int64")
    contents.put("path/depth", [step.depth for step in steps], "int64")
    contents.put("path/n_rows", [step.n_rows for step in steps], "int64")
    contents.put("path/charge", [step.charge for step in steps])
    contents.put("path/params", np.reshape([step.params for step in steps], (len(steps), n_params)))
    contents.put("path/scale", [step.scale for step in steps])


def read_steps(
    contents: Contents, features: Sequence[FeatureInfo], n_params: int
) -> tuple[Step, ...]:
    node = contents.integers("path/node", "int64", (None,))
    depth = contents.integers("path/depth", "int64", node.shape)
    n_rows = contents.integers("path/n_rows", "int64", node.shape)
    charge = contents.figures("path/charge", node.shape)
    params = contents.floats("path/params", (len(node), n_params))
    scale = contents.floats("path/scale", node.shape, least=0)
    records, sides = read_splits(contents, "path", len(node), features)
    # Unlinked as they are, the records can still be read one by one as a tree's nodes.
    unlinked, n_levels = Tree(records, sides), level_counts(features)
    splits: list[Split] = [unlinked.split_at(s, n_levels) for s in range(len(node))]
    return tuple(
        Step(
            node=int(node[s]),
            depth=int(depth[s]),
            n_rows=int(n_rows[s]),
            split=split,
            gain=float(records["gain"][s]),
            charge=float(charge[s]),
            params=params[s],
            scale=float(scale[s]),
        )
        for s, split in enumerate(splits)
    )
