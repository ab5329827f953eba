"""A fit together with the rows it came from."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.likelihood import Likelihood
from mixedtrees.covariance.projection import Projection
from mixedtrees.covariance.satterthwaite import Satterthwaite
from mixedtrees.fitted.predictor import Predictor
from mixedtrees.formula import Design
from mixedtrees.trees.criteria import Criterion, Evaluation
from mixedtrees.trees.growth import Step, tree_of
from mixedtrees.trees.problem import Problem
from mixedtrees.trees.tree import Tree


@dataclass(frozen=True)
class Growth:
    """A growth path, the problem it was grown on, and the variances before its first step."""

    problem: Problem
    criterion: Criterion
    root_params: Floats
    root_scale: float
    steps: tuple[Step, ...]
    n_kept: int

    @cached_property
    def tree(self) -> Tree:
        return tree_of(self.steps[: self.n_kept])


@dataclass(frozen=True)
class Outcome:
    """What a model makes of a `Problem`.

    Attributes
    ----------
    fit : Projection
        The mixed model behind the likelihood; beside an ensemble, of its held-out residuals.
    rows : ndarray of int64 or None
        The rows in `fit`, if not all.
    """

    predictor: Predictor
    fit: Projection
    rows: Ints | None = None
    growth: Growth | None = None
    details: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


class Source(Protocol):
    """What a result needs of its model."""

    _frame: pd.DataFrame
    _design: Design
    _problem: Problem

    def _estimate(
        self, problem: Problem, reml: bool, rng: np.random.Generator, quiet: bool
    ) -> Outcome: ...

    def _updated(self, formula: str | None, data: Any, options: dict[str, Any]) -> Any: ...


@dataclass(frozen=True)
class Training:
    """Works out `Statistics` on demand."""

    model: Source
    outcome: Outcome
    reml: bool

    @property
    def design(self) -> Design:
        return self.model._design

    @property
    def fitted_problem(self) -> Problem:
        """The rows behind the estimates: of an honest fit, only half."""
        problem, rows = self.model._problem, self.outcome.rows
        return problem if rows is None else problem.take(rows)

    def likelihood(self, reml: bool) -> Likelihood:
        fit = self.outcome.fit
        return Likelihood(fit.covariance.structure, fit.columns, fit.response, reml)

    @cached_property
    def satterthwaite(self) -> Satterthwaite:
        return Satterthwaite.of(self.likelihood(self.reml), self.outcome.fit.estimate)

    @cached_property
    def criterion_path(self) -> Floats:
        growth = self.outcome.growth
        if growth is None:
            return np.zeros(0)
        problem = growth.problem
        variances = [(growth.root_params, growth.root_scale)]
        variances += [(step.params, step.scale) for step in growth.steps]
        values = []
        for count, (params, scale) in enumerate(variances):
            leaf = tree_of(growth.steps[:count]).apply(problem.features)
            columns = Columns(leaf, count + 1, problem.linear)
            likelihood = Likelihood(problem.structure, columns, problem.response, self.reml)
            fit = Projection.of(likelihood, likelihood.at(params, scale))
            values.append(Evaluation(growth.criterion, fit).value())
        return np.array(values)

    @cached_property
    def variance_parts(self) -> Floats:
        fit, response = self.outcome.fit, self.fitted_problem.response
        structure, scale = fit.covariance.structure, fit.estimate.scale
        random = fit.covariance.term_variances(structure.names).mean()
        noise = np.mean(1 / structure.weights)
        return np.array([np.var(response - fit.marginal_residual), scale * random, scale * noise])
