"""Run methods on repeated draws of a prediction task, and keep their scores."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

SCORE_COLUMNS = ["setting", "run", "method", "error", "leaves", "homogeneity"]


@dataclass(frozen=True)
class Task:
    """What to learn from and whom to predict.

    The error is the mean squared distance from the response in `test`, plus `noise`. A simulation
    puts the true mean there and the remaining variance in `noise`, for the exact expected error.
    """

    train: pd.DataFrame
    test: pd.DataFrame
    response: str
    variables: Sequence[str]
    random: str
    group: str
    seed: int
    target: str | Sequence[str] = "new"
    noise: float = 0.0

    @property
    def formula(self) -> str:
        return f"{self.response} ~ tree({' + '.join(self.variables)}) + {self.random}"


@dataclass(frozen=True)
class Answer:
    """A method's predictions for the test rows and, for a tree, the leaf of each training row."""

    predicted: np.ndarray | float
    leaf: np.ndarray | None = None


Method = Callable[[Task], Answer]


@dataclass(frozen=True)
class Setting:
    """One column of a table. Run number r draws its task from seed r, for every method alike."""

    label: str
    draw: Callable[[int], Task]
    methods: Mapping[str, Method]
    runs: int


def homogeneity(leaf: np.ndarray, group: np.ndarray) -> float:
    """The paper's measure: zero if every leaf holds equally many rows of every group."""
    counts = pd.crosstab(leaf, group).to_numpy()
    return float(np.abs(counts - counts.mean(axis=1, keepdims=True)).sum())


def score(task: Task, answer: Answer) -> tuple[float, float, float]:
    misses = task.test[task.response].to_numpy() - answer.predicted
    error = float(np.mean(misses**2)) + task.noise
    if answer.leaf is None:
        return error, np.nan, np.nan
    groups = task.train[task.group].to_numpy()
    return error, len(np.unique(answer.leaf)), homogeneity(answer.leaf, groups)


@dataclass(frozen=True)
class Runner:
    """How much to run, where the data sets are, and where the scores are kept."""

    scores_folder: Path
    data_folder: Path | None = None
    quick: bool = False

    def size(self, full: int, quick: int) -> int:
        return min(full, quick) if self.quick else full

    def scores(self, name: str, settings: Sequence[Setting]) -> pd.DataFrame:
        """A row for each setting, run and method. Scores already on file are not computed again."""
        path = self.scores_folder / f"{name}{'_quick' if self.quick else ''}.csv"
        if not path.exists():
            path.write_text(",".join(SCORE_COLUMNS) + "\n", encoding="utf-8")
        keys = SCORE_COLUMNS[:3]
        done = set(_read(path).set_index(keys).index)
        wanted = []
        for setting in settings:
            for run in range(setting.runs):
                task = setting.draw(run)
                for method_name, method in setting.methods.items():
                    key = (setting.label, run, method_name)
                    wanted.append(key)
                    if key not in done:
                        row = pd.DataFrame([(*key, *score(task, method(task)))])
                        row.to_csv(path, mode="a", header=False, index=False)
        return pd.DataFrame(wanted, columns=keys).merge(_read(path))


def _read(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, dtype={"setting": str})
