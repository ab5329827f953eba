"""The linear mixed model."""

from typing import Any

import numpy as np

from mixedtrees._options import strict_keywords
from mixedtrees._progress import progress_bar
from mixedtrees.covariance.columns import Columns
from mixedtrees.covariance.likelihood import Likelihood
from mixedtrees.covariance.projection import Projection
from mixedtrees.errors import FormulaError
from mixedtrees.fitted.predictor import Predictor
from mixedtrees.formula import parse_formula
from mixedtrees.models.base import Model
from mixedtrees.results.base import Results
from mixedtrees.results.training import Outcome
from mixedtrees.trees.problem import Problem


@strict_keywords
def lmer(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "drop",
    progress: bool | None = None,
) -> Model[Results]:
    """A linear mixed model, as lme4's ``lmer``, with spatial and serial terms besides.

    Parameters
    ----------
    formula : str
        Such as ``"Reaction ~ Days + (Days | Subject)"``; it has no ``tree()`` term.
    data : DataFrame, polars frame, pyarrow table or dict of columns
    weights : str or array of shape (n,), optional
        A row's residual variance is ``scale / weight``.
    missing : {"drop", "raise"}
    progress : bool, optional
        By default a long fit shows a bar on a terminal or in a notebook.

    Returns
    -------
    Model
        Its ``fit()`` returns `Results`.
    """
    return LinearModel._from_call(locals())


class LinearModel(Model[Results]):
    _kind = "lmer"
    _results = Results

    def _check_formula(self, formula: str) -> None:
        if parse_formula(formula).has_tree:
            raise FormulaError(
                f"lmer() fits no tree() term; got {formula!r}. Use retco(), forest() or boost()."
            )

    def _estimate(
        self, problem: Problem, reml: bool, rng: np.random.Generator, quiet: bool
    ) -> Outcome:
        columns = Columns.of(problem.linear)
        with progress_bar("Fitting", "evaluations", None, self._progress(quiet)) as bar:
            likelihood = Likelihood(problem.structure, columns, problem.response, reml, bar.update)
            fit = Projection.of(likelihood, likelihood.maximise())
        return Outcome(Predictor.of(fit, None), fit)
