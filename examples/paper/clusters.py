"""The paper's simulated clusters."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from study import Answer, Task

# Clusters of one row each: a row's covariates have the same distribution at any cluster size.
FRESH_ROWS = 10_000


@dataclass(frozen=True)
class Clusters:
    """Steps in the covariates, a random intercept and unit noise.

    `variance` is that of the intercepts, and of each covariate's shift in a cluster. The authors'
    script departs from their text, and `as_scripted` follows it: `variance` is used as a standard
    deviation, and the steps are joined by "or" rather than added.
    """

    variance: float = 1.0
    n_rows: int = 300
    cluster_size: int = 50
    n_variables: int = 3
    as_scripted: bool = False

    @property
    def _sd(self) -> float:
        return self.variance if self.as_scripted else self.variance**0.5

    @property
    def _variables(self) -> list[str]:
        return [f"x{number + 1}" for number in range(self.n_variables)]

    def _mean(self, x: np.ndarray) -> np.ndarray:
        first, rest = x[:, :3] > 0, x[:, 3:] > 0
        if self.as_scripted:
            return first.any(axis=1).astype(float)
        mean = first.sum(axis=1, dtype=float) + first.all(axis=1)
        return mean + rest.all(axis=1) if rest.size else mean

    def _draw(self, rng: np.random.Generator) -> pd.DataFrame:
        cluster = np.arange(self.n_rows) // self.cluster_size
        count = cluster[-1] + 1
        shifts = rng.normal(0, self._sd, (count, self.n_variables))
        x = shifts[cluster] + rng.uniform(-1, 1, (self.n_rows, self.n_variables))
        mean, effect = self._mean(x), rng.normal(0, self._sd, count)[cluster]
        y = mean + effect + rng.normal(size=self.n_rows)
        frame = pd.DataFrame(x, columns=self._variables)
        return frame.assign(cluster=cluster, true_mean=mean, effect=effect, y=y)

    def _task(self, train: pd.DataFrame, test: pd.DataFrame, seed: int) -> Task:
        unseen = test.assign(cluster=-1, y=test["true_mean"])
        noise = self._sd**2 + 1
        return Task(
            train, unseen, "y", self._variables, "(1 | cluster)", "cluster", seed, noise=noise
        )

    def new_groups(self, seed: int) -> Task:
        """Predict new clusters at the training covariates."""
        train = self._draw(np.random.default_rng(seed))
        return self._task(train, train, seed)

    def new_covariates(self, seed: int) -> Task:
        """Predict new clusters at fresh covariates."""
        rng = np.random.default_rng(seed)
        train = self._draw(rng)
        return self._task(train, replace(self, n_rows=FRESH_ROWS, cluster_size=1)._draw(rng), seed)

    def same_groups(self, seed: int) -> Task:
        """Predict the training clusters at the training covariates."""
        task = self.new_groups(seed)
        train = task.train.astype({"cluster": "category"})
        test = train.assign(y=train["true_mean"] + train["effect"])
        return replace(task, train=train, test=test, target="same", noise=1.0)


def oracle(task: Task) -> Answer:
    """Knows the true mean up to a constant, which a few clusters estimate only roughly."""
    level = (task.train["y"] - task.train["true_mean"]).mean()
    return Answer(task.test["true_mean"].to_numpy() + level)
