"""The six public data sets of Table 2, and how the paper splits and models each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from study import Task


@dataclass(frozen=True)
class DataSet:
    """One row of Table 2.

    Every column is a variable of the tree but the response, the group, the `axes` that the random
    terms run along, and the `unused`. `train_groups` is None where the split is by year.
    """

    name: str
    response: str
    group: str
    random: str
    train_groups: int | None
    criterion: str
    n_trees: int
    published_tree: float
    published_forest: float
    depth: int = 5
    axes: Sequence[str] = ()
    unused: Sequence[str] = ()
    target: str | Sequence[str] = "new"

    def path(self, folder: Path) -> Path:
        return folder / f"{self.name}.csv.gz"

    def read(self, folder: Path) -> pd.DataFrame:
        frame = pd.read_csv(self.path(folder))
        # As categories, text gets the same dummy columns in both parts of a split.
        text = frame[self.variables(frame)].select_dtypes(exclude="number")
        return frame.astype(dict.fromkeys(text, "category"))

    def variables(self, frame: pd.DataFrame) -> list[str]:
        taken = {self.response, self.group, *self.axes, *self.unused}
        return [column for column in frame if column not in taken]

    def splitter(self, frame: pd.DataFrame, quick: bool) -> Callable[[int], Task]:
        groups, variables = frame[self.group], self.variables(frame)
        labels = np.unique(groups)

        def split(seed: int) -> Task:
            if self.train_groups is None:
                chosen = labels[pd.to_datetime(labels).year == 2013]
            else:
                chosen = np.random.default_rng(seed).permutation(labels)[: self.train_groups]
            trains = groups.isin(chosen[:8] if quick else chosen)
            train, test = frame[trains], frame[~trains]
            return Task(
                train, test, self.response, variables, self.random, self.group, seed, self.target
            )

        return split


DATA_SETS = (
    DataSet(
        "fifa",
        response="value",
        group="club",
        random="(1 | club)",
        train_groups=20,
        criterion="cvc",
        n_trees=60,
        published_tree=-4.9,
        published_forest=-7.1,
    ),
    DataSet(
        "crime",
        response="violent_crimes_per_pop",
        group="state",
        random="(1 | state)",
        train_groups=15,
        criterion="cvc",
        n_trees=55,
        published_tree=-8.1,
        published_forest=-4.4,
    ),
    DataSet(
        "korea",
        response="present_tmax",
        group="date",
        random="gp(lon + lat | date)",
        train_groups=None,
        criterion="cp",
        n_trees=70,
        published_tree=-14.5,
        published_forest=-13.6,
        axes=("lon", "lat"),
        unused=("station",),
    ),
    DataSet(
        "housing",
        response="house_val",
        group="block",
        random="gp(longitude + latitude) + (1 | block)",
        train_groups=100,
        criterion="cvc",
        n_trees=50,
        published_tree=-14.2,
        published_forest=-3.3,
        axes=("longitude", "latitude"),
        target=("gp",),
    ),
    DataSet(
        "parkinsons",
        response="total_updrs",
        group="subject",
        random="(1 + time | subject)",
        train_groups=5,
        criterion="cp",
        n_trees=80,
        published_tree=-32.9,
        published_forest=-35.4,
        axes=("time",),
    ),
    DataSet(
        "wages",
        response="ln_wages",
        group="id",
        random="(1 + xp | id)",
        train_groups=50,
        criterion="cvc",
        n_trees=80,
        published_tree=-20.1,
        published_forest=-7.9,
        depth=4,
        axes=("xp",),
    ),
)
