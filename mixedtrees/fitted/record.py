"""Everything that a result shows or predicts from."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

from mixedtrees._arrays import Floats, Ints
from mixedtrees.covariance.satterthwaite import Satterthwaite
from mixedtrees.covariance.scaling import LinearBasis
from mixedtrees.fitted.predictor import Forecast, Predictor
from mixedtrees.formula import Encoder
from mixedtrees.trees.growth import Step


@dataclass(frozen=True)
class Record:
    """Attributes
    ----------
    kind : str
        The name of the function that made the model, such as ``"retco"``.
    options : dict
        That function's options, as JSON data.
    details : dict
        Figures particular to the kind of model, as JSON data.
    notes : tuple of str
        Sentences for the summary about how the fit went.
    n_rows, n_estimation : int
        The rows used, and those of them behind the likelihood: half, in an honest fit.
    leaf_counts : ndarray of int64, shape (leaves, 2)
        The estimation rows and their groups in each leaf.
    steps : tuple of Step
        The growth path, of which the first `n_kept` steps made the tree.
    forecast : Forecast or None
        What predicts new groups, if `predictor` does not.
    """

    kind: str
    encoder: Encoder
    basis: LinearBasis
    predictor: Predictor
    scale: float
    llf: float
    reml: bool
    converged: bool
    n_rows: int
    n_estimation: int
    leaf_counts: Ints
    options: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    steps: tuple[Step, ...] = ()
    n_kept: int = 0
    forecast: Forecast | None = None

    @property
    def forecasting(self) -> Self:
        """The record with its forecast, if any, in the mixed model's place."""
        if self.forecast is None:
            return self
        predictor, scale = self.forecast.predictor, self.forecast.scale
        return replace(self, predictor=predictor, scale=scale, forecast=None)

    @property
    def searched(self) -> bool:
        """Whether the rows that estimate the fixed part also chose its shape."""
        split = any(tree.n_leaves > 1 for tree in self.predictor.trees)
        return split and not self.options.get("honest", False)


class Statistics(Protocol):
    """Figures that take a pass over the training data: worked out on demand, or read from file."""

    @property
    def satterthwaite(self) -> Satterthwaite: ...

    @property
    def forecast_satterthwaite(self) -> Satterthwaite:
        """That of `Record.forecasting`."""

    @property
    def slope_notes(self) -> tuple[str, ...]:
        """A sentence for each random slope that needs a fixed one."""

    @property
    def criterion_path(self) -> Floats:
        """The criterion before the first step and after each; empty if there is no path."""

    @property
    def variance_parts(self) -> Floats:
        """The variance of the fixed part, and the mean variances of the random terms and noise."""


@dataclass(frozen=True)
class SavedStatistics:
    satterthwaite: Satterthwaite
    forecast_satterthwaite: Satterthwaite
    slope_notes: tuple[str, ...]
    criterion_path: Floats
    variance_parts: Floats
