"""The plots of a single tree."""

from dataclasses import replace
from typing import TYPE_CHECKING

from mixedtrees._options import strict_keywords
from mixedtrees.errors import UnavailableError
from mixedtrees.fitted.record import Record
from mixedtrees.plots.path import draw_path
from mixedtrees.plots.tree import TreeDrawing, draw_tree
from mixedtrees.results.estimates import Estimates
from mixedtrees.results.notes import LEAF_BASELINE, forecast_label, forecast_notes
from mixedtrees.results.rules import branch_text, splits_of
from mixedtrees.results.summarise import CRITERION_NAMES, LEVELS_SHOWN, TITLES
from mixedtrees.results.terms import describe_target

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TreePlots(Estimates):
    """The plot methods of `TreeResults`. They need the extra ``plot``."""

    @strict_keywords
    def plot_tree(self, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Axes":
        """Draw the tree: rules on the branches, and each leaf's estimate with its interval.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.
        ax : matplotlib.axes.Axes, optional
            The type is scaled to fit these axes. By default, a new figure is sized to the tree.

        Returns
        -------
        matplotlib.axes.Axes
        """
        record = self._record
        tree, features = record.predictor.tree, record.encoder.features
        assert tree is not None
        splits = splits_of(tree, features)
        position, parents, rules = {0: 0}, [-1], ["all rows"]
        for node, way in tree.walk():
            if way:
                parent, left = way[-1]
                position[node] = len(parents)
                parents.append(position[parent])
                rules.append(branch_text(splits[parent], left, features, LEVELS_SHOWN))
        table = self._coefficients.table(alpha).iloc[: tree.n_leaves]
        leaves, response = table.assign(n=record.leaf_counts[:, 0]), record.encoder.response_name
        drawing = TreeDrawing(parents, rules, leaves, str(response), 1 - alpha, _tree_note(record))
        if record.forecast:
            second = self._coefficients.forecast.table(alpha).iloc[: tree.n_leaves]
            drawing = replace(drawing, second=(forecast_label(record), second))
        return draw_tree(drawing, ax)

    @strict_keywords
    def plot_path(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the criterion after each step of `path`, and which steps were kept.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        record, values = self._record, self._statistics.criterion_path
        if not len(values):
            raise UnavailableError(
                f"This {TITLES[record.kind]} has no criterion path; a tree from retco() has one."
            )
        variables = [record.encoder.features[step.split.variable].name for step in record.steps]
        target = describe_target(record.encoder, record.options["target"])
        label = f"{CRITERION_NAMES[record.options['criterion']]} per row, for {target}"
        return draw_path(values, variables, record.n_kept, label, _path_note(record), ax)


def _tree_note(record: Record) -> str:
    sentences = list(forecast_notes(record))[:1] if record.forecast else []
    if record.searched:
        sentences.append("Intervals ignore the search that chose the splits, so are too narrow.")
    elif record.options.get("honest"):
        sentences.append(
            "Honest fit: one half of the data grew the tree; these figures are of the other."
        )
    if record.encoder.linear_names:
        sentences.append(LEAF_BASELINE)
    return " ".join(sentences)


def _path_note(record: Record) -> str:
    sentences = ["The criterion ignores the search, so it flatters larger trees."]
    if record.options.get("honest"):
        sentences.append("It is of the half of the data that grew the tree.")
    return " ".join([*sentences, *(note for note in record.notes if "Monte Carlo" in note)])
